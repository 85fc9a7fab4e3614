"""A count simulator with few states, whose likelihood and hidden states are known exactly.

Each day every one of `SIZE` people who is ill stays so with chance `stay`, and each of the others
falls ill with chance `catch`. The reports are Poisson, with the number ill plus ½ as their mean.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import twistjax as tj
from benchmarks import exact

SIZE = 12
REPORTS = np.array([2, 4, 3, 7, 5, 8, 6, 9, 4, 5, 7, 3, 6, 8, 5.0])
BOUNDS = {"stay": (0, 1), "catch": (0, 0.8)}


def _day(key, p, x, t):
    first, second = jax.random.split(key)
    return tj.random.binomial(first, x, p["stay"]) + tj.random.binomial(
        second, SIZE - x, p["catch"]
    )


def observe(key, p, x, t):
    return tj.random.poisson(key, x + 0.5)


def log_prior(p):
    beta = jax.scipy.stats.beta.logpdf
    return beta(p["stay"], 4, 3) + beta(p["catch"], 2, 3, scale=0.8)


MODEL = tj.Model(
    lambda key, p, x, t: jnp.ones(()),
    _day,
    lambda p, x, y, t: tj.logpmf.poisson(y, x + 0.5),
    {"stay": 0.5, "catch": 0.2},
)
STATES = np.arange(SIZE + 1)
POTENTIALS = stats.poisson.pmf(REPORTS[:, None], STATES + 0.5)


def moves(stay, catch):
    staying = stats.binom.pmf(STATES, STATES[:, None], stay)
    catching = stats.binom.pmf(STATES, SIZE - STATES[:, None], catch)
    return np.array(
        [np.convolve(*pair)[: SIZE + 1] for pair in zip(staying, catching, strict=True)]
    )


def filtered(stay, catch):
    """Each time's log-increment and filtering distribution."""
    matrix = moves(stay, catch)
    return exact.forward(np.eye(SIZE + 1)[1], lambda t: matrix, POTENTIALS)


def posterior(n=30):
    """A grid's points by name, their weights, and the log evidence."""
    middles = (np.arange(n) + 0.5) / n
    stay, catch = (a.ravel() for a in np.meshgrid(middles, 0.8 * middles))
    prior = stats.beta.pdf(stay, 4, 3) * stats.beta.pdf(catch, 2, 3, scale=0.8) * 0.8 / n**2
    masses = prior * np.exp([filtered(*point)[0].sum() for point in zip(stay, catch, strict=True)])
    return {"stay": stay, "catch": catch}, masses / masses.sum(), np.log(masses.sum())
