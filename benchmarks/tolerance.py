"""Whether `tolerance` is met and what it costs, for `estimate` and for `sweep`. Times are CPU's."""

import itertools
import time

import jax
import numpy as np

import twistjax as tj
from benchmarks import exact, measure, modes, problems

TOLERANCES, TOLERANCE, WITHIN = (0.3, 0.03), 0.1, 3
NAMES = "nile", "flu", "consett", "jumps", "regimes"


def problem(name):
    if name in ("nile", "regimes"):
        return problems.nile() if name == "nile" else modes.regimes()
    from benchmarks import field  # whose data come from other packages

    return getattr(field, name)()


def timed(f, *args, **options):
    start = time.process_time()
    return jax.block_until_ready(f(*args, **options)), time.process_time() - start


def repeated(model, ys, truth, n, **options):
    """The results of `n` calls after a first, their errors, and the seconds of each."""
    keys = jax.random.split(jax.random.key(0), n + 1)
    fits, seconds = zip(
        *[timed(tj.estimate, k, model, ys, **options) for k in keys][1:], strict=True
    )
    return fits, np.array([fit.log_likelihood for fit in fits], float) - truth, np.median(seconds)


def best_fixed(model, ys, truth, rmse, n):
    """The seconds of the quickest method and number of particles that reach this error."""
    best = np.inf
    for method in (None, tj.Bootstrap()):
        for size in 4 ** np.arange(3, 10):
            options = {"method": method, "n_particles": int(size)}
            _, errors, seconds = repeated(model, ys, truth, n, **options)
            if np.sqrt(np.mean(errors**2)) <= rmse:
                best = min(best, seconds)
            if seconds >= best:
                break
    return best


def estimates(names, n, against_fixed):
    table = measure.Table("tolerance")
    for name, tolerance in itertools.product(names, TOLERANCES):
        fits, errors, seconds = repeated(*problem(name), n, tolerance=tolerance)
        ratios = np.exp(errors)
        row = {
            "problem": name,
            "tolerance": tolerance,
            "RMSE / tolerance": np.sqrt(np.mean(errors**2)) / tolerance,
            "bias, in standard errors": (ratios.mean() - 1) / ratios.std(ddof=1) * n**0.5,
            "reliable": np.mean([fit.reliable for fit in fits]),
            "twisted": np.mean([fit.twisted for fit in fits]),
            "seconds": seconds,
        }
        if against_fixed:
            row["over the best fixed"] = seconds / best_fixed(*problem(name), tolerance, 20)
        table.add(row)


def nile_grid(side):
    steps, noises = np.geomspace(100, 1e4, side), np.geomspace(5e3, 4e4, side)
    points, flow = tj.grid(step_variance=steps, noise_variance=noises), tj.datasets.nile()
    pairs = itertools.product(steps, noises)
    return points, np.array([exact.kalman(flow, 1000, 1e5, 1, *pair)[0] for pair in pairs])


def flu_grid(side):
    """With no exact answer, its truth is a sweep in which every point learns its own twists."""
    points = tj.grid(beta=np.linspace(2, 5, side), mu=np.linspace(1, 3, side))
    fits = tj.sweep(jax.random.key(99), *problem("flu")[:2], points, n_particles=1024)
    return points, np.asarray(fits.log_likelihood, float)


def sweeps(names, side, n):
    table, grids = measure.Table("sweeps"), {"nile": nile_grid, "flu": flu_grid}
    for name in (name for name in names if name in grids):
        (model, ys, _), (points, truth) = problem(name), grids[name](side)
        options = {"tolerance": TOLERANCE, "within": WITHIN, "progress": False}
        keys = jax.random.split(jax.random.key(0), n + 1)
        done = [timed(tj.sweep, key, model, ys, points, **options) for key in keys]
        stopped = np.array([fits.stopped_early for fits, _ in done])
        errors = np.array([fits.log_likelihood for fits, _ in done]) - truth
        is_near = truth >= truth.max() - WITHIN
        table.add(
            {
                "problem": name,
                "points near the top": is_near.sum(),
                "share stopped": stopped.mean(),
                "stopped wrongly": stopped[:, is_near].sum(),
                "RMSE / tolerance": np.sqrt(np.mean(errors[:, is_near] ** 2)) / TOLERANCE,
                "seconds": np.median([seconds for _, seconds in done[1:]]),
            }
        )


def main():
    flags = {"problems": {"nargs": "+", "default": NAMES}, "calls": {"type": int, "default": 200}}
    arguments = measure.arguments(__doc__, **flags)
    if arguments.quick:
        estimates(["nile"], 10, against_fixed=False)
        sweeps(["nile"], 3, 1)
    else:
        estimates(arguments.problems, arguments.calls, against_fixed=True)
        sweeps(arguments.problems, 20, 20)


if __name__ == "__main__":
    main()
