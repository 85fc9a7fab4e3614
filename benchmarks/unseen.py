"""Four more kinds of simulator, written after the steering was built and never used to tune it.

The structures are from the literature. The rates are ours, and the data are simulated.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax import random as jr
from jax.scipy.stats import norm

import twistjax as tj
from benchmarks.field import simulated


def _generation(key, p, x, t):
    """Selection, and then drift, in a population of 500."""
    share = x / 500
    share = share * (1 + p["selection"]) / (1 + p["selection"] * share)
    return tj.random.binomial(key, 500, share + p["mutation"] * (1 - 2 * share))


_WRIGHT_FISHER = tj.Model(
    lambda key, p, x, t: 25.0,
    lambda key, p, x, t: lax.fori_loop(
        0, 5, lambda i, x: _generation(jr.fold_in(key, i), p, x, t), x
    ),
    lambda p, x, y, t: tj.logpmf.binomial(y, 200, (x + 0.5) / 501),
    {"selection": 0.03, "mutation": 0.002},
)

_SERIAL_INTERVAL = jnp.array([0.1, 0.3, 0.3, 0.2, 0.1])


def _day_of_renewal(key, p, x, t):
    """New cases from the last five days', under a reproduction number that wanders."""
    wander, infect = jr.split(key)
    log_r = 0.95 * x["log_r"] + p["sd"] * jr.normal(wander)
    new = tj.random.poisson(infect, jnp.exp(log_r) * (_SERIAL_INTERVAL @ x["cases"]) + 0.5)
    return {"log_r": log_r, "cases": jnp.append(new, x["cases"][:-1])}


_RENEWAL = tj.Model(
    lambda key, p, x, t: {"log_r": 0.3, "cases": jnp.full(5, 10.0)},
    _day_of_renewal,
    lambda p, x, y, t: tj.logpmf.negative_binomial(y, 0.6 * x["cases"][0] + 0.1, 30.0),
    {"sd": 0.06},
)


def _frame(key, p, x, t):
    """A neuron's calcium decays, and rises with each spike."""
    spike, noise = jr.split(key)
    return p["decay"] * x + jr.poisson(spike, p["rate"]) + 0.05 * jr.normal(noise)


_CALCIUM = tj.Model(
    lambda key, p, x, t: 0.3 * jr.normal(key),
    _frame,
    lambda p, x, y, t: norm.logpdf(y, x, 0.2),
    {"decay": 0.9, "rate": 0.08},
)


def _year_of_birds(key, p, x, t):
    """Yearlings and adults, with a random breeding success."""
    keys, (young, adults) = jr.split(key, 4), x
    success = p["fecundity"] * jr.gamma(keys[0], 20.0) / 20
    survivors = tj.random.binomial(keys[1], young, 0.6) + tj.random.binomial(keys[2], adults, 0.8)
    return tj.random.poisson(keys[3], success * adults), survivors


_BIRDS = tj.Model(
    lambda key, p, x, t: (tj.random.poisson(key, 30.0), 90.0),
    _year_of_birds,
    lambda p, x, y, t: tj.logpmf.poisson(y, jnp.stack(x) + 0.1).sum(),
    {"fecundity": 0.34},
)

_SIMULATIONS = {
    "Wright-Fisher": (_WRIGHT_FISHER, 30, lambda k, p, x, t: jr.binomial(k, 200, (x + 0.5) / 501)),
    "renewal": (
        _RENEWAL,
        80,
        lambda k, p, x, t: tj.random.negative_binomial(k, 0.6 * x["cases"][0] + 0.1, 30.0),
    ),
    "calcium": (_CALCIUM, 200, lambda k, p, x, t: x + 0.2 * jax.random.normal(k)),
    "birds": (_BIRDS, 40, lambda k, p, x, t: tj.random.poisson(k, jnp.stack(x) + 0.1)),
}
PROBLEMS = {name: functools.partial(simulated, *parts) for name, parts in _SIMULATIONS.items()}
