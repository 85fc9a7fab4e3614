"""The scan over time.

It keeps the weights W of the untwisted filter. One step forms W·h, resamples by it if need be,
moves each particle, and multiplies its weight by the move's correction and by G.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax import _checks
from twistjax._filter.twist import Look, Sampler, Step
from twistjax._kernels.base import Kernel, Site
from twistjax._model import Model, log_potentials
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.resampling import RESAMPLERS
from twistjax._numerics.weights import Weights, average, equal, times, weigh
from twistjax._observations import Series, absent


@dataclasses.dataclass(frozen=True)
class Settings:
    n_particles: int
    resampler: str = "systematic"
    threshold: float = 0.5
    history: bool = False
    keep_noise: bool = False  # for gradients
    forgiving: bool = False  # for learning: carry on past a time that would end the run

    def __post_init__(self) -> None:
        _checks.particle_count("n_particles", self.n_particles)
        _checks.choice("resampler", self.resampler, RESAMPLERS)
        _checks.fraction("threshold", self.threshold, zero=True)


class Cloud(NamedTuple):
    """All the particles of one time."""

    particles: PyTree
    ancestors: Array
    log_selection: Array  # W·h, over the particles of the time before
    log_prior: Array  # the weights before G, not normalised
    log_potential: Array
    log_weights: Array


class Record(NamedTuple):
    """What one time leaves behind. Whatever the caller does not use is never computed."""

    log_increment: Array
    selection_ess: Array
    resampled: Array
    filter_ess: Array
    mean: PyTree
    variance: PyTree
    n_simulations: Array
    diagnostics: dict[str, Array]
    cloud: Cloud | None


class Run(NamedTuple):
    records: Record
    particles: PyTree
    log_weights: Array
    noise: tuple[PyTree, PyTree]  # of the first time and of the later ones, if kept


def moments(x: PyTree, weights: Array) -> tuple[PyTree, PyTree]:
    mean = jax.tree.map(lambda a: average(a, weights), x)

    def variance(a: Array, centre: Array) -> Array:
        return average((a.astype(centre.dtype) - centre[..., None]) ** 2, weights)

    return mean, jax.tree.map(variance, x, mean)


def _select(step: Step, x: PyTree, look: Look, settings: Settings) -> tuple[Any, Array, Array]:
    """Resample by W·h if its effective sample size is too small."""
    n, ess = settings.n_particles, look.weights.ess
    ancestors = jnp.arange(n, dtype=np.int32)
    kept = x, look.memo, look.weights.log, ancestors if settings.history else None
    if x is None or settings.threshold == 0:
        return kept, ess, jnp.array(False)

    def resample(state: Any) -> Any:
        chosen = RESAMPLERS[settings.resampler](bits.child(step.seed, 0), look.weights.linear)
        log_w = jnp.full_like(state[2], -math.log(n))
        return *particles.take(state[:2], chosen), log_w, chosen if settings.history else None

    if settings.threshold == 1:
        return resample(kept), ess, jnp.array(True)
    needed = ess < settings.threshold * n
    return control.when(needed, resample, kept), ess, needed


def run_filter(
    seed: bits.Seed,
    model: Model,
    series: Series,
    like: PyTree,
    sampler: Sampler,
    rows: PyTree,
    settings: Settings,
) -> Run:
    n, length = settings.n_particles, series.length
    if settings.history:
        _checks.fits("The history", n * length * particles.size(like), "Use fewer particles.")

    def site_at(kernel_is_initial: bool, t: Array) -> Site:
        return Site(model.params, t, None if kernel_is_initial else like)

    def noise_for(kernel: Kernel, site: Site) -> PyTree:
        return sampler.noise(bits.child(bits.child(seed, 0), site.t), kernel, site, n)

    def advance(kernel: Kernel, carry: Any, inputs: Any) -> tuple[Any, tuple[Record, PyTree]]:
        x, weights, noise = carry
        t, y, missing, plan = inputs
        site = site_at(x is None, t)
        step = Step(kernel, site, bits.child(bits.child(seed, 1), t), plan, settings.keep_noise)

        look = sampler.look(step, x, weights)
        (x, memo, log_w, ancestors), ess, resampled = _select(step, x, look, settings)
        move = sampler.move(step, x, memo, noise, log_w)
        x = particles.cast(move.particles, like)

        log_prior = times(log_w, move.log_correction)
        log_g = jnp.where(missing, 0, log_potentials(model, x, y, t))
        log_g = jnp.where(particles.has_nan(x), jnp.nan, log_g)
        log_g = jnp.where((move.remote | settings.forgiving) & ~(log_g < jnp.inf), -jnp.inf, log_g)
        chex.assert_shape([log_prior, log_g], (n,))
        log_new = times(log_prior, log_g)
        if settings.forgiving:
            log_new = jnp.where(log_new < jnp.inf, log_new, -jnp.inf)
            log_new = jnp.where(jnp.any(log_new > -jnp.inf), log_new, log_w)
        new = weigh(log_new)

        cloud = Cloud(x, ancestors, look.weights.log, log_prior, log_g, new.log)
        record = Record(
            look.weights.log_total + new.log_total,
            ess,
            resampled,
            new.ess,
            *moments(x, new.linear),
            jnp.asarray(n if move.n_simulations is None else move.n_simulations, bits.real()),
            {**(look.diagnostics or {}), **(move.diagnostics or {})},
            cloud if settings.history else None,
        )
        # Drawn a step early, noise is stored once. Otherwise XLA redraws it for each use.
        noise = noise_for(model.transition, site_at(False, t + 1))
        carry = x, Weights(new.log, new.linear, jnp.zeros(())), noise
        return carry, (record, move.noise if settings.keep_noise else None)

    inputs = jnp.arange(length, dtype=np.int32), series.values, absent(series), rows
    *first, first_row = control.row(inputs, 0)
    *later, later_rows = control.row(inputs, slice(1, None))

    start = site_at(True, first[0])
    carry = None, equal(n), noise_for(model.initial, start)
    carry, (record, first_noise) = advance(
        model.initial, carry, (*first, sampler.plan(model.initial, start, first_row))
    )
    plans = jax.vmap(lambda t, row: sampler.plan(model.transition, site_at(False, t), row))(
        later[0], later_rows
    )
    (x, weights, _), (records, later_noise) = lax.scan(
        lambda carry, inputs: advance(model.transition, carry, inputs), carry, (*later, plans)
    )
    return Run(control.prepend(record, records), x, weights.log, (first_noise, later_noise))
