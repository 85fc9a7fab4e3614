"""Speed and efficiency beside smcx, cuthbert, pypomp and particles."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import twistjax as tj
from benchmarks import measure, problems
from benchmarks.peers import in_jax

PROBLEMS = {name: getattr(problems, name) for name in ("thalamic", "wti", "linear", "sir")}
BOOTSTRAPS = {
    "smcx": in_jax.smcx_bootstrap,
    "cuthbert": in_jax.cuthbert_bootstrap,
    "pypomp": in_jax.pypomp_bootstrap,
}
FIRST_CALL = """
import time, jax, smcx, twistjax as tj
from benchmarks import problems
from benchmarks.peers import in_jax
problem, key = problems.nile(), jax.random.key(0)
plain = in_jax.Plain(problem)
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""


def run_particles(python, name, problem, n, n_runs, qmc=False):
    ys = np.asarray(problem.observations).tolist()
    job = {"problem": name, "observations": ys, "n_particles": n, "n_runs": n_runs, "qmc": qmc}
    script = Path(__file__).with_name("in_numpy.py")
    text = subprocess.check_output([python, script], input=json.dumps(job), text=True)
    values, seconds = np.array(json.loads(text)).T
    return measure.Runs(values - (problem.truth or np.nan), []), float(np.median(seconds))


def ours(problem, n):
    model, ys, _ = problem
    run = jax.jit(lambda key, m, ys: tj.particle_filter(key, m, ys, n_particles=n).log_likelihood)
    return lambda key: run(key, model, ys)


def bootstrap_speeds(names, sizes, python):
    table = measure.Table("peers_bootstrap")
    for name in names:
        problem, has_kernel = PROBLEMS[name](), name != "sir"
        plain = (in_jax.Plain if has_kernel else in_jax.Epidemic)(problem)
        for n in sizes:
            peers = {peer: build(plain, n) for peer, build in BOOTSTRAPS.items()}
            runners = {"bare": ours(problem.bare() if has_kernel else problem, n)}
            if has_kernel:
                runners["Gaussian"] = ours(problem, n)
            times = measure.race(runners | peers, 3)
            if python:
                times["particles"] = run_particles(python, name, problem, n, 2)[1]
            fastest = min(times[peer] for peer in times if peer not in runners)
            columns = "Gaussian", "bare", *BOOTSTRAPS, "particles"
            table.add(
                {"problem": name, "N": n}
                | {f"{c} µs": 1e6 * times.get(c, np.nan) / len(plain.ys) for c in columns}
                | {f"{c} speed-up": fastest / times.get(c, np.nan) for c in columns[:2]}
            )


def short_wti():
    model, ys, _ = problems.wti()
    plain = tj.estimate(jax.random.key(0), model, ys[:50], method=tj.Bootstrap())
    return problems.Problem(model, ys[:50], float(plain.log_likelihood))


def efficiencies(cases, n_runs, python):
    table = measure.Table("peers_efficiency")
    filters = {
        "smcx bootstrap": in_jax.smcx_bootstrap,
        "smcx guided": in_jax.smcx_guided,
        "smcx auxiliary": in_jax.smcx_auxiliary,
    }
    for name, make in cases.items():
        model, ys, truth = problem = make()
        runners = {"twistjax estimate": lambda key, m=model, ys=ys: tj.estimate(key, m, ys)}
        runners |= {peer: build(in_jax.Plain(problem), 4096) for peer, build in filters.items()}
        times = measure.race(runners, 3)
        results = {k: (measure.repeat(run, truth, n_runs), times[k]) for k, run in runners.items()}
        if python:
            results["particles SQMC"] = run_particles(python, name, problem, 1024, n_runs, qmc=True)
        costs = {k: runs.mse * seconds for k, (runs, seconds) in results.items()}
        for k, (runs, seconds) in results.items():
            row = {"problem": name, "filter": k, "RMSE": runs.rmse, "seconds": seconds}
            table.add(row | {"estimate's gain": costs[k] / costs["twistjax estimate"]})


def first_calls(rounds):
    """Each in a fresh process, after the imports."""
    calls = {
        "twistjax estimate": "tj.estimate(key, problem.model, problem.observations)",
        "smcx bootstrap": "in_jax.smcx_bootstrap(plain, 1024)(key)",
    }

    def seconds(call):
        return float(subprocess.check_output([sys.executable, "-c", FIRST_CALL.format(call)]))

    times = np.median([[seconds(call) for call in calls.values()] for _ in range(rounds)], 0)
    row = {"problem": "Nile"} | dict(zip(calls, times, strict=True))
    measure.Table("peers_first_call").add(row | {"ratio": times[0] / times[1]})


def main():
    parts = "bootstrap", "efficiency", "first-call"
    flags = {
        "particles-python": {"help": "a Python that has `particles` and NumPy below 2"},
        "only": {"nargs": "+", "choices": parts, "default": parts},
    }
    args = measure.arguments(__doc__, **flags)
    names, sizes = (["linear"], [256]) if args.quick else (PROBLEMS, [256, 4096])
    if "bootstrap" in args.only:
        bootstrap_speeds(names, sizes, args.particles_python)
    if "efficiency" in args.only:
        in_full = {"thalamic": problems.thalamic, "wti": problems.wti}
        cases, n_runs = ({"wti": short_wti}, 2) if args.quick else (in_full, 30)
        efficiencies(cases, n_runs, args.particles_python)
    if "first-call" in args.only:
        first_calls(1 if args.quick else 3)


if __name__ == "__main__":
    main()
