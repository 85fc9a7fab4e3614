"""Poisson and binomial draws by inversion: one uniform each, and no loop.

A float cannot hold a level near 1. So levels are *tails*: the chance of lying above, up to ½, or
else minus the chance of lying below.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from twistjax._numerics import bits, control
from twistjax._numerics.entrywise import entrywise
from twistjax._tracing import marks
from twistjax.random._arguments import broadcast

SMALL_MEAN = 12.0
TERMS = 36  # a Poisson with the largest small mean passes this with probability 10⁻⁸
_FROM_BELOW = 4  # counts, which at that mean hold far more than the other sum's rounding


def _by_summing(tail: Array, log_none: Array, ratio: Callable[[int], Array]) -> Array:
    """The quantile, from log P(0) and ratio(k) = P(k) / P(k - 1), in one chain that XLA can fuse.

    Each tail is summed from its own end, so that a rare count keeps its chance in relative terms.
    """
    level = jnp.abs(tail) * jnp.exp(-log_none)
    terms = [jnp.ones_like(tail)]
    for k in range(1, TERMS + 1):
        terms.append(terms[-1] * ratio(k))
    above = jnp.where(tail > 0, level, jnp.exp(-log_none) - level)
    total, count = jnp.zeros_like(tail), jnp.zeros_like(tail)
    for term in terms[:0:-1]:
        total = total + term
        count = jnp.where(above < total, count + 1, count)
    for k, total in reversed(list(enumerate(itertools.accumulate(terms[:_FROM_BELOW])))):
        count = jnp.where(tail < 0, jnp.where(level > total, jnp.maximum(count, k + 1), k), count)
    return count


def at_score(z: Array, mean: Array, p: Array) -> Array:
    """The binomial count (Poisson for p = 0) at a normal score, by Cornish–Fisher to fourth order.

    Sheppard's corrections give the cumulants of a smooth variable that rounds to the count.
    """
    variance, pq, skew = mean * (1 - p), p * (1 - p), 1 - 2 * p
    sd = jnp.sqrt(variance - 1 / 12)
    r = 1 / sd
    share, tiny = variance * r * r, r * r
    g1 = share * skew * r
    g2 = (share * (1 - 6 * pq) + tiny / 120) * tiny
    g3 = g1 * (1 - 12 * pq) * tiny
    g4 = (share * (1 - 30 * pq + 120 * pq * pq) - tiny / 252) * tiny * tiny
    # The coefficients of the Hermite polynomials He₁ … He₅.
    s = g1 * g1
    c1 = 1 - s / 36 - g2 * g2 / 192 + s * g2 / 36 - s * s * (227 / 7776)
    c2 = g1 * (1 / 6 - g2 / 24 + s * (19 / 324))
    c3 = g2 / 24 - s / 18 - g2 * g2 / 64 - g1 * g3 / 60 + s * g2 * (37 / 288) - s * s * (26 / 243)
    c4 = g3 / 120 + g1 * (s / 27 - g2 / 24)
    c5 = g4 / 720 - g2 * g2 / 128 - g1 * g3 / 90 + s * g2 * (7 / 144) - s * s * (7 / 216)
    even = 3 * c4 - c2 + z * z * (c2 - 6 * c4 + z * z * c4)
    odd = z * (c1 - 3 * c3 + 15 * c5 + z * z * (c3 - 10 * c5 + z * z * c5))
    whole = jnp.floor(mean)  # kept apart, so that a large mean does not swallow the fraction
    return jnp.maximum(whole + jnp.floor(mean - whole + 0.5 + sd * (even + odd)), 0)


def is_poisson(lam: Array) -> Array:
    return (lam >= 0) & (lam < jnp.inf)


def is_binomial(n: Array, p: Array) -> Array:
    return (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)


def _poisson_at(tail: Array, z: Array, lam: Array) -> Array:
    """The quantile at a level that is given both as a tail and as its normal score."""
    summed = _by_summing(tail, -lam, lambda k: lam * (1 / k))
    count = jnp.where(lam < SMALL_MEAN, summed, at_score(z, lam, jnp.zeros_like(lam)))
    return jnp.where(is_poisson(lam), count, jnp.nan)


def _binomial_at(tail: Array, z: Array, n: Array, p: Array) -> Array:
    flipped = p > 0.5
    rare, tail, z = control.select(flipped, (1 - p, -tail, -z), (p, tail, z))
    odds = rare / (1 - rare)
    summed = _by_summing(tail, n * jnp.log1p(-rare), lambda k: (n - (k - 1)) * (odds * (1 / k)))
    count = jnp.minimum(jnp.where(n * rare < SMALL_MEAN, summed, at_score(z, n * rare, rare)), n)
    return jnp.where(is_binomial(n, p), jnp.where(flipped, n - count, count), jnp.nan)


def _score(tail: Array) -> Array:
    size = jnp.minimum(1 - 2 * jnp.abs(tail), 1 - float(jnp.finfo(tail.dtype).epsneg))
    return bits.score(jnp.where(tail < 0, -size, size))


@jax.jit
def poisson_quantile(tail: Array, lam: Array) -> Array:
    return _poisson_at(tail, _score(tail), lam)


@jax.jit
def binomial_quantile(tail: Array, n: Array, p: Array) -> Array:
    return _binomial_at(tail, _score(tail), n, p)


def _poisson_at_score(z: Array, lam: Array) -> Array:
    return _poisson_at(bits.tail_at(z), z, lam)


def _binomial_at_score(z: Array, n: Array, p: Array) -> Array:
    return _binomial_at(bits.tail_at(z), z, n, p)


poisson_at_score = functools.partial(entrywise, _poisson_at_score)
binomial_at_score = functools.partial(entrywise, _binomial_at_score)


def _tail(_: Array, counter: Array, *seed: Array) -> Array:
    return bits.tail(*bits.words(seed, counter))


def tails(seed: bits.Seed, like: Array) -> Array:
    """A random one for each entry."""
    inputs = seed[0].astype(like.dtype), bits.counters(like.shape), seed[0], seed[1]
    return entrywise(_tail, *inputs) if like.ndim else _tail(*inputs)


def draw_poisson(seed: bits.Seed, lam: Array) -> Array:
    return entrywise(poisson_quantile, tails(seed, lam), lam)


def draw_binomial(seed: bits.Seed, n: Array, p: Array) -> Array:
    return entrywise(binomial_quantile, tails(seed, n), n, p)


def _poisson(key: Array, lam: Array) -> Array:
    return draw_poisson(bits.key_words(key), lam)


def _binomial(key: Array, n: Array, p: Array) -> Array:
    return draw_binomial(bits.key_words(key), n, p)


def poisson(key: Array, lam: ArrayLike, shape: Sequence[int] | None = None) -> Array:
    """Poisson draws with mean `lam`, as floats; NaN unless 0 ≤ lam < ∞.

    Inverts a distribution function that is within 10⁻⁵ of the true one, or 10⁻⁴ where the mean
    is above 10⁴. Below a mean of 12, rare counts keep their chances in relative terms.

    Examples:
        >>> tj.random.poisson(jax.random.key(0), jnp.array([0.0, -1.0])).tolist()
        [0.0, nan]
    """
    return marks.draw("poisson", _poisson, key, *broadcast(shape, lam))


def binomial(key: Array, n: ArrayLike, p: ArrayLike, shape: Sequence[int] | None = None) -> Array:
    """Binomial draws, as floats; NaN unless `n` is a whole number ≥ 0 and 0 ≤ p ≤ 1.

    Inverts a distribution function that is within 10⁻⁵ of the true one, or 10⁻⁴ where the mean
    is above 10⁴. Rare successes and rare failures keep their chances in relative terms.

    Examples:
        >>> tj.random.binomial(jax.random.key(0), 7, jnp.array([0.0, 1.0])).tolist()
        [0.0, 7.0]
    """
    return marks.draw("binomial", _binomial, key, *broadcast(shape, n, p))
