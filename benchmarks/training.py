"""Training a network in a state-space model: a plain simulator against its declared twin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import random as jr
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import twistjax as tj
from benchmarks import exact, measure, problems

N_SERIES, LENGTH, N_PARTICLES, N_STEPS, DT, ERROR = 8, 30, 64, 100, 0.2, 0.05
METHOD = tj.Tilt(several_modes=False)  # as in docs/training.md


def network(key):
    sizes, gains = (2, 16, 16, 2), (1, 1, 0.1)
    layers = zip(jr.split(key, 3), sizes, sizes[1:], gains, strict=False)
    return [(gain * jr.normal(k, (m, n)) / n**0.5, jnp.zeros(m)) for k, n, m, gain in layers]


def learnt_drift(p, x):
    for weights, bias in p["layers"][:-1]:
        x = jnp.tanh(weights @ x + bias)
    return p["layers"][-1][0] @ x + p["layers"][-1][1]


def van_der_pol(x):
    x = jnp.clip(x, -3, 3)
    return jnp.stack([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def pendulum(x):
    return jnp.stack([x[1], -jnp.sin(x[0]) - 0.2 * x[1]])


def gusts(noise, x):
    """Correlated noise, which grows with the angle."""
    sds = jnp.exp(noise[:2] + noise[2:4] * jnp.tanh(x[0]))
    return jnp.array([[sds[0], 0], [noise[4] * sds[1], sds[1]]])


class Problem(NamedTuple):
    drift: object
    scale: object  # of its `noise` parameters and the state
    noise: list  # their true values
    guess: list

    def shocked(self, key, mean, noise, x):
        scale, draws = self.scale(noise, x), jr.normal(key, (2,))
        return mean + (scale @ draws if scale.ndim else scale * draws)

    def data(self, key):
        def step(x, key):
            return self.shocked(key, x + DT * self.drift(x), jnp.array(self.noise), x), x[0]

        start, moves, errors = jr.split(key, 3)
        seen = jax.lax.scan(step, jr.normal(start, (2,)), jr.split(moves, LENGTH))[1]
        return seen + ERROR * jr.normal(errors, (LENGTH,))

    def params(self, key):
        return {"layers": network(key), "noise": jnp.array(self.guess)}

    def model(self, is_plain):
        def declared(p, x, t):
            return x + DT * learnt_drift(p, x), self.scale(p["noise"], x)

        def plain(key, p, x, t):
            return self.shocked(key, x + DT * learnt_drift(p, x), p["noise"], x)

        if is_plain:
            kernels = lambda key, p, x, t: jr.normal(key, (2,)), plain
        else:
            kernels = tj.Gaussian(lambda p, x, t: (jnp.zeros(2), 1.0)), tj.Gaussian(declared)
        return tj.Model(*kernels, lambda p, x, y, t: norm.logpdf(y, x[0], ERROR))


PROBLEMS = {
    "oscillator": Problem(van_der_pol, lambda noise, x: jnp.exp(noise[0]), [np.log(0.15)], [-1.5]),
    "pendulum": Problem(pendulum, gusts, [-2.3, -1.9, 0.5, 0.5, 0.8], [-1.5, -1.5, 0.0, 0.0, 0.0]),
}


class Trainer:
    """Compiled functions of a key, `params` and a twist for each series."""

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, N_STEPS))

    def __init__(self, model, ys):
        self.model, self.ys = model, ys
        self.learn = jax.jit(self._learn)
        self.gradient = jax.jit(jax.grad(self._total, 1), static_argnums=3)
        self.total = jax.jit(self._total, static_argnums=3)
        self.update = jax.jit(self._update)

    def _learn(self, key, params, twists=None):
        def one(key, ys, twist):
            options = {"method": METHOD} if twist is None else {"start": twist, "n_iterations": 1}
            return tj.learn_twist(key, model, ys, n_particles=N_PARTICLES, **options)[0]

        model = self.model.replace(params=params)
        return jax.vmap(one)(jr.split(key, (2, N_SERIES))[0], self.ys, twists)

    def _total(self, key, params, twists, n):
        def one(key, ys, twist):
            return tj.particle_filter(key, model, ys, n_particles=n, twist=twist).log_likelihood

        model = self.model.replace(params=params)
        return jax.vmap(one)(jr.split(key, (2, N_SERIES))[1], self.ys, twists).sum()

    def _update(self, params, state, slope):
        updates, state = self.optimizer.update(jax.tree.map(jnp.negative, slope), state)
        return optax.apply_updates(params, updates), state

    def refreshed(self, key, params, twists):
        """The gradient after a refresh, and the new twists."""
        twists = self.learn(key, params, twists)
        return self.gradient(key, params, twists, N_PARTICLES), twists

    def train(self, key, params, n_steps):
        first, *keys = jr.split(key, n_steps + 1)
        state, twists = self.optimizer.init(params), self.learn(first, params)
        for key in keys:
            slope, twists = self.refreshed(key, params, twists)
            params, state = self.update(params, state, slope)
        return params, twists


def variance_and_seconds(gradient, n_runs):
    """The variance summed over the parameters, and the median time of one gradient."""
    runs = [measure.timed_on_cpu(gradient, key) for key in jr.split(jr.key(1), n_runs)]
    slopes = np.array([ravel_pytree(slope)[0] for slope, _ in runs])
    return slopes.var(0, ddof=1).sum(), np.median([seconds for _, seconds in runs])


def chained(trainer, params, twists):
    """Gradients as training takes them: each refreshes the twists that the last one left."""

    def gradient(key):
        nonlocal twists
        slope, twists = trainer.refreshed(key, params, twists)
        return slope

    return gradient


def train(name, table, n_seeds, n_steps, n_runs, sizes):
    problem = PROBLEMS[name]
    ys = jax.vmap(problem.data)(jr.split(jr.key(0), N_SERIES))
    plain, twin = (Trainer(problem.model(is_plain), ys) for is_plain in (True, False))

    def add(figure, value):
        table.add({"figure": f"{name}: {figure}", "value": value})

    def judged(params, twists):
        return float(twin.total(jr.key(2), params, twists, 1024))

    gaps, levels, seconds = [], [], []
    for trainer in plain, twin:
        trainer.train(jr.key(0), problem.params(jr.key(0)), 1)
    for seed in range(n_seeds):
        start, key = jr.split(jr.key(seed))
        runs = [
            measure.timed_on_cpu(trainer.train, key, problem.params(start), n_steps)
            for trainer in (plain, twin)
        ]
        values = [judged(*trained) for trained, _ in runs]
        gaps, levels = [*gaps, values[0] - values[1]], [*levels, values[1]]
        seconds.append([time for _, time in runs])
    add("the twin's log-likelihood after training, mean", np.mean(levels))
    add("the plain simulator's less the twin's, mean", np.mean(gaps))
    add("the same, on the worst seed", max(gaps, key=abs))
    add("time to train, over the twin's", np.divide(*np.sum(seconds, 0)))

    (params, twists), _ = runs[1]
    own, twins = (
        variance_and_seconds(chained(trainer, params, twists), n_runs) for trainer in (plain, twin)
    )

    def unrefreshed(twists, n):
        return variance_and_seconds(lambda key: plain.gradient(key, params, twists, n), n_runs)

    add("gradient noise, over the twin's", (own[0] / twins[0]) ** 0.5)
    add("a step with a refresh, over one without", own[1] / unrefreshed(twists, N_PARTICLES)[1])
    for n in sizes:
        ratio = np.prod(unrefreshed(None, n)) / np.prod(own)
        add(f"noise² × seconds, the bootstrap's at N = {n:,} over ours", ratio)


def against_kalman(table, length, n_runs):
    at, rng = np.array([0.9, 0.5, 0.3]), np.random.default_rng(0)
    xs = [rng.normal()]
    for noise in rng.normal(size=length - 1):
        xs.append(at[0] * xs[-1] + at[1] * noise)
    ys = xs + at[2] * rng.normal(size=length)
    model = tj.Model(
        lambda key, p, x, t: jr.normal(key),
        lambda key, p, x, t: p[0] * x + p[1] * jr.normal(key),
        lambda p, x, y, t: norm.logpdf(y, x, p[2]),
        at,
    )
    twist, _ = tj.learn_twist(jr.key(0), model, ys, n_particles=256)

    @jax.jit
    @jax.grad
    def gradient(p, key):
        moved = model.replace(params=p)
        return tj.particle_filter(key, moved, ys, n_particles=256, twist=twist).log_likelihood

    def kalman(p):
        return exact.kalman(ys, 0, 1, p[0], p[1] ** 2, p[2] ** 2)[0]

    truth = np.array([(kalman(at + step) - kalman(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    found = np.array([gradient(model.params, key) for key in jr.split(jr.key(1), n_runs)])
    errors = (found.mean(0) - truth) / found.std(0, ddof=1) * n_runs**0.5
    figure = f"linear, T = {length:,}: largest error against Kalman, in standard errors"
    table.add({"figure": figure, "value": abs(errors).max()})


def distinct_states(table, n_runs):
    declared, flow, _ = problems.nile()
    plain = declared.replace(
        transition=lambda key, p, x, t: x + jnp.sqrt(p["step_variance"]) * jr.normal(key)
    )
    for name, model in {"plain": plain, "declared": declared}.items():
        runs = [
            tj.smooth(key, model, flow, n_particles=1024, n_paths=200)
            for key in jr.split(jr.key(0), n_runs)
        ]
        figure = f"{name} Nile: distinct first states of 200 smoothed paths"
        table.add({"figure": figure, "value": np.mean([run.n_distinct[0] for run in runs])})


SHOWN = "oscillator", "kalman"  # in the manual


def main():
    parts = *PROBLEMS, "kalman", "smooth"
    args = measure.arguments(__doc__, only={"nargs": "+", "choices": parts, "default": SHOWN})
    table = measure.Table("training")
    for name in [name for name in PROBLEMS if name in args.only][: 1 if args.quick else None]:
        train(name, table, *((1, 2, 2, [64]) if args.quick else (5, N_STEPS, 200, [64, 256, 1024])))
    for length in ([30] if args.quick else [30, 1000]) * ("kalman" in args.only):
        against_kalman(table, length, 2 if args.quick else 400)
    if "smooth" in args.only:
        distinct_states(table, 1 if args.quick else 20)


if __name__ == "__main__":
    main()
