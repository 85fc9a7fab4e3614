"""What a first call costs: CPU seconds on one core, in fresh processes, with no cache."""

import json
import os
import subprocess
import sys

import jax

import twistjax as tj
from benchmarks import gains, measure, problems

PROBLEMS = {name: gains.PROBLEMS[name] for name in ("flu", "Consett", "blowflies", "jumps")}
PROBLEMS |= {"plain Nile": lambda i: problems.nile().bare()}
PROBLEMS |= {name: gains.PROBLEMS[name] for name in ("London", "Dhaka")}
SHOWN = "plain Nile", "Consett", "flu", "jumps", "London"  # in the manual
CALLS = {
    "bootstrap": lambda key, *problem: tj.particle_filter(key, *problem, n_particles=8192),
    "estimate": tj.estimate,
    "tolerance": lambda key, *problem: tj.estimate(key, *problem, tolerance=0.5),
    "jit": jax.jit(tj.estimate),
}
FREE = {"flu": "beta", "jumps": "sd", "plain Nile": "step_variance"}


def compiling(f, *args, **options):
    """The programs that XLA compiles during a call, as (name, seconds)."""
    programs = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            programs.append((fun_name, seconds))

    jax.monitoring.register_event_duration_secs_listener(listen)
    f(*args, **options)
    jax.monitoring.unregister_event_duration_listener(listen)
    return programs


def first_and_second(name, call):
    """The seconds of two calls, and those that XLA took over each of the large programs."""
    (model, ys, _), done = PROBLEMS[name](0), []

    def run(i):
        done.append(measure.timed_on_cpu(CALLS[call], jax.random.key(i), model, ys))

    programs = compiling(run, 0)
    run(1)
    return {
        "first": done[0][1],
        "second": done[1][1],
        "parts": [
            s for name in ("jit(_outcome)", "jit(_backward)") for n, s in programs if n == name
        ],
        "stated": [float(getattr(result, "standard_error", 0)) for result, _ in done],
    }


def after_an_estimate(name, n_keys):
    """XLA's seconds in each call, in turn. The series is cut short, which compiles no faster."""
    model, ys, _ = PROBLEMS[name](0)
    inputs = jax.random.key(0), model, ys[:40]
    calls = {
        "estimate": lambda: tj.estimate(*inputs, n_replicates=4),
        "more keys": lambda: [
            tj.estimate(jax.random.key(1 + i), *inputs[1:], n_replicates=4)
            for i in range(int(n_keys))
        ],
    }
    if entry := FREE.get(name):
        points = {entry: [factor * float(model.params[entry]) for factor in (0.9, 1.0, 1.1)]}
        options = {"free": [entry], "bounds": {entry: (0, None)}, "progress": False}
        calls |= {
            "sweep": lambda: tj.sweep(*inputs, tj.grid(**points), progress=False),
            "maximize": lambda: tj.maximize(*inputs, n_starts=2, **options),
            "pmmh": lambda: tj.pmmh(*inputs, lambda p: -p[entry], n_samples=50, **options),
        }
    return {call: float(sum(s for _, s in compiling(f))) for call, f in calls.items()}


def in_a_fresh_process(f, *args):
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", __spec__.name, "--one", f.__name__, *map(str, args)]
    done = subprocess.run(
        command, env=variables | {"TWISTJAX_THREADS": "1"}, check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout.splitlines()[-1])


def first_calls(names, calls):
    table = measure.Table("first_calls")
    for name in names:
        found = {call: in_a_fresh_process(first_and_second, name, call) for call in calls}
        plain, steered = found["bootstrap"], found["estimate"]
        compiled = [one["first"] - one["second"] for one in (plain, steered)]
        row = {
            "problem": name,
            "bootstrap": plain["first"],
            "estimate": steered["first"],
            "ratio": steered["first"] / plain["first"],
            "ratio, compiling only": compiled[1] / compiled[0],
            "XLA: plain run, twisted runs, backward pass": ", ".join(
                f"{seconds:.1f}" for seconds in steered["parts"]
            ),
        }
        if "tolerance" in found:
            row["tolerance=0.5"] = found["tolerance"]["first"]
        if jitted := found.get("jit"):
            costs = [one["stated"][1] ** 2 * one["second"] for one in (steered, jitted)]
            row["jit: first call"] = jitted["first"] / steered["first"]
            row["jit: error² × seconds"] = costs[1] / costs[0]
        table.add(row)


def later_calls(names):
    table = measure.Table("later_calls")
    for name in names:
        n_keys = 50 if name == "blowflies" else 5
        seconds = in_a_fresh_process(after_an_estimate, name, n_keys)
        table.add({"problem": name, "keys": n_keys, **seconds})


def main():
    args = measure.arguments(
        __doc__,
        only={"nargs": "*", "choices": PROBLEMS, "default": SHOWN},
        later={"nargs": "*", "choices": PROBLEMS, "default": []},
        calls={"nargs": "+", "choices": CALLS, "default": list(CALLS)},
        one={"nargs": "+", "help": "call this function in this process"},
    )
    if args.one:
        return print(json.dumps(globals()[args.one[0]](*args.one[1:])))
    if args.quick:
        return first_calls(["plain Nile"], ["bootstrap", "estimate"])
    first_calls(args.only, args.calls)
    if args.later:
        later_calls(args.later)


if __name__ == "__main__":
    main()
