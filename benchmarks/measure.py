"""Timing, errors and output, for every benchmark."""

import argparse
import fcntl
import json
import os
import platform
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

OUTPUT = Path(__file__).parent / "output"


def arguments(description, **flags):
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    for name, options in flags.items():
        parser.add_argument(f"--{name}", **options)
    return parser.parse_args()


def timed(f, *args):
    start = time.perf_counter()
    value = jax.block_until_ready(f(*args))
    return value, time.perf_counter() - start


def timed_on_cpu(f, *args, **options):
    """By the processor's clock, which other work on the machine disturbs less."""
    start = time.process_time()
    value = jax.block_until_ready(f(*args, **options))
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


def markdown(rows):
    """The lines of a table. A row that lacks a column leaves it blank."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    body = [[_cell(row.get(column, "")) for column in columns] for row in rows]
    head, *body = ["| " + " | ".join(cells) + " |" for cells in [columns, *body]]
    return [head, "|---" * len(columns) + "|", *body]


def merged(old, new):
    """The new rows take the place of the old ones that have the same first cell."""
    groups = {}
    for rows in (old, new):
        firsts = {}
        for row in rows:
            firsts.setdefault(_cell(next(iter(row.values()))), []).append(row)
        groups |= firsts
    return [row for rows in groups.values() for row in rows]


class Table:
    """Rows that print as Markdown as they come, and are saved as JSON with the set-up.

    They join the rows that are saved already, so a table can be measured in parts.
    """

    def __init__(self, name):
        self.name, self.rows = name, []
        print(f"\n## {name}\n")

    def add(self, row):
        print(*markdown([row])[2 if self.rows else 0 :], sep="\n", flush=True)
        self.rows.append(row)
        setup = {
            "device": jax.devices()[0].device_kind,
            "processor": platform.machine(),
            "python": platform.python_version(),
            "jax": jax.__version__,
            "float": str(jax.numpy.result_type(float)),
        }
        with output(f"{self.name}.json").open("a+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # another process may be adding its own rows
            file.seek(0)
            rows = merged(json.loads(file.read() or "{}").get("rows", []), self.rows)
            text = json.dumps({**setup, "rows": rows}, indent=1, default=float)
            file.truncate(0)
            file.write(text)


def output(name):
    """Where a result is saved. A quick run's are kept apart, so that they are never published."""
    folder = OUTPUT / "quick" if "--quick" in sys.argv else OUTPUT
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name
