"""Time and memory of `estimate` as each size grows, on whatever device JAX finds."""

import time

import jax
from matplotlib import pyplot

import twistjax as tj
from benchmarks import measure

BASE = {"particles": 1000, "length": 100, "batch": 1, "iterations": 3}


def cost(particles, length, batch, iterations):
    model, ys = tj.models.log_volatility(), jax.numpy.resize(tj.datasets.wti(), length)

    def run(key, model, ys):
        def one(key):
            fit = tj.estimate(key, model, ys, n_particles=particles, n_iterations=iterations)
            return fit.log_likelihood

        return jax.vmap(one)(jax.random.split(key, batch)) if batch > 1 else one(key)

    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(run).lower(jax.random.key(0), model, ys).compile()
    return {
        "compile s": time.perf_counter() - start,
        "run s": measure.race({"run": lambda key: compiled(key, model, ys)}, 5)["run"],
        "memory MB": compiled.memory_analysis().temp_size_in_bytes / 1e6,
    }


def main():
    decades = {"type": int, "default": 2, "help": "how many times each size grows tenfold"}
    args = measure.arguments(__doc__, decades=decades)
    table, base = measure.Table("scaling"), cost(**BASE)
    table.add(BASE | base)
    figure, ax = pyplot.subplots(layout="constrained")
    for name in ["particles"] if args.quick else BASE:
        factors = [10**k for k in range(1, 2 if args.quick else args.decades + 1)]
        for factor in factors:
            sizes = BASE | {name: BASE[name] * factor}
            table.add(sizes | cost(**sizes))
        times = [row["run s"] for row in [base, *table.rows[-len(factors) :]]]
        ax.loglog([1, *factors], times, "o-", label=f"{name}, from {BASE[name]}")
    ax.set(xlabel="growth", ylabel="seconds", title=jax.devices()[0].device_kind)
    ax.legend()
    figure.savefig(measure.output("scaling.png"))


if __name__ == "__main__":
    main()
