"""A kernel that is any function of normal noise, such as an SDE solver."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twistjax import _checks
from twistjax._kernels.base import Site, Tiltable, Tilted, TiltedDraw
from twistjax._kernels.normal_noise import draw_noise, normals, tilt_noise
from twistjax._numerics import bits, control, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic, NormalTilt

_LINEARISATIONS = 3
_DAMPINGS = (0.0, 0.25, 0.5, 1.0)


class _Plan(NamedTuple):
    """Near the noise `about`, the next state moves by `scale` × the noise along `directions`."""

    q: LogQuadratic
    about: Array
    directions: Array
    scale: Array
    factor: NormalTilt

    def along(self, noise: Array) -> Array:
        return la.matvec(la.transpose(self.directions), noise)

    def tilted(self, landed: Array, along: Array, n: int) -> Tilted:
        """The tilt, given that this much noise along the directions gave the state `landed`."""
        return tilt_noise(self.q, self.factor, landed - la.matvec(self.scale, along), n, None)


@dataclasses.dataclass(frozen=True, init=False)
class NoiseDriven(Tiltable):
    """A kernel that computes the next state, a PyTree of floats, from standard normal noise.

    Args:
        f: `f(params, x, noise, t)` gives the next state. Twisting is unbiased whatever `f` is,
            and helps most where `f` is smooth in the noise.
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
        moved = particles.over(lambda x, e: self.f(self.params_at(site), x, e, site.t), x, noise)
        if not all(jnp.issubdtype(a.dtype, jnp.floating) for a in jax.tree.leaves(moved)):
            raise TypeError(
                "The state of a NoiseDriven kernel must be floats, but it is "
                f"{particles.describe(particles.one_like(moved))}. Use tj.Simulator for integers."
            )
        return moved

    def replay(self, site: Site, x: PyTree, noise: Array, moved: PyTree) -> tuple[PyTree, Any]:
        return self.push(site, x, noise), 0.0

    def _flat(self, site: Site, x: PyTree, noise: Array) -> Array:
        moved = self.f(self.params_at(site), x, noise.reshape(self.noise_shape), site.t)
        return particles.flatten(particles.alone(moved))[:, 0]

    def _linearised(self, site: Site, q: LogQuadratic, parent: PyTree, about: Array) -> _Plan:
        # Forward mode, since a solver with a while_loop has no other.
        jacobian = jax.jacfwd(lambda e: self._flat(site, parent, e))(about)
        # Only the directions of the noise that move the state need a tilt.
        directions, scale = la.qr(jnp.where(jnp.isfinite(jacobian), jacobian, 0).T)
        scale = scale.T[..., None]
        return _Plan(q, about, directions[..., None], scale, NormalTilt.of(q, scale))

    def plan_tilt(self, site: Site, q: LogQuadratic, parent: PyTree) -> _Plan:
        """Linearise about the parent's likeliest noise, found by damped Gauss–Newton steps."""

        def improve(about: Array, _: None) -> tuple[Array, _Plan]:
            plan = self._linearised(site, q, parent, about)
            shift = self.tilt(site, particles.alone(parent), plan, 1).law[0]
            stride = la.matvec(plan.directions, shift) - about[:, None]
            tried = about[:, None] + jnp.nan_to_num(stride) * jnp.array([_DAMPINGS])
            landed = particles.over(lambda e: self._flat(site, parent, e), tried)
            height = q(landed) - 0.5 * la.total(tried**2)
            return tried[:, jnp.argmax(jnp.nan_to_num(height, nan=-jnp.inf))], plan

        zero = jnp.zeros(math.prod(self.noise_shape))
        return control.row(lax.scan(improve, zero, length=_LINEARISATIONS)[1], -1)

    def tilt(self, site: Site, x: PyTree, plan: _Plan, n: int) -> Tilted:
        if x is None:
            landed = self._flat(site, None, plan.about)[:, None]
        else:
            landed = particles.over(lambda x: self._flat(site, x, plan.about), x)
        return plan.tilted(landed, plan.along(plan.about[:, None]), n)

    def push_tilted(
        self, site: Site, x: PyTree, noise: Array, plan: _Plan, law: PyTree, chosen: Array
    ) -> TiltedDraw:
        plain = plan.along(noise)
        # Aim again, now that the parent and the rest of the noise are known.
        trial = self.push(site, x, noise + la.matvec(plan.directions, law[0] - plain))
        shift = plan.tilted(particles.flatten(trial), law[0], len(chosen)).law[0]
        moved, log_ratio, remote = draw_noise(plan.factor, shift, plain, chosen)
        noise = noise + la.matvec(plan.directions, moved - plain)
        return TiltedDraw(self.push(site, x, noise), log_ratio, noise, remote)
