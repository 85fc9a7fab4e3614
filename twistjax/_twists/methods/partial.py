"""Partial analytic twisting: rejection from a kernel that is already tilted."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from twistjax import _checks
from twistjax._filter.twist import Step
from twistjax._kernels.base import Kernel, Site, Splittable, Tilted, TiltedDraw
from twistjax._numerics import control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.weights import weigh
from twistjax._twists.families.quadratic import Quadratic
from twistjax._twists.methods.rejection import Rejection, Row
from twistjax._twists.sample import Sample

_LEAST_LOG_CHANCE = -40.0  # so that no random weight underflows


@dataclasses.dataclass(frozen=True)
class Partial(Rejection):
    """Split the twist into a part ϱ that is sampled exactly, and a remainder for rejection.

    For Gaussian and PoissonGamma transitions. ϱ is chosen to maximise the acceptance rate
    (Algorithm 4). The cap, the floor and any tempering apply to the remainder alone. It takes the
    arguments of `Rejection` and reports the same, but `family` is a `Quadratic` without features.

    Args:
        tail: As far as ϱ allows, ψ stays above this share of its value amid the particles, since
            a quadratic's tails are often too thin. The quadratic is also made concave, and the
            floor never lifts ψ above that value. 0 turns all this off, as in the paper.
    """

    n_inner: int = 2
    min_acceptance: float | Sequence[float] = 0.002
    floor: float = 0.002
    n_inner_learning: int | None = 5
    n_lanes: int = 1
    tail: float = 0.15

    kernels: ClassVar[type] = Splittable
    stratified: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.fraction("tail", self.tail, zero=True)
        Quadratic.require_plain(self.family, "Partial")

    def plan(self, kernel: Kernel, site: Site, row: Row) -> Row:
        if not isinstance(kernel, Splittable):
            return row
        parent = particles.zeros(site.before)
        return row._replace(tilt=kernel.plan_tilt(site, row.proposal, parent))

    def _source(self, step: Step, x: PyTree, n: int) -> Tilted:
        if not isinstance(step.kernel, Splittable):
            return super()._source(step, x, n)
        return step.kernel.tilt(step.site, x, step.plan.tilt, n)

    def _push(self, step: Step, x: PyTree, law: PyTree, noise: PyTree, n: int) -> TiltedDraw:
        if not isinstance(step.kernel, Splittable):
            return super()._push(step, x, law, noise, n)
        everyone = jnp.ones(n, bool)
        return step.kernel.push_tilted(step.site, x, noise, step.plan.tilt, law, everyone)

    def _log_uncapped(self, step: Step, x: PyTree) -> Array:
        value = super()._log_uncapped(step, x)
        if not self.tail:
            return value
        # At `level`, ψ is as high as amid the particles. Above it, a floor would lure them away.
        level = -self._family.log_psi(step.plan.proposal, step.site, x)
        floor = step.plan.log_cap + math.log(self.floor)
        return jnp.maximum(value, jnp.clip(floor, level + math.log(self.tail), level))

    def _log_chance(self, log_f: Array, beta: Array) -> Array:
        if self.tail:
            return jnp.maximum(beta * log_f, _LEAST_LOG_CHANCE)
        return super()._log_chance(log_f, beta)

    def blank(self, like: PyTree) -> Row:
        return super().blank(like)._replace(proposal=self._family.blank(like))

    def _candidates(self, kernel: Kernel, q: LogQuadratic) -> LogQuadratic:
        if isinstance(kernel, Splittable):
            return kernel.exact_parts(q)
        return control.repeat(q.power(0), 1)

    def _split(self, sample: Sample, coefficients: LogQuadratic) -> Row:
        # Capped, a convex q leaves ϱ to grow without bound, and particles in the tail follow it.
        q = coefficients.concave() if self.tail else coefficients

        def remainder(part: LogQuadratic) -> Row:
            rest = q._replace(curvature=q.curvature - part.curvature, slope=q.slope - part.slope)
            return Rejection._split(self, sample, rest)._replace(proposal=part)

        rows = jax.vmap(remainder)(self._candidates(sample.kernel, q))
        if len(rows.log_cap) == 1:
            return control.row(rows, 0)

        def log_mass(part: LogQuadratic) -> Array:
            plan = self.plan(
                sample.kernel, sample.site, control.row(rows, 0)._replace(proposal=part)
            )
            step = Step(sample.kernel, sample.site, sample.seed, plan)
            return self._source(step, sample.parents, len(sample.target)).log_mass

        # M(q) only says which parents matter, so the kernel's own approximation of it will do.
        log_second = sample.parent_weights.log + 2 * log_mass(q.concave())

        def log_rate(row: Row) -> Array:
            """Σ W M(q)² / (M(ϱ) × cap): Proposition 3.1, less the factors that all share."""
            return weigh(log_second - log_mass(row.proposal)).log_total - row.log_cap

        log_rates = jax.vmap(log_rate)(rows)
        return control.row(
            rows, jnp.argmax(jnp.where(jnp.isfinite(log_rates), log_rates, -jnp.inf))
        )
