"""The volatility study: partial twisting, and two bootstrap baselines."""

import math

import jax
import numpy as np

import twistjax as tj
from benchmarks import measure, problems
from benchmarks.gains import run_once
from benchmarks.paper.linear import relative_mse

N, N_LEARNING = 250, 100
METHOD = tj.Partial(n_inner=2, n_inner_learning=5, min_acceptance=0.002, floor=0.002, weighted=False)


def main(quick):
    model, ys, truth = problems.volatility(length=50 if quick else 2000)
    keys = jax.random.split(jax.random.key(0), (4, 3 if quick else 100))
    twisted, counts = [], []
    for learning, running in zip(*keys[:2], strict=True):
        sizes = {"n_particles": N_LEARNING, "n_iterations": 2}
        twist, info = tj.learn_twist(learning, model, ys, method=METHOD, **sizes)
        run = tj.particle_filter(running, model, ys, n_particles=N, twist=twist)
        twisted.append(run.log_likelihood)
        counts.append((info.n_simulations.sum() + run.n_simulations.sum()) / len(ys))

    sizes = {"Partial": N, "BPF (=C)": math.ceil(np.mean(counts)), "BPF (=S)": N + METHOD.n_inner}
    errors = {"Partial": np.array(twisted, float) - truth}
    for name, own in zip(("BPF (=C)", "BPF (=S)"), keys[2:], strict=True):
        errors[name] = np.array([run_once(k, model, ys, None, sizes[name]) for k in own], float)
        errors[name] -= truth
    table = measure.Table("paper_volatility")
    for name, e in errors.items():
        row = {"filter": name, "N": sizes[name], "RMSE": np.sqrt(np.mean(e**2))}
        table.add(row | {"MSE over Partial's": relative_mse(e, errors["Partial"])})
    tj.plot.errors(errors, 0).figure.savefig(measure.output("paper_volatility.png"), dpi=80)
