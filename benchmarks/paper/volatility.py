"""The volatility study: partial twisting, and two bootstrap baselines."""

import math

import jax
import numpy as np

import twistjax as tj
from benchmarks import measure, problems
from benchmarks.gains import run_once
from benchmarks.paper.linear import relative_mse

N, N_LEARNING = 250, 100
METHOD = tj.Partial(
    n_inner=2, n_inner_learning=5, min_acceptance=0.002, floor=0.002, weighted=False, tail=0
)


def main(quick):
    model, ys, truth = problems.volatility(length=50 if quick else 2000)
    n_runs = 3 if quick else 100

    def learn_and_run(key):
        learning, running = jax.random.split(key)
        sizes = {"n_particles": N_LEARNING, "n_iterations": 2}
        twist, info = tj.learn_twist(learning, model, ys, method=METHOD, **sizes)
        run = tj.particle_filter(running, model, ys, n_particles=N, twist=twist)
        return run.log_likelihood, (info.n_simulations.sum() + run.n_simulations.sum()) / len(ys)

    keys = jax.random.split(jax.random.key(1), n_runs)
    twisted, counts = np.array(measure.in_parallel(learn_and_run, keys), float).T
    baselines = {"BPF (=C)": math.ceil(counts.mean()), "BPF (=S)": N + METHOD.n_inner}
    sizes, errors = {"Partial": N, **baselines}, {"Partial": twisted - truth}
    for name, n in baselines.items():
        runs = measure.repeat(lambda key, n=n: run_once(key, model, ys, None, n), truth, n_runs)
        errors[name] = runs.errors
    table = measure.Table("paper_volatility")
    for name, e in errors.items():
        row = {"filter": name, "N": sizes[name], "RMSE": np.sqrt(np.mean(e**2))}
        ratio = "" if name == "Partial" else relative_mse(e, errors["Partial"])
        table.add(row | {"MSE over Partial's": ratio})
    tj.plot.errors(errors, 0).figure.savefig(measure.output("paper_volatility.png"), dpi=80)
