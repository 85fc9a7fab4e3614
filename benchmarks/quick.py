"""Run the named benchmarks with `--quick`. They share one process, and so their compiled code."""

import runpy
import sys
import time

if __name__ == "__main__":
    for name in sys.argv[1:]:
        sys.argv[1:], began = ["--quick"], time.perf_counter()
        runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
        print(f"\n{name} took {time.perf_counter() - began:.0f} s", flush=True)
