"""Timing, errors and output, for every benchmark."""

import argparse
import json
import os
import platform
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

OUTPUT = Path(__file__).parent / "output"


def arguments(description, **flags):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    for name, options in flags.items():
        parser.add_argument(f"--{name}", **options)
    return parser.parse_args()


def timed(f, *args):
    start = time.perf_counter()
    value = jax.block_until_ready(f(*args))
    return value, time.perf_counter() - start


def timed_on_cpu(f, *args):
    """By the processor's clock, which other work on the machine disturbs less."""
    start = time.process_time()
    value = jax.block_until_ready(f(*args))
    return value, time.process_time() - start


def race(runners, rounds=7):
    """Each runner's median seconds. They take turns, so that a noisy machine slows all alike."""
    key = jax.random.key(0)
    for run in runners.values():
        timed(run, key)
    times = [[timed(run, key)[1] for run in runners.values()] for _ in range(rounds)]
    return dict(zip(runners, np.median(times, 0).tolist(), strict=True))


def in_parallel(f, items):
    """For work that is not timed. JAX releases Python's lock while it computes."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda item: jax.block_until_ready(f(item)), items))


class Runs(NamedTuple):
    errors: np.ndarray
    results: list

    @property
    def mse(self):
        return float(np.mean(self.errors**2))

    @property
    def rmse(self):
        return self.mse**0.5


def repeat(run, truth, n_runs, seed=0):
    """Call `run(key)` for many keys. It gives a result or a log-likelihood."""
    first, *others = jax.random.split(jax.random.key(seed), n_runs)
    results = [run(first), *in_parallel(run, others)]
    values = np.array([getattr(r, "log_likelihood", r) for r in results], float)
    return Runs(values - truth, results)


def _cell(value):
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


class Table:
    """Rows that print as Markdown as they come, and are saved as JSON with the set-up."""

    def __init__(self, name):
        self.name, self.rows = name, []
        print(f"\n## {name}\n")

    def add(self, row):
        if not self.rows:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(_cell, row.values())) + " |", flush=True)
        self.rows.append(row)
        setup = {
            "device": jax.devices()[0].device_kind,
            "processor": platform.machine(),
            "python": platform.python_version(),
            "jax": jax.__version__,
            "float": str(jax.numpy.result_type(float)),
        }
        text = json.dumps({**setup, "rows": self.rows}, indent=1, default=float)
        output(f"{self.name}.json").write_text(text)


def output(name):
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name
