"""Trying a tilt that may miss its aim, before a run relies on it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twistjax._kernels.base import Tiltable
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.resampling import evenly
from twistjax._numerics.weights import weigh
from twistjax._twists.sample import Sample

_CAST = 64  # particles
_WORST = 4.0  # log-weight, or miss in q's units: a few strays must not decide


class Rehearsed(NamedTuple):
    q: LogQuadratic  # to aim for, allowing for the misses
    rise: Array  # in its log, so that it stands for the same mass
    log_mass: Array  # at the sample's parents
    error: Array  # the variance of the log-weights that would remain even if the fit were optimal


def rehearse(kernel: Tiltable, sample: Sample, fitted: LogQuadratic, anchor: PyTree) -> Rehearsed:
    site, n = sample.site, len(sample.target)
    if not kernel.is_linearised:
        tilted = kernel.tilt(site, sample.parents, kernel.plan_tilt(site, fitted, anchor), n)
        return Rehearsed(fitted, jnp.zeros(()), tilted.log_mass, jnp.zeros(()))

    def attempt(q: LogQuadratic, turn: Any) -> tuple[LogQuadratic, Rehearsed]:
        picking, moving = bits.children(bits.child(bits.child(sample.seed, 1), turn), 2)
        plan = kernel.plan_tilt(site, q, anchor)
        tilted = kernel.tilt(site, sample.parents, plan, n)
        cast = evenly(picking, weigh(sample.parent_weights.log + tilted.log_mass).linear, _CAST)
        parents, (log_mass, law) = particles.take((sample.parents, tilted), cast)
        parents, noise = particles.spread(parents, _CAST), kernel.noise(moving, site, _CAST, True)
        draw = kernel.push_tilted(site, parents, noise, plan, law, jnp.ones(_CAST, bool))
        gap = fitted(particles.flatten(draw.particles)) - log_mass - draw.log_ratio
        gap = jnp.where(jnp.isfinite(gap), gap, -1e30)
        weights = weigh(gap)
        rise = weights.log_total - jnp.log(float(_CAST))
        # A landing that is merely wasted has a huge log, but adds little to the χ².
        error = jnp.fmin(jnp.mean(jnp.fmin((gap - rise) ** 2, _WORST**2)), _CAST / weights.ess - 1)
        tried = Rehearsed(q, jnp.where(rise > -1e29, rise, 0), tilted.log_mass, error)
        if draw.miss is None:
            return q, tried
        miss = jnp.clip(jnp.nan_to_num(draw.miss), -_WORST, _WORST)
        softer = q.softened(miss, jnp.full(_CAST, 1 / _CAST))
        return control.select(control.all_finite(softer), softer, q), tried

    if not kernel.tells_misses:
        return attempt(fitted, 0)[1]
    return control.row(lax.scan(attempt, fitted, jnp.arange(2))[1], -1)
