"""What a first call costs: CPU seconds on one core, in fresh processes, with no cache."""

import collections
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
CALLS = {
    "bootstrap": lambda key, *problem: tj.particle_filter(key, *problem, n_particles=8192),
    "estimate": tj.estimate,
    "tolerance": lambda key, *problem: tj.estimate(key, *problem, tolerance=0.5),
    "jit": lambda key, *problem: jax.jit(lambda key: tj.estimate(key, *problem))(key),
}


def first_and_second(name, call):
    """The seconds of two calls, and those that XLA took over each of the large programs."""
    model, ys, _ = PROBLEMS[name](0)
    programs = collections.defaultdict(list)

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            programs[fun_name].append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    first = measure.timed_on_cpu(CALLS[call], jax.random.key(0), model, ys)[1]
    parts = [*programs["jit(_run)"], *programs["jit(_backward)"]]
    if call != "estimate":
        return {"first": first}
    second = measure.timed_on_cpu(CALLS[call], jax.random.key(1), model, ys)[1]
    return {"first": first, "second": second, "parts": parts}


def in_a_fresh_process(name, call):
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", __spec__.name, "--one", name, call]
    done = subprocess.run(
        command, env=variables | {"TWISTJAX_THREADS": "1"}, check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout.splitlines()[-1])


def main():
    args = measure.arguments(
        __doc__,
        only={"nargs": "+", "choices": PROBLEMS},
        also={"nargs": "+", "choices": ["tolerance", "jit"], "default": []},
        one={"nargs": 2, "help": "time this problem and call in this process"},
    )
    if args.one:
        return print(json.dumps(first_and_second(*args.one)))
    table = measure.Table("first_calls")
    for name in args.only or (["plain Nile"] if args.quick else PROBLEMS):
        plain, steered = (in_a_fresh_process(name, call) for call in ("bootstrap", "estimate"))
        also = {call: in_a_fresh_process(name, call)["first"] for call in args.also}
        table.add(
            {
                "problem": name,
                "bootstrap": plain["first"],
                "estimate": steered["first"],
                "ratio": steered["first"] / plain["first"],
                "second estimate": steered["second"],
                "XLA: plain run, twisted runs, backward pass": ", ".join(
                    f"{seconds:.1f}" for seconds in steered["parts"]
                ),
                "tolerance=0.5": also.get("tolerance", ""),
                "under jit": also.get("jit", ""),
            }
        )


if __name__ == "__main__":
    main()
