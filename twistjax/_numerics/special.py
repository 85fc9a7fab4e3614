"""Log-probabilities of counts, without the cancellation that ruins `gammaln` in float32."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


def _factorial_excess(k: Array) -> Array:
    """log k! − (k log k − k), which is small however large k is."""
    large, small = jnp.maximum(k, 8), jnp.minimum(k, 8)
    inverse = 1 / large**2
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / large
    direct = gammaln(small + 1) - small * jnp.log(jnp.where(k > 0, small, 1)) + small
    return jnp.where(k >= 8, 0.5 * jnp.log(2 * math.pi * large) + series, direct)


def log1p_tail(t: Array) -> Array:
    """log(1 + t) − t + t²/2 − t³/3, to relative precision."""
    series = jnp.zeros_like(t)
    for k in range(13, 3, -1):
        series = series * t + (-1) ** (k + 1) / k
    direct = jnp.log(1 + t) - t * (1 - t * (1 / 2 - t / 3))
    return jnp.where(jnp.abs(t) < 0.125, series * t**4, direct)


def log_poisson(k: Array, mean: Array) -> Array:
    """log(meanᵏ e^(−mean) / k!) for any real k ≥ 0."""
    k = jnp.asarray(k).astype(mean.dtype)
    positive = jnp.where(k > 0, k, 1)
    t = (mean - k) / positive
    close = jnp.abs(t) < 0.125
    small = jnp.where(close, t, 0)
    near = k * (log1p_tail(small) - small * small * (1 / 2 - small / 3))
    far = k * jnp.log(jnp.where(k > 0, mean / positive, 1)) + k - mean
    value = jnp.where(close & (k > 0), near, far) - _factorial_excess(k)
    return jnp.where((mean == jnp.inf) | (k < 0), -jnp.inf, value)


def log_choose(n: Array, k: Array) -> Array:
    """The log of the binomial coefficient; −inf unless 0 ≤ k ≤ n."""
    few = jnp.minimum(k, n - k)
    share = jnp.where(few > 0, few / jnp.maximum(n, 1), 0.5)
    entropy = jnp.where(few > 0, -few * jnp.log(share) - (n - few) * jnp.log1p(-share), 0)
    excess = _factorial_excess(jnp.stack([n, few, n - few]))
    return jnp.where(few < 0, -jnp.inf, entropy + excess[0] - excess[1] - excess[2])
