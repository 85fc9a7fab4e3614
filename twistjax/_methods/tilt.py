"""Exact sampling from a tilted kernel."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._filter.twist import Look, Move, Step
from twistjax._kernels.base import Kernel, Site, Tiltable, Tilted
from twistjax._learning.defence import defend
from twistjax._learning.method import Lesson, Report, fit_family
from twistjax._learning.quadratic import Quadratic
from twistjax._methods.defended import MOST_DEFENCE, DefendedMethod
from twistjax._numerics import bits, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.weights import Weights, average, log_add, weigh


class Row(NamedTuple):
    q: LogQuadratic
    defence: Array
    anchor: PyTree


@dataclasses.dataclass(frozen=True)
class Tilt(DefendedMethod):
    """Sample exactly from the kernel tilted by a learnt quadratic q.

    For Gaussian, NoiseDriven and PoissonGamma transitions. The twist is ψ = (1 − δ) q/c + δ, so a
    share δ of the particles follows the plain kernel, in case q is wrong. Learning chooses δ for
    each time. It reports `beta` (the power of q), `defence` (δ), `chi2`, `untwisted_chi2` and
    `failed`.

    Args:
        family: A `Quadratic` without features. By default it is full for a state of up to 8
            coordinates, and diagonal above.
        min_defence: The least δ. Raise it to about 0.5 if you want filtering distributions.
    """

    min_defence: float = 1e-4

    kernels: ClassVar[type] = Tiltable

    def __post_init__(self) -> None:
        super().__post_init__()
        Quadratic.require_plain(self.family, "Tilt")

    def plan(self, kernel: Kernel, site: Site, row: Row) -> PyTree:
        if not isinstance(kernel, Tiltable):
            return None
        anchor = None if site.before is None else particles.cast(row.anchor, site.before)
        return kernel.plan_tilt(site, row.q, anchor), row.defence

    def noise(self, seed: bits.Seed, kernel: Kernel, site: Site, n: int) -> PyTree:
        # What a quadratic misses depends mostly on the new noise, so even coverage cancels it.
        return kernel.noise(seed, site, n, stratified=True)

    def look(self, step: Step, x: PyTree, weights: Weights) -> Look:
        if not isinstance(step.kernel, Tiltable):
            return Look(weights)
        plan, delta = step.plan
        tilted = step.kernel.tilt(step.site, x, plan, len(weights.log))
        defended = defend(weights, tilted.log_mass, delta)
        return Look(defended.weights, (tilted.law, defended.log_steered))

    def move(self, step: Step, x: PyTree, memo: PyTree, noise: PyTree, log_w: Array) -> Move:
        if not isinstance(step.kernel, Tiltable):
            return super().move(step, x, memo, noise, log_w)
        (plan, delta), (law, log_steered) = step.plan, memo
        u = bits.lattice(bits.child(step.seed, 1), len(log_w))
        chosen = u * (1 + jnp.exp(log_steered - jnp.log(delta))) > 1
        draw = step.kernel.push_tilted(step.site, x, noise, plan, law, chosen)
        log_psi = log_add(log_steered + draw.log_ratio, jnp.log(delta))
        return Move(draw.particles, draw.noise, -log_psi, draw.remote)

    def blank(self, like: PyTree) -> Row:
        return Row(self._family.blank(like), jnp.ones(()), particles.zeros(like))

    def fit(self, lesson: Lesson) -> tuple[LogQuadratic, Report]:
        q, failed = fit_family(self._family, lesson)
        report = self.choose(lesson, q.concave()(particles.flatten(lesson.particles)), failed)
        return q.concave().power(report["beta"]), report

    def calibrate(self, lesson: Lesson, fitted: PyTree) -> tuple[Row, Array, Report]:
        q, report = fitted
        if lesson.parents is None:
            anchor = particles.zeros(particles.one_like(lesson.particles))
            return Row(q, report["defence"], anchor), jnp.zeros_like(lesson.target), report
        assert isinstance(lesson.kernel, Tiltable)
        own_parents = particles.take(lesson.parents, lesson.ancestors)
        row = Row(q, report["defence"], particles.typical(own_parents, lesson.posterior))
        plan = self.plan(lesson.kernel, lesson.site, row)[0]
        tilted = lesson.kernel.tilt(lesson.site, lesson.parents, plan, len(lesson.target))
        if lesson.kernel.is_linearised:
            needed = jnp.fmin(_linearisation_error(lesson, q, plan, tilted) ** 2 / 2, MOST_DEFENCE)
            row = row._replace(defence=jnp.maximum(row.defence, needed))
        return row, defend(lesson.parent_weights, tilted.log_mass, row.defence).log_h, report


def _linearisation_error(lesson: Lesson, q: LogQuadratic, plan: PyTree, tilted: Tilted) -> Array:
    """The mean square of the log-weights that would remain even if q were the optimal twist."""
    kernel, site, n = lesson.kernel, lesson.site, len(lesson.target)
    assert isinstance(kernel, Tiltable)
    noise = kernel.noise(bits.child(lesson.seed, 1), site, n, stratified=True)
    draw = kernel.push_tilted(site, lesson.parents, noise, plan, tilted.law, jnp.ones(n, bool))
    gap = q(particles.flatten(draw.particles)) - tilted.log_mass - draw.log_ratio
    weights = weigh(lesson.parent_weights.log + tilted.log_mass).linear
    return average(jnp.fmin(gap**2, 16), weights)  # a few stray parents must not decide
