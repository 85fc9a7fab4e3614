"""What filtering, tilting and learning each cost, over the step below."""

import jax
import jax.numpy as jnp

import twistjax as tj
from benchmarks import measure, problems
from benchmarks.gains import run_once


def bare_scan(problem, n):
    """Only simulate and evaluate the potential, as one would write it with `jax.random`."""
    model, ys, _ = problem
    mean, _ = model.initial.f(model.params, None, 0)

    def run(key, params, ys):
        def step(carry, inputs):
            (x, total), (key, y) = carry, inputs
            mean, sd = jax.vmap(lambda x: model.transition.f(params, x, 1), -1, (-1, None))(x)
            x = mean + sd * jax.random.normal(key, mean.shape)
            return (x, total + jax.vmap(lambda x: model.log_potential(params, x, y, 1), -1)(x)), ()

        start = jnp.zeros((*jnp.shape(mean), n)), jnp.zeros(n)
        return jax.lax.scan(step, start, (jax.random.split(key, len(ys)), ys))[0]

    compiled = jax.jit(run)
    return lambda key: compiled(key, model.params, ys)


def overheads(problem, n):
    model, ys, _ = problem
    twist = tj.learn_twist(jax.random.key(0), model, ys, n_particles=256)[0]
    learn = jax.jit(lambda key, m, ys: tj.learn_twist(key, m, ys, n_particles=n, n_iterations=1)[0])
    runners = {
        "scan": bare_scan(problem, n),
        "bootstrap": lambda key: run_once(key, model, ys, None, n),
        "tilt": lambda key: run_once(key, model, ys, twist, n),
        "learn": lambda key: learn(key, model, ys),
    }
    times = measure.race(runners)
    return {
        "bootstrap / bare scan": times["bootstrap"] / times["scan"],
        "Tilt / bootstrap": times["tilt"] / times["bootstrap"],
        "learning iteration / Tilt": times["learn"] / times["tilt"],
    }


def main():
    quick = measure.arguments(__doc__).quick
    table = measure.Table("overheads")
    for name in ["linear"] if quick else ["thalamic", "wti", "linear"]:
        for n in [256] if quick else [256, 4096]:
            table.add({"problem": name, "N": n, **overheads(getattr(problems, name)(), n)})


if __name__ == "__main__":
    main()
