"""A kernel that adds normal noise to a mean."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from twistjax import _checks
from twistjax._kernels.base import Site, Splittable, Tilted, TiltedDraw
from twistjax._kernels.normal_noise import draw_noise, normals, tilt_noise
from twistjax._numerics import bits, control, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic, NormalTilt


@dataclasses.dataclass(frozen=True)
class Gaussian(Splittable):
    """A kernel whose next state is normal, of shape `()` or `(d,)`.

    Args:
        f: `f(params, x, t)` gives `(mean, scale)`. `scale` is a standard deviation, one for all
            coordinates or one for each, or a matrix L with covariance LLᵀ. L may be singular, or
            not square, and may depend on the state.
    """

    f: Callable[[Any, Any, Any], tuple[Any, Any]]
    has_density: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _checks.function("f", self.f, "f(params, x, t)")

    def moments_of_one(self, site: Site, x: PyTree) -> tuple[Array, Array]:
        """One particle's mean, in the state's shape, and its scale as a diagonal or a matrix."""
        answer = self.f(self.params_at(site), x, site.t)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError("The function of a Gaussian kernel must return `(mean, scale)`.")
        mean, scale = map(jnp.asarray, answer)
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(mean, scale, float)
        if mean.ndim == 0 and scale.ndim and len(scale) > 1:
            mean = jnp.broadcast_to(mean, scale.shape[:1])
        if mean.ndim > 1 or scale.ndim > 2 or (scale.ndim and len(scale) != mean.size):
            raise ValueError(
                "A Gaussian kernel needs a mean of shape () or (d,), and a scale of shape (), "
                f"(d,) or (d, k), but they have shapes {mean.shape} and {scale.shape}."
            )
        scale = scale if scale.ndim else jnp.broadcast_to(scale, (mean.size,))
        return mean.astype(dtype), scale.astype(dtype)

    def has_one_scale(self, site: Site) -> bool:
        """For all its coordinates, so that none of them is without noise."""
        scale = jax.eval_shape(
            lambda x: jnp.asarray(self.f(self.params_at(site), x, site.t)[1]), site.before
        )
        return scale.size == 1

    def _shapes(self, site: Site) -> Any:
        return jax.eval_shape(lambda x: self.moments_of_one(site, x), site.before)

    def _moments(self, site: Site, x: PyTree) -> tuple[Array, Array]:
        """Means and scales in the layout of `linalg`. A scale that ignores the state is shared."""
        if x is None:
            mean, scale = (a[..., None] for a in self.moments_of_one(site, None))
        else:
            try:
                mean, scale = jax.vmap(lambda x: self.moments_of_one(site, x), -1, (-1, None))(x)
                scale = scale[..., None]
            except ValueError:  # vmap found that the scale differs between particles
                mean, scale = particles.over(lambda x: self.moments_of_one(site, x), x)
        return particles.flatten(mean), scale.astype(bits.real())

    def _as_state(self, site: Site, z: Array) -> Array:
        like = self._shapes(site)[0]
        return z.reshape(*like.shape, -1).astype(like.dtype)

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> Array:
        return normals(seed, (self._shapes(site)[1].shape[-1], n), stratified)

    def push(self, site: Site, x: PyTree, noise: Array) -> Array:
        mean, scale = self._moments(site, x)
        return self._as_state(site, mean + la.matvec(scale, noise))

    def log_density(self, site: Site, x: PyTree, moved: Array) -> Array:
        mean, scale = self._moments(site, x)
        value, regular = _log_normal(particles.flatten(moved) - mean, scale)
        return jnp.where(regular.all(0), value, jnp.nan)

    def replay(self, site: Site, x: PyTree, noise: Array, moved: Array) -> tuple[Array, Array]:
        """Hold the state fixed where it has a density, and the noise fixed elsewhere."""
        mean, scale = self._moments(site, x)
        step = la.matvec(scale, noise)
        residual = lax.stop_gradient(step) + (lax.stop_gradient(mean) - mean)
        value, regular = _log_normal(residual, scale)
        moved = jnp.where(regular, lax.stop_gradient(mean + step), mean + step)
        return self._as_state(site, moved), value

    def plan_tilt(self, site: Site, q: LogQuadratic, parent: PyTree) -> PyTree:
        pair = jax.tree.map(lambda a: jnp.stack([a, a], -1), parent)
        scale = self._moments(site, pair)[1]
        return q, NormalTilt.of(q, scale) if scale.shape[-1] == 1 else None

    def tilt(self, site: Site, x: PyTree, plan: PyTree, n: int) -> Tilted:
        q, shared = plan
        mean, scale = self._moments(site, x)
        factor = shared or NormalTilt.of(q, scale)
        return tilt_noise(q, factor, mean, n, (mean, scale, None if shared else factor))

    def push_tilted(
        self, site: Site, x: PyTree, noise: Array, plan: PyTree, law: PyTree, chosen: Array
    ) -> TiltedDraw:
        shift, (mean, scale, own) = law
        noise, log_ratio, remote = draw_noise(plan[1] or own, shift, noise, chosen)
        moved = self._as_state(site, mean + la.matvec(scale, noise))
        return TiltedDraw(moved, log_ratio, noise, remote)

    def exact_parts(self, q: LogQuadratic) -> LogQuadratic:
        return control.repeat(q.concave(), 1)


def _log_normal(residual: Array, scale: Array) -> tuple[Array, Array]:
    """The log-density of the coordinates that have one, and which those are."""
    if scale.ndim == 2:
        regular = scale != 0
        sd = jnp.abs(jnp.where(regular, scale, 1))
        standard = residual / sd
    else:
        covariance = la.matmul(scale, la.transpose(scale))
        fixed = lax.stop_gradient(covariance)
        # The trace of the inverse correlation bounds its least eigenvalue. Pivots alone do not:
        # one small pivot magnifies the rounding in the next.
        inflation = (la.cholesky(fixed)[1] ** 2 * la.diagonal(fixed)[None]).sum((0, 1))
        enough = inflation[None] < 1 / (100 * jnp.finfo(scale.dtype).eps)
        regular = enough & (scale.shape[1] >= scale.shape[0])
        identity = la.add_identity(jnp.zeros_like(covariance))
        factor, inverse = la.cholesky(jnp.where(regular[None], covariance, identity))
        sd, standard = la.diagonal(factor), la.matvec(inverse, residual)
    terms = -0.5 * (standard**2 + math.log(2 * math.pi)) - jnp.log(sd)
    return la.total(jnp.where(regular, terms, 0)), regular
