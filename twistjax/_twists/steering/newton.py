"""The tilts that best trade the look-ahead against the draws' own laws, for each particle.

Arrays have a row for each drawn number, and a column for each particle. The look-ahead's Hessian in
the draws is −BᵀB, where the rows of B, the `loadings`, are orthogonal for a typical particle.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._kernels.steering.laws import Lean
from twistjax._numerics import control
from twistjax._numerics import linalg as la

_MOST_TURNS = 6
_SETTLED = 0.2  # a change of θ that leaves an error of about its square


class Draws(NamedTuple):
    variance: Array
    skew: Array  # the third cumulant over the second
    is_count: Any
    low: Any  # the limits of θ
    high: Any

    def limited(self, theta: Array) -> Array:
        return jnp.clip(jnp.where(jnp.isnan(theta), 0, theta), self.low, self.high)

    def tilted(self, theta: Array) -> tuple[Array, Array]:
        """The shift of each mean, and the new variance. One formula serves all our laws."""
        slope = jnp.where(self.is_count > 0, jnp.exp(theta), 1)
        growth = jnp.where(self.is_count > 0, slope - 1, theta)
        shrink = 1 / (1 + 0.5 * (self.is_count - self.skew) * growth)
        return self.variance * growth * shrink, self.variance * slope * shrink**2


def _for_curved_means(linear: Array, stiffness: Array, draws: Draws) -> Array:
    """Solve θ + stiffness × shift(θ) = the same for `linear`, which takes the shift as linear."""
    wanted = linear * (1 + stiffness * draws.variance)

    def turn(state: Any) -> Any:
        i, theta, _ = state
        shift, variance = draws.tilted(theta)
        step = (wanted - theta - stiffness * shift) / (1 + stiffness * variance)
        moved = jnp.clip(theta + jnp.clip(step, -1, 1), draws.low, draws.high)
        moved = jnp.where(jnp.abs(draws.skew) + draws.is_count > 0, moved, linear)
        return i + 1, moved, jnp.max(jnp.abs(moved - theta))

    start = jnp.clip(linear, np.maximum(draws.low, -1), np.minimum(draws.high, 1) / 2)
    return control.while_loop(
        lambda state: (state[0] < _MOST_TURNS) & (state[2] > _SETTLED),
        turn,
        (np.int32(0), start, jnp.ones(())),
        _MOST_TURNS,
        is_cheap=True,
    )[1]


def newton_step(
    loadings: Array, lead: Array, slope: Array, draws: Draws, is_gaussian: bool
) -> tuple[Lean, Array, Array]:
    """The leans; the precision to add along each direction; and the expected rise of log h.

    `slope` is the look-ahead's gradient, `lead` variances from the means.
    """

    def along(v: Array, power: int = 1) -> Array:
        return la.matvec(loadings[..., None] ** power, v)

    def back(w: Array) -> Array:
        return la.matvec(loadings.T[..., None], w)

    variance, offset = draws.variance, draws.variance * lead[:, None]
    bend = back(along(offset))
    fall, slope = la.total(offset * (slope + 0.5 * bend)), slope + bend
    own = la.total(loadings**2)[:, None]  # each draw's curvature, were it alone
    if not is_gaussian:  # a small count moves by whole steps, well beyond its tangent
        slope = slope - own * draws.skew * draws.is_count / (3 * (1 + own * variance))
    slope = control.stored(jnp.where(jnp.isfinite(slope), slope, 0))
    sharpness = along(variance, 2)
    theta = slope - back(along(variance * slope) / (1 + sharpness))
    promise = la.total(theta * variance * slope)
    rise = 0.5 * (promise - la.total(jnp.log(1 + sharpness))) - fall
    if is_gaussian:
        return Lean(draws.limited(theta), jnp.zeros_like(theta)), sharpness, rise

    # For another particle the directions overlap, so search along the step.
    curvature = la.total(theta * variance * theta) + la.total(along(variance * theta) ** 2)
    theta = theta * jnp.clip(jnp.where(curvature > 0, promise / curvature, 1), 0, 1)[None]
    linear = jnp.where(jnp.isfinite(theta), theta, 0)
    theta = draws.limited(_for_curved_means(linear, own, draws))
    shift, tilted = draws.tilted(theta)

    # A skewed draw follows its score only in part. A gamma's part depends on its shape alone.
    spread = jnp.where(draws.is_count > 0, tilted, variance)
    unfollowed = 2 * draws.skew**2 / (spread + 2 * draws.skew**2 + 1e-20)
    # It narrows itself by the rest of the curvature that the other draws leave it.
    left = la.matvec(loadings.T[..., None] ** 2, 1 / (1 + sharpness))
    curvature = unfollowed * jnp.minimum(left / jnp.maximum(1 - left * variance, 1e-3), own)
    slope = linear * (1 + own * variance) - (own - curvature) * shift
    is_gamma = (draws.skew > 1) & jnp.isfinite(slope + curvature)
    lean = Lean(jnp.where(is_gamma, slope, theta), jnp.where(is_gamma, curvature, 0))
    return lean, along(spread * (1 - unfollowed), 2), rise
