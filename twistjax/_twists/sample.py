"""The particles of one time as data for a regression."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._kernels.base import Kernel, Site
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, weigh
from twistjax._twists.families.family import Family
from twistjax._twists.pool import ALONE, Pool
from twistjax._twists.regression import cooled


class Sample(NamedTuple):
    """One time of a learning run, with the target that the later times set for it."""

    seed: bits.Seed
    iteration: Array
    kernel: Kernel
    site: Site
    particles: PyTree
    prior: Weights  # P: the weights before G
    target: Array  # log ψ* = log(G·h), or −inf where there is nothing to learn
    posterior: Weights  # P·ψ*: the smoothing weights
    parents: PyTree  # the particles of the time before, or None
    parent_weights: Weights
    ancestors: Array
    has_modes: Any = True  # whether the fit may be a sum of several
    pool: Pool = ALONE

    @property
    def ess(self) -> Array:
        """Of the smoothing weights."""
        return self.pool.mean(self.posterior.ess)


def regression_weights(family: Family, sample: Sample, weighted: bool) -> tuple[Array, Array]:
    """The weights of the least squares, and whether there are enough particles to trust it.

    Smoothing weights put the fit where it matters. They are tempered so that it rests on many.
    """
    usable = sample.target > -jnp.inf
    n_usable = jnp.sum(usable.astype(bits.real()))
    n_coefficients = family.n_coefficients(particles.one_like(sample.particles))
    enough = sample.pool.mean(n_usable) * sample.pool.n_runs > n_coefficients
    if not weighted:
        return weigh(jnp.where(usable, 0.0, -jnp.inf)).linear, enough
    least_ess = jnp.maximum(len(usable) / 10, 2.0 * n_coefficients / sample.pool.n_runs)
    least_ess = jnp.minimum(least_ess, 0.75 * n_usable)
    return cooled(sample.posterior, least_ess), enough


def fit_family(family: Family, sample: Sample, weighted: bool = True) -> tuple[PyTree, Array]:
    """The coefficients, which are blank if the fit failed, and whether it did."""
    weights, enough = regression_weights(family, sample, weighted)
    data = sample.particles, sample.target, weights, sample.pool
    coefficients = family.fit(bits.child(sample.seed, 0), *data)
    if weighted:
        coefficients = family.restrained(coefficients, *data)
    failed = ~(enough & sample.pool.all(control.all_finite(coefficients)))
    blank = family.blank(particles.one_like(sample.particles))
    return control.select(failed, blank, coefficients), failed
