"""Seeded property-based tests of the resamplers."""

import jax
import numpy as np
import pytest

from tests.helpers import KEY, assert_mean
from twistjax._numerics import bits
from twistjax._numerics.resampling import RESAMPLERS

pytestmark = pytest.mark.parametrize("name", RESAMPLERS)


def offspring(name, weights, n_runs):
    weights = (weights / weights.sum()).astype(np.float32)
    seeds = bits.children(bits.seed_from(KEY), n_runs)
    ancestors = np.asarray(jax.jit(jax.vmap(RESAMPLERS[name], (0, None)))(seeds, weights))
    assert ancestors.min() >= 0 and ancestors.max() < len(weights)
    counts = np.stack([np.bincount(row, minlength=len(weights)) for row in ancestors])
    assert not counts[:, weights == 0].any()
    return counts, weights * len(weights)


@pytest.mark.parametrize("n", [1, 7, 777])
def test_offspring_are_unbiased(name, n):
    rng = np.random.default_rng(n)
    for share_alive in (1, 0.5, 0.1):
        weights = rng.gamma(0.5, size=n) * (rng.uniform(size=n) < share_alive)
        weights[rng.integers(n)] += 0.5
        counts, expected = offspring(name, weights, 4000)
        scores = rng.normal(size=(n, 3)) / np.sqrt(n)
        assert_mean(counts @ scores, expected @ scores, 0.04)
        if name == "systematic":
            assert np.abs(counts - expected).max() < 1.001
        if name == "residual":
            assert np.all(counts > expected - 1.001)


def test_a_million_particles_with_a_dead_tail(name):
    weights = np.random.default_rng(0).gamma(0.2, size=10**6)
    weights[::3] = weights[-1000:] = 0
    counts, expected = offspring(name, weights, 3)
    tenths = counts.reshape(3, 10, -1).sum(2) - expected.reshape(10, -1).sum(1)
    assert np.abs(tenths).max() < 4 * np.sqrt(10**5)
