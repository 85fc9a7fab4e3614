"""Weighted least squares on particles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from twistjax._numerics import bits, devices
from twistjax._numerics import linalg as la
from twistjax._numerics.weights import Weights, average, weigh
from twistjax._twists.pool import ALONE, Pool

_COOLING = 0.6
_MAX_COOLINGS = 100
_LEAST_REACH = 2.0  # standard deviations
_NEWTON_STEPS = 2  # a third changes nothing on the Nile


def cooled(weights: Weights, least_ess: Array | float) -> Array:
    """The weights, raised to a power small enough that their ESS reaches `least_ess`."""

    def cool(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, power, _ = state
        return i + 1, power * _COOLING, weigh(power * weights.log).linear

    def is_uneven(linear: Array) -> Array:
        return least_ess * jnp.sum(linear**2) > 1

    def in_turn() -> Array:
        return lax.while_loop(
            lambda state: (state[0] < _MAX_COOLINGS) & is_uneven(state[2]),
            cool,
            (jnp.int32(0), jnp.full((), _COOLING, weights.log.dtype), weights.linear),
        )[2]

    def at_once() -> Array:
        powers = _COOLING ** (1 + bits.counters((_MAX_COOLINGS,)).astype(weights.log.dtype))
        uneven = jax.vmap(lambda power: is_uneven(weigh(power * weights.log).linear))(powers)
        power = jnp.max(jnp.where(uneven, powers[-1], powers))
        return jnp.where(
            is_uneven(weights.linear), weigh(power * weights.log).linear, weights.linear
        )

    return devices.by_platform(cpu=in_turn, accelerator=at_once)


def centred(z: Array, weights: Array, pool: Pool = ALONE) -> tuple[Array, Array]:
    """The weighted mean, and the deviations from it. Those of weightless particles are 0."""
    centre = pool.linear(average(z, weights))[:, None]
    return centre, jnp.where(weights[None] > 0, z - centre, 0)


def inverse_sd(centre: Array, deviation: Array, weights: Array, pool: Pool = ALONE) -> Array:
    """1 / sd for each coordinate, or 0 for one that varies by no more than its rounding."""
    sd = jnp.sqrt(pool.mean(jnp.sum(weights[None] * deviation**2, 1, keepdims=True)))
    return jnp.where(sd > 4 * jnp.finfo(sd.dtype).eps * pool.mean(jnp.abs(centre)), 1 / sd, 0)


def whitening(centre: Array, deviation: Array, weights: Array, pool: Pool = ALONE) -> Array:
    """A dense matrix that makes the coordinates uncorrelated and of variance 1, if they vary."""
    scale = inverse_sd(centre, deviation, weights, pool)
    return la.matmul(correlation_factors(scale * deviation, weights, pool)[1], scale)


def correlation_factors(u: Array, weights: Array, pool: Pool = ALONE) -> tuple[Array, Array]:
    """The Cholesky factor of standardised coordinates' correlation, and its inverse."""
    correlation = pool.mean(la.dot(u * weights[None], u.T))[..., None]
    return la.cholesky(la.add_identity(correlation, _ridge(u)))


def squares_along(axes: Array) -> Array:
    """Column i holds the coefficients of −½ (axisᵢ·u)² on the products of pairs in u."""
    rows, columns = np.triu_indices(len(axes))
    return (
        -axes[rows] * axes[columns] * np.where(rows == columns, 0.5, 1).astype(axes.dtype)[:, None]
    )


def curvatures(normal: Array, moments: Array, squares: Array, pool: Pool) -> Array:
    """This run's curvature along each of some common axes, which is log-linear in its place.

    The normal equations are those of some linear terms, and then of products. `squares` has a
    column for each axis, with its coefficients on those products.
    """
    k = len(normal) - len(squares)
    terms = block_diag(jnp.eye(k), squares)
    normal, moments = la.dot(terms.T, la.dot(normal, terms)), la.dot(terms.T, moments)

    def improve(_: Array, last: Array) -> Array:
        """A Gauss–Newton step: the last curvature, times a factor that is linear in the place."""
        mean = pool.mean(last)
        scale = jnp.concatenate([jnp.ones((k, 1)), jnp.where(mean > 0, last / mean, 1)])
        factor = pool.solve(scale * normal * scale.T, scale * moments, len(normal))[k:]
        return scale[k:] * pool.log_linear(factor)

    return lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.ones_like(moments[k:]))


def given_products(normal: Array, moments: Array, products: Array, pool: Pool) -> Array:
    """The coefficients of the linear terms, fitted again once those of the products are settled."""
    k = len(normal) - len(products)
    return pool.solve(normal[:k, :k], moments[:k] - la.dot(normal[:k, k:], products), k)


def within_reach(curvature: Array, slope: Array, residual: Array, pool: Pool = ALONE) -> Array:
    """A trust region. Fitted in the target's far tail, a quadratic overshoots its peak.

    A residual of variance r², taken as cubic, grows to 1 at r^(−1/3) standard deviations. Curvature
    is added until tilting the particles' own law, whose curvature is 1, moves it no farther.
    """
    needed = pool.mean(jnp.abs(slope)) / jnp.fmax(residual ** (-1 / 6), _LEAST_REACH) - 1
    mean = pool.mean(curvature)
    raised = needed * jnp.where(mean > 0, curvature / mean, 1)
    return jnp.where(needed > jnp.maximum(mean, 0), raised, curvature)


def _ridge(a: Array) -> float:
    """Enough to outweigh rounding in a Gram matrix whose entries are near 1."""
    return 100 * float(jnp.finfo(a.dtype).eps) if a.dtype == jnp.float32 else 1e-10


def normal_equations(design: Array, targets: Array, weights: Array) -> tuple[Array, Array]:
    """For targets (k, n) on a design (p, n) whose rows are near 1 in size."""
    weighted = design * weights[None]
    gram = la.dot(weighted, design.T)
    return gram + _ridge(gram) * jnp.diag(1 + jnp.diag(gram)), la.dot(weighted, targets.T)


def least_squares(design: Array, targets: Array, weights: Array) -> Array:
    return la.solve(*normal_equations(design, targets, weights))
