"""Defended twists: ψ = (1 − δ) q / c + δ, where c is the current mean of M(q).

No correction 1/ψ exceeds 1/δ, however wrong q is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._numerics.linalg import dot
from twistjax._numerics.weights import Weights, log_add, weigh
from twistjax._twists.pool import ALONE, Pool

_POWERS = (1.0, 0.7, 0.4)


class Defended(NamedTuple):
    weights: Weights  # W·h, which sums to 1
    log_scale: Array  # (1 − δ) / c
    log_h: Array


def defend(weights: Weights, log_mass: Array, delta: Array) -> Defended:
    steered = weigh(weights.log + log_mass)
    log_c = jnp.where(jnp.isfinite(steered.log_total), steered.log_total, 0)
    log_scale = jnp.log1p(-delta) - log_c
    log_h = log_add(log_mass + log_scale, jnp.log(delta))
    linear = (1 - delta) * steered.linear + delta * weights.linear
    return Defended(Weights(weights.log + log_h, linear, jnp.zeros(())), log_scale, log_h)


def chi2(proposals: Array, posterior: Weights) -> Array:
    """The χ² distance of `posterior` from each row of normalised weights."""
    return dot(1 / (proposals + jnp.finfo(proposals.dtype).tiny), posterior.linear**2) - 1


def choose(
    prior: Weights, posterior: Weights, log_q: Array, deltas: Sequence[float], pool: Pool = ALONE
) -> tuple[Array, Array, Array]:
    """The power of q and the δ that minimise χ², the relative variance of ψ*/ψ; and that χ².

    `prior` holds the weights P, and `posterior` P·ψ*.
    """
    powers, delta = jnp.array(_POWERS), jnp.array(deltas)
    log_steered = prior.log[None] + powers[:, None] * jnp.where(jnp.isfinite(log_q), log_q, 0)[None]
    steered = jnp.exp(log_steered - log_steered.max(1, keepdims=True))
    steered = steered / steered.sum(1, keepdims=True)
    share = delta[None, :, None]
    proposal = (1 - share) * steered[:, None] + share * prior.linear[None, None]
    errors = pool.mean(chi2(proposal.reshape(-1, proposal.shape[-1]), posterior))
    best = jnp.argmin(errors)
    return powers[best // len(deltas)], delta[best % len(deltas)], jnp.maximum(errors[best], 0)
