"""The JAX peers' filters. Each function gives a compiled map from a key to a log-likelihood.

All resample systematically when the effective sample size is below N/2, and keep no history.
"""

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
import smcx
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive, systematic
from jax.scipy.stats import norm, poisson


class Plain:
    """A Gaussian-kernel problem as a peer's user would write it, with the state as a vector."""

    def __init__(self, problem):
        self.model, self.params = problem.model, problem.model.params
        self.ys = problem.observations.reshape(len(problem.observations), -1)
        self.shape = jnp.shape(self.model.initial.f(self.params, None, 0)[0])
        self.size = int(np.prod(self.shape))

    def start(self, key):
        mean, sd = self.model.initial.f(self.params, None, 0)
        return mean + sd * jax.random.normal(key, (self.size,))

    def moments(self, x):
        mean, sd = self.model.transition.f(self.params, x.reshape(self.shape), 1)
        return mean.reshape(-1), sd

    def step(self, key, x):
        mean, sd = self.moments(x)
        return mean + sd * jax.random.normal(key, x.shape)

    def step_all(self, key, columns):
        mean, sd = jax.vmap(self.moments, 1, (1, None))(jnp.stack(columns))
        return list(mean + sd * jax.random.normal(key, mean.shape))

    def log_potential(self, y, x):
        y, x = y.reshape(self.shape), x.reshape(self.shape)
        return jnp.where(jnp.isnan(y).all(), 0, self.model.log_potential(self.params, x, y, 0))


class Epidemic:
    """The SIR model, with the state (susceptible, infected, new)."""

    size = 3

    def __init__(self, problem):
        self.ys = problem.observations[:, None]

    def start(self, key):
        return jnp.array([990.0, 10.0, 0.0])

    def step_all(self, key, columns, binomial=pypomp.random.fast_binomial):
        susceptible, infected, _ = columns
        for a, b in jax.random.split(key, (4, 2)):
            ill = binomial(a, susceptible, -jnp.expm1(-0.5 * infected / 4000))
            well = binomial(b, infected, jnp.full_like(infected, -np.expm1(-0.2 / 4)))
            susceptible, infected = susceptible - ill, infected + ill - well
        return [susceptible, infected, columns[0] - susceptible]

    def step(self, key, x):
        return jnp.stack(self.step_all(key, list(x), jax.random.binomial))

    def log_potential(self, y, x):
        return poisson.logpmf(y[0], 0.6 * x[2] + 0.1)


def _smcx(run, m, n, *functions):
    def start(key, n):
        return jax.vmap(m.start)(jax.random.split(key, n))

    return jax.jit(
        lambda key: run(key, start, *functions, m.ys, n, store_history=False).marginal_loglik
    )


def smcx_bootstrap(m, n):
    return _smcx(smcx.bootstrap_filter, m, n, m.step, m.log_potential)


def smcx_auxiliary(m, n):
    def guess(y, x):
        return m.log_potential(y, m.moments(x)[0])

    return _smcx(smcx.auxiliary_filter, m, n, m.step, m.log_potential, guess)


def smcx_guided(m, n):
    """For a scalar state: one Newton step towards the locally optimal proposal."""

    def proposal(y, x):
        (mean,), sd = m.moments(x)
        slope = jax.grad(lambda z: m.log_potential(jnp.nan_to_num(y), z))
        seen = ~jnp.isnan(y[0])
        variance = 1 / (sd**-2 - seen * jax.grad(slope)(mean))
        return mean + variance * seen * slope(mean), jnp.sqrt(variance)

    def draw(key, x, y):
        mean, sd = proposal(y, x)
        return mean + sd * jax.random.normal(key, (1,))

    return _smcx(
        smcx.guided_filter,
        m,
        n,
        draw,
        lambda y, new, x: norm.logpdf(new, *proposal(y, x)).sum(),
        lambda new, x: norm.logpdf(new, *m.moments(x)).sum(),
        m.log_potential,
    )


def cuthbert_bootstrap(m, n):
    # It moves before every observation, the first included, so the first move is undone.
    built = build_filter(
        m.start,
        lambda key, x, inputs: jnp.where(inputs[0], x, m.step(key, x)),
        lambda before, x, inputs: m.log_potential(inputs[1], x),
        n,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def run(key):
        first, later = jax.random.split(key)
        inputs = jnp.arange(len(m.ys)) == 0, m.ys
        states = cuthbert.filter(built, inputs, built.init_prepare(key=first), key=later)
        return states.log_normalizing_constant[-1]

    return jax.jit(run)


def pypomp_bootstrap(m, n):
    names = [f"x{i}" for i in range(m.size)]
    seen = [f"y{i}" for i in range(m.ys.shape[1])]

    def rinit(theta_, key, covars, t0):
        return dict(zip(names, m.start(key), strict=True))

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        moved = m.step_all(key, [X_[name] for name in names])
        return {k: jnp.where(t < 0, X_[k], v) for k, v in zip(names, moved, strict=True)}

    def dmeas(Y_, X_, theta_, covars, t):
        return m.log_potential(jnp.stack([Y_[k] for k in seen]), jnp.stack([X_[k] for k in names]))

    struct = pypomp.Pomp(
        ys=pd.DataFrame(np.asarray(m.ys), np.arange(len(m.ys), dtype=float), seen),
        theta=pypomp.PompParameters({"unused": 0.0}),
        statenames=names,
        t0=-1.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=1,
    ).to_struct()

    def run(key):
        keys = key.reshape(1, 1)
        return pypomp.functional.pfilter(struct, jnp.zeros((1, 1)), n, keys, 0.5)["logLik"][0, 0]

    return jax.jit(run)
