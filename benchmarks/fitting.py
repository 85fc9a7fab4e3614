"""`maximize` and `profile` against exact answers, and a race with pypomp's `mif`."""

import functools
import importlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp

import twistjax as tj
from benchmarks import exact, field, published
from benchmarks.measure import Table, arguments, in_parallel, timed, timed_on_cpu

KEY = jax.random.key(0)
POSITIVE = (0, None)
QUICK = {"max_rounds": 1, "method": tj.Bootstrap(), "n_particles": 64}
WARD = 30  # people
CHEAP = {"method": tj.Bootstrap(), "n_particles": 1024}


def flat(params, names):
    return np.concatenate([np.ravel(params[name]) for name in names]).astype(float)


def highest(f, x):
    """The maximum of a smooth function near `x`, and its place."""
    units = np.maximum(abs(x), 0.1)
    best = optimize.minimize(lambda u: -f(u * units), x / units, jac="3-point", tol=1e-5)
    return -best.fun, best.x * units


def standard_errors(f, x):
    steps = np.diag(1e-3 * np.maximum(abs(x), 0.1))
    second = [
        [f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b) for a in steps] for b in steps
    ]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(second) / 4))) * np.diag(steps)


def exact_interval(f, x, k, bounds=None):
    """The 95% profile interval of coordinate `k`, from the maximum `x`, within a row of `bounds`
    for each coordinate. It walks outwards, and starts each search from the last inside."""
    box = np.array([(None, None)] * len(x) if bounds is None else list(bounds), float)
    box = np.where(np.isnan(box), [-np.inf, np.inf], box + np.array([1e-6, -1e-6]))
    cutoff, units = f(x) - stats.chi2.ppf(0.95, 1) / 2, np.maximum(abs(x), 0.1)
    others = np.delete(units, k)

    def end(way, limit):
        w = np.delete(x, k) / others

        @functools.cache  # so that the bracket holds, wherever later searches start
        def excess(value):
            best = optimize.minimize(
                lambda u: -f(np.insert(u * others, k, value)),
                w,
                bounds=np.delete(box, k, 0) / others[:, None],
                tol=1e-8,
            )
            if -best.fun > cutoff:  # a search from far outside can end on another ridge
                w[:] = best.x
            return -best.fun - cutoff

        excess(inner := x[k])
        for distance in 0.1 * units[k] * 1.5 ** np.arange(25):
            outer = np.clip(x[k] + way * distance, *box[k])
            if excess(outer) < 0:
                return optimize.brentq(excess, inner, outer, xtol=distance / 500)
            if (inner := outer) == limit:
                break
        return limit

    return np.array([end(-1, box[k, 0]), end(1, box[k, 1])])


def kalman_function(model, ys, names):
    """The exact log-likelihood in float64, as a function of the free numbers."""
    sizes = np.cumsum([model.params[name].size for name in names])[:-1]

    @jax.jit
    def f(x):
        params = jax.tree.map(lambda a: a.astype(float), model.params)
        params |= {
            n: a.reshape(params[n].shape) for n, a in zip(names, jnp.split(x, sizes), strict=True)
        }
        return tj.models.kalman_log_likelihood(model.replace(params=params), ys)

    def value(x):
        with jax.enable_x64():
            return float(np.nan_to_num(f(x), nan=-1e9))

    return value


def linear_problems():
    def linear(matrix, scale, sd):
        arrays = map(np.array, (matrix, scale, sd))
        names = "transition_matrix", "transition_scale", "observation_sd"
        return tj.models.linear_gaussian(
            initial_mean=np.zeros(2), **dict(zip(names, arrays, strict=True))
        )

    variances = dict.fromkeys(["noise_variance", "step_variance"], POSITIVE)
    for start in (146.91, 150990.0), (14691.0, 1509.9):
        yield (
            "Nile",
            tj.models.local_level(*start),
            tj.datasets.nile(),
            variances,
            np.geomspace(100, 1e4, 5),
        )
    truth = linear([[0.8, 0.2], [-0.3, 0.6]], [1.0, 0.7], [0.7, 0.5])
    bounds = {
        "observation_sd": POSITIVE,
        "transition_matrix": (None, None),
        "transition_scale": POSITIVE,
    }
    start = linear([[0.08, 2.0], [-0.03, 6.0]], [10.0, 0.07], [0.07, 5.0])
    yield (
        "linear",
        start,
        tj.models.simulate(jax.random.key(1), truth, 200)[1],
        bounds,
        [0.3, 0.7, 1.2],
    )


def accuracy():
    """From starts that are off by a factor of 10. The last free number is profiled."""
    table = Table("fitting, against the Kalman filter")
    for name, model, ys, bounds, values in linear_problems():
        names = list(bounds)
        fit, seconds = timed(
            functools.partial(tj.maximize, free=names, bounds=bounds), KEY, model, ys
        )
        interval = np.array(tj.profile(KEY, model, ys, fit.names[-1], values, starts=fit).interval)
        f, x = kalman_function(model, ys, names), flat(fit.params, names)
        top, place = highest(f, x)
        ends = exact_interval(f, place, len(x) - 1, [bounds[n.split("[")[0]] for n in fit.names])
        ratios = flat(fit.params_se, names) / standard_errors(f, place)
        table.add(
            {
                "problem": name,
                "converged": bool(fit.converged),
                "below the maximum": top - f(x),
                "worst error of a standard error": abs(ratios - 1).max(),
                "worst error of an end, over the width": abs(interval - ends).max() / np.ptp(ends),
                "seconds": seconds,
            }
        )


def _sis_day(key, p, x, t):
    infect, recover = jax.random.split(key)
    ill = tj.random.binomial(infect, WARD - x, -jnp.expm1(-p["beta"] * x / WARD - 0.01))
    return x + ill - tj.random.binomial(recover, x, -jnp.expm1(-p["gamma"]))


SIS = tj.Model(
    lambda key, p, x, t: 3.0,
    _sis_day,
    lambda p, x, y, t: tj.logpmf.poisson(y, p["reporting"] * x + 0.1),
    {"beta": 0.6, "gamma": 0.25, "reporting": 0.7},
)
SIS_BOUNDS = {"beta": POSITIVE, "gamma": POSITIVE, "reporting": (0, 1)}


def sis_data(seed, length=30):
    """An epidemic without immunity in a ward, and its exact log-likelihood in `SIS_BOUNDS`."""
    states, rng = np.arange(WARD + 1), np.random.default_rng(seed)

    def moves(beta, gamma):
        chances = -np.expm1(-beta * states / WARD - 0.01)
        ill = stats.binom.pmf(states, (WARD - states)[:, None], chances[:, None])
        stay = stats.binom.pmf(states, states[:, None], np.exp(-gamma))
        return np.array([np.convolve(a, b)[: WARD + 1] for a, b in zip(ill, stay, strict=True)])

    def f(x):
        matrix, potentials = moves(*x[:2]), stats.poisson.pmf(ys[:, None], x[2] * states + 0.1)
        return exact.forward(1.0 * (states == 3), lambda t: matrix, potentials)[0].sum()

    (beta, gamma, reporting), path = flat(SIS.params, SIS_BOUNDS), [3]
    for _ in range(length - 1):
        path.append(rng.choice(states, p=moves(beta, gamma)[path[-1]]))
    ys = rng.poisson(reporting * np.array(path) + 0.1).astype(float)
    return ys, f


def interval_errors(fit, f, bounds):
    """For each of `fit.intervals`, the larger error of its ends, over the exact width."""
    box = np.array(list(bounds.values()), float) + np.array([1e-6, -1e-6])
    box, x = np.where(np.isnan(box), [-np.inf, np.inf], box), flat(fit.params, bounds)
    units = np.maximum(abs(x), 0.1)
    top = optimize.minimize(lambda u: -f(u * units), x / units, bounds=box / units[:, None]).x
    errors = {}
    for name, ends in fit.intervals.items():
        right = exact_interval(f, top * units, list(bounds).index(name), bounds.values())
        errors[name] = abs(np.array(ends) - right).max() / np.ptp(right)
    return errors


def intervals(n_keys):
    """`fit.intervals` against exact profiles. Each key has its own data, but for the Nile."""
    nile, flow = tj.models.local_level(100.0, 1e5), tj.datasets.nile()
    variances = dict.fromkeys(["noise_variance", "step_variance"], POSITIVE)
    by_kalman = flow, kalman_function(nile, flow, list(variances))
    problems = {
        "Nile": (nile, lambda _: by_kalman, variances, {}),
        "ward": (SIS, sis_data, SIS_BOUNDS, {}),
        "ward, 128 plain particles": (SIS, sis_data, SIS_BOUNDS, CHEAP | {"n_particles": 128}),
    }
    table = Table("fit_intervals")
    for name, (model, data, bounds, options) in problems.items():
        errors = []
        for i in range(n_keys):
            (ys, f), free = data(i), {"free": list(bounds), "bounds": bounds, "progress": False}
            fit = tj.maximize(jax.random.key(i), model, ys, **free, **options)
            errors += interval_errors(fit, f, bounds).values()
        table.add(
            {
                "problem": name,
                "free numbers": n_keys * len(bounds),
                "have an interval": len(errors),
                "within 10%": int(np.sum(np.array(errors) < 0.1)),
                "median error": np.median(errors),
                "worst error": max(errors),
            }
        )


def grid_volatility(returns, mean, rho, sigma):
    """The log-volatility model's likelihood, on a grid."""
    grid = np.arange(-4, 9, 0.06)
    first = 0.06 * stats.norm.pdf(grid, mean, sigma / np.sqrt(1 - rho**2))
    moves = 0.06 * stats.norm.pdf(grid[None], mean + rho * (grid[:, None] - mean), sigma)
    densities = np.exp(-0.5 * (grid + returns[:, None] ** 2 * np.exp(-grid))) / np.sqrt(2 * np.pi)
    return exact.forward(first, lambda t: moves, np.nan_to_num(densities, nan=1))[0].sum()


def wti():
    returns = np.asarray(tj.datasets.wti(), float)
    bounds = {"mean": (None, None), "rho": (-1, 1), "sigma": POSITIVE}
    start = tj.models.log_volatility(0.0, 0.5, 1.0)
    fit, seconds = timed(functools.partial(tj.maximize, bounds=bounds), KEY, start, returns)
    x, errors = flat(fit.params, bounds), flat(fit.params_se, bounds)
    best = optimize.minimize(
        lambda u: -grid_volatility(returns, *(x + u * errors)), 0 * x, tol=0.01
    )
    shortfall = -best.fun - grid_volatility(returns, *x)
    row = {"converged": bool(fit.converged), "below the grid's maximum": shortfall}
    Table("fitting WTI").add({**row, "seconds": seconds})


def _saturation(p, x, y, t):
    return jax.scipy.stats.norm.logpdf(y, p["top"] * (t + 1) / (p["half"] + t + 1) + x, 0.01)


def _elimination(p, x, y, t):
    level = p["dose"] * (jnp.exp(-p["out"] * (t + 1) / 10) - jnp.exp(-2 * (t + 1) / 10))
    return jax.scipy.stats.norm.logpdf(y, level / (2 - p["out"]) + x, 0.01)


def exact_ridges(n_keys):
    """Curves seen through a hidden noise and a plain one, from starts off by a factor of 5."""
    table, times = Table("ridges_exact"), np.arange(1, 11)
    hidden = tj.Gaussian(lambda p, x, t: (0.0, 0.01))
    problems = {
        "saturation": (
            _saturation,
            lambda half, top: top * times / (half + times),
            {"half": (40.0, 0.2), "top": (3.0, 5)},
        ),
        "elimination": (
            _elimination,
            lambda dose, out: dose * (np.exp(-out * times / 10) - np.exp(-times / 5)) / (2 - out),
            {"dose": (0.5, 5), "out": (0.3, 0.2)},
        ),
    }
    for name, (log_potential, curve, params) in problems.items():
        truth, sd = np.array([value for value, _ in params.values()]), 0.01 * 2**0.5
        ys = np.random.default_rng(0).normal(curve(*truth), sd)

        def f(x, curve=curve, ys=ys, sd=sd):
            return stats.norm.logpdf(ys, curve(*x), sd).sum()

        start = {k: value * factor for k, (value, factor) in params.items()}
        model, top = tj.Model(hidden, hidden, log_potential, start), highest(f, truth)[0]
        keys = map(jax.random.key, range(n_keys))
        fits = [tj.maximize(key, model, ys, progress=False) for key in keys]
        shortfalls = np.array([top - f(flat(fit.params, params)) for fit in fits])
        table.add(
            {
                "problem": name,
                "keys": n_keys,
                "within 0.05": int(np.sum(shortfalls < 0.05)),
                "converged": sum(bool(fit.converged) for fit in fits),
                "worst shortfall": shortfalls.max(),
            }
        )


def epidemics(n_keys, **options):
    """From the guesses of pomp's course. The first fit compiles.

    `estimate` judges each fit, and large bootstrap runs judge again those that it puts lowest.
    """
    table = Table("ridges_epidemics")
    for problem, start, n_particles, n_lowest in [
        (field.consett, {"beta": 15.0, "rho": 0.5, "eta": 0.1}, 2**14, n_keys),
        (field.flu, {"beta": 2.0, "mu": 1.0, "rho": 0.9}, 2**19, 2),
    ]:
        model, ys, top = problem()[:3]
        bounds = {name: (0, 1) if name in ("rho", "eta") else POSITIVE for name in start}
        fit = functools.partial(tj.maximize, bounds=bounds, progress=False, **options)
        guess = model.replace(params=start)
        fits, seconds = zip(
            *(timed(fit, jax.random.key(i), guess, ys) for i in range(n_keys)), strict=True
        )
        models, plain = [model.replace(params=fit.params) for fit in fits], tj.Bootstrap()
        sizes = {"n_particles": options.get("n_particles", n_particles), "n_replicates": 16}
        method = options.get("method")
        levels = np.array([tj.estimate(KEY, at, ys, method=method).log_likelihood for at in models])
        for i in np.argsort(levels)[:n_lowest]:
            levels[i] = tj.estimate(KEY, models[i], ys, method=plain, **sizes).log_likelihood
        later = seconds[1:] or [np.nan]
        table.add(
            {
                "problem": problem.__name__,
                "keys": n_keys,
                "within 0.2": int(np.sum(levels > top - 0.2)),
                "worst shortfall": top - levels.min(),
                "converged": sum(bool(fit.converged) for fit in fits),
                "seconds: first": seconds[0],
                "median later": np.median(later),
                "slowest later": max(later),
            }
        )


def coverage(n_data_sets, **options):
    """How often each kind of 95% interval covers the truth. A NaN counts as a miss."""
    truth, bounds = tj.models.sir(), {"beta": POSITIVE, "gamma": POSITIVE, "reporting": (0, 1)}
    start, true = tj.models.sir(1.0, 0.1, 0.3), flat(truth.params, bounds)
    options |= {"progress": False}

    def study(i):
        key, ys = jax.random.key(i), tj.models.simulate(jax.random.key(1000 + i), truth, 60)[1]
        fit = tj.maximize(key, start, ys, free=list(bounds), bounds=bounds, **options)
        wald = abs(flat(fit.params, bounds) - true) <= 1.96 * flat(fit.params_se, bounds)
        profiles = [tj.profile(key, start, ys, name, starts=fit, **options) for name in bounds]
        low, high = np.transpose([result.interval for result in profiles])
        first, last = np.transpose([fit.intervals.get(name, [np.nan] * 2) for name in bounds])
        printed = (first <= true) & (true <= last)
        return wald, np.isfinite(first), printed, (low <= true) & (true <= high)

    table = Table("profile_coverage")
    kinds = "± 1.96 standard errors cover", "are printed", "are printed and cover", "profiles cover"
    for kind, row in zip(kinds, np.sum([*map(study, range(n_data_sets))], 0), strict=True):
        table.add(
            {f"of {n_data_sets}, how many": kind, **dict(zip(bounds, row.tolist(), strict=True))}
        )


class Course(NamedTuple):
    """The boxes, steps and cooling are those of the scripts in the repository pypomp/quant."""

    box: dict  # of the starts
    steps: dict  # pypomp's random walk
    cooling: float
    shares: tuple = ()


_BETAS = {"log_beta": ([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8])}
_RATES = {
    "gamma": (10, 40),
    "m": (0.03, 0.6),
    "epsilon": (0.2, 30),
    "sigma": (1, 5),
    "tau": (0.1, 0.5),
}
_MEASLES = {
    "R0": ((10, 60), 0.005),
    "sigma": ((25, 100), 0.005),
    "gamma": ((25, 320), 0.01),
    "rho": ((0.1, 0.9), 0.01),
    "sigmaSE": ((0.04, 0.1), 0.02),
    "psi": ((0.05, 3), 0.005),
    "amplitude": ((0.1, 0.6), 0.01),
    "S_0": ((0.01, 0.07), 0.24),
}
COURSES = {
    "dhaka": Course(_RATES | _BETAS, dict.fromkeys(_RATES | _BETAS, 0.02), 0.8),
    "london": Course(
        *({k: v[i] for k, v in _MEASLES.items()} for i in (0, 1)), 0.5, ("rho", "amplitude")
    ),
}


def pomp_of(name, model, length):
    """pypomp's own version of the model, cut to `length`; its parameters; its names for ours."""
    import pypomp
    from pypomp.models.measles import model_001

    if name == "dhaka":
        module = importlib.import_module("pypomp.models.dacca")
        whole, theta = module.dhaka(dt=None, nstep=20), dict(module.theta)
        parts = {
            k: getattr(module, f"_{k}") for k in ("rinit", "rproc", "dmeas", "to_est", "from_est")
        }
        names = {k: [k] for k in _RATES} | {"log_beta": [f"bs{k + 1}" for k in range(6)]}
        clock = {"nstep": 20}
    else:
        module, theta = model_001, {k: float(model.params[k]) for k in model_001.param_names}
        whole = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(theta), model="001")
        parts = {k: getattr(module, k) for k in ("rinit", "rproc", "dmeas", "to_est", "from_est")}
        names, clock = {k: [k] for k in theta}, {"dt": 1 / 365.25}
    pomp = pypomp.Pomp(
        ys=whole.ys.iloc[:length],
        theta=pypomp.PompParameters(theta),
        covars=whole.covars,
        t0=whole.t0,
        statenames=module.statenames,
        accumvars=module.accumvars,
        par_trans=pypomp.ParTrans(to_est=parts.pop("to_est"), from_est=parts.pop("from_est")),
        **parts,
        **clock,
    )
    return pomp, theta, names


def run_pypomp(key, name, model, length, starts, n_particles, n_iterations):
    """Its seconds, and each start's end."""
    import pypomp

    course, (pomp, theta, names) = COURSES[name], pomp_of(name, model, length)
    order = list(pomp.canonical_param_names)
    steps = dict.fromkeys(order, 0.0) | {n: s for k, s in course.steps.items() for n in names[k]}
    walk = pypomp.RWSigma(steps, init_names=[k for k in order if k.endswith("_0")])
    walk, struct = walk.geometric_cooling(course.cooling), pomp.to_struct()
    given = theta | {
        n: c
        for k, rows in starts.items()
        for n, c in zip(names[k], np.atleast_2d(rows.T), strict=True)
    }
    first = jnp.stack(jnp.broadcast_arrays(*(given[k] for k in order)), 1)
    keys = jax.random.split(key, len(first))

    def mif(first, keys):
        return pypomp.functional.mif(struct, first, n_particles, n_iterations, walk, keys)[1]

    path, seconds = timed_on_cpu(jax.jit(mif), first, keys)

    def params(start):
        row = dict(zip(order, np.asarray(path[start, -1]), strict=True))
        return {k: np.squeeze([row[n] for n in theirs]) for k, theirs in names.items()}

    return seconds, [*map(params, range(len(first)))]


def run_ours(key, name, model, ys, starts, **options):
    course = COURSES[name]
    bounds = {k: (0, 1) if k in course.shares else POSITIVE for k in course.box if k not in _BETAS}
    options |= {"free": list(starts), "bounds": bounds, "starts": starts, "progress": False}
    return timed_on_cpu(tj.maximize, key, model, ys, **options)


def race(name, seed, quick):
    """In CPU seconds, with compiling. pypomp's leave out the runs that pick its best start."""
    length, n_particles, n_iterations = (12, 64, 4) if quick else (150, 1000, 100)
    (model, ys), key = getattr(published, name)(length), jax.random.key(seed)
    rng, box = np.random.default_rng(seed), COURSES[name].box
    starts = {k: rng.uniform(*ends, (8, *np.shape(ends[0]))) for k, ends in box.items()}
    jax.clear_caches()
    fit, seconds = run_ours(key, name, model, ys, starts, **(QUICK if quick else {}))
    print(f"{seconds:.0f} s", fit)
    their_seconds, ends = run_pypomp(key, name, model, length, starts, n_particles, n_iterations)

    def judge(params, n_runs, seed=1):
        moved = model.replace(params=model.params | params)
        runs = in_parallel(
            lambda key: (
                tj.particle_filter(key, moved, ys, n_particles=8 * n_particles).log_likelihood
            ),
            jax.random.split(jax.random.key(seed), n_runs),
        )
        return logsumexp(np.array(runs, float)) - np.log(n_runs), np.std(runs) / np.sqrt(n_runs - 1)

    def shown(params):
        return "{:.2f} ± {:.2f}".format(*judge(params, 8))

    Table("races").add(
        {
            "race": f"{name.title()}, key {seed}",
            "mif": shown(max(ends, key=lambda params: judge(params, 2, seed=2)[0])),
            "its seconds": their_seconds,
            "maximize": shown(fit.params),
            "seconds": seconds,
            "converged": bool(fit.converged),
        }
    )


def main():
    parts = "accuracy", "intervals", "wti", "epidemics", "ridges", "coverage", *COURSES
    args = arguments(
        __doc__,
        only={"nargs": "+", "choices": parts, "default": list(COURSES)},
        keys={"nargs": "+", "type": int, "default": [0, 1], "help": "of the races"},
    )
    if args.quick:
        return epidemics(1, **QUICK), race("dhaka", 0, True)
    studies = {
        "accuracy": accuracy,
        "intervals": lambda: intervals(10),
        "wti": wti,
        "epidemics": lambda: epidemics(20),
        "ridges": lambda: exact_ridges(20),
        "coverage": lambda: coverage(100, **CHEAP),
    }
    for part in args.only:
        if part in studies:
            studies[part]()
        for seed in args.keys if part in COURSES else ():
            race(part, seed, False)


if __name__ == "__main__":
    main()
