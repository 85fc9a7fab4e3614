"""The look-ahead of one stage: a concave quadratic, and a logarithm for each coordinate.

A count enters the quadratic by its square root, whose variance hardly depends on its size. The
logarithms follow the steep fall of a future that needs a count not to die out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._numerics import control
from twistjax._numerics import linalg as la
from twistjax._numerics.weights import Weights, weigh
from twistjax._twists import regression
from twistjax._twists.pool import Link, Pool

_OFFSET = 0.4  # added to a count before its root or logarithm is taken
_LEAST_ESS = 0.25  # of the regression's weights, as a share of the particles
_LONGEST = 3.0  # step down from one fit to the next
_MOST_WASTED = 0.05  # the share of a fit's weight that may lie more than that above the target
_MOST_FITS = 4
_DEEPEST = 30.0  # below its mean, that a target is taken to lie
_RIDGE = 1e-3  # logarithms need it all, since they are nearly quadratics themselves
_PRIOR = 10.0  # precision of each coefficient, about its former value
_CAUTION = 0.5  # the share of a fit that is given up, for each unit of variance that it leaves
_POOR = 0.1  # a variance left, below which that share falls as its square
_LEAST_TRUST = 0.5
_MARGIN = 1.0  # above its highest value amid the particles, where a look-ahead levels off


def most_dense(n_particles: int | None) -> int:
    """The most coordinates whose every product is fitted. 16 of them have 168 terms in all.

    Without products, a look-ahead cannot see that a higher rate makes up for fewer cases.
    """
    return 16 if n_particles is None or n_particles >= 512 else 10


class Lookahead(NamedTuple):
    """Vectors are columns, to broadcast over particles."""

    is_count: Array  # 1 or 0
    offset: Array  # of each logarithm
    centre: Array  # of the coordinates, after any roots
    basis: Array  # that makes them white, and the quadratic diagonal
    curvature: Array
    slope: Array
    logs: Array | None
    ceiling: Array  # on its value as a weight, since far from the particles a fit means little

    @staticmethod
    def flat(d: int, has_logs: bool, is_dense: bool) -> "Lookahead":
        zero = jnp.zeros((d, 1))
        basis = la.dense(zero) if is_dense else zero
        return Lookahead(
            zero, zero + 1, zero, basis, zero, zero, zero if has_logs else None, jnp.zeros(())
        )

    def links(self) -> Any:
        """Logarithms bend too, and a fit in which both they and the curvature vary is unstable."""
        common, linear = Link.COMMON, Link.LINEAR
        curvature = Link.LOG if self.logs is None else common
        return Lookahead(common, common, linear, common, curvature, linear, linear, common)  # type: ignore[arg-type]

    def _deviations(self, z: Array) -> tuple[Array, Any]:
        if self.logs is None:
            return z - self.centre, None
        positive = jnp.maximum(z, 0) + self.offset
        roots = jnp.where(self.is_count > 0, jnp.sqrt(positive), z)
        unit = 1 / (jnp.maximum(self.typical, 0) + self.offset)
        return roots - self.centre, jnp.log(positive * unit)

    @property
    def typical(self) -> Array:
        """The centre, on the coordinates' own scale."""
        return jnp.where(self.is_count > 0, self.centre**2 - self.offset, self.centre)

    def __call__(self, z: Array) -> Array:
        deviations, logs = self._deviations(z)
        u = la.matvec(self.basis, deviations)
        terms = u * (self.slope - 0.5 * self.curvature * u)
        return la.total(terms if self.logs is None else terms + self.logs * logs)

    def capped(self, z: Array) -> Array:
        return jnp.minimum(self(z), self.ceiling)

    def stiffness(self) -> Array:
        """Minus the Hessian amid the particles. A count is taken half a step up, where it goes."""
        z = self.typical + 0.5 * self.is_count
        return -jax.hessian(lambda z: self(z[:, None])[0])(z[:, 0])


class Fitted(NamedTuple):
    lookahead: Lookahead
    residual: Array  # the variance that the fit leaves
    ess: Array  # of the smoothing weights
    failed: Array
    is_alive: Array  # whether this run had a part in it


def _placed(blank: Lookahead, z: Array, weights: Array, pool: Pool) -> tuple[Lookahead, Array]:
    """A flat look-ahead whose centre and basis suit the particles; and which logarithms exist."""
    centre = regression.centred(z, weights, pool)[0]
    is_positive = pool.all(jnp.all(z >= 0, 1, keepdims=True))
    is_whole = pool.all(jnp.all(z == jnp.floor(z), 1, keepdims=True))
    # Half of a whole step must not seem remote, even in a direction in which little varies.
    placed, step = blank._replace(centre=centre), jnp.where(is_whole, 0.5, jnp.zeros(centre.shape))
    if blank.logs is not None:
        is_count = is_positive & is_whole
        offset = jnp.where(is_count, _OFFSET, 0.01 * pool.mean(jnp.abs(centre)) + 1e-20)
        roots = jnp.where(is_count, jnp.sqrt(jnp.maximum(z, 0) + offset), z)
        centre = regression.centred(roots, weights, pool)[0]
        placed = blank._replace(is_count=is_count.astype(z.dtype), offset=offset, centre=centre)
        step = jnp.where(is_count, step / (2 * pool.mean(centre)), step)
    deviations = placed._deviations(z)[0]
    unit = regression.inverse_sd(centre, deviations, weights, pool)
    basis = unit * lax.rsqrt(1 + (unit * step) ** 2)
    if blank.basis.ndim == 3:
        u = basis * deviations
        covariance = pool.mean(la.dot(u * weights[None], u.T))[..., None]
        basis = la.matmul(la.cholesky(covariance + la.dense(1e-3 + (basis * step) ** 2))[1], basis)
    return placed._replace(basis=basis), is_positive & (unit > 0)


def _least_squares(
    placed: Lookahead, has_log: Array, z: Array, responses: Array, weights: Array, pool: Pool
) -> tuple[Lookahead, Array]:
    """The concave fit, and the variance that the best fit to the target leaves.

    The `responses` are the former look-ahead and the target.
    """
    d, is_dense, (deviations, logs) = len(z), placed.basis.ndim == 3, placed._deviations(z)
    u = la.matvec(placed.basis, deviations)
    rows, columns = np.triu_indices(d)
    products = jnp.concatenate([u[i][None] * u[i:] for i in range(d)]) if is_dense else u * u
    linear = [u] if logs is None else [u, jnp.where(has_log, logs, 0)]
    design, k = jnp.concatenate([*linear, products, responses]), d * len(linear)
    design = design - la.dot(design, weights)[:, None]
    gram = la.dot(design * weights[None], design.T)
    normal, former, moments = gram[:-2, :-2], gram[:-2, -2:-1], gram[:-2, -1:]
    # A coefficient is held back by how little its term varies.
    is_suspect = (np.arange(len(normal)) >= d) & (logs is not None)
    ridge = _RIDGE * jnp.where(is_suspect, 1, jnp.clip(1 - jnp.diag(normal), 0.01, 1))
    normal = normal + jnp.diag(ridge + 1e-5 * jnp.diag(normal))
    before, best = jnp.split(pool.solve(normal, gram[:-2, -2:], k), 2, 1)
    residual = jnp.maximum(pool.mean(gram[-1, -1] - jnp.sum(best * moments)), 0)
    # A poor fit steers poorly, which spoils the next target. So go only part of the way to it.
    # A good one must be kept whole: a slow state's slope is handed back through hundreds of stages.
    trust = jnp.maximum(1 - _CAUTION * residual * jnp.minimum(residual / _POOR, 1), _LEAST_TRUST)
    prior = _PRIOR * residual * pool.mean(jnp.sum(weights**2)) / pool.n_runs
    normal = normal + prior * jnp.eye(len(normal))
    moments = former + trust * (moments - former) + prior * before
    second = pool.mean(pool.solve(normal, moments, k)[k:])

    # The quadratic is made concave, and then the rest is fitted again.
    if is_dense:
        upper = jnp.zeros((d, d)).at[rows, columns].set(second[:, 0])
        curvature, axes = la.eigh(jnp.nan_to_num(-upper - upper.T))
        curvature, squares = jnp.maximum(curvature, 0)[:, None], regression.squares_along(axes)
    else:
        curvature, squares = jnp.maximum(-2 * second, 0), -0.5 * jnp.eye(d)
    if pool.varies and logs is None:
        curvature = regression.curvatures(normal, moments, squares, pool)
    first = regression.given_products(normal, moments, la.dot(squares, curvature), pool)
    found = placed._replace(curvature=curvature, slope=first[:d])
    if is_dense:
        basis = la.matmul(axes.T[..., None], placed.basis)
        found = found._replace(basis=basis, slope=la.dot(axes.T, first[:d]))
    return found if logs is None else found._replace(logs=first[d:]), residual


class _Attempt(NamedTuple):
    lookahead: Lookahead
    residual: Array
    weights: Array  # of its regression
    values: Array  # at the particles


def _secant(wanted: Weights, reached: Weights) -> tuple[Array, Weights]:
    """A step in each log-weight, and weights under which the steps add up to `wanted − reached`.

    A regression of these steps is at rest when both give each of its terms the same mean.
    """
    step = jnp.maximum(jnp.where(reached.log > -jnp.inf, wanted.log - reached.log, 0), -_LONGEST)
    slope = jnp.where(jnp.abs(step) < 1e-3, reached.linear, (wanted.linear - reached.linear) / step)
    return step, weigh(jnp.log(jnp.maximum(slope, 0)))


def _with_ceiling(found: Lookahead, z: Array, weights: Array, pool: Pool) -> Lookahead:
    highest = jnp.max(jnp.where(weights * len(weights) > 1e-3, found(z), -jnp.inf))
    return found._replace(ceiling=pool.max(highest) + _MARGIN)


def fit(
    blank: Lookahead, z: Array, log_weights: Array, target: Array, former: Array, pool: Pool
) -> Fitted:
    """Least squares, under smoothing weights that are tempered until they rest on many.

    Those weights are blind to where the target is almost 0, as where an infection has died out. So
    a fit that would waste particles there is reweighted, towards the least cross-entropy.

    A poor fit is shrunk towards zero. While few particles have reached the target, it is shrunk
    towards the `former` look-ahead instead, so that each pass leads them nearer to an outlier.
    """
    usable = jnp.isfinite(la.total(z) + log_weights + former) & (target < jnp.inf)
    n_alive = (usable & (target > -jnp.inf)).astype(z.dtype).sum()
    z, least_ess = jnp.where(usable[None], z, 0), _LEAST_ESS * n_alive
    pool = pool.among(n_alive > 1)

    def weighed_by(values: Array) -> Weights:
        return weigh(jnp.where(usable, log_weights + values, -jnp.inf))

    smoothing = weighed_by(target)
    former = former * jnp.maximum(1 - smoothing.ess / least_ess, 0)

    def refit(state: tuple[Array, _Attempt]) -> tuple[Array, _Attempt]:
        n_fits, values = state[0] + 1, state[1].values
        step, secant = _secant(smoothing, weighed_by(values))
        weights = regression.cooled(secant, least_ess / n_fits)
        responses = regression.centred(jnp.stack([former, values + step]), weights)[1]
        responses = jnp.maximum(responses, -_DEEPEST)
        placed = _placed(blank, z, weights, pool)
        found, residual = _least_squares(*placed, z, responses, weights, pool)
        return n_fits, _Attempt(
            found, residual, weights, _with_ceiling(found, z, weights, pool).capped(z)
        )

    def goes_on(state: tuple[Array, _Attempt]) -> Array:
        n_fits, reached = state[0], weighed_by(state[1].values)
        wasted = jnp.where(reached.log > smoothing.log + _LONGEST, reached.linear, 0).sum()
        return (n_fits == 0) | ((n_fits < _MOST_FITS) & (pool.mean(wasted) > _MOST_WASTED))

    zero = jnp.zeros(())
    start = _Attempt(blank, zero, smoothing.linear, target)
    found, residual, weights, _ = control.while_loop(goes_on, refit, (zero, start), _MOST_FITS)[1]
    curvature = regression.within_reach(found.curvature, found.slope, residual, pool)
    found = _with_ceiling(found._replace(curvature=curvature), z, weights, pool)
    failed = ~(pool.any(n_alive > 1) & jnp.isfinite(found.ceiling + residual))
    found = control.select(failed, blank, found)
    return Fitted(
        found, jnp.where(failed, 0, residual), pool.mean(smoothing.ess), failed, n_alive > 1
    )
