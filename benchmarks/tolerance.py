"""Whether `tolerance` is met and what it costs, for `estimate` and for `sweep`. Times are CPU's."""

import functools
import itertools
import math

import jax
import numpy as np

import twistjax as tj
from benchmarks import exact, field, gains, measure, problems, rare

TOLERANCES, TOLERANCE, WITHIN = (0.5, 0.1), 0.1, 3
PROBLEMS = {"Nile": lambda i: problems.nile()}
PROBLEMS |= {name: gains.PROBLEMS[name] for name in ("Ricker", "regimes", "flu", "Consett")}
PROBLEMS |= {"towns with rare imports": lambda i: rare.towns()}
FIXED = {tj.Tilt(): (128, 1024), tj.Bootstrap(): (1024, 8192)}


def repeated(model, ys, truth, n, **options):
    """The results of `n` calls after a first, their errors, and the seconds of each."""
    keys = jax.random.split(jax.random.key(0), n + 1)
    options["progress"] = False
    fits, seconds = zip(
        *[measure.timed_on_cpu(tj.estimate, k, model, ys, **options) for k in keys][1:], strict=True
    )
    return fits, np.array([fit.log_likelihood for fit in fits], float) - truth, np.median(seconds)


@functools.cache
def measured(name, method, size):
    """The variance of a replicate, and the seconds of a call with no replicates and of each one."""
    options = {"method": method, "n_particles": size}
    (fit,), _, many = repeated(*PROBLEMS[name](0), 1, n_replicates=36, **options)
    few = repeated(*PROBLEMS[name](0), 3, n_replicates=4, **options)[2]
    variance = max(36 * float(fit.standard_error) ** 2, np.expm1(np.var(fit.replicates, ddof=1)))
    return variance, few - (many - few) / 8, (many - few) / 32


def best_fixed(name, error):
    """The least seconds of any fixed setting, with the 4 replicates that a standard error needs."""
    found = (measured(name, method, size) for method, sizes in FIXED.items() for size in sizes)
    return min(
        start + each * max(math.ceil(variance / error**2), 4)
        for variance, start, each in found
        if variance < 1e6
    )


def estimates(names, n, against_fixed):
    table = measure.Table("tolerance")
    for name, tolerance in itertools.product(names, TOLERANCES):
        fits, errors, seconds = repeated(*PROBLEMS[name](0), n, tolerance=tolerance)
        ratios, rmse = np.exp(errors), np.sqrt(np.mean(errors**2))
        row = {
            "problem": name,
            "tolerance": tolerance,
            "RMSE / tolerance": rmse / tolerance,
            "bias, in standard errors": (ratios.mean() - 1) / ratios.std(ddof=1) * n**0.5,
            "reliable": np.mean([fit.reliable for fit in fits]),
            "twisted": np.mean([fit.twisted for fit in fits]),
            "seconds": seconds,
        }
        if against_fixed:
            row["over the best fixed, at this RMSE"] = seconds / best_fixed(name, rmse)
            row["at the tolerance"] = seconds / best_fixed(name, tolerance)
        table.add(row)


def nile_grid(side):
    steps, noises = np.geomspace(100, 1e4, side), np.geomspace(5e3, 4e4, side)
    points, flow = tj.grid(step_variance=steps, noise_variance=noises), tj.datasets.nile()
    pairs = itertools.product(steps, noises)
    return points, np.array([exact.kalman(flow, 1000, 1e5, 1, *pair)[0] for pair in pairs])


def tracking_grid(side):
    pushes = np.geomspace(0.02, 2, side**2 // 2)
    return {"push": pushes}, np.array([problems.tracking(push).truth for push in pushes])


def flu_grid(side):
    """With no exact answer, its truth is a sweep that is more precise, and far slower to stop."""
    points = tj.grid(beta=np.linspace(2, 5, side), mu=np.linspace(1, 3, side))
    options = {"tolerance": TOLERANCE / 3, "within": 4 * WITHIN, "progress": False}
    fits = tj.sweep(jax.random.key(99), *PROBLEMS["flu"](0)[:2], points, **options)
    return points, np.asarray(fits.log_likelihood, float)


def bootstrap_seconds(model, ys, size, tolerance):
    """To reach the tolerance, from the variance of runs of this size."""
    options = {"method": tj.Bootstrap(), "n_particles": size, "n_replicates": 48}
    (fit,), _, seconds = repeated(model, ys, 0, 1, **options)
    return seconds * (float(fit.standard_error) / tolerance) ** 2


GRIDS = {
    "Nile": (problems.nile, nile_grid, TOLERANCE),
    "tracking": (problems.tracking, tracking_grid, TOLERANCE / 2),
    "flu": (field.flu, flu_grid, TOLERANCE),
}


def sweeps(names, side, n, size):
    table = measure.Table("sweeps")
    for name in names:
        problem, grid, tolerance = GRIDS[name]
        (model, ys, _), (points, truth) = problem(), grid(side)
        options = {"tolerance": tolerance, "within": WITHIN, "progress": False}
        keys = jax.random.split(jax.random.key(0), n)
        done = [measure.timed_on_cpu(tj.sweep, key, model, ys, points, **options) for key in keys]
        stopped = np.array([fits.stopped_early for fits, _ in done])
        errors = np.array([fits.log_likelihood for fits, _ in done]) - truth
        is_near, seconds = truth >= truth.max() - WITHIN, np.median([s for _, s in done[1:]])
        best = model.params | {entry: a[truth.argmax()] for entry, a in points.items()}
        plain = bootstrap_seconds(model.replace(params=best), ys, size, tolerance) * len(truth)
        default = functools.partial(tj.sweep, keys[0], model, ys, points, progress=False)
        no_options = [measure.timed_on_cpu(default)[1] for _ in range(2)][1]
        table.add(
            {
                "problem": name,
                "points near the top": is_near.sum(),
                "share stopped": stopped.mean(),
                "stopped wrongly": stopped[:, is_near].sum(),
                "RMSE / tolerance": np.sqrt(np.mean(errors[:, is_near] ** 2)) / tolerance,
                "seconds": seconds,
                "bootstrap runs over that": plain / seconds,
                "no options over that": no_options / seconds,
            }
        )


def main():
    args = measure.arguments(
        __doc__,
        only={"nargs": "*", "choices": PROBLEMS, "default": list(PROBLEMS)},
        sweeps={"nargs": "*", "choices": GRIDS, "default": []},
        sweep_keys={"type": int, "default": 20},
        calls={"type": int, "default": 40},
    )
    if args.quick:
        estimates(["Nile"], 10, against_fixed=False)
        sweeps(["Nile"], 3, 2, 1024)
    else:
        estimates(args.only, args.calls, against_fixed=True)
        if args.sweeps:
            sweeps(args.sweeps, 20, args.sweep_keys, 8192)


if __name__ == "__main__":
    main()
