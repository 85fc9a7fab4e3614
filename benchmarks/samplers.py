"""`tj.random` under `vmap`, with a key and parameters for each particle: nanoseconds per draw."""

import jax
import numpy as np
import pypomp

import twistjax as tj
from benchmarks import measure

STEPS = 50  # inside one scan, as in a filter, so that the call's own cost drops out


def runner(sampler, parameters):
    def run(key, parameters):
        def step(_, inputs):
            return None, jax.vmap(sampler)(*inputs)

        keys = jax.random.split(key, parameters[0].shape)
        return jax.lax.scan(step, None, (keys, *parameters))[1]

    compiled = jax.jit(run)
    return lambda key: compiled(key, parameters)


def main():
    quick = measure.arguments(__doc__).quick
    table, rng = measure.Table("samplers"), np.random.default_rng(0)
    for n in [256] if quick else [256, 16384]:
        size = 10 ** rng.uniform(-1, 3, (STEPS, n))
        cases = {
            "gamma": [size],
            "poisson": [size],
            "binomial": [np.ceil(size), rng.uniform(size=size.shape)],
        }
        for name, parameters in cases.items():
            samplers = {
                "twistjax": getattr(tj.random, name),
                "pypomp": getattr(pypomp.random, f"fast_{name}"),
                "jax.random": getattr(jax.random, name),
            }
            arrays = [jax.numpy.asarray(a) for a in parameters]
            times = measure.race({k: runner(f, arrays) for k, f in samplers.items()})
            table.add({"law": name, "N": n} | {k: 1e9 * t / size.size for k, t in times.items()})


if __name__ == "__main__":
    main()
