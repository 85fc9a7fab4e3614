"""Dhaka and London, beside pypomp's own versions of them, on their first 150 observations."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from scipy.special import logsumexp

import twistjax as tj
from benchmarks import measure, published
from benchmarks.fitting import pomp_of
from benchmarks.gains import run_once


def their_filter(name, model, length, n):
    pomp, theta, _ = pomp_of(name, model, length)
    struct, params = pomp.to_struct(), jnp.array([[theta[k] for k in pomp.canonical_param_names]])

    def run(key):
        return pypomp.functional.pfilter(struct, params, n, key.reshape(1, 1), 0.5)["logLik"][0, 0]

    return jax.jit(run)


def scatter(run, n_runs):
    """The runs' log-mean, their error about it, and the seconds for each with every core busy.

    No reference that we can afford is precise enough to judge `estimate`.
    """
    start = time.perf_counter()
    runs = measure.in_parallel(run, jax.random.split(jax.random.key(0), n_runs))
    seconds = (time.perf_counter() - start) / n_runs
    values = np.array([getattr(r, "log_likelihood", r) for r in runs], float)
    mean = logsumexp(values, b=1 / n_runs)
    return mean, np.sqrt(np.sum((values - mean) ** 2) / (n_runs - 1)), seconds


def compare(name, table, length, n_runs, method):
    (model, ys), key = getattr(published, name)(length), jax.random.key(0)
    theirs = {n: their_filter(name, model, length, n) for n in (1024, 8192)}
    row = {"problem": name}

    def estimate(key):
        return tj.estimate(key, model, ys, method=method)

    first = [
        measure.timed(run, key)[1] - measure.timed(run, key)[1] for run in (estimate, theirs[1024])
    ]
    row |= {"compiling s": first[0], "over pypomp's": first[0] / first[1]}
    for n, run in theirs.items():
        times = measure.race(
            {"ours": lambda k, n=n: run_once(k, model, ys, None, n), "theirs": run}, 5
        )
        row[f"bootstrap's speed-up, N = {n}"] = times["theirs"] / times["ours"]

    errors = [
        scatter(estimate, n_runs),
        scatter(theirs[1024], 6 * n_runs),
        scatter(theirs[8192], 2 * n_runs),
    ]
    costs = [sd**2 * seconds for _, sd, seconds in errors]
    for who, (mean, sd, _) in zip(("estimate", *theirs), errors, strict=True):
        row[f"{who}: mean; RMSE"] = f"{mean:.2f}; {sd:.2g}"
    table.add(row | {"estimate's gain": min(costs[1:]) / costs[0]})


if __name__ == "__main__":
    names = "dhaka", "london"
    args = measure.arguments(__doc__, only={"nargs": "+", "choices": names, "default": names})
    table = measure.Table("peers_published")
    for name in args.only[:1] if args.quick else args.only:
        compare(name, table, *((4, 2, tj.Bootstrap()) if args.quick else (150, 16, None)))
