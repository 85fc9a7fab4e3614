"""The tilts that best trade the look-ahead against the draws' own laws, for each particle.

Arrays have a row for each drawn number, and a column for each particle. The look-ahead's Hessian in
the draws is −BᵀB, where the rows of B, the `loadings`, are orthogonal for a typical particle.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    return lax.while_loop(
        lambda state: (state[0] < _MOST_TURNS) & (state[2] > _SETTLED),
        turn,
        (np.int32(0), start, jnp.ones(())),
    )[1]


def newton_step(
    loadings: Array, lead: Array, slope: Array, draws: Draws, is_gaussian: bool
) -> tuple[Array, Array, Array]:
    """θ; the precision to add along each direction; and the log of the look-ahead's expected rise.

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
        slope = slope - own * draws.skew / (3 * (1 + own * variance))
    slope = control.stored(jnp.where(jnp.isfinite(slope), slope, 0))
    sharpness = along(variance, 2)
    theta = slope - back(along(variance * slope) / (1 + sharpness))
    promise = la.total(theta * variance * slope)
    rise = 0.5 * (promise - la.total(jnp.log(1 + sharpness))) - fall
    if not is_gaussian:
        # For another particle the directions overlap, so search along the step.
        curvature = la.total(theta * variance * theta) + la.total(along(variance * theta) ** 2)
        theta = theta * jnp.clip(jnp.where(curvature > 0, promise / curvature, 1), 0, 1)[None]
        theta = _for_curved_means(jnp.where(jnp.isfinite(theta), theta, 0), own, draws)
        # A skewed draw follows its score only in part, and so is narrowed less.
        variance = draws.tilted(theta)[1]
        sharpness = along(variance**2 / (variance + 2 * draws.skew**2 + 1e-20), 2)
    return jnp.clip(jnp.where(jnp.isnan(theta), 0, theta), draws.low, draws.high), sharpness, rise
