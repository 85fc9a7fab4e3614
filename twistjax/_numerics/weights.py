"""Importance weights, and sums that keep their precision."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._numerics.bits import real


class Weights(NamedTuple):
    """Normalised weights on both scales, and the log of what they summed to."""

    log: Array
    linear: Array
    log_total: Array

    @property
    def ess(self) -> Array:
        squares = jnp.sum(self.linear**2)
        return jnp.where(squares == 0, 0, 1 / squares)


def weigh(log_weights: Array) -> Weights:
    """Normalise. `log_total` is −inf if every weight is zero, and NaN or +inf if any weight is."""
    peak = jnp.max(log_weights)
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    linear = jnp.exp(log_weights - peak)
    total = jnp.sum(linear)
    divisor = jnp.where(total == 0, 1, total)
    return Weights(log_weights - peak - jnp.log(divisor), linear / divisor, peak + jnp.log(total))


def equal(n: int) -> Weights:
    dtype = real()
    return Weights(jnp.full(n, -math.log(n), dtype), jnp.full(n, 1 / n, dtype), jnp.zeros(()))


def times(log_weights: Array, log_factor: Any) -> Array:
    """A product in logs, in which a weight of zero stays zero even against a NaN."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + log_factor)


def average(values: Array, weights: Array) -> Array:
    """The weighted sum over the last axis, ignoring whatever has no weight."""
    weights = jnp.expand_dims(weights, range(values.ndim - 1))
    return jnp.sum(jnp.where(weights == 0, 0, values.astype(weights.dtype)) * weights, -1)


def log_add(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ), to absolute precision, in half the time of `jnp.logaddexp`."""
    return jnp.maximum(a, b) + jnp.log(1 + jnp.exp(-jnp.abs(a - b)))


def long_sum(values: Array) -> Array:
    """The sum over the last axis. Centring keeps the partial sums, and so their errors, small."""
    centre = jnp.mean(values, -1, keepdims=True)
    centre = jnp.where(jnp.isfinite(centre), centre, 0)
    return centre[..., 0] * values.shape[-1] + jnp.sum(values - centre, -1)
