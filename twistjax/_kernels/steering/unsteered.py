"""A traced simulator under its own law. Independent draws are quicker without their keys."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._kernels.base import Kernel, Site
from twistjax._kernels.steering.laws import LAWS
from twistjax._kernels.steering.repeating import repeat_one, repeated
from twistjax._kernels.steering.traced import Traced
from twistjax._numerics import bits
from twistjax._numerics.keys import NARROW
from twistjax._numerics.particles import PyTree
from twistjax._tracing.program import Node
from twistjax.random._counts import draw_binomial, draw_poisson
from twistjax.random._gamma import draw_gamma

_OURS: dict[str, Any] = {"gamma": draw_gamma, "poisson": draw_poisson, "binomial": draw_binomial}
_LOOPING = ("gamma", "loggamma", "poisson", "binomial")


def _standard(kind: str, seed: bits.Seed, shape: bits.Shape) -> Array:
    def at(counter: Any) -> Array:
        is_normal = kind == "normal"
        return bits.normal_at(seed, counter) if is_normal else bits.unit(*bits.words(seed, counter))

    size = int(np.prod(shape))
    if 1 < size < NARROW:
        return jnp.stack([at(np.uint32(i)) for i in range(size)]).reshape(shape)
    return at(bits.counters(shape))


def _untilted(node: Node, seed: bits.Seed, args: list[Any]) -> Array:
    """One of JAX's draws, made as a steered move would make it, and so far more quickly."""
    law, shape = LAWS[node.params["kind"]], node.outputs[0].aval.shape
    reals = [jnp.asarray(a).astype(bits.real()) for a in args]
    score = _standard("normal", bits.child(seed, 0), shape)
    return law.at_edges(law.draw(jnp.zeros(shape), score, seed, *reals), False, *reals)


@dataclasses.dataclass(frozen=True)
class Unsteered(Kernel):
    simulator: Traced
    as_written: bool  # whether JAX's own gamma and count samplers are left as they are

    def _fresh(self, node: Node, slot: Any, args: list[Any], seed: bits.Seed) -> Array | None:
        kind, out = node.params["kind"], node.outputs[0].aval
        seed = bits.child((seed[1], seed[0]), slot)
        if kind in ("normal", "uniform") and out.dtype == bits.real():
            return _standard(kind, seed, out.shape)
        if node.is_ours:
            return _OURS[kind](seed, *args)
        return _untilted(node, seed, args) if kind in _LOOPING and not self.as_written else None

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> Array:
        return bits.seeds(seed, n)

    def push(self, site: Site, x: PyTree, noise: Array) -> PyTree:
        return self.replay(site, x, noise, None)[0]

    def replay(self, site: Site, x: PyTree, noise: Array, moved: PyTree) -> tuple[PyTree, Array]:
        return repeated(self.simulator, site, x, noise, self._fresh, noise)

    def move_one(self, seed: bits.Seed, site: Site, x: PyTree) -> PyTree:
        return repeat_one(self.simulator, site, self._fresh, x, seed, seed)[0]
