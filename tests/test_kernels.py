"""Seeded property-based tests of the tilts and the densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from tests.helpers import KEY, assert_mean
from tests.test_random import assert_follows
from twistjax._kernels.base import Site
from twistjax._numerics import bits
from twistjax._numerics.quadratic import LogQuadratic

pytestmark = pytest.mark.heavy
N = 200_000
GIVEN = {kind: kind(lambda p, x, t: p) for kind in (tj.Gaussian, tj.PoissonGamma)}


@jax.jit(static_argnums=0)
def tilted_draws(kind, params, q):
    kernel, site = GIVEN[kind], Site(params, 0, None)
    plan = kernel.plan_tilt(site, q, None)
    tilted = kernel.tilt(site, None, plan, N)
    noise = kernel.noise(bits.seed_from(KEY), site, N)
    return kernel.push_tilted(site, None, noise, plan, tilted.law, jnp.ones(N, bool)), tilted


@pytest.mark.parametrize("seed", range(8))
def test_gaussian_tilts(seed):
    rng = np.random.default_rng(seed)
    mean, centre, slope = rng.normal(size=(3, 3))
    scale, basis, curvature = rng.normal(size=(3, 2)), rng.normal(size=(3, 3)), rng.gamma(1, size=3)
    q = LogQuadratic(*(jnp.asarray(a)[..., None] for a in (centre, basis, curvature, slope)))
    draw, tilted = tilted_draws(tj.Gaussian, (mean, scale), q)

    u, loading = basis @ (mean - centre), basis @ scale
    covariance = np.linalg.inv(np.eye(2) + loading.T @ (curvature[:, None] * loading))
    pull = loading.T @ (slope - curvature * u)
    log_mass = u @ (slope - curvature * u / 2) + pull @ covariance @ pull / 2
    log_mass += np.linalg.slogdet(covariance)[1] / 2
    np.testing.assert_allclose(tilted.log_mass[0], log_mass, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(draw.log_ratio, q(draw.particles) - log_mass, atol=2e-3)
    residuals = np.asarray(draw.particles).T - (mean + scale @ covariance @ pull)
    assert_mean(residuals, 0, 0.01)
    assert_mean(residuals[:, None] * residuals[..., None], scale @ covariance @ scale.T, 0.02)


def poisson_gamma_law(shape, poisson_rate, rate):
    if poisson_rate == 0:
        return stats.gamma(shape, scale=1 / rate)
    return stats.ncx2(2 * shape, 2 * poisson_rate, scale=0.5 / rate)


@pytest.mark.parametrize("shape", [0.01, 0.5, 0.51, 3.0, 1e4])
@pytest.mark.parametrize("poisson_rate", [0.0, 0.3, 40.0, 1e6])
def test_poisson_gamma_tilts(shape, poisson_rate):
    rate = 2.0
    for wanted in (0.0, 3.0, -0.01, -50.0):
        q = LogQuadratic(*(jnp.full((1, 1), v) for v in (0.0, 1.0, 0.0, -wanted)))
        draw, tilted = tilted_draws(tj.PoissonGamma, (shape, poisson_rate, rate), q)
        b = max(wanted, -rate / 2)
        law = poisson_gamma_law(shape, poisson_rate * rate / (rate + b), rate + b)
        assert_follows(draw.particles, law)
        if b == wanted:
            log_mass = -shape * np.log1p(b / rate) - poisson_rate * b / (rate + b)
            np.testing.assert_allclose(tilted.log_mass[0], log_mass, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("params", [(0.2, 0.0, 1.0), (0.7, 3.0, 2.0), (15, 25, 190), (2, 1e5, 10)])
def test_poisson_gamma_density(params):
    law = poisson_gamma_law(*params)
    points = jnp.asarray(law.ppf([0.001, 0.3, 0.999]))
    values = GIVEN[tj.PoissonGamma].log_density(Site(params, 0, None), None, points)
    np.testing.assert_allclose(values, law.logpdf(np.asarray(points, float)), atol=2e-3)


@pytest.mark.parametrize(
    "params", [(0.0, 1.0, 1.0), (1.0, -1.0, 1.0), (0.3, -1.0, 1.0), (1.0, 1.0, 0.0)]
)
def test_invalid_poisson_gamma_draws_nan(params):
    assert np.isnan(GIVEN[tj.PoissonGamma](KEY, params, None, 0))
