"""Partial analytic twisting: rejection from a kernel that is already tilted."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from twistjax._filter.twist import Step
from twistjax._kernels.base import Kernel, Site, Splittable, Tilted, TiltedDraw
from twistjax._learning import tempering
from twistjax._learning.method import Lesson
from twistjax._learning.quadratic import Quadratic
from twistjax._methods.rejection import Rejection, Row
from twistjax._numerics import control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.weights import weigh


@dataclasses.dataclass(frozen=True)
class Partial(Rejection):
    """Split the twist into a part ϱ that is sampled exactly, and a remainder for rejection.

    For Gaussian and PoissonGamma transitions. ϱ is chosen to maximise the acceptance rate
    (Algorithm 4). The cap, the floor and any tempering apply to the remainder alone. It takes the
    arguments of `Rejection` and reports the same, but `family` is a `Quadratic` without features.
    """

    n_inner: int = 2
    min_acceptance: float | Sequence[float] = 0.002
    floor: float = 0.002
    n_inner_learning: int | None = 5
    n_lanes: int = 2

    kernels: ClassVar[type] = Splittable

    def __post_init__(self) -> None:
        super().__post_init__()
        Quadratic.require_plain(self.family, "Partial")

    def plan(self, kernel: Kernel, site: Site, row: Row) -> Row:
        if not isinstance(kernel, Splittable):
            return row
        anchor = particles.zeros(site.before)
        return row._replace(proposal=kernel.plan_tilt(site, row.proposal, anchor))

    def _source(self, step: Step, x: PyTree, n: int) -> Tilted:
        if not isinstance(step.kernel, Splittable):
            return super()._source(step, x, n)
        return step.kernel.tilt(step.site, x, step.plan.proposal, n)

    def _push(self, step: Step, x: PyTree, law: PyTree, noise: PyTree, n: int) -> TiltedDraw:
        if not isinstance(step.kernel, Splittable):
            return super()._push(step, x, law, noise, n)
        everyone = jnp.ones(n, bool)
        return step.kernel.push_tilted(step.site, x, noise, step.plan.proposal, law, everyone)

    def blank(self, like: PyTree) -> Row:
        return super().blank(like)._replace(proposal=self._family.blank(like))

    def _candidates(self, kernel: Kernel, q: LogQuadratic) -> LogQuadratic:
        if isinstance(kernel, Splittable):
            return kernel.exact_parts(q)
        return control.repeat(q.power(0), 1)

    def _n_rehearsals(self, lesson: Lesson, q: LogQuadratic) -> int:
        return 1 + (len(self._candidates(lesson.kernel, q).slope) > 1)

    def _split(self, lesson: Lesson, coefficients: LogQuadratic) -> Row:
        q = coefficients

        def remainder(part: LogQuadratic) -> Row:
            rest = q._replace(curvature=q.curvature - part.curvature, slope=q.slope - part.slope)
            return Rejection._split(self, lesson, rest)._replace(proposal=part)

        rows = jax.vmap(remainder)(self._candidates(lesson.kernel, q))
        guess = control.row(rows, 0)
        if len(rows.log_cap) == 1:
            return guess

        # Draws under the first candidate estimate M(q), which is the same for them all.
        source, log_f = self._rehearse(lesson, guess, 2)
        mean, square = tempering.moments(jnp.exp(log_f))
        log_second = lesson.parent_weights.log + 2 * source.log_mass + jnp.log(square)

        def log_rate(row: Row) -> Array:
            """Σ W M(q)² / (M(ϱ) × cap): Proposition 3.1, less the factors that all share."""
            plan = self.plan(lesson.kernel, lesson.site, row)
            step = Step(lesson.kernel, lesson.site, lesson.seed, plan)
            log_mass = self._source(step, lesson.parents, len(mean)).log_mass
            return weigh(log_second - log_mass).log_total - row.log_cap

        log_rates = jax.vmap(log_rate)(rows)
        return control.row(
            rows, jnp.argmax(jnp.where(jnp.isfinite(log_rates), log_rates, -jnp.inf))
        )
