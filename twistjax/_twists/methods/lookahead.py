"""A twist that steers resampling alone."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._filter.twist import Look, Move, Step
from twistjax._numerics import bits, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, weigh
from twistjax._twists import regression
from twistjax._twists.defence import choose, defend
from twistjax._twists.method import Report
from twistjax._twists.methods.defended import DefendedMethod
from twistjax._twists.sample import Sample, fit_family


class Row(NamedTuple):
    coefficients: PyTree  # of log M(ψ), as a function of the state before the move
    beta: Array
    defence: Array


@dataclasses.dataclass(frozen=True)
class Lookahead(DefendedMethod):
    """Resample by a learnt guess at each particle's future, and move by the plain kernel.

    For any transition, at one simulation for each particle and step. It helps most where the
    state changes slowly. Learning replaces the kernel by a linear-Gaussian stand-in at each time,
    and reports what `Tilt` does, with `beta` the power of the guess.

    Args:
        family: A `Quadratic` or `Parametric`. By default it is a quadratic: full for a state of
            up to 8 coordinates, and diagonal above.
        min_defence: The least share δ of particles that are resampled as the bootstrap filter
            would. Raise it to about 0.5 if you want filtering distributions.
    """

    min_defence: float = 0.02

    exploring_defence: ClassVar[float] = 0.1

    def _log_guess(self, coefficients: PyTree, x: PyTree) -> Array:
        guess = self._family.at(coefficients, self._family.embed(x))
        return jnp.where(jnp.isfinite(guess), guess, 0)

    def look(self, step: Step, x: PyTree, weights: Weights) -> Look:
        if x is None:
            return Look(weights, jnp.zeros(1))
        row = step.plan
        defended = defend(weights, row.beta * self._log_guess(row.coefficients, x), row.defence)
        return Look(defended.weights, defended.log_h)

    def move(self, step: Step, x: PyTree, memo: Array, noise: PyTree, log_w: Array) -> Move:
        return super().move(step, x, memo, noise, log_w)._replace(log_correction=-memo)

    def blank(self, like: PyTree) -> Row:
        return Row(self._family.blank(like), jnp.zeros(()), jnp.ones(()))

    def fit(self, sample: Sample) -> tuple[PyTree, Array, Array]:
        psi, failed = fit_family(self._family, sample)
        log_psi = self._log_guess(psi, sample.particles)
        return psi, failed, choose(sample.prior, sample.posterior, log_psi, [self.min_defence])[2]

    def calibrate(self, sample: Sample, fitted: PyTree) -> tuple[Row, Array, Report]:
        psi, failed, chi2 = fitted
        if sample.parents is None:
            row = self.blank(particles.one_like(sample.particles))
            report = self.choose(sample, jnp.zeros_like(sample.target), jnp.array(True))
            return row, jnp.zeros_like(sample.target), {**report, "failed": failed, "chi2": chi2}

        family, seed = self._family, bits.child(sample.seed, 1)
        mean, scale = _stand_in(
            family.embed(sample.parents), family.embed(sample.particles), sample
        )
        log_mass = family.blurred(seed, psi, mean, scale)
        # Fitting the family to its own blur makes h as cheap to evaluate as ψ.
        usable = jnp.isfinite(sample.parent_weights.log + log_mass)
        log_mass = jnp.where(usable, log_mass, -jnp.inf)
        posterior = weigh(sample.parent_weights.log + log_mass)
        blur = sample._replace(particles=sample.parents, target=log_mass, posterior=posterior)
        coefficients, lost = fit_family(family, blur)

        guess = self._log_guess(coefficients, sample.parents)
        report = self.choose(sample, guess[sample.ancestors], failed | lost)
        report["chi2"] = chi2  # of the fit to the target, since no guess can foresee the noise
        row = Row(coefficients, report["beta"], report["defence"])
        return row, defend(sample.parent_weights, row.beta * guess, row.defence).log_h, report


def _stand_in(before: Array, after: Array, sample: Sample) -> tuple[Array, Array]:
    """Regress particles on their parents: each parent's predicted mean, and the noise's scale."""
    parents = particles.take(before, sample.ancestors)
    usable = (sample.prior.log > -jnp.inf) & jnp.isfinite(la.total(parents) + la.total(after))
    weights = weigh(jnp.where(usable, 0.0, -jnp.inf)).linear
    centre, deviation = regression.centred(parents, weights)
    unit = regression.inverse_sd(centre, deviation, weights)
    level, response = regression.centred(after, weights)
    slopes = regression.least_squares(unit * deviation, response, weights).T[..., None]
    residual = response - la.matvec(slopes, unit * deviation)

    inverse_sd = regression.inverse_sd(jnp.zeros_like(level), residual, weights)
    factor = regression.correlation_factors(inverse_sd * residual, weights)[0]
    scale = la.matmul(jnp.where(inverse_sd > 0, 1 / inverse_sd, 0), factor)
    return level + la.matvec(slopes, unit * (before - centre)), scale
