"""A kernel that is any function of normal noise, such as an SDE solver."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from twistjax import _checks
from twistjax._kernels.base import Site, Tiltable, Tilted, TiltedDraw
from twistjax._kernels.normal_noise import draw_noise, normals, tilt_noise
from twistjax._numerics import bits, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic, NormalTilt


@dataclasses.dataclass(frozen=True, init=False)
class NoiseDriven(Tiltable):
    """A kernel that computes the next state, a PyTree of floats, from standard normal noise.

    Args:
        f: `f(params, x, noise, t)` gives the next state. Twisting is unbiased whatever `f` is,
            and helps most where `f` is close to linear in the noise.
        noise_shape: The shape of `noise`.
    """

    f: Callable[[Any, Any, Array, Any], Any]
    noise_shape: tuple[int, ...]
    is_linearised: ClassVar[bool] = True

    def __init__(self, f: Callable[[Any, Any, Array, Any], Any], noise_shape: int | Sequence[int]):
        _checks.function("f", f, "f(params, x, noise, t)")
        sizes = noise_shape if isinstance(noise_shape, Sequence) else (noise_shape,)
        object.__setattr__(self, "f", f)
        object.__setattr__(
            self, "noise_shape", tuple(_checks.count("noise_shape", size) for size in sizes)
        )

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> Array:
        return normals(seed, (math.prod(self.noise_shape), n), stratified)

    def push(self, site: Site, x: PyTree, noise: Array) -> PyTree:
        noise = noise.reshape(*self.noise_shape, -1)
        moved = particles.over(lambda x, e: self.f(site.params, x, e, site.t), x, noise)
        if not all(jnp.issubdtype(a.dtype, jnp.floating) for a in jax.tree.leaves(moved)):
            raise TypeError(
                "The state of a NoiseDriven kernel must be floats, but it is "
                f"{particles.describe(particles.one_like(moved))}. Use tj.Simulator for integers."
            )
        return moved

    def replay(self, site: Site, x: PyTree, noise: Array) -> tuple[PyTree, float]:
        return self.push(site, x, noise), 0.0

    def _flat(self, site: Site, x: PyTree, noise: Array) -> Array:
        moved = self.f(site.params, x, noise.reshape(self.noise_shape), site.t)
        return particles.flatten(jax.tree.map(lambda a: jnp.asarray(a)[..., None], moved))[:, 0]

    def _calm(self) -> Array:
        return jnp.zeros(math.prod(self.noise_shape))

    def plan_tilt(self, site: Site, q: LogQuadratic, anchor: PyTree) -> PyTree:
        # Forward mode, since a solver with a while_loop has no other.
        jacobian = jax.jacfwd(lambda e: self._flat(site, anchor, e))(self._calm())
        # Only the directions of the noise that move the state need a tilt.
        directions, scale = jnp.linalg.qr(jnp.where(jnp.isfinite(jacobian), jacobian, 0).T)
        return q, NormalTilt.of(q, scale.T[..., None]), directions[..., None]

    def tilt(self, site: Site, x: PyTree, plan: PyTree, n: int) -> Tilted:
        q, factor, _ = plan
        if x is None:
            mean = self._flat(site, None, self._calm())[:, None]
        else:
            mean = particles.over(lambda x: self._flat(site, x, self._calm()), x)
        return tilt_noise(q, factor, mean, n, None)

    def push_tilted(
        self, site: Site, x: PyTree, noise: Array, plan: PyTree, law: PyTree, chosen: Array
    ) -> TiltedDraw:
        _, factor, directions = plan
        plain = la.matvec(la.transpose(directions), noise)
        moved, log_ratio, remote = draw_noise(factor, law[0], plain, chosen)
        noise = noise + la.matvec(directions, moved - plain)
        return TiltedDraw(self.push(site, x, noise), log_ratio, noise, remote)
