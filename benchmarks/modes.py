"""Models whose smoothing distributions have several modes, each with its answer from a grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import twistjax as tj
from benchmarks import exact
from benchmarks.problems import Problem


def _masses(grid, means, sd):
    """A normal law on the grid, for each of `means`."""
    return stats.norm.pdf(grid, np.asarray(means)[..., None], sd) * (grid[1] - grid[0])


def _walk(rng, start, step, length):
    path = [start]
    for _ in range(length - 1):
        path.append(step(path[-1], rng))
    return np.array(path)


LATE_SIGN = tj.Model(
    tj.Gaussian(lambda p, x, t: (0.0, 3.0)),
    tj.Gaussian(lambda p, x, t: (x + p["drift"] * (t > 70), 0.1)),
    lambda p, x, y, t: norm.logpdf(y, x**2, 0.5),
    {"drift": 0.05},
)


@functools.cache
def late_sign(data_set=0):
    """A walk is seen squared, and only a late drift tells its sign."""
    rng, grid = np.random.default_rng(data_set), np.arange(-9, 9, 0.02)
    x = 3 + np.cumsum(0.05 * (np.arange(100) > 70) + 0.1 * rng.normal(size=100))
    ys = x**2 + 0.5 * rng.normal(size=100)
    moves = [_masses(grid, grid + drift, 0.1) for drift in (0, 0.05)]
    potentials = stats.norm.pdf(ys[:, None], grid**2, 0.5)
    truth = exact.forward(_masses(grid, 0, 3), lambda t: moves[t > 70], potentials)[0].sum()
    return Problem(LATE_SIGN, jnp.asarray(ys), truth)


_PERIODIC = tj.Model(
    tj.Gaussian(lambda p, x, t: (0.0, 1.5)),
    tj.Gaussian(lambda p, x, t: (0.95 * x, 0.5)),
    lambda p, x, y, t: norm.logpdf(y, jnp.sin(x), 0.1),
)


@functools.cache
def periodic(data_set=0):
    """An angle is seen through its sine."""
    rng, grid = np.random.default_rng(100 + data_set), np.arange(-10, 10, 0.02)
    x = _walk(rng, 1.5 * rng.normal(), lambda x, rng: 0.95 * x + 0.5 * rng.normal(), 100)
    ys, moves = np.sin(x) + 0.1 * rng.normal(size=100), _masses(grid, 0.95 * grid, 0.5)
    potentials = stats.norm.pdf(ys[:, None], np.sin(grid), 0.1)
    truth = exact.forward(_masses(grid, 0, 1.5), lambda t: moves, potentials)[0].sum()
    return Problem(_PERIODIC, jnp.asarray(ys), truth)


def _first_regime(key, p, x, t):
    regime, level = jax.random.split(key)
    return {"high": jax.random.bernoulli(regime, 0.5), "level": jax.random.normal(level)}


def _next_regime(key, p, x, t):
    switch, noise = jax.random.split(key)
    high = x["high"] ^ jax.random.bernoulli(switch, 0.05)
    level = 0.8 * x["level"] + jnp.where(high, 0.5, -0.5) + 0.4 * jax.random.normal(noise)
    return {"high": high, "level": level}


_REGIMES = tj.Model(_first_regime, _next_regime, lambda p, x, y, t: norm.logpdf(y, x["level"], 0.2))


@functools.cache
def regimes(data_set=0):
    """A level whose drift switches sign now and then, as a plain simulator."""
    rng, grid = np.random.default_rng(200 + data_set), np.arange(-7, 7, 0.04)
    signs = np.cumprod(np.where(rng.random(100) < 0.05, -1, 1))
    drifts = iter(0.5 * signs[1:])
    x = _walk(rng, rng.normal(), lambda x, rng: 0.8 * x + next(drifts) + 0.4 * rng.normal(), 100)
    ys = x + 0.2 * rng.normal(size=100)
    low, high = (_masses(grid, 0.8 * grid + drift, 0.4) for drift in (-0.5, 0.5))
    moves = np.block([[0.95 * low, 0.05 * high], [0.05 * low, 0.95 * high]])
    first = np.tile(_masses(grid, 0, 1), 2) / 2
    potentials = stats.norm.pdf(ys[:, None], np.tile(grid, 2), 0.2)
    return Problem(
        _REGIMES, jnp.asarray(ys), exact.forward(first, lambda t: moves, potentials)[0].sum()
    )


def _bearing(x, y, t, xp):
    """From a line of sensors, which cannot tell port from starboard until it turns at t = 40."""
    east, north = x + 8 - 0.25 * t, y
    heading = 0.4 * (t >= 40)
    return (east * xp.cos(heading) + north * xp.sin(heading)) / xp.hypot(east, north)


_BEARINGS = tj.Model(
    tj.Gaussian(lambda p, x, t: (jnp.zeros(2), jnp.array([1.0, 4.0]))),
    tj.Gaussian(lambda p, x, t: (x, 0.2)),
    lambda p, x, y, t: norm.logpdf(y, _bearing(x[0], x[1], t, jnp), 0.03),
)


@functools.cache
def bearings(data_set=0):
    """A wandering target in the plane, of which only the cosine of the bearing is seen."""
    rng, times = np.random.default_rng(300 + data_set), np.arange(60)
    path = _walk(rng, np.array([0.0, 5.0]), lambda x, rng: x + 0.2 * rng.normal(size=2), 60)
    ys = _bearing(*path.T, times, np) + 0.03 * rng.normal(size=60)
    east, north = np.arange(-9.01, 9, 0.05), np.arange(-20.01, 20, 0.05)
    across, along = _masses(east, east, 0.2), _masses(north, north, 0.2)
    law, truth = np.outer(_masses(east, 0, 1), _masses(north, 0, 4)), 0.0
    for t, y in zip(times, ys, strict=True):
        law = across.T @ law @ along if t else law
        law = law * stats.norm.pdf(y, _bearing(east[:, None], north, t, np), 0.03)
        law, truth = law / law.sum(), truth + np.log(law.sum())
    return Problem(_BEARINGS, jnp.asarray(ys), truth)


_DOUBLE_WELL = tj.Model(
    tj.Gaussian(lambda p, x, t: (0.0, 0.5)),
    tj.euler_maruyama(lambda p, x, s: 4 * x * (1 - x**2), lambda p, x, s: 1.0, n_steps=20),
    lambda p, x, y, t: norm.logpdf(y, x, 0.2),
)


@functools.cache
def double_well(data_set=0):
    """An SDE that often crosses between its wells from one observation to the next."""
    rng, grid, dt = np.random.default_rng(400 + data_set), np.arange(-3, 3, 0.02), 0.05

    def mean(x):
        return x + 4 * x * (1 - x**2) * dt

    x = _walk(rng, 0.5 * rng.normal(), lambda x, rng: mean(x) + dt**0.5 * rng.normal(), 2000)[::20]
    ys = x + 0.2 * rng.normal(size=100)
    moves = np.linalg.matrix_power(_masses(grid, mean(grid), dt**0.5), 20)
    potentials = stats.norm.pdf(ys[:, None], grid, 0.2)
    truth = exact.forward(_masses(grid, 0, 0.5), lambda t: moves, potentials)[0].sum()
    return Problem(_DOUBLE_WELL, jnp.asarray(ys), truth)
