"""Trying a tilt that may miss its aim, before a run relies on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._kernels.base import Tiltable
from twistjax._numerics import bits, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.resampling import evenly
from twistjax._numerics.weights import weigh
from twistjax._twists.sample import Sample

_TRIED = 64  # particles
_WORST = 4.0  # log-weight: a few strays must not decide


class Calibrated(NamedTuple):
    rise: Array  # in the log of the mass, over what the kernel foretold
    log_mass: Array  # at the sample's parents
    error: Array  # the variance of the log-weights that would remain even if the fit were optimal


def calibrated(kernel: Tiltable, sample: Sample, q: LogQuadratic, anchor: PyTree) -> Calibrated:
    site, plan = sample.site, kernel.plan_tilt(sample.site, q, anchor)
    tilted = kernel.tilt(site, sample.parents, plan, len(sample.target))
    if not kernel.is_linearised:
        return Calibrated(jnp.zeros(()), tilted.log_mass, jnp.zeros(()))

    picking, moving = bits.children(bits.child(sample.seed, 1), 2)
    tried = evenly(picking, weigh(sample.parent_weights.log + tilted.log_mass).linear, _TRIED)
    parents, (log_mass, law) = particles.take((sample.parents, tilted), tried)
    parents, noise = particles.spread(parents, _TRIED), kernel.noise(moving, site, _TRIED, True)
    draw = kernel.push_tilted(site, parents, noise, plan, law, jnp.ones(_TRIED, bool))
    gap = q(particles.flatten(draw.particles)) - log_mass - draw.log_ratio
    gap = jnp.where(jnp.isfinite(gap), gap, -1e30)
    weights = weigh(gap)
    rise = weights.log_total - jnp.log(float(_TRIED))
    # A landing that is merely wasted has a huge log, but adds little to the χ².
    error = jnp.fmin(jnp.mean(jnp.fmin((gap - rise) ** 2, _WORST**2)), _TRIED / weights.ess - 1)
    return Calibrated(jnp.where(rise > -1e29, rise, 0), tilted.log_mass, error)
