"""Twists with several modes: a sum of exp-quadratics, one for each cluster of the particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from twistjax._learning import regression
from twistjax._learning.defence import chi2
from twistjax._learning.method import Lesson, fit_family, regression_weights
from twistjax._learning.quadratic import Quadratic
from twistjax._numerics import control, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.weights import weigh

MOST_MODES = 4

_GOOD_FIT = 0.03  # a χ² that leaves nothing to mend
_BIMODAL = 0.75  # the share of the variance between two halves; a normal's is 0.64
_CUTS = (-3.0, -1.5, -0.75, -0.3, 0.0, 0.3, 0.75, 1.5, 3.0)  # in standard deviations
_LEAST_SHARE = -5.0  # log: a particle below this has no say in a cluster's fit
_TRIAL_DEFENCE = 0.02

# The candidates are the whole, its halves, and their halves. Each row is a way to cover the whole.
_COVERS = ((0,), (1, 2), (1, 5, 6), (3, 4, 2), (3, 4, 5, 6))


class Modes(NamedTuple):
    """q = Σ exp(height + log qₖ) over the first `n` of the quadratics, which are stacked."""

    q: LogQuadratic
    height: Array
    n: Array

    @staticmethod
    def one(q: LogQuadratic, room: int) -> "Modes":
        return Modes(control.repeat(q, room), jnp.zeros(room), jnp.ones((), np.int32))

    def parts(self, z: Array) -> Array:
        """Each mode's log at each point, or −inf for a mode that is not in use."""
        values = jax.vmap(lambda q: q(z))(self.q) + self.height[:, None]
        used = jnp.arange(len(values), dtype=np.int32) < self.n
        return jnp.where(used[:, None], values, -jnp.inf)

    def power(self, beta: Array) -> "Modes":
        return Modes(self.q.power(beta), beta * self.height, self.n)


def _split(z: Array, weights: Array) -> tuple[Array, Array]:
    """Each particle's log share in two clusters, and the part of the variance that lies between.

    It cuts the one coordinate, at the one place, that leaves most between (Otsu's rule).
    """
    centre, deviation = regression.centred(z, weights)
    unit = regression.inverse_sd(centre, deviation, weights)
    u = jnp.nan_to_num((z - centre) * unit)
    above = (u[:, None] > jnp.array(_CUTS)[None, :, None]).astype(u.dtype)
    mass, moment = la.dot(above, weights), la.dot(above * u[:, None], weights)
    between = moment**2 / (mass * (1 - mass) + 1e-4)
    coordinate, cut = jnp.unravel_index(jnp.argmax(between), between.shape)
    u, side = u[coordinate], above[coordinate, cut]
    sides = jnp.stack([side, 1 - side]) * weights[None]
    mass = sides.sum(1, keepdims=True) + 1e-30
    gap = u[None] - la.dot(sides, u)[:, None] / mass
    variance = jnp.sum(sides * gap**2) + 1e-6
    return jax.nn.log_softmax(jnp.log(mass) - 0.5 * gap**2 / variance, 0), between.max()


def _several(family: Quadratic, lesson: Lesson, whole: LogQuadratic, halves: Array) -> Modes:
    z = particles.flatten(lesson.particles)
    weights = regression_weights(family, lesson, True)[0]
    quarters = jax.vmap(lambda half: half[None] + _split(z, weigh(jnp.log(weights) + half).linear)[0])
    shares = jnp.concatenate([halves, quarters(halves).reshape(4, -1)])

    def fit(share: Array) -> tuple[LogQuadratic, Array]:
        target = jnp.where(share > _LEAST_SHARE, lesson.target + share, -jnp.inf)
        own = lesson._replace(target=target, posterior=weigh(lesson.prior.log + target))
        q, failed = fit_family(family, own)
        return q.concave(), failed

    qs, failed = control.prepend((whole, jnp.array(False)), jax.vmap(fit)(shares))
    shares = control.prepend(jnp.zeros_like(weights), shares)
    # Each gets the height at which it has its cluster's part of the smoothing weights.
    logs = jax.vmap(lambda q: q(z))(qs)
    logs = lesson.prior.log[None] + jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
    mass = logsumexp(lesson.posterior.log[None] + shares, 1)
    height = jnp.where(failed, -jnp.inf, mass - logsumexp(logs, 1))
    height = jnp.maximum(jnp.nan_to_num(height, nan=-1e30), -1e30)

    members = np.array([[k in cover for k in range(len(shares))] for cover in _COVERS], float)
    proposals = la.dot(jnp.asarray(members), jnp.exp(logs + height[:, None]))
    proposals = proposals / (proposals.sum(1, keepdims=True) + 1e-30)
    defended = (1 - _TRIAL_DEFENCE) * proposals + _TRIAL_DEFENCE * lesson.prior.linear[None]
    sizes = np.array([len(cover) for cover in _COVERS], np.int32)
    errors = (chi2(defended, lesson.posterior) + _GOOD_FIT) * (1.0 + sizes)  # times the work
    best = jnp.argmin(jnp.nan_to_num(errors, nan=jnp.inf))
    chosen = jnp.array([np.resize(cover, MOST_MODES) for cover in _COVERS])[best]
    return Modes(control.row(qs, chosen), height[chosen], jnp.asarray(sizes)[best])


def fit_modes(family: Quadratic, lesson: Lesson, whole: LogQuadratic, error: Array) -> Modes:
    """Several quadratics if they beat the one, `whole`, whose χ² is `error`."""

    def look_for_more(one: Modes) -> Modes:
        weights = regression_weights(family, lesson, True)[0]
        halves, between = _split(particles.flatten(lesson.particles), weights)
        return control.when(between > _BIMODAL, lambda _: _several(family, lesson, whole, halves), one)

    return control.when(error > _GOOD_FIT, look_for_more, Modes.one(whole, MOST_MODES))
