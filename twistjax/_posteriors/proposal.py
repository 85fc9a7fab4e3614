"""The random-walk proposal, and its adaptation during warm-up."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._numerics import bits
from twistjax._numerics.linalg import dot

_TARGET_ACCEPTANCE = 0.23


class Proposal(NamedTuple):
    centres: Array  # each chain's recent mean
    covariance: Array  # about those, pooled
    log_scale: Array

    def steps(self, seed: bits.Seed) -> Array:
        n_chains, d = self.centres.shape
        sd = jnp.sqrt(jnp.diag(self.covariance))
        factor = jnp.linalg.cholesky(self.covariance / jnp.outer(sd, sd) + 1e-5 * jnp.eye(d))
        size = jnp.exp(self.log_scale) * (2.38 / math.sqrt(d)) * sd
        return dot(bits.normal(seed, (n_chains, d)), factor.T) * size[None]

    def adapted(self, positions: Array, acceptance: Array, step: Array, late: Array) -> "Proposal":
        """Adaptive Metropolis with a global scale, at rates that forget the start."""
        i = step.astype(positions.dtype)
        rate, deviations = 5 / (i + 25), positions - self.centres
        spread = dot(deviations.T, deviations) / len(positions)
        log_scale = self.log_scale + 2 * (i + 1) ** -0.6 * (acceptance - _TARGET_ACCEPTANCE)
        # A noisy likelihood caps the acceptance rate, and must not shrink the steps to nothing.
        log_scale = jnp.clip(log_scale, jnp.where(late, -0.7, -5.0), 3)
        covariance = self.covariance + rate * (spread - self.covariance)
        return Proposal(self.centres + rate * deviations, covariance, log_scale)
