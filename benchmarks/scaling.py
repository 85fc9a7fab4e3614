"""Time and memory of `estimate` as each size grows, on whatever device JAX finds."""

import time

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import twistjax as tj
from benchmarks import measure

BASE = {"particles": 1000, "length": 100, "batch": 1, "iterations": 3}
SIMULATOR = {"substeps": 4, "draws": 4}


def deaths(substeps, draws):
    """A plain simulator: immigration, and deaths in each of `draws` groups at each substep."""

    def step(key, p, x, s, dt):
        groups = jnp.full(draws, jnp.floor(x / draws))
        return x + 40 * dt - jax.random.binomial(key, groups, p["rate"] * dt).sum()

    model = tj.Model(
        lambda key, p, x, t: 200.0,
        tj.substeps(step, n_steps=substeps),
        lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x, 3),
        {"rate": 0.2},
    )
    return model, 200 + 10 * jnp.sin(jnp.arange(20))


def cost(particles, length, batch, iterations, **simulator):
    model, ys = tj.models.log_volatility(), jnp.resize(tj.datasets.wti(), length)
    if simulator:
        model, ys = deaths(**simulator)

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
    table, (figure, ax) = measure.Table("scaling"), pyplot.subplots(layout="constrained")
    factors = [10**k for k in range(1 if args.quick else args.decades + 1)]
    studies = (
        [(BASE | {"length": 5}, ["particles"])]
        if args.quick
        else [(BASE, BASE), (BASE | SIMULATOR, SIMULATOR)]
    )
    for base, names in studies:
        first = cost(**base)
        for name in names:
            costs = [first, *(cost(**base | {name: base[name] * f}) for f in factors[1:])]
            for factor, row in zip(factors, costs, strict=True):
                table.add({"size": name, "value": base[name] * factor} | row)
            ax.loglog(
                factors, [c["run s"] for c in costs], "o-", label=f"{name}, from {base[name]}"
            )
    ax.set(xlabel="growth", ylabel="seconds", title=jax.devices()[0].device_kind)
    ax.legend()
    figure.savefig(measure.output("scaling.png"))


if __name__ == "__main__":
    main()
