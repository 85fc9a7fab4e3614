"""A sweep, a fit and a posterior, killed at three random moments, beside the same call unbroken."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import twistjax as tj
from benchmarks import measure, posteriors, problems, tolerance

KEY, POSITIVE = jax.random.key(0), dict.fromkeys(["step_variance", "noise_variance"], (0, None))


def call(name, checkpoint):
    model, flow, _ = problems.nile()
    options = {"checkpoint": checkpoint, "progress": False}
    if name == "sweep":
        points = tolerance.nile_grid(20)[0]
        return tj.sweep(KEY, model, flow, points, tolerance=0.1, within=3, **options)
    if name == "posterior":
        problem = posteriors.nile()
        inputs = KEY, model, flow, problem.log_prior
        return tj.posterior(*inputs, n_samples=4000, **problem.options | options)
    start = tj.models.local_level(100.0, 1e5)
    return tj.maximize(KEY, start, flow, free=list(POSITIVE), bounds=POSITIVE, **options)


def size(path):
    return path.stat().st_size if path.exists() else 0


def kill_after_a_save(name, path, wait):
    """Whether the process was still at work."""
    before = size(path)
    with subprocess.Popen([sys.executable, "-m", __spec__.name, "--one", name, path]) as process:
        while process.poll() is None and size(path) == before:
            time.sleep(0.02)
        time.sleep(wait)
        process.kill()
    return process.returncode < 0


def main():
    args = measure.arguments(__doc__, one={"nargs": 2, "help": "make this call, with this file"})
    if args.one:
        return call(*args.one)
    table, rng = measure.Table("killed"), np.random.default_rng(0)
    for name in ["fit"] if args.quick else ["sweep", "fit", "posterior"]:
        with tempfile.TemporaryDirectory() as folder:
            path, waits = Path(folder) / name, rng.uniform(0, 1.5, 1 if args.quick else 3)
            kills = [(kill_after_a_save(name, path, wait), size(path)) for wait in waits]
            resumed, unbroken = (jax.tree.leaves(call(name, file)) for file in (path, None))
            pairs = zip(resumed, unbroken, strict=True)
            table.add(
                {
                    "call": name,
                    "killed": sum(was_working for was_working, _ in kills),
                    "share saved by then": ", ".join(f"{n / size(path):.0%}" for _, n in kills),
                    "same to the bit": all(np.array_equal(*ab, equal_nan=True) for ab in pairs),
                }
            )


if __name__ == "__main__":
    main()
