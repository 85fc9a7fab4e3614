"""Log-probabilities of counts, without the cancellation that ruins `gammaln` in float32."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, gammaln


def _factorial_excess(k: Array) -> Array:
    """log k! − (k log k − k), which is small however large k is."""
    large, small = jnp.maximum(k, 8), jnp.minimum(k, 8)
    inverse = 1 / large**2
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / large
    direct = gammaln(small + 1) - small * jnp.log(jnp.where(k > 0, small, 1)) + small
    return jnp.where(k >= 8, 0.5 * jnp.log(2 * math.pi * large) + series, direct)


def log_rising_over_power(a: Array, k: Array) -> Array:
    """log(Γ(a + k) / (Γ(a) aᵏ)), for a > 0 and k ≥ 0."""
    excess = _factorial_excess(a + k) - _factorial_excess(a)
    return (a + k - 1) * jnp.log1p(k / a) - k + excess


def log1p_tail(t: Array) -> Array:
    """log(1 + t) − t + t²/2 − t³/3, to relative precision."""
    series = jnp.zeros_like(t)
    for k in range(13, 3, -1):
        series = series * t + (-1) ** (k + 1) / k
    direct = jnp.log(1 + t) - t * (1 - t * (1 / 2 - t / 3))
    return jnp.where(jnp.abs(t) < 0.125, series * t**4, direct)


def _log_drop(k: Array, mean: Array, gap: Array) -> Array:
    """k log(mean / k) − gap, where `gap` is mean − k, known more precisely than either."""
    positive = jnp.where(k > 0, k, 1)
    close = (jnp.abs(gap) < 0.125 * positive) & (k > 0)
    t = jnp.where(close, gap, 0) / positive
    near = k * (log1p_tail(t) - t * t * (1 / 2 - t / 3))
    far = k * jnp.log(jnp.where((k > 0) & (mean != 0), mean, positive) / positive) - gap
    return jnp.where((k > 0) & (mean == 0), -jnp.inf, jnp.where(close, near, far))


def log_poisson(k: Array, mean: Array) -> Array:
    """log(meanᵏ e^(−mean) / k!) for any real k ≥ 0."""
    k = jnp.asarray(k).astype(mean.dtype)
    value = _log_drop(k, mean, mean - k) - _factorial_excess(k)
    return jnp.where((mean == jnp.inf) | (k < 0), -jnp.inf, value)


def log_binomial(hits: Array, misses: Array, p: Array, q: Array, gap: Array) -> Array:
    """The binomial's log-probability for real counts, in the saddle-point form of Loader (2000).

    `q` is 1 − p, and `gap` is the expected hits less `hits`. The caller knows how to get each
    without cancellation.
    """
    n = hits + misses
    excess = _factorial_excess(n) - _factorial_excess(hits) - _factorial_excess(misses)
    return _log_drop(hits, n * p, gap) + _log_drop(misses, n * q, -gap) + excess


def log_normal_tail(z: Array) -> Array:
    """log P(Z > z). Unlike JAX's `log_ndtr`, its derivative holds however large z is."""
    far, near = jnp.maximum(z, 10), jnp.minimum(z, 10)
    r = 1 / far**2
    series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r * (1 - 11 * r)))))
    mass = jnp.where(z > 10, series / (far * math.sqrt(2 * math.pi)), erfc(near / math.sqrt(2)) / 2)
    return jnp.log(mass) - jnp.where(z > 10, far**2 / 2, 0)
