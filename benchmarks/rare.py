"""Models whose data need an event that plain runs never meet, each with its exact likelihood."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import twistjax as tj
from benchmarks import exact
from benchmarks.problems import Problem

_COUNTS = np.arange(150)
_QUIET, _OUTBREAK = [0, 1, 0, 0, 1, 0, 0, 2, 0], [1, 0, 1, 2, 1, 3, 2, 4, 3, 5, 4, 6, 5]


def _empty(key, p, x, t):
    return 0.0


def _seen(p, x, y, t):
    return tj.logpmf.poisson(y, 0.5 + p["seen"] * x)


def _problem(move, kernel, ys, rate, seen):
    """A count that starts at 0, and moves by the matrix `kernel`."""
    ys, counts = np.asarray(ys, float), _COUNTS[: len(kernel)]
    potentials = np.nan_to_num(stats.poisson.pmf(ys[:, None], 0.5 + seen * counts), nan=1)
    truth = exact.forward(1.0 * (counts == 0), lambda t: kernel, potentials)[0].sum()
    return Problem(tj.Model(_empty, move, _seen, {"rate": rate, "seen": seen}), ys, truth)


def _arrive(key, p, x, t):
    return x + jax.random.poisson(key, p["rate"])


def arrivals(n_unseen=28, rate=1.5e-6):
    """One arrival, at any time of a long gap."""
    kernel = stats.poisson.pmf(_COUNTS[:6] - _COUNTS[:6, None], rate)
    return _problem(_arrive, kernel, [0, *[np.nan] * n_unseen, 11, 9], rate, 10.0)


def _spread(key, p, x, s, dt=1.0):
    stay, infect, arrive = jax.random.split(key, 3)
    new = tj.random.poisson(infect, 0.45 * dt * x) + tj.random.poisson(arrive, p["rate"] * dt)
    return tj.random.binomial(stay, x, 1 - 0.5 * dt) + new


def _spreading(rate, dt):
    k, laws = _COUNTS, (stats.binom, stats.poisson)
    parts = [(laws[0].pmf(k, x, 1 - 0.5 * dt), laws[1].pmf(k, (0.45 * x + rate) * dt)) for x in k]
    return np.array([np.convolve(*part)[: len(k)] for part in parts])


def _in_one_step(key, p, x, t):
    return _spread(key, p, x, t)


def outbreak(rate=1e-5, ys=_QUIET * 3 + _OUTBREAK):
    """An import, which the data confirm only by degrees."""
    return _problem(_in_one_step, _spreading(rate, 1.0), ys, rate, 0.5)


two_outbreaks = functools.partial(outbreak, 1e-5, (_QUIET + _OUTBREAK + [3, 1] + [0] * 15) * 2)


def outbreak_in_steps(rate=1e-6):
    kernel = np.linalg.matrix_power(_spreading(rate, 0.25), 4)
    return _problem(tj.substeps(_spread, n_steps=4), kernel, _QUIET * 2 + _OUTBREAK, rate, 0.5)


def towns(n_towns=4):
    """A panel, in which an import starts each town's outbreak at another time."""
    each = {i: outbreak(1e-3, np.roll(_QUIET * 2 + _OUTBREAK, -3 * i)) for i in range(n_towns)}
    models, data, truths = ({i: own[k] for i, own in each.items()} for k in range(3))
    return Problem(tj.Panel(models), data, sum(truths.values()))


def _fail(key, p, x, t):
    return 3 - jax.random.binomial(key, 3 - x, 1 - p["rate"])


def failure(rate=2.0**-20):
    """Of one part in three."""
    k = _COUNTS[:4]
    kernel = stats.binom.pmf(k - k[:, None], 3 - k[:, None], rate)
    return _problem(_fail, kernel, _QUIET * 2 + [2, 1, 3, 2, 4] * 3, rate, 2.0)


def _flip(key, p, x, t):
    return jnp.where(jax.random.bernoulli(key, p["rate"]), 1 - x, x)


def _compare(key, p, x, t):
    return jnp.where(jax.random.uniform(key) < p["rate"], 1 - x, x)


def _choose(key, p, x, t):
    return (x + jax.random.categorical(key, jnp.log(jnp.array([0.9, p["rate"], 0.1]))) % 2) % 2


def switch(move=_flip, rate=1e-8):
    """To another regime, and back."""
    kernel = np.array([[1 - rate, rate], [rate, 1 - rate]])
    return _problem(move, kernel, _QUIET + [4, 6, 3, 5, 4] * 2 + _QUIET * 2, rate, 4.0)


RARE = {
    "arrivals": arrivals,
    "arrivals in a longer gap": functools.partial(arrivals, 200),
    "outbreak": outbreak,
    "two outbreaks": two_outbreaks,
    "outbreak in steps": outbreak_in_steps,
    "failure": failure,
    "switch": switch,
    "switch by a uniform": functools.partial(switch, _compare),
    "categorical switch": functools.partial(switch, _choose),
}
