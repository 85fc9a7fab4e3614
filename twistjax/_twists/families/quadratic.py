"""The exp-quadratic family."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._numerics import bits, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic, NormalTilt
from twistjax._twists import regression
from twistjax._twists.families.family import FeatureFamily
from twistjax._twists.pool import ALONE, Pool

_MAX_FULL = 64  # 2,145 coefficients


@dataclasses.dataclass(frozen=True)
class Quadratic(FeatureFamily):
    """The family log ψ(z) = −½ zᵀAz + bᵀz, fitted by least squares.

    Args:
        structure: The form of A: "isotropic", "diagonal" or "full".
        features: `features(x)` gives z, as any PyTree. By default z is the flattened state.
    """

    structure: str
    features: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        _checks.choice("structure", self.structure, ("isotropic", "diagonal", "full"))
        if self.features is not None:
            _checks.function("features", self.features, "features(x)")

    @staticmethod
    def richest(like: PyTree, n_particles: int) -> "Quadratic":
        """The richest structure for which there are enough particles."""
        structures = ("full", "diagonal") if particles.size(like) <= 8 else ("diagonal",)
        for family in map(Quadratic, structures):
            if 4 * family.n_coefficients(like) <= n_particles:
                return family
        return Quadratic("isotropic")

    @staticmethod
    def require_plain(family: Any, method: str) -> None:
        if family is not None and (not isinstance(family, Quadratic) or family.features):
            raise TypeError(
                f"{method}'s `family` must be a tj.Quadratic without features, since nothing else "
                "tilts exactly. Use tj.Rejection or tj.Lookahead for other families."
            )

    def _is_dense(self, d: int) -> bool:
        if self.structure == "full" and d > _MAX_FULL:
            raise ValueError(
                f"A full quadratic takes at most {_MAX_FULL} coordinates, not {d}. Use "
                '"diagonal", or fewer `features`.'
            )
        return self.structure == "full" and d > 1

    def n_coefficients(self, like: PyTree) -> int:
        d = self.dimension(like)
        return 1 + d + {"isotropic": 1, "diagonal": d, "full": d * (d + 1) // 2}[self.structure]

    def blank(self, like: PyTree) -> LogQuadratic:
        d = self.dimension(like)
        zero = jnp.zeros((d, 1))
        return LogQuadratic(zero, la.dense(zero) if self._is_dense(d) else zero, zero, zero)

    def at(self, coefficients: LogQuadratic, z: Array) -> Array:
        return coefficients(z)

    def blurred(
        self, seed: bits.Seed, coefficients: LogQuadratic, mean: Array, scale: Array
    ) -> Array:
        q = coefficients.concave()
        return NormalTilt.of(q, scale).locate(q, mean)[1]

    def restrained(
        self,
        coefficients: LogQuadratic,
        x: PyTree,
        target: Array,
        weights: Array,
        pool: Pool = ALONE,
    ) -> LogQuadratic:
        q = coefficients
        residual = regression.centred((target - q(self.embed(x)))[None], weights)[1][0]
        variance = pool.mean(jnp.sum(weights * residual**2))
        return q._replace(curvature=regression.within_reach(q.curvature, q.slope, variance, pool))

    def fit(
        self, seed: bits.Seed, x: PyTree, target: Array, weights: Array, pool: Pool = ALONE
    ) -> LogQuadratic:
        centre, deviation = regression.centred(self.embed(x), weights, pool)
        d = len(centre)
        dense = self._is_dense(d)
        basis = (regression.whitening if dense else regression.inverse_sd)(
            centre, deviation, weights, pool
        )
        u = la.matvec(basis, deviation)
        rows, columns = np.triu_indices(d) if dense else (np.arange(d), np.arange(d))
        products = u[rows] * u[columns] if dense else u * u
        if self.structure == "isotropic" and d > 1:
            variance = jnp.where(basis > 0, basis**-2, 0)
            share = variance / jnp.maximum(variance.sum(), jnp.finfo(u.dtype).tiny)
            products = (share * products).sum(0, keepdims=True)
        else:
            share = jnp.ones_like(centre[:1])

        design = regression.centred(jnp.concatenate([u, products, target[None]]), weights)[1]
        equations = regression.normal_equations(design[:-1], design[-1:], weights)
        slope, second = jnp.split(pool.solve(*equations, d), [d])
        curvature, squares = -2 * second, -0.5 * jnp.eye(len(second))
        if dense:
            upper = jnp.zeros((d, d), u.dtype).at[rows, columns].set(pool.mean(second)[:, 0])
            curvature, axes = la.eigh(jnp.nan_to_num(-upper - upper.T))
            curvature, squares = curvature[:, None], regression.squares_along(axes)
        if pool.varies:
            curvature = regression.curvatures(*equations, squares, pool)
            slope = regression.given_products(*equations, la.dot(squares, curvature), pool)
        if not dense:
            return LogQuadratic(centre, basis, share * curvature, slope)
        turn = axes.T[..., None]
        return LogQuadratic(centre, la.matmul(turn, basis), curvature, la.matvec(turn, slope))
