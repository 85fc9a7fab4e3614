"""Twisted moves by rejection, with unbiased random weights: the paper's method."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._filter.settings import Settings
from twistjax._filter.twist import Look, Move, Step
from twistjax._kernels.base import Kernel, Site, Tilted, TiltedDraw
from twistjax._numerics import bits, control, lanes, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, average, times, weigh
from twistjax._twists import tempering
from twistjax._twists.backward import TimeByTime
from twistjax._twists.families.family import Family
from twistjax._twists.families.quadratic import Quadratic
from twistjax._twists.method import Report
from twistjax._twists.sample import Sample, fit_family


class Row(NamedTuple):
    """A proposal is accepted with the chance clip((f(x) / cap)^β, floor, 1)."""

    coefficients: PyTree  # of log f
    log_cap: Array
    beta: Array
    predicted_acceptance: Array
    proposal: PyTree = None  # log ϱ, for Partial
    tilt: PyTree = None  # the kernel's plan for ϱ, which is made when the filter runs


@dataclasses.dataclass(frozen=True)
class Rejection(TimeByTime):
    """Sample the twisted kernel by rejection, and estimate M(ψ) by simulation.

    For any transition. It needs few particles but many simulations. Learning reports `beta`,
    `predicted_acceptance`, `weight_variance` and `failed`. Runs report the first three, and
    `acceptance`, `n_proposals` and `n_exhausted`.

    Args:
        n_inner: The draws Ñ behind each particle's random weight.
        min_acceptance: The acceptance rate to which ψ is tempered: one number, or one for each
            learning iteration, with the last repeating.
        floor: The least value ε of ψ, whose largest is 1.
        family: A `Quadratic`, `Parametric` or `Given`. By default it is a quadratic: full for a
            state of up to 8 coordinates, and diagonal above.
        n_inner_learning: Ñ in the backward pass, at least 2. By default it is `n_inner`.
        weighted: Weight the regression by the smoothing weights. The paper does not.
        max_proposals: Each particle's budget at each time. One that uses it up moves untwisted,
            which causes no bias.
        n_lanes: The proposals in each round of the sampler, as a multiple of the particles.
    """

    n_inner: int = 25
    min_acceptance: float | Sequence[float] = (0.04, 0.02, 0.01)
    floor: float = 5e-4
    family: Family | None = None
    n_inner_learning: int | None = None
    weighted: bool = True
    max_proposals: int = 10_000
    n_lanes: int = 4

    run_settings: ClassVar[Settings] = Settings(256)
    stratified: ClassVar[bool] = False  # whether the inner draws cover the noise evenly

    def __post_init__(self) -> None:
        for name in ("n_inner", "max_proposals", "n_lanes"):
            _checks.count(name, getattr(self, name), most=2**24)
        if self.n_inner_learning is not None:
            _checks.count("n_inner_learning", self.n_inner_learning, least=2)
        _checks.fraction("floor", self.floor)
        rates = self.min_acceptance
        listed = [rates] if isinstance(rates, numbers.Real | str) else list(rates)  # type: ignore[arg-type]
        if not listed:
            raise ValueError("`min_acceptance` is empty. Give at least one rate.")
        checked = tuple(_checks.fraction("min_acceptance", rate) for rate in listed)
        object.__setattr__(self, "min_acceptance", checked)
        if not isinstance(self.family, Family | None):
            raise TypeError(
                "`family` must be tj.Quadratic(...), tj.Parametric(...), tj.Given(...) or None, "
                f"not {type(self.family).__name__}."
            )

    @property
    def _family(self) -> Family:
        assert self.family is not None, "`settled` comes first"
        return self.family

    def for_particles(self, like: PyTree, n: int) -> Self:
        return dataclasses.replace(self, family=self.family or Quadratic.richest(like, n))

    # Proposals come from the plain kernel. Partial overrides these four to tilt it.

    def _source(self, step: Step, x: PyTree, n: int) -> Tilted:
        return Tilted(jnp.zeros(1), None)

    def _push(self, step: Step, x: PyTree, law: PyTree, noise: PyTree, n: int) -> TiltedDraw:
        moved = step.kernel.push(step.site, x, noise)
        return TiltedDraw(moved, jnp.zeros(n), noise, jnp.zeros(n, bool))

    def _split(self, sample: Sample, coefficients: PyTree) -> Row:
        zero = jnp.zeros(())
        return Row(coefficients, self._log_cap(sample, coefficients), zero, zero)

    def _log_uncapped(self, step: Step, x: PyTree) -> Array:
        return self._family.log_psi(step.plan.coefficients, step.site, x)

    def _log_cap(self, sample: Sample, coefficients: PyTree) -> Array:
        """The largest value on the regression's inputs. Beyond them the fit means little."""
        values = self._family.log_psi(coefficients, sample.site, sample.particles)
        usable = (sample.target > -jnp.inf) & jnp.isfinite(values)
        return jnp.max(jnp.where(usable, values, -jnp.inf))

    def _log_f(self, step: Step, draw: TiltedDraw) -> Array:
        """log(f / cap) at each draw, or NaN if the draw is."""
        value = self._log_uncapped(step, draw.particles) - step.plan.log_cap
        value = jnp.where(value > -1e30, jnp.minimum(value, 0), -1e30)
        return jnp.where(particles.has_nan(draw.particles), jnp.nan, value)

    def _log_chance(self, log_f: Array, beta: Array) -> Array:
        return jnp.maximum(beta * log_f, math.log(self.floor))

    def _inner(self, step: Step, x: PyTree, n: int, n_inner: int) -> tuple[Tilted, Array]:
        """The source of proposals, and `_log_f` at fresh draws from it, of shape (Ñ, N)."""
        _checks.fits("The inner draws", n * n_inner, "Use fewer particles, or a smaller `n_inner`.")
        source = self._source(step, x, n)
        x, law = particles.tile((x, source.law), n, n_inner)
        noise = step.kernel.noise(bits.child(step.seed, 1), step.site, n * n_inner, self.stratified)
        draw = self._push(step, x, law, noise, n * n_inner)
        return source, self._log_f(step, draw).reshape(n_inner, n)

    def form(self, kernel: Kernel, site: Site) -> Kernel:
        return kernel

    def noise(self, seed: bits.Seed, kernel: Kernel, site: Site, n: int) -> None:
        return None

    def look(self, step: Step, x: PyTree, weights: Weights) -> Look:
        row = step.plan
        source, log_f = self._inner(step, x, len(weights.log), self.n_inner)
        chance = jnp.exp(self._log_chance(log_f, row.beta))
        log_mean = jnp.log(chance.mean(0))
        diagnostics = {
            "beta": row.beta,
            "predicted_acceptance": row.predicted_acceptance,
            "weight_variance": tempering.relative_variance(
                chance, weigh(weights.log + source.log_mass).linear
            ),
        }
        ahead = weigh(times(weights.log, source.log_mass + log_mean))
        return Look(ahead, (source, log_mean), diagnostics)

    def move(self, step: Step, x: PyTree, memo: PyTree, noise: None, log_w: Array) -> Move:
        source, log_mean = memo
        n, live = len(log_w), log_w > -jnp.inf
        n_lanes = n * self.n_lanes
        _checks.fits("The lanes", n_lanes, "Use fewer particles, or a smaller `n_lanes`.")

        def propose(seed: bits.Seed, owner: Array) -> tuple[PyTree, Array]:
            parents, law = particles.take((x, source.law), owner)
            noise = step.kernel.noise(seed, step.site, n_lanes)
            draw = self._push(step, particles.spread(parents, n_lanes), law, noise, n_lanes)
            log_chance = self._log_chance(self._log_f(step, draw), step.plan.beta)
            kept = draw if step.settings.keep_noise else draw._replace(noise=None)
            return (kept, log_chance), log_chance

        outcome = lanes.sample(bits.child(step.seed, 2), propose, live, n_lanes, self.max_proposals)
        draw, log_chance = outcome.draws
        log_psi = jnp.where(outcome.exhausted, log_mean, log_chance)
        log_psi = jnp.where(outcome.invalid, jnp.nan, log_psi + source.log_mass + draw.log_ratio)
        diagnostics = {
            "acceptance": average(outcome.first_rate, jnp.exp(log_w)),
            "n_proposals": outcome.n_proposals.astype(bits.real()).sum(),
            "n_exhausted": outcome.exhausted.sum(dtype=np.int32),
        }
        n_simulations = outcome.n_rounds.astype(bits.real()) * n_lanes + float(n * self.n_inner)
        return Move(draw.particles, draw.noise, -log_psi, draw.remote, n_simulations, diagnostics)

    def blank(self, like: PyTree) -> Row:
        return Row(self._family.blank(like), jnp.zeros(()), jnp.zeros(()), jnp.ones(()))

    def fit(self, sample: Sample) -> tuple[PyTree, Array]:
        return fit_family(self._family, sample, self.weighted)

    @property
    def _n_learning(self) -> int:
        return self.n_inner_learning or max(self.n_inner, 2)

    def _rehearse(self, sample: Sample, row: Row) -> tuple[Tilted, Array]:
        """`_inner` from the sample's parents."""
        plan = self.plan(sample.kernel, sample.site, row)
        step = Step(sample.kernel, sample.site, bits.child(sample.seed, 1), plan)
        source, log_f = self._inner(step, sample.parents, len(sample.target), self._n_learning)
        return source, jnp.where(jnp.isnan(log_f), -1e30, log_f)

    def calibrate(self, sample: Sample, fitted: PyTree) -> tuple[Row, Array, Report]:
        coefficients, failed = fitted
        row = self._split(sample, coefficients)
        failed = failed | ~jnp.isfinite(row.log_cap)
        blank = self.blank(particles.one_like(sample.particles))
        row = control.select(failed, blank, row)

        source, log_f = self._rehearse(sample, row)
        weights = weigh(sample.parent_weights.log + source.log_mass).linear

        def rate(beta: Array) -> Array:
            return tempering.acceptance(jnp.exp(self._log_chance(log_f, beta)), weights)

        targets = jnp.array(self.min_acceptance)
        target = targets[jnp.minimum(sample.iteration, len(targets) - 1)]
        beta = jnp.where(failed, 0, tempering.temperature(rate, target))
        chance = jnp.exp(self._log_chance(log_f, beta))
        row = row._replace(beta=beta, predicted_acceptance=tempering.acceptance(chance, weights))
        report = {
            "beta": beta,
            "predicted_acceptance": row.predicted_acceptance,
            "weight_variance": tempering.relative_variance(chance, weights),
            "failed": failed,
            "n_simulations": jnp.full((), float(log_f.size)),
        }
        return row, source.log_mass + jnp.log(chance.mean(0)), report
