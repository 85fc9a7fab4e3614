"""Dhaka and London, beside pypomp's own versions of them, on their first 150 observations."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pypomp

import twistjax as tj
from benchmarks import measure, published
from benchmarks.fitting import pomp_of
from benchmarks.gains import run_once

REFERENCES = {"dhaka": -985.82, "london": -828.83}


def their_filter(name, model, n):
    pomp, theta, _ = pomp_of(name, model, 150)
    struct, params = pomp.to_struct(), jnp.array([[theta[k] for k in pomp.canonical_param_names]])

    def run(key):
        return pypomp.functional.pfilter(struct, params, n, key.reshape(1, 1), 0.5)["logLik"][0, 0]

    return jax.jit(run)


def compare(name, table, n_runs):
    (model, ys), key = getattr(published, name)(150), jax.random.key(0)
    theirs = {n: their_filter(name, model, n) for n in (1024, 8192)}
    row = {"problem": name}

    def estimate(key):
        return tj.estimate(key, model, ys)

    first = [
        measure.timed(run, key)[1] - measure.timed(run, key)[1] for run in (estimate, theirs[1024])
    ]
    row |= {"compiling s": first[0], "over pypomp's": first[0] / first[1]}
    for n, run in theirs.items():
        times = measure.race(
            {"ours": lambda k, n=n: run_once(k, model, ys, None, n), "theirs": run}, 2
        )
        row[f"bootstrap's speed-up, N = {n}"] = times["theirs"] / times["ours"]

    def cost(run, n_runs):
        """With every core busy."""
        start = time.perf_counter()
        runs = measure.in_parallel(run, jax.random.split(key, n_runs))
        values = np.array([getattr(r, "log_likelihood", r) for r in runs], float)
        return np.mean((values - REFERENCES[name]) ** 2) * (time.perf_counter() - start) / n_runs

    table.add(row | {"estimate's gain": cost(theirs[1024], 3 * n_runs) / cost(estimate, n_runs)})


if __name__ == "__main__":
    quick, table = measure.arguments(__doc__).quick, measure.Table("peers_published")
    for name in REFERENCES:
        compare(name, table, 2 if quick else 12)
