import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import twistjax as tj

SIZES = [1, 3, 9, 40, 1000, 65_537, 2_000_000]


def nbinom(mean, size):
    return stats.nbinom(size, size / (size + mean))


class RoundedNormal:
    def __init__(self, mean, sd):
        self.law = stats.norm(mean, sd)
        self.mean, self.std = self.law.mean, self.law.std

    def logpmf(self, y):
        gap = np.abs(y - self.mean())
        inner, outer = (self.law.logsf(self.mean() + gap + half) for half in (-0.5, 0.5))
        return np.where(y == 0, self.law.logcdf(0.5), inner + np.log(-np.expm1(outer - inner)))


LAWS = {
    "poisson": (stats.poisson, [[1e-6, 0.3, *SIZES]]),
    "binomial": (stats.binom, [[*SIZES, 60_000_000], [1e-6, 0.03, 0.5, 0.7, 0.9999]]),
    "negative_binomial": (nbinom, [[1e-3, *SIZES], [0.01, 0.7, 7.9, 50, 1e4, 1e8]]),
    "beta_binomial": (stats.betabinom, [SIZES, [0.05, 2, 300, 1e6], [0.4, 9, 1e5]]),
    "rounded_normal": (RoundedNormal, [[-2, 0.2, *SIZES], [0.01, 0.4, 3, 11, 900, 2e5]]),
}


def cases(name):
    """Columns of counts, parameters and SciPy's values, from the centre far into both tails."""
    law, grids = LAWS[name]
    rows = []
    for parameters in itertools.product(*grids):
        parameters = np.float32(parameters).astype(float)
        exact = law(*parameters)
        ys = np.round(exact.mean() + exact.std() * np.array([-30, -6, -2, 0, 0.5, 3, 6, 30]))
        ys = np.clip([*ys, 0, 1, 2, 8], 0, 2e6)
        rows += [(y, *parameters, value) for y, value in zip(ys, exact.logpmf(ys), strict=True)]
    return np.transpose(rows)


def with_gradient(name, y, *parameters):
    f = jax.value_and_grad(lambda p, y: getattr(tj.logpmf, name)(y, *p))
    return jax.jit(jax.vmap(f))([np.asarray(p, float) for p in parameters], np.asarray(y, float))


@pytest.mark.parametrize("name", LAWS)
def test_against_scipy(name):
    *arguments, truth = cases(name)
    value, gradient = with_gradient(name, *arguments)
    likely = truth > -100
    np.testing.assert_allclose(value[likely], truth[likely], atol=2e-3, rtol=0)
    np.testing.assert_allclose(value[~likely], truth[~likely], rtol=2e-5)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    "name, y, parameters",
    [
        ("poisson", 1_001_000, [1e6]),
        ("binomial", 0, [12, 0.25]),
        ("negative_binomial", 130, [100, 5]),
        ("beta_binomial", 7, [20, 2, 3]),
        ("rounded_normal", 40, [3, 2]),
    ],
)
def test_the_gradient_in_the_last_parameter(name, y, parameters):
    *others, last = parameters
    high, low = (LAWS[name][0](*others, last * (1 + h)).logpmf(y) for h in (1e-4, -1e-4))
    slope = jax.jit(jax.grad(lambda a: getattr(tj.logpmf, name)(y, *others, a)))(float(last))
    np.testing.assert_allclose(slope, (high - low) / (2e-4 * last), rtol=2e-3)


NO, BAD, INF = -np.inf, np.nan, np.inf
EDGES = {
    "poisson": [(0, 0, 0), (1, 0, NO), (-1, 2, NO), (0.5, 2, NO), (3, INF, NO), (0, -1, BAD)],
    "binomial": [
        *[(0, 0, 0.3, 0), (0, 5, 0, 0), (5, 5, 1, 0), (1, 5, 0, NO), (4, 5, 1, NO)],
        *[(6, 5, 0.5, NO), (1, 0, 0.5, NO), (1, 5, 1.1, BAD), (1, 2.5, 0.5, BAD), (0, -1, 0, BAD)],
    ],
    "negative_binomial": [
        *[(0, 0, 2, 0), (0, 0, 0, 0), (1, 0, 2, NO), (1, 3, 0, NO), (0, 2, INF, -2)],
        *[(1, 2, -1, BAD), (BAD, 2, 1, BAD)],
    ],
    "beta_binomial": [(0, 0, 1, 2, 0), (3, 2, 1, 1, NO), (1, 2, 0, 1, BAD)],
    "rounded_normal": [
        *[(0, 0, 0, 0), (3, 3.2, 0, 0), (1, 0, 0, NO), (1, 0, 1e-18, NO), (-1, 0, 1, NO)],
        *[(0, -1e4, 1, 0), (1, 1, -1, BAD), (1, BAD, 1, BAD)],
    ],
}


@pytest.mark.parametrize("name", EDGES)
def test_edges(name):
    *arguments, truth = np.transpose(EDGES[name])
    value, gradient = with_gradient(name, *arguments)
    np.testing.assert_allclose(value, truth, atol=2e-6)
    assert np.isfinite(gradient).all()


def test_lognormal_against_scipy():
    grid = itertools.product([1e-25, 0.3, 7, 1e6, 1e25], [1e-4, 0.1, 2], [-9, -1, 0, 0.5, 6])
    median, sigma, z = np.float32(list(grid)).astype(float).T
    y = np.float32(median * np.exp(sigma * z)).astype(float)
    exact = stats.lognorm.logpdf(y, sigma, scale=median)
    np.testing.assert_allclose(tj.logpmf.lognormal(y, median, sigma), exact, 2e-5, 1e-4)
    z = np.log(y / median) / sigma
    slopes = jax.vmap(jax.grad(tj.logpmf.lognormal, (0, 1, 2)))(y, median, sigma)
    scaled = np.array(slopes) * sigma * [y, median, np.ones_like(y)]
    np.testing.assert_allclose(scaled, [-z - sigma, z, z * z - 1], 1e-3, 1e-3)


def test_lognormal_at_its_edges():
    inf, nan = np.inf, np.nan
    impossible = [
        (0, 1, 1),
        (-1, 1, 1),
        (inf, 1, 1),
        (1, 0, 1),
        (0, 0, 1),
        (1, inf, 1),
        (2, 1, 1e-30),
    ]
    invalid = [
        (nan, 1, 1),
        (1, nan, 1),
        (1, -1, 1),
        (1, 1, 0),
        (1, 1, -1),
        (1, 1, inf),
        (0, 1, nan),
    ]
    both = jax.vmap(jax.value_and_grad(tj.logpmf.lognormal, (0, 1, 2)))
    values, slopes = both(*np.transpose(impossible + invalid))
    np.testing.assert_array_equal(values, [-inf] * 7 + [nan] * 7)
    np.testing.assert_array_equal(slopes, 0)
