"""Samplers, against SciPy. Thresholds of 10⁻⁴ on p-values match four standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from tests.helpers import KEY, assert_mean
from twistjax._kernels.steering.laws import LAWS
from twistjax._numerics import bits
from twistjax.random._counts import binomial_quantile, poisson_quantile

pytestmark = pytest.mark.heavy
N = 400_000
LEVELS = np.array([1e-4, 1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 0.9999])
TAILS = ((np.arange(2**19) + 0.5) / 2**19 - 0.5).astype(np.float32)
RNG = np.random.default_rng(0)


def assert_follows(draws, law):
    """A χ² test on bins that reach into the tails, censored where float32 underflows."""
    edges = np.unique(np.maximum(law.ppf(LEVELS), 1e-36))
    expected = len(draws) * np.diff([0, *law.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, np.asarray(draws, float)), minlength=len(expected))
    possible = expected > 0
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], expected[possible]).pvalue > 1e-4


def assert_inverts(quantiles, law):
    quantiles = np.sort(np.asarray(quantiles, float))
    values = np.unique(quantiles)
    error = np.abs(np.searchsorted(quantiles, values, "right") / len(quantiles) - law.cdf(values))
    assert error.max() < (1e-5 if law.mean() <= 1e4 else 1e-4), (law.args, error.max())


def test_poisson_inversion_error():
    for mean in np.float32([0, 1e-6, 11.999, 12, 1e4, 1e7, *10 ** RNG.uniform(-2, 7, 40)]):
        assert_inverts(poisson_quantile(TAILS, mean), stats.poisson(float(mean)))


def test_binomial_inversion_error():
    cases = [(0, 0.5), (1, 0.5), (23, 0.5), (24, 0.5), (1e7, 0.5), (1e7, 0), (1e7, 1), (1e7, 1e-6)]
    cases += [(1.06e7, 0.3), (2**24, 0.5), (2**24, 0.999), (8e9, 1e-9), (8e9, 1e-6), (8e9, 1e-3)]
    cases += [(n, mean / n) for n in (26, 30, 40, 60, 120, 1000) for mean in (11.99, 12.01)]
    chances = 10 ** RNG.uniform(-4, 0, 60)
    sizes = np.round(10 ** RNG.uniform(0, 7, 60))
    cases += zip(sizes, np.where(RNG.uniform(size=60) < 0.5, chances, 1 - chances), strict=True)
    for n, p in np.float32(cases):
        assert_inverts(binomial_quantile(TAILS, n, p), stats.binom(int(n), float(p)))


@pytest.mark.parametrize(
    ("kind", "args", "law"),
    [
        *(("poisson", [mean], stats.poisson(mean)) for mean in (1e-12, 1.5e-6, 1e-3, 1, 11.5)),
        *(
            ("binomial", [n, p], stats.binom(n, p))
            for n, p in [(3, 1e-8), (10**7, 1e-13), (22, 0.5)]
        ),
        ("binomial", [5, 1 - 2.0**-23], stats.binom(5, 1 - 2.0**-23)),
        *(("bernoulli", [p], stats.bernoulli(p)) for p in (1e-10, 1 - 2.0**-23)),
    ],
)
def test_rare_counts_keep_their_chances_in_relative_terms(kind, args, law):
    """Each step of the quantile function lies within 1% of its tail's true chance."""
    ks = np.arange(25)
    above, below = law.sf(ks), law.cdf(ks)
    tails = np.where(above < below, above, -below)
    ks, tails = ks[abs(tails) > 1e-14], tails[abs(tails) > 1e-14]
    tails = tails * (1 + np.outer([0.01, -0.01], np.sign(tails)))
    scores = np.sign(tails) * stats.norm.isf(abs(tails))
    args = [jnp.full(tails.shape, float(a)) for a in args]
    drawn = [LAWS[kind].draw(0 * args[0], jnp.float32(scores), None, *args)]
    if quantile := {"poisson": poisson_quantile, "binomial": binomial_quantile}.get(kind):
        drawn.append(quantile(jnp.float32(tails), *args))
    assert len(ks)
    for counts in drawn:
        np.testing.assert_array_equal(counts, [ks, ks + 1])


def test_a_rare_category_keeps_its_chance_wherever_it_stands():
    scores = jnp.float32(stats.norm.ppf([0.99e-9, 1.01e-9]))
    for place in range(3):
        logits = [jnp.full(2, np.log(p)) for p in np.roll([1e-9, 0.3, 0.7], place)]
        drawn = LAWS["categorical"].draw(jnp.zeros(2), scores, None, *logits)
        assert drawn.tolist() == [place, (place + 1) % 3]


def test_rare_draws_are_as_frequent_as_they_should_be():
    assert abs(tj.random.poisson(KEY, 2e-6, (2**24,)).sum() - 33.55) < 4 * 33.55**0.5


@pytest.mark.parametrize("a", [0.01, 0.3, 0.999, 1, 2.5, 100, 1e4, 1e6])
def test_gamma(a):
    assert_follows(tj.random.gamma(KEY, a, (N,)), stats.gamma(a))


def test_under_vmap():
    keys = jax.random.split(KEY, N)
    assert_follows(jax.vmap(lambda k: tj.random.gamma(k, 0.7))(keys), stats.gamma(0.7))
    for mean in (0.5, 30, 1e7):
        assert_follows(jax.vmap(tj.random.poisson, (0, None))(keys, mean), stats.poisson(mean))
    for n in (10, 10**7):
        draws = jax.vmap(tj.random.binomial, (0, None, None))(keys, n, 0.75)
        assert_follows(draws, stats.binom(n, 0.75))


def test_invalid_parameters_give_nan():
    bad = jnp.array([-1, np.nan, np.inf])
    assert np.isnan(tj.random.gamma(KEY, jnp.append(bad, 0))).all()
    assert np.isnan(tj.random.poisson(KEY, bad)).all()
    assert np.isnan(tj.random.binomial(KEY, jnp.append(bad, 2.5), 0.5)).all()
    assert np.isnan(tj.random.binomial(KEY, 5, jnp.append(bad, 1.1))).all()
    with pytest.raises(ValueError, match="shape"):
        tj.random.poisson(KEY, bad, (2,))


def test_the_cipher_is_threefry():
    words = bits.threefry(
        jnp.uint32([0x13198A2E, 0x03707344]), *jnp.uint32([0x85A308D3, 0x243F6A88])
    )
    assert [int(w) for w in words] == [0xC4923A9C, 0x483DF7A0]  # Random123's known answer


@pytest.mark.parametrize("x64", [False, True])
def test_normals(x64):
    with jax.enable_x64(x64):
        seed = bits.seed_from(KEY)
        assert_follows(bits.normal(seed, (N,)), stats.norm())
        for column in np.asarray(bits.stratified_normal(seed, (N, 3))).T:
            assert_follows(column, stats.norm())


def test_stratified_normals_cover_every_stratum_in_unrelated_orders():
    draws = np.asarray(bits.stratified_normal(bits.seed_from(KEY), (2000, 256)), float)
    np.testing.assert_array_equal(draws[:, ::2], -draws[:, 1::2])
    sizes = np.sort(stats.halfnorm.cdf(abs(draws[:, ::2])))
    np.testing.assert_allclose(np.diff(sizes), 1 / 128, atol=1e-5)
    products = (draws[::2] * draws[1::2]).mean(1)
    assert_mean(128 * products**2, 1, 0.1)


@pytest.mark.parametrize("x64", [False, True])
def test_counts_at_the_extreme_uniforms(x64):
    with jax.enable_x64(x64):
        words = jnp.uint32([0, 1, 2**32 - 2, 2**32 - 1])
        u, sizes = bits.tail(words, words)[:, None], jnp.array([0.0, 1, 11, 13, 30, 1000, 1e7])
        cases = [(poisson_quantile(u, sizes + 0 * u), sizes, sizes)]
        for p in (0, 1e-7, 0.1, 0.5, 0.51, 0.9, 1 - 1e-7, 1):
            counts = binomial_quantile(*jnp.broadcast_arrays(u, sizes, p))
            cases.append((counts, sizes * p, sizes * p * (1 - p)))
        for counts, mean, variance in cases:
            assert np.all((counts >= 0) & (abs(counts - mean) <= 10 * np.sqrt(variance) + 25))
        assert np.isfinite(tj.random.binomial(jax.random.key(3), 1000, 0.9, (1 << 22,))).all()
