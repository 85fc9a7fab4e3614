"""Error per second at the default settings, over that of the bootstrap filter, each on one core."""

import functools
import os

import jax
import numpy as np
from scipy.special import logsumexp

import twistjax as tj
from benchmarks import field, literature, measure, mechanistic, modes, problems, published, unseen
from benchmarks.problems import Problem

SIZES = 1024, 8192
MOST_RUNS = 1000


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
    # Long bootstrap runs of these are no more precise than one call, so they cannot judge it.
    "Dhaka": _one(lambda: published.dhaka(150)),
    "London": _one(lambda: published.london(150)),
    "Hastings": _one(lambda: published.london(200, "Hastings")),
    **{
        town: _one(functools.partial(published.london, 730, town))
        for town in ("Lees", "Mold", "Halesworth")
    },
    "all of Dhaka": _one(published.dhaka),
    "all of London": _one(published.london),
    "flu": _one(field.flu),
    "Consett": _one(field.consett),
    "leverage": _one(lambda: field.leverage()[:2]),
    "jumps": _one(field.jumps),
    "ring": field.ring,
    "Gillespie": field.gillespie,
    "agents": field.agents,
    **{f"circle of {n}": functools.partial(field.circle, n) for n in (10, 40, 100)},
    **unseen.PROBLEMS,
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
SHOWN = (  # in the manual
    *("plain Lotka-Volterra", "jumps", "flu", "plain Ricker", "large SIR", "renewal", "regimes"),
    *("Kitagawa", "birds", "SIR", "Consett", "Dhaka", "Gillespie", "agents", "double well"),
)


@functools.partial(jax.jit, static_argnames="n")
def run_once(key, model, observations, twist, n):
    return tj.particle_filter(key, model, observations, n_particles=n, twist=twist).log_likelihood


def repeated(run, seconds, least):
    """Its results on fresh keys for about this long, and its mean time once it is compiled.

    There are at `least` so many if they fit in ten minutes, and else up to 8 that do.
    """
    results, times = [], []

    def goes_on():
        fits = len(times) < 2 or (least if len(times) >= 8 else len(times)) * times[-1] < 600
        return (len(times) < least and fits) or sum(times[1:]) < seconds

    while goes_on() and len(results) < MOST_RUNS:
        result, took = measure.timed_on_cpu(run, jax.random.key(len(results)))
        results.append(result)
        times.append(took)
    return results, float(np.mean(times[1:]))


def gains(problem, seconds, calls, sizes=SIZES):
    model, ys, truth = problem
    fits, took = repeated(lambda key: tj.estimate(key, model, ys), seconds, calls)
    values, claimed, reliable, twisted = (
        np.array([getattr(fit, name) for fit in fits], float)
        for name in ("log_likelihood", "standard_error", "reliable", "twisted")
    )
    centre = truth or logsumexp(values) - np.log(len(values))
    rmse = np.sqrt(np.sum((values - centre) ** 2) / (len(values) - (truth is None)))

    def plain(n):
        """Error² × seconds of one run."""
        options = {"method": tj.Bootstrap(), "n_particles": n}
        runs, took = repeated(lambda key: tj.estimate(key, model, ys, **options), seconds / 4, 3)
        errors = np.concatenate([run.replicates for run in runs]).astype(float) - centre
        return np.mean(errors**2) * took / len(runs[0].replicates)

    return {
        "calls": len(fits),
        "reference": f"{centre:.3f}" + " †" * (truth is None),
        "RMSE": rmse,
        "stated": np.median(claimed),
        "seconds": took,
        "gain": min(map(plain, sizes)) / (max(rmse, np.median(claimed)) ** 2 * took),
        "twisted": twisted.mean(),
        "reliable": reliable.mean(),
        "lowest": (values - centre).min(),
        "misled": int(np.sum(reliable * (abs(values - centre) > 6 * claimed + 0.05))),
    }


def main():
    args = measure.arguments(
        __doc__,
        only={"nargs": "+", "choices": PROBLEMS},
        data={"type": int, "default": 0, "help": "which simulated data set"},
        seconds={"type": float, "default": 8, "help": "spent on each problem's estimates"},
        calls={"type": int, "default": 8, "help": "the least number of estimates"},
    )
    os.environ["TWISTJAX_THREADS"] = "1"
    table, effort = measure.Table("gains"), (0, 2) if args.quick else (args.seconds, args.calls)
    for name in args.only or (["Ricker"] if args.quick else SHOWN):
        table.add({"problem": name, **gains(PROBLEMS[name](args.data), *effort)})


if __name__ == "__main__":
    main()
