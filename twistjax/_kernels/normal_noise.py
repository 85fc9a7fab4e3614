"""What the kernels that are driven by normal noise share when they are tilted."""

import jax.numpy as jnp
from jax import Array

from twistjax import _checks
from twistjax._kernels.base import Tilted, summed_once
from twistjax._numerics import bits, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic, NormalTilt


def normals(seed: bits.Seed, shape: tuple[int, int], stratified: bool) -> Array:
    _checks.fits("The noise of one step", shape[0] * shape[1], "Use fewer particles.")
    return (bits.stratified_normal if stratified else bits.normal)(seed, shape)


def tilt_noise(q: LogQuadratic, factor: NormalTilt, mean: Array, n: int, extra: PyTree) -> Tilted:
    """Tilt each particle's noise. One that overflows keeps a shift of NaN, and moves plainly."""
    shift, log_mass = particles.spread(factor.locate(q, mean), n)
    log_mass = summed_once(log_mass, len(mean))
    finite = jnp.isfinite(log_mass)
    return Tilted(jnp.where(finite, log_mass, 0), (jnp.where(finite[None], shift, jnp.nan), extra))


def draw_noise(
    factor: NormalTilt, shift: Array, noise: Array, chosen: Array
) -> tuple[Array, Array, Array]:
    """The noise to use, its log density ratio, and whether it is remote."""
    usable = ~jnp.isnan(shift[0])
    moved, log_ratio = factor.draw(shift, noise, chosen & usable)
    remote = 0.5 * la.total(moved**2) > 18 + len(moved)  # a chance of about 10⁻⁹
    return moved, jnp.where(usable, log_ratio, 0), remote
