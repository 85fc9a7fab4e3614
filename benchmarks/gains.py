"""Error per second at the default settings, over that of the bootstrap filter."""

import functools
import time

import jax
import numpy as np
from scipy.special import logsumexp

import twistjax as tj
from benchmarks import literature, measure, mechanistic, modes, problems, published
from benchmarks.problems import Problem

SIZES = 1024, 8192
LEAST_RUNS, MOST_RUNS = 8, 1000


def _one(make):
    """A problem with real data, of which there is one set."""
    return lambda data_set: Problem(*(*make(), None)[:3])


_DECLARED = {
    "thalamic": _one(problems.thalamic),
    "WTI": _one(problems.wti),
    "WTI square-root": _one(problems.wti_square_root),
    "Ricker": problems.ricker,
    "Lotka-Volterra": functools.partial(problems.unsolved, tj.models.lotka_volterra(), 50),
    "Lorenz-63": functools.partial(problems.unsolved, tj.models.lorenz63(), 100),
    "linear": problems.linear,
    "Kitagawa": problems.kitagawa,
}
PROBLEMS = {
    **_DECLARED,
    **{f"plain {name}": lambda i, make=make: make(i).bare() for name, make in _DECLARED.items()},
    "SIR": functools.partial(problems.unsolved, tj.models.sir(), 60),
    "large SIR": functools.partial(
        problems.unsolved, tj.models.sir(susceptible=99_000, infected=1_000), 60
    ),
    "Dhaka": _one(published.dhaka),
    "London": _one(published.london),
    "ready-made Dhaka": _one(mechanistic.dhaka),
    "ready-made London": _one(mechanistic.london),
    "blowflies": lambda i: Problem(*published.blowflies(i), None),
    "ages": literature.ages,
    "gene": literature.gene,
    "beetles": literature.beetles,
    "late sign": modes.late_sign,
    "periodic": modes.periodic,
    "regimes": modes.regimes,
    "bearings": modes.bearings,
    "double well": modes.double_well,
}


@functools.partial(jax.jit, static_argnames="n")
def run_once(key, model, observations, twist, n):
    return tj.particle_filter(key, model, observations, n_particles=n, twist=twist).log_likelihood


def runners(problem):
    model, ys = problem.model, jax.numpy.asarray(problem.observations)
    plain = {
        n: functools.partial(run_once, model=model, observations=ys, twist=None, n=n) for n in SIZES
    }
    return {**plain, "estimate": lambda key: tj.estimate(key, model, ys)}


def repeated(run, seconds, least):
    """Its results on fresh keys for about this long, and its median time."""
    results, times = [], []
    while len(results) < least or (sum(times) < seconds and len(results) < MOST_RUNS):
        result, took = measure.timed(run, jax.random.key(len(results)))
        results.append(result)
        times.append(took)
    return results, float(np.median(times))


def shared(run, seconds):
    """Likewise with a run on every core: its results, and its time like that and alone."""
    times = [measure.timed(run, jax.random.key(0))[1]]
    while len(times) < 9 and sum(times) < 1:
        times.append(measure.timed(run, jax.random.key(0))[1])
    alone = np.median(times)
    n = 2 * int(np.clip(seconds / alone, LEAST_RUNS, MOST_RUNS / 2))
    keys, start = list(jax.random.split(jax.random.key(MOST_RUNS), n)), time.perf_counter()
    return measure.in_parallel(run, keys), (time.perf_counter() - start) / n, alone


def gains(problem, runs, seconds, calls):
    runs = dict(runs)
    fits, took = repeated(runs["estimate"], seconds, calls)
    values = np.array([fit.log_likelihood for fit in fits], float)
    truth = problem.truth or logsumexp(values) - np.log(len(values))
    mse = np.sum((values - truth) ** 2) / (len(values) - (problem.truth is None))

    plain = {n: shared(runs[n], seconds / 3) for n in SIZES}
    errors = {n: np.array(found, float) - truth for n, (found, *_) in plain.items()}
    busy, alone = np.min([np.mean(errors[n] ** 2) * np.array(plain[n][1:]) for n in SIZES], 0)
    ratios = np.exp(errors[SIZES[-1]])

    claimed, reliable = (
        np.array([getattr(f, k) for f in fits]) for k in ("standard_error", "reliable")
    )
    misses = abs(values - truth)[reliable], claimed[reliable]
    return {
        "calls": len(fits),
        "reference": f"{truth:.3f}" + " (own mean)" * (problem.truth is None),
        "bootstrap / reference": f"{ratios.mean():.2f} ± {ratios.std() / len(ratios) ** 0.5:.2f}",
        "RMSE": mse**0.5,
        "seconds": took,
        "gain": alone / (mse * took),
        "gain, equal cores": busy / (mse * took),
        "reliable": reliable.mean(),
        "covered": np.mean(misses[0] <= 2 * misses[1]) if reliable.any() else np.nan,
        "misled": int(np.sum(misses[0] > 6 * misses[1] + 0.05)),
    }


def main():
    args = measure.arguments(
        __doc__,
        only={"nargs": "+", "choices": PROBLEMS},
        data={"type": int, "default": 0, "help": "which simulated data set"},
        seconds={"type": float, "default": 15, "help": "spent on each problem's estimates"},
        calls={"type": int, "default": LEAST_RUNS, "help": "the least number of estimates"},
    )
    names = args.only or (["Ricker"] if args.quick else list(PROBLEMS))

    def compiled(name):
        runs = runners(problem := PROBLEMS[name](args.data))
        for run in runs.values():
            run(jax.random.key(0))
        return problem, list(runs.items())

    table, seconds = measure.Table("gains"), 0 if args.quick else args.seconds
    for i in range(0, len(names), 4):  # compiling is shared among the cores, but never timed
        group = names[i : i + 4]
        for name, ready in zip(group, measure.in_parallel(compiled, group), strict=True):
            table.add({"problem": name, **gains(*ready, seconds, args.calls)})


if __name__ == "__main__":
    main()
