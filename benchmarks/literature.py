"""Three more kinds of simulator with large counts, written as their users would.

The structures are from the literature. The rates are ours, and the data are simulated.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import twistjax as tj
from benchmarks.field import simulated

_PEOPLE = np.array([6000.0, 9000.0, 12000.0, 8000.0])
_CONTACTS = np.array([[6, 2, 2, 0.5], [1.3, 7, 2, 0.6], [1, 1.5, 4, 1], [0.4, 0.7, 1.5, 2]])


def _day_of_ages(key, p, x, t):
    infection, recovery = jax.random.split(key)
    force = p["risk"] * p["contacts"] @ (x["i"] / _PEOPLE)
    ill = tj.random.binomial(infection, x["s"], -jnp.expm1(-force))
    well = tj.random.binomial(recovery, x["i"], p["recovery"])
    return {"s": x["s"] - ill, "i": x["i"] + ill - well, "new": ill}


_AGES = tj.Model(
    lambda key, p, x, t: {
        "s": jnp.asarray(_PEOPLE - 20),
        "i": jnp.full(4, 20.0),
        "new": jnp.zeros(4),
    },
    _day_of_ages,
    lambda p, x, y, t: tj.logpmf.poisson(y, 0.3 * x["new"] + 0.1).sum(),
    {"risk": 0.05, "recovery": 0.2, "contacts": _CONTACTS},
)


def _reports(key, p, x, t):
    return tj.random.poisson(key, 0.3 * x["new"] + 0.1)


def _expression(key, p, x, t):
    def leap(x, key):
        keys, dt = jax.random.split(key, 4), 0.2
        transcribed = tj.random.poisson(
            keys[0], p["transcription"] * dt / (1 + (x["protein"] / 400) ** 2)
        )
        translated = tj.random.poisson(keys[1], p["translation"] * x["rna"] * dt)
        rna = x["rna"] + transcribed - tj.random.binomial(keys[2], x["rna"], 0.3 * dt)
        protein = x["protein"] + translated - tj.random.binomial(keys[3], x["protein"], 0.1 * dt)
        return {"rna": rna, "protein": protein}, None

    return lax.scan(leap, x, jax.random.split(key, 5))[0]


_GENE = tj.Model(
    lambda key, p, x, t: {"rna": tj.random.poisson(key, 10.0), "protein": 100.0},
    _expression,
    lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x["protein"], 5.0),
    {"transcription": 10.0, "translation": 2.0},
)


def _fluorescence(key, p, x, t):
    return x["protein"] + 5 * jax.random.normal(key)


def _fortnight(key, p, x, t):
    (larvae, pupae, adults), keys = x, jax.random.split(key, 4)
    eggs = p["eggs"] * adults * jnp.exp(-p["by_larvae"] * larvae - p["by_adults"] * adults)
    emerged = jax.random.binomial(keys[2], pupae, jnp.exp(-p["of_pupae"] * adults))
    stages = (
        jax.random.poisson(keys[0], eggs),
        jax.random.binomial(keys[1], larvae, 0.8),
        emerged + jax.random.binomial(keys[3], adults, 0.9),
    )
    return jnp.array(stages, jnp.int32)


_BEETLES = tj.Model(
    lambda key, p, x, t: jnp.array([250, 5, 100]),
    _fortnight,
    lambda p, x, y, t: tj.logpmf.poisson(y, x + 0.1).sum(),
    {"eggs": 6.6, "by_larvae": 0.012, "by_adults": 0.011, "of_pupae": 0.005},
)


def _census(key, p, x, t):
    return tj.random.poisson(key, x + 0.1)


ages = functools.partial(simulated, _AGES, 60, _reports)  # an SIR epidemic with a contact matrix
gene = functools.partial(simulated, _GENE, 100, _fluorescence)  # self-repression, by tau-leaping
beetles = functools.partial(simulated, _BEETLES, 60, _census)  # larvae, pupae and adults
