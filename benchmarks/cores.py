"""Long calls outside `jit`, in a process that has every core, over one that has one. Linux only."""

import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import twistjax as tj
from benchmarks import measure

FREE = {"free": ["sigma"], "bounds": {"sigma": (0, None)}, "progress": False}


def log_prior(p):
    return -p["sigma"]


CALLS = {
    "estimate": functools.partial(tj.estimate, n_replicates=64),
    "sweep": lambda *a: tj.sweep(*a, {"sigma": np.linspace(0.1, 0.3, 8)}, progress=False),
    "pmmh": lambda *a: tj.pmmh(*a, log_prior, n_samples=100, n_warmup=50, **FREE),
    "maximize": functools.partial(tj.maximize, **FREE),
}


def call(name, length):
    model, ys = tj.models.log_volatility(), tj.datasets.wti()[:length]
    jax.block_until_ready(CALLS[name](jax.random.key(0), model, ys))


def process_on(cores):
    """A cap on our threads would not do, since XLA has threads of its own."""
    fresh = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, fresh, os.sched_setaffinity, (0, cores))


def main():
    args = measure.arguments(__doc__, only={"nargs": "+", "choices": CALLS, "default": list(CALLS)})
    length = 5 if args.quick else 1000
    cores, table = os.sched_getaffinity(0), measure.Table("cores")
    with process_on({min(cores)}) as one, process_on(cores) as every:
        for name in args.only[:1] if args.quick else args.only:

            def run(process, _, name=name):
                return process.submit(call, name, length).result()

            runners = {"one": functools.partial(run, one), "all": functools.partial(run, every)}
            times = measure.race(runners, 1 if args.quick else 5)
            table.add(
                {"call": name, "seconds": times["all"], "speed-up": times["one"] / times["all"]}
            )


if __name__ == "__main__":
    main()
