"""The rejection methods at N = 256: their error, and what the batched sampler wastes."""

import jax
import numpy as np

import twistjax as tj
from benchmarks import measure, problems
from benchmarks.gains import run_once

N = 256


def measured(problem, method, n_runs):
    model, ys, truth = problem
    keys = jax.random.split(jax.random.key(1), 3)
    twists = [tj.learn_twist(key, model, ys, n_particles=N, method=method)[0] for key in keys]

    def runner(twist):
        return lambda key: tj.particle_filter(key, model, ys, n_particles=N, twist=twist)

    runs = [measure.repeat(runner(t), truth, n_runs // 3, seed=i) for i, t in enumerate(twists)]
    results = runs[0].results
    draws = np.mean([r.n_simulations.sum() for r in results])
    needed = np.mean([r.diagnostics["n_proposals"].sum() for r in results])
    plain = measure.repeat(lambda key: run_once(key, model, ys, None, N), truth, n_runs)
    large = {"bootstrap": lambda key: run_once(key, model, ys, None, 8192)}
    times = measure.race({"twisted": runner(twists[0]), **large}, 3)
    return {
        "RMSE": np.sqrt(np.mean([r.rmse**2 for r in runs])),
        "bootstrap RMSE": plain.rmse,
        "proposals drawn / needed": (draws - len(ys) * N * method.n_inner) / needed,
        "time per draw / bootstrap's": times["twisted"]
        / draws
        / times["bootstrap"]
        * 8192
        * len(ys),
    }


def main():
    args = measure.arguments(__doc__, only={"default": "", "help": "part of a case's name"})
    quick = args.quick
    cases = {
        "Nile, Rejection": (problems.nile().bare(), tj.Rejection(), 12 if quick else 201),
        "linear, Rejection": (problems.linear().bare(), tj.Rejection(), 30),
        "WTI, Rejection": (problems.wti().bare(), tj.Rejection(), 30),
        "WTI square-root, Partial": (problems.wti_square_root(), tj.Partial(), 30),
    }
    table = measure.Table("rejection")
    for name, case in list(cases.items())[: 1 if quick else None]:
        if args.only in name:
            table.add({"problem": name, **measured(*case)})


if __name__ == "__main__":
    main()
