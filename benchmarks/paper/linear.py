"""The linear-Gaussian study: learnt and optimal twists, and two bootstrap baselines."""

import functools
import math

import jax
import numpy as np
from matplotlib import pyplot

import twistjax as tj
from benchmarks import measure, problems
from benchmarks.gains import run_once

N = 200
BUCKET = 2000  # equal-compute counts are rounded up to this, so that few sizes are compiled
COMPARED = "BPF (=C)", "BPF (=S)", "learnt"
# The paper's relative errors of those filters, for each σ² and Ñ.
PUBLISHED = {
    (0.25, 25): (0.06, 52, 1.23),
    (0.25, 50): (0.05, 101, 1.20),
    (0.25, 100): (0.02, 26, 0.72),
    (1.0, 25): (0.11, 29, 0.88),
    (1.0, 50): (0.10, 43, 1.31),
    (1.0, 100): (0.05, 33, 0.99),
}
OPTIMAL = tj.Given(lambda p, x, t: x @ (p["slope"][t] - 0.5 * p["curvature"][t] @ x))


def with_optimal_twist(model, ys, variance):
    """The model, with the coefficients of log ψ* from a backward information filter."""
    matrix, eye = problems.linear_matrix(3), np.eye(3)
    curvature, slope, rows = 0 * eye, np.zeros(3), []
    for y in np.asarray(ys, float)[::-1]:
        curvature, slope = curvature + eye / variance, slope + y / variance
        rows.insert(0, (curvature, slope))
        back = matrix.T @ np.linalg.inv(eye + curvature)
        curvature, slope = back @ curvature @ matrix, back @ slope
    curvatures, slopes = map(np.array, zip(*rows, strict=True))
    return model.replace(params={**model.params, "curvature": curvatures, "slope": slopes})


def repetition(model, ys, n_inner, key):
    keys = iter(jax.random.split(key, 6))
    shared = {"n_inner": n_inner, "floor": 5e-4, "weighted": False}

    def twisted(n_iterations, **options):
        method = tj.Rejection(**shared, **options)
        sizes = {"n_particles": N, "n_iterations": n_iterations}
        twist, info = tj.learn_twist(next(keys), model, ys, method=method, **sizes)
        return tj.particle_filter(next(keys), model, ys, n_particles=N, twist=twist), info

    learnt, info = twisted(3, family=tj.Quadratic("isotropic"), min_acceptance=(0.04, 0.02, 0.01))
    optimal, _ = twisted(2, family=OPTIMAL, min_acceptance=0.01)
    proposals = np.vstack([info.diagnostics["n_proposals"][1:], learnt.diagnostics["n_proposals"]])
    equal_compute = BUCKET * math.ceil((3 * proposals.mean() + 4 * n_inner * N) / BUCKET)
    return {
        "BPF (=C)": run_once(next(keys), model, ys, None, equal_compute),
        "BPF (=S)": run_once(next(keys), model, ys, None, N + n_inner),
        "learnt": learnt.log_likelihood,
        "optimal": optimal.log_likelihood,
    }


def relative_mse(errors, reference):
    """The ratio of mean squared errors, with a 95% bootstrap interval."""
    draws = np.random.default_rng(0).integers(len(errors), size=(2, 2000, len(errors)))
    ratios = (errors[draws[0]] ** 2).mean(1) / (reference[draws[1]] ** 2).mean(1)
    low, high = np.quantile(ratios, [0.025, 0.975])
    return f"{np.mean(errors**2) / np.mean(reference**2):.3g} ({low:.3g} to {high:.3g})"


def main(quick):
    settings = [(1.0, 25)] if quick else PUBLISHED
    figure, axes = pyplot.subplots(2, 3, figsize=(12, 6), sharey="row", layout="constrained")
    table, rows = measure.Table("paper_linear_mse"), []
    for ax, (variance, n_inner) in zip(axes.flat, settings, strict=False):
        model, ys, truth = problems.linear(variance=variance, length=21 if quick else 201)
        model = with_optimal_twist(model, ys, variance)
        keys = jax.random.split(jax.random.key(n_inner), 3 if quick else 100)
        runs = measure.in_parallel(functools.partial(repetition, model, ys, n_inner), keys)
        errors = {name: np.array([run[name] for run in runs], float) - truth for name in runs[0]}

        setting = {"σ²": variance, "Ñ": n_inner}
        theirs = zip(COMPARED, PUBLISHED[variance, n_inner], strict=True)
        both = {k: f"{relative_mse(errors[k], errors['optimal'])} [{v}]" for k, v in theirs}
        storage = {"BPF (=S) / learnt": relative_mse(errors["BPF (=S)"], errors["learnt"])}
        table.add(setting | both | storage)
        for name, ratios in jax.tree.map(np.exp, errors).items():
            low, high = np.quantile(ratios, [0.1, 0.9])
            rows.append(
                setting | {"filter": name, "mean Ẑ/Z": ratios.mean(), "10%": low, "90%": high}
            )
        tj.plot.errors(errors, 0, ax=ax).set_title(f"σ² = {variance}, Ñ = {n_inner}")
    figure.savefig(measure.output("paper_linear.png"), dpi=80)
    table = measure.Table("paper_linear_ratios")
    for row in rows:
        table.add(row)
