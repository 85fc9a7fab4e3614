"""Panels: accuracy against Kalman, compiling, scaling, coverage, and measles towns.

Seconds are of the processor, summed over the cores, unless a column says "wall".
"""

import resource
import subprocess
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

import twistjax as tj
from benchmarks import measure, panel_problems, published
from twistjax._fitting.newton import fitter as fitting

KEY = jax.random.key(0)
FAR = {"r": 0.3, "sigma": 0.1 / 3, "tau": 0.3}  # off by a factor of 3
BETAS = np.linspace(0.38, 0.66, 6)
RHOS = np.array([1e-3, 5e-3, 0.02, 0.06, 0.12, 0.2, 0.28, 0.36, 0.45, 0.55, 0.66, 0.78, 0.9, 1])


def timed(f, *args, **options):
    return measure.timed_on_cpu(f, *args, progress=False, **options)


def gompertz(n_units, in_full=True, **options):
    panel, data = panel_problems.gompertz(n_units)
    table, wall = measure.Table("panels_gompertz"), time.perf_counter()

    def add(quantity, ours, exact, seconds="", error=None):
        ours = f"{ours:.5f}" + ("" if error is None else f" ± {error:.3f}")
        table.add({"quantity": quantity, "ours": ours, "exact": f"{exact:.5f}", "s": seconds})

    options["bounds"] = panel_problems.POSITIVE
    fit, seconds = timed(tj.maximize, KEY, panel.replace(params=FAR), data, **options)
    print(f"The fit took {time.perf_counter() - wall:.0f} s of the wall, compiling included.")
    top, best, errors = panel_problems.exact_fit(data)
    add(
        "Kalman at the fit; its maximum",
        panel_problems.kalman_at(data, fit.params).sum(),
        top,
        seconds,
    )
    for name, error in zip(("r", "sigma"), errors, strict=True):
        add(f"standard error of {name}", fit.params_se[name], error)
    if in_full:
        profile, seconds = timed(tj.profile, KEY, panel, data, "r", None, starts=fit, **options)
        exact = panel_problems.exact_interval(data, top, best[0])
        for end, ours, truth in zip(("low", "high"), profile.interval, exact, strict=True):
            add(f"{end} end of r's interval", ours, truth, seconds)
    truth = panel_problems.kalman_at(data, panel.params).sum()
    for tolerance in (None, 0.03)[: 1 + in_full]:
        runs = {name: options.get(name) for name in ("method", "n_particles")}
        result, seconds = timed(tj.estimate, KEY, panel, data, tolerance=tolerance, **runs)
        what = f"total, tolerance {tolerance}"
        add(what, result.log_likelihood, truth, seconds, result.standard_error)


def alone(call, small, large=None):
    """A call's costs at two sizes. It needs a process of its own, for compiling and memory."""
    table, rounds, climb = measure.Table("panels_scaling"), [0], fitting.climb
    options = {"bounds": panel_problems.POSITIVE, "n_starts": 1, "max_rounds": 1}
    options = options if call == "maximize" else {}

    def timed_climb(*args):
        peak, seconds = measure.timed_on_cpu(climb, *args)
        rounds.append(seconds)
        return peak

    def costs(n_units):
        problem = panel_problems.gompertz(n_units, (100, 100) if n_units == 1 else (40, 100))
        with mock.patch.object(fitting, "climb", timed_climb):
            _, seconds = timed(getattr(tj, call), KEY, *problem, **options)
        return seconds, rounds[-1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    def add(n_units, seconds, of_round, megabytes, compiling=""):
        row = {"call and units": f"{call}, {n_units}", "s": seconds}
        row |= {"of which the round": of_round or "", "compiling s": compiling, "MB": megabytes}
        table.add(row)

    first, _, megabytes = costs(small)
    # The machine's speed drifts, so the short call is timed on both sides of the long one.
    before = [costs(small) for _ in range(2)]
    of_large = large and costs(large)
    seconds, of_round, _ = np.mean(before + [costs(small) for _ in range(2)], 0)
    add(small, seconds, of_round, megabytes, first - before[0][0])
    if large:
        add(large, *of_large)


def scaling():
    for case in ("estimate", 1), ("estimate", 50, 500), ("maximize", 50, 500):
        code = f"from benchmarks.panels import alone; alone{case}"
        subprocess.check_call([sys.executable, "-c", code])


@jax.jit
def on_grid(key, model, reports):
    def one(beta, rho):
        there = model.replace(params=model.params | {"beta": beta, "rho": rho})
        return tj.particle_filter(key, there, reports, n_particles=2048).log_likelihood

    return jax.lax.map(lambda beta: jax.lax.map(lambda rho: one(beta, rho), RHOS), BETAS)


def grid_intervals(panel, data):
    """Of beta, with no fit: each unit's rho is maximised over a grid, or integrated out."""
    longest, betas = max(map(len, data.values())), np.linspace(BETAS[0], BETAS[-1], 400)
    values = [
        on_grid(key, panel.model(unit), np.append(ys, np.full(longest - len(ys), np.nan)))
        for key, (unit, ys) in zip(jax.random.split(KEY, len(data)), data.items(), strict=True)
    ]
    fine = CubicSpline(np.log(RHOS), values, axis=2)(np.log(np.linspace(RHOS[0], 1, 200)))

    def interval(each):
        curve = np.polyval(np.polyfit(BETAS, each.sum(0), 3), betas)
        return betas[curve > curve.max() - 1.92][[0, -1]]

    return {"grid": interval(fine.max(2)), "grid, integrated": interval(logsumexp(fine, 2))}


def coverage(n_sets, n_units):
    table, bounds = measure.Table("panels_intervals"), {"beta": (0, None), "rho": (0, 1)}
    found = []
    for seed in range(n_sets):
        panel, data = panel_problems.outbreaks(n_units, seed)
        start = panel.replace(params=panel.params | {"beta": 1.0, "rho": 0.2})
        options = {"free": list(bounds), "bounds": bounds}
        profile, seconds = timed(
            tj.profile, jax.random.key(seed), start, data, "beta", None, **options
        )
        found.append({"profile": np.array(profile.interval)} | grid_intervals(panel, data))
        row = {how: "{:.3f} to {:.3f}".format(*ends) for how, ends in found[-1].items()}
        table.add({"data set": seed} | row | {"doubts": profile.reason, "s": seconds})
    summary = measure.Table("panels_coverage")
    costs = {
        "in doubt": sum(bool(row["doubts"]) for row in table.rows),
        "median seconds": np.median([row["s"] for row in table.rows]),
    }
    for how in found[0]:
        low, high = np.transpose([each[how] for each in found])
        row = {"interval": how, "cover": int(np.sum((low < 0.5) & (high > 0.5))), "of": n_sets}
        row |= {"mean low end": low.mean(), "mean high end": high.mean()}
        summary.add(row | (costs if how == "profile" else {}))


def their_filter(town, model, n_weeks):
    """pypomp's own version of the town, with 8,192 particles. It gives each week's increment."""
    import pypomp
    from pypomp.models.measles import model_001 as module

    theta = {name: float(model.params[name]) for name in module.param_names}
    whole = pypomp.models.UKMeasles.pomp(
        town, pypomp.PompParameters(theta), model="001", clean=True
    )
    pomp = pypomp.Pomp(
        ys=whole.ys.iloc[:n_weeks],
        theta=pypomp.PompParameters(theta),
        covars=whole.covars,
        t0=whole.t0,
        dt=1 / 365.25,
        par_trans=pypomp.ParTrans(to_est=module.to_est, from_est=module.from_est),
        **{k: getattr(module, k) for k in ("rinit", "rproc", "dmeas", "statenames", "accumvars")},
    )
    struct, params = pomp.to_struct(), jnp.array([[theta[k] for k in pomp.canonical_param_names]])
    pfilter = pypomp.functional.pfilter
    return lambda key: pfilter(struct, params, 8192, key.reshape(1, 1), 0.5, CLL=True)["CLL"][0, 0]


def their_runs(run, n_runs):
    """Their mean log-likelihood, and sd × √seconds. Stretches of a run are nearly independent."""
    keys, compiled = jax.random.split(KEY, n_runs), jax.jit(run).lower(KEY).compile()
    weeks, seconds = measure.timed_on_cpu(measure.in_parallel, compiled, keys)
    stretches = [part.sum(1) for part in np.array_split(np.array(weeks, float), 16, 1)]
    variance = np.var(stretches, 1, ddof=1).sum()
    return logsumexp(sum(stretches), b=1 / n_runs), np.sqrt(variance * seconds / n_runs)


def measles(n_towns, n_weeks, tolerance, n_runs):
    """Efficiency is 1 / (variance × seconds). Ours includes compiling. pypomp's does not, and its
    runs are given their best shares."""
    paper = published.table("uk_measles/AK_mles.csv", index_col="town").sort_values("loglik")
    paper = paper.iloc[np.linspace(0, len(paper) - 1, n_towns).round().astype(int)]
    towns = {town: published.london(n_weeks, town) for town in paper.index}
    panel = tj.Panel({town: model for town, (model, _) in towns.items()}, shared=["mu"])
    data = {town: ys for town, (_, ys) in towns.items()}
    result, seconds = measure.timed_on_cpu(tj.estimate, KEY, panel, data, tolerance=tolerance)
    print(f"{seconds:.0f} s", result)
    known, theirs = paper["loglik"] * (1 if n_weeks == 730 else np.nan), []

    def row(own, their_value, known):
        return {
            "ours": f"{own.log_likelihood:.2f} ± {own.standard_error:.2f}",
            "reliable": bool(own.reliable),
            "pypomp": f"{their_value:.1f}",
            "published": f"{known:.1f}",
        }

    table = measure.Table("panels_towns")
    for town, (model, _) in towns.items():
        theirs.append(their_runs(their_filter(town, model, n_weeks), n_runs))
        own, (value, noise) = result.units[town], theirs[-1]
        more = {"twisted": bool(own.twisted), "pypomp's sd × √seconds": noise}
        table.add({"town": town} | row(own, value, known[town]) | more)
    value, noise = np.sum(theirs, 0)
    gain = noise**2 / (float(result.standard_error) ** 2 * seconds)
    more = {"seconds": seconds, "efficiency over pypomp's": gain}
    call = {"call": f"{n_towns} towns, tolerance {tolerance}"}
    measure.Table("panels_measles").add(call | row(result, value, sum(known)) | more)


def main():
    parts = "gompertz", "scaling", "coverage", "measles"
    args = measure.arguments(
        __doc__,
        only={"nargs": "+", "choices": parts, "default": ["gompertz"]},
        sets={"type": int, "default": 20},
        towns={"type": int, "default": 3},
        weeks={"type": int, "default": 150},
        tolerance={"type": float, "default": 0.5},
    )
    if args.quick:
        return gompertz(3, False, method=tj.Bootstrap(), n_particles=64, n_starts=1, max_rounds=1)
    if "gompertz" in args.only:
        gompertz(50)
    if "scaling" in args.only:
        scaling()
    if "coverage" in args.only:
        coverage(args.sets, 20)
    if "measles" in args.only:
        measles(args.towns, args.weeks, args.tolerance, 2)


if __name__ == "__main__":
    main()
