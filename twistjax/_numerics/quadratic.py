"""Exp-quadratic functions, and the normal laws that they tilt. Shapes follow `linalg`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._numerics import linalg as la


class LogQuadratic(NamedTuple):
    """log q(z) = Σ slope·u − ½ curvature·u², with u = basis (z − centre).

    Its own centre and basis keep u near 1 in size, wherever the state lies.
    """

    centre: Array
    basis: Array
    curvature: Array
    slope: Array

    def coordinates(self, z: Array) -> Array:
        return la.matvec(self.basis, z - self.centre)

    def at(self, u: Array) -> Array:
        return la.total(u * (self.slope - 0.5 * self.curvature * u))

    def __call__(self, z: Array) -> Array:
        return self.at(self.coordinates(z))

    def power(self, beta: Any) -> "LogQuadratic":
        return self._replace(curvature=beta * self.curvature, slope=beta * self.slope)

    def concave(self) -> "LogQuadratic":
        return self._replace(curvature=jnp.maximum(self.curvature, 0))


class NormalTilt(NamedTuple):
    """The law of standard normal noise ε, tilted by a concave q(mean + scale ε).

    Its precision CCᵀ does not depend on the mean, so it is factored apart.
    """

    loading: Array  # how u moves with ε
    root: Array  # Cᵀ
    inverse_root: Array
    gain: Array
    log_det: Array

    @staticmethod
    def of(q: LogQuadratic, scale: Array) -> "NormalTilt":
        loading = la.matmul(q.basis, scale)
        back = la.transpose(loading)
        factor, inverse = la.cholesky(
            la.add_identity(la.matmul(back, la.matmul(q.curvature, loading)))
        )
        gain = la.matmul(la.transpose(inverse), la.matmul(inverse, back))
        log_det = la.total(jnp.log(la.diagonal(factor)))
        return NormalTilt(loading, la.transpose(factor), la.transpose(inverse), gain, log_det)

    def locate(self, q: LogQuadratic, mean: Array) -> tuple[Array, Array]:
        """The tilted mean of ε, and log E q(mean + scale ε)."""
        u = q.coordinates(mean)
        shift = la.matvec(self.gain, q.slope - q.curvature * u)
        # Expanding about the mode, not the mean, avoids cancellation when q is sharp.
        peak = q.at(u + la.matvec(self.loading, shift)) - 0.5 * la.total(shift**2)
        return shift, peak - self.log_det

    def draw(self, shift: Array, noise: Array, chosen: Array) -> tuple[Array, Array]:
        """ε, tilted where `chosen`, and the log of its tilted density over its plain one.

        The ratio comes from the densities, not from q, so a rounded factor cannot bias it.
        """
        moved = jnp.where(chosen[None], shift + la.matvec(self.inverse_root, noise), noise)
        standard = la.matvec(self.root, moved - shift)
        return moved, 0.5 * la.total(moved**2 - standard**2) + self.log_det
