"""The Poisson mixture of gammas: the exact kernel of a square-root diffusion."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from twistjax import _checks
from twistjax._kernels.base import Site, Splittable, Tilted, TiltedDraw
from twistjax._kernels.normal_noise import normals
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._numerics.special import log_poisson
from twistjax.random._counts import poisson_quantile, tails
from twistjax.random._gamma import draw_gamma

_TANGENTS = (0.0, -0.25, 0.25, -0.5, 0.5, -1.0, 1.0, -2.0, 2.0)  # in sds from q's centre


class _Law(NamedTuple):
    shape: Array
    poisson_rate: Array
    rate: Array

    @property
    def mean(self) -> Array:
        return (self.shape + self.poisson_rate) / self.rate

    def tilted(self, b: Array) -> "_Law":
        """The law tilted by e^(−bx)."""
        return _Law(self.shape, self.poisson_rate * (self.rate / (self.rate + b)), self.rate + b)

    def log_centred_mass(self, b: Array) -> Array:
        """log E e^(−b(X − mean)), in which no large terms cancel."""
        r = b / self.rate
        series = r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * (1 / 5 - r * (1 / 6 - r / 7)))))
        gap = jnp.where(jnp.abs(r) < 0.01, series, r - jnp.log1p(r))
        return self.poisson_rate * r * r / (1 + r) + self.shape * gap

    def draw(self, noise: tuple[Array, bits.Seed]) -> Array:
        (z, first_try), seed = noise[0], noise[1][:, 0]
        # Above shape ½, a squared normal does the Poisson's work.
        quick = self.shape > 0.5

        def with_poisson(shape: Array) -> Array:
            tail = tails(bits.child(seed, 0), z)
            return jnp.where(quick, shape, self.shape + poisson_quantile(tail, self.poisson_rate))

        shape = jnp.broadcast_to(self.shape - 0.5, z.shape)
        shape = control.when(jnp.any(self.shape <= 0.5), with_poisson, shape)
        square = jnp.where(quick, 0.5 * (z + jnp.sqrt(2 * self.poisson_rate)) ** 2, 0)
        value = (square + draw_gamma(bits.child(seed, 1), shape, first_try)) / self.rate
        # The law has no mass at 0, where potentials are often undefined.
        value = jnp.maximum(value, jnp.finfo(value.dtype).tiny)
        return jnp.where((self.shape > 0) & (self.rate > 0), value, jnp.nan)


@dataclasses.dataclass(frozen=True)
class PoissonGamma(Splittable):
    """A kernel with V ~ Poisson(poisson_rate) and next state ~ Gamma(shape + V, rate).

    Args:
        f: `f(params, x, t)` gives the scalars `(shape, poisson_rate, rate)`, with shape > 0,
            poisson_rate ≥ 0 and rate > 0. Other values give the status `INVALID`.
    """

    f: Callable[[Any, Any, Any], tuple[Any, Any, Any]]
    has_density: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _checks.function("f", self.f, "f(params, x, t)")

    def _law(self, site: Site, x: PyTree) -> _Law:
        def one(x: PyTree) -> _Law:
            answer = self.f(self.params_at(site), x, site.t)
            if not isinstance(answer, tuple | list) or [jnp.ndim(a) for a in answer] != [0] * 3:
                raise TypeError(
                    "The function of a PoissonGamma kernel must return three scalars, "
                    "`(shape, poisson_rate, rate)`."
                )
            return _Law(*(jnp.asarray(a).astype(bits.real()) for a in answer))

        return control.repeat(one(None), 1) if x is None else particles.over(one, x)

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> PyTree:
        return normals(bits.child(seed, 0), (2, n), stratified), bits.child(seed, 1)[:, None]

    def push(self, site: Site, x: PyTree, noise: PyTree) -> Array:
        return self._law(site, x).draw(noise)

    def log_density(self, site: Site, x: PyTree, moved: Array) -> Array:
        """Sum over V near its mode. Where that bump is wide, every few terms stand for all."""
        shape, poisson_rate, rate = (a[None] for a in self._law(site, x))
        scaled = rate * moved[None]
        product = poisson_rate * scaled
        mode = 2 * product / (jnp.sqrt(shape**2 + 4 * product) + shape)
        stride = jnp.maximum(jnp.floor(jnp.sqrt(mode) / 2), 1)
        steps = jnp.arange(48, dtype=mode.dtype)[:, None]
        v = jnp.maximum(jnp.round(mode) - 22 * stride, 0) + stride * steps
        log_gamma = log_poisson(shape + v, scaled) + jnp.log(shape + v) - jnp.log(moved[None])
        return logsumexp(log_poisson(v, poisson_rate) + log_gamma + jnp.log(stride), 0)

    def replay(self, site: Site, x: PyTree, noise: PyTree, moved: Array) -> tuple[Array, Array]:
        return moved, self.log_density(site, x, moved)

    def plan_tilt(self, site: Site, q: LogQuadratic, parent: PyTree) -> PyTree:
        centre, basis, curvature, slope = (a.reshape(()) for a in q)
        return centre, curvature * basis**2, slope * basis

    def tilt(self, site: Site, x: PyTree, plan: PyTree, n: int) -> Tilted:
        """Only e^(−bx) tilts exactly, so each particle takes q's tangent where it should land.

        Above shape ½, q's curvature then narrows the normal whose square is most of the draw.
        """
        centre, curvature, slope = plan
        law = self._law(site, x)
        variance = (law.shape + 2 * law.poisson_rate) / law.rate**2
        stiffness = 1 + variance * curvature
        offset = law.mean - centre
        touch = (offset + variance * slope) / stiffness
        b = jnp.maximum(curvature * touch - slope, -law.rate / 2)
        log_tangent = touch * (slope - 0.5 * curvature * touch) - b * (offset - touch)
        centred = law.log_centred_mass(b)
        log_mass = log_tangent + centred - 0.5 * jnp.log(stiffness)
        finite = jnp.isfinite(log_mass)
        tilted = law.tilted(b)
        extra = jnp.where(law.shape > 0.5, curvature * 2 * tilted.poisson_rate / tilted.rate**2, 0)
        log_mass, *found = (jnp.where(finite, a, 0) for a in (log_mass, b, centred, extra))
        return particles.spread(Tilted(log_mass, tuple(found)), n)

    def push_tilted(
        self, site: Site, x: PyTree, noise: PyTree, plan: PyTree, law: PyTree, chosen: Array
    ) -> TiltedDraw:
        (b, centred, extra), ((z, first_try), seed) = law, noise
        plain, narrowing = self._law(site, x), jnp.sqrt(1 + extra)
        tilted = plain.tilted(b)
        # A plain normal, as the tilted one that has the same square.
        root = (z + jnp.sqrt(2 * plain.poisson_rate)) * jnp.sqrt(tilted.rate / plain.rate)
        own = jnp.where(chosen, z / narrowing, root - jnp.sqrt(2 * tilted.poisson_rate))
        noise = jnp.stack([jnp.where(chosen, own, z), first_try]), seed
        moved = plain.tilted(jnp.where(chosen, b, 0)).draw(noise)
        log_ratio = jnp.log(narrowing) - 0.5 * extra * own**2 - b * (moved - plain.mean) - centred
        return TiltedDraw(moved, log_ratio, noise, log_ratio > 30)

    def exact_parts(self, q: LogQuadratic) -> LogQuadratic:
        def tangent(u: Array) -> LogQuadratic:
            return q._replace(curvature=0 * q.curvature, slope=q.slope - q.curvature * u)

        return jax.vmap(tangent)(jnp.array(_TANGENTS))
