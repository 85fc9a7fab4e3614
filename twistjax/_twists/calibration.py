"""Trying a tilt that may miss its aim, before a run relies on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._kernels.base import Tiltable
from twistjax._numerics import bits, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.weights import average, weigh
from twistjax._twists.sample import Sample

_SMALL = 0.01  # a variance of log-weights
_WORST = 4.0  # log-weight: a few strays must not decide


class Calibrated(NamedTuple):
    rise: Array  # in the log of the mass, over what the kernel foretold
    log_mass: Array  # at the sample's parents
    error: Array  # the variance of the log-weights that would remain even if the fit were optimal


def calibrated(kernel: Tiltable, sample: Sample, q: LogQuadratic, parent: PyTree) -> Calibrated:
    site, plan = sample.site, kernel.plan_tilt(sample.site, q, parent)
    tilted = kernel.tilt(site, sample.parents, plan, len(sample.target))
    if not kernel.is_linearised:
        return Calibrated(jnp.zeros(()), tilted.log_mass, jnp.zeros(()))

    n = len(sample.target)
    noise = kernel.noise(bits.child(sample.seed, 1), site, n, True)
    draw = kernel.push_tilted(site, sample.parents, noise, plan, tilted.law, jnp.ones(n, bool))
    gap = q(particles.flatten(draw.particles)) - tilted.log_mass - draw.log_ratio
    gap = jnp.where(jnp.isfinite(gap), gap, -1e30)
    parents = weigh(sample.parent_weights.log + tilted.log_mass)
    landings = weigh(parents.log + gap)
    rise = jnp.where(landings.log_total > -1e29, landings.log_total, 0)
    # A landing that is merely wasted has a huge log, but adds little to the χ².
    squares = average(jnp.fmin((gap - rise) ** 2, _WORST**2), parents.linear)
    error = jnp.fmin(squares, average(jnp.exp(2 * (gap - rise)), parents.linear) - 1)
    # A small error may lean one way at every time, and so add up in a slow coordinate. A large one
    # is mostly the luck of one draw.
    correction = jnp.clip(gap - rise, -1, 1) / (1 + squares / _SMALL)
    return Calibrated(rise, tilted.log_mass + correction, error)
