"""The exact likelihood of the linear-Gaussian models."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twistjax._data.observations import as_series
from twistjax._model import Model, state_like
from twistjax._numerics.bits import real
from twistjax._numerics.linalg import dot
from twistjax._numerics.weights import long_sum
from twistjax.models._linear import OBSERVATIONS


def _covariance(scale: Array, d: int) -> Array:
    return dot(scale, scale.T) if scale.ndim == 2 else jnp.diag(jnp.broadcast_to(scale**2, (d,)))


def kalman_log_likelihood(model: Model, observations: Any, *, missing: Any = None) -> Array:
    """The exact log-likelihood of a `linear_gaussian` or `local_level` model.

    Examples:
        >>> exact = tj.models.kalman_log_likelihood(tj.models.local_level(), tj.datasets.nile())
        >>> round(float(exact), 2)
        -639.3
    """
    parts: Any = model.initial, model.transition, model.log_potential
    if parts not in OBSERVATIONS:
        raise TypeError("`model` must come from tj.models.linear_gaussian or local_level.")
    series, p = as_series(observations, missing), model.params
    zero = jnp.zeros(state_like(model, series).shape)
    d = zero.size

    def linear(f: Any) -> tuple[Array, Array]:
        matrix, scale = jax.jacfwd(f, has_aux=True)(zero)
        return matrix.reshape(-1, d), scale

    forward, noise = linear(lambda x: parts[1].f(p, x, 1))
    rows, sd = linear(lambda x: OBSERVATIONS[parts](p, x))

    # The errors are independent, so an observation's entries can be taken one at a time.
    def update(state: tuple[Array, Array], entry: Any) -> tuple[Any, Array]:
        (mean, covariance), (row, sd, y) = state, entry
        seen = ~jnp.isnan(y)
        error = jnp.where(seen, y, 0) - dot(row, mean)
        variance = dot(row, dot(covariance, row)) + sd**2
        gain = jnp.where(seen, dot(covariance, row) / variance, 0)
        keep = jnp.eye(d) - jnp.outer(gain, row)
        covariance = dot(dot(keep, covariance), keep.T) + sd**2 * jnp.outer(gain, gain)
        term = -0.5 * (error**2 / variance + jnp.log(2 * math.pi * variance))
        return (mean + gain * error, covariance), jnp.where(seen, term, 0)

    def step(state: Any, y: Array) -> tuple[Any, Array]:
        entries = rows, jnp.broadcast_to(sd, y.shape), y
        (mean, covariance), terms = lax.scan(update, state, entries)
        covariance = dot(dot(forward, covariance), forward.T) + _covariance(noise, d)
        return (dot(forward, mean), covariance), terms.sum()

    mean, scale = parts[0].f(p, None, 0)
    ys = series.values.reshape(series.length, -1).astype(real())
    ys = jnp.where(series.missing[:, None], jnp.nan, ys)
    return long_sum(lax.scan(step, (mean.reshape(d), _covariance(scale, d)), ys)[1])
