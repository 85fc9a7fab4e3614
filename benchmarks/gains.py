"""Error per second at the default settings, over that of the bootstrap filter."""

import functools

import jax
import numpy as np

import twistjax as tj
from benchmarks import measure, problems

N_TWISTS = 10  # runs take turns with these, so that no lucky twist decides the result


def _sets(make, bare=False):
    return [lambda i=i: make(i).bare() if bare else make(i) for i in range(3)]


PROBLEMS = {
    "thalamic 0.11": [problems.thalamic],
    "thalamic 0.01": [lambda: problems.thalamic(0.01)],
    "WTI": [problems.wti],
    "Ricker": _sets(problems.ricker),
    "Lotka-Volterra": _sets(problems.lotka_volterra),
    "Lorenz-63": _sets(problems.lorenz),
    "volatility": _sets(problems.volatility),
    "Kitagawa": _sets(problems.kitagawa),
    "bare thalamic 0.01": [lambda: problems.thalamic(0.01).bare()],
    "bare thalamic 0.11": [lambda: problems.thalamic().bare()],
    "bare WTI": [lambda: problems.wti().bare()],
    "bare Ricker": _sets(problems.ricker, bare=True),
    "bare Kitagawa": _sets(problems.kitagawa, bare=True),
    "bare SIR": _sets(problems.sir),
    "bare linear": _sets(problems.linear, bare=True),
}


@functools.partial(jax.jit, static_argnames="n")
def run_once(key, model, observations, twist, n):
    return tj.particle_filter(key, model, observations, n_particles=n, twist=twist).log_likelihood


def gains(problem, n_runs):
    model, ys, truth = problem

    def runner(twists, n):
        def run(key):
            turn = np.asarray(jax.random.key_data(key))[0] % len(twists)
            return run_once(key, model, ys, twists[turn], n)

        return run

    def estimate(key):
        return tj.estimate(key, model, ys)

    plain = {n: measure.repeat(runner([None], n), truth, n_runs) for n in (1024, 8192)}
    times = measure.race({n: runner([None], n) for n in plain}, 3)
    n = min(plain, key=lambda n: plain[n].mse * times[n])
    whole = measure.repeat(estimate, truth, n_runs, seed=1)
    twisted = runner([fit.twist for fit in whole.results[:N_TWISTS]], n)
    learnt = measure.repeat(twisted, truth, n_runs)
    times = measure.race({"plain": runner([None], n), "learnt": twisted, "whole": estimate}, 3)
    cost = plain[n].mse * times["plain"]

    errors = np.array([fit.standard_error for fit in whole.results])
    reliable = np.array([fit.reliable for fit in whole.results])
    covered = (abs(whole.errors) <= 2 * errors)[reliable]
    return {
        "N": n,
        "bootstrap RMSE": plain[n].rmse,
        "twisted RMSE": learnt.rmse,
        "gain, learnt": cost / (learnt.mse * times["learnt"]),
        "estimate RMSE": whole.rmse,
        "estimate s": times["whole"],
        "gain, estimate": cost / (whole.mse * times["whole"]),
        "reliable": reliable.mean(),
        "covered": covered.mean() if reliable.any() else np.nan,
        "SE / RMSE": float(np.median(errors)) / whole.rmse,
    }


def main():
    args = measure.arguments(
        __doc__,
        only={"nargs": "+", "choices": PROBLEMS},
        data={"nargs": "+", "type": int, "default": [0, 1, 2]},
    )
    table = measure.Table("gains")
    for name in args.only or (["Ricker"] if args.quick else PROBLEMS):
        for i, make in enumerate(PROBLEMS[name][: 1 if args.quick else None]):
            if i not in args.data:
                continue
            problem = make()
            n_runs = 30 if len(problem.observations) > 1000 or args.quick else 200
            table.add({"problem": name, "data": i, **gains(problem, n_runs)})


if __name__ == "__main__":
    main()
