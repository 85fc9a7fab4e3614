"""A traced simulator under its own law. Independent draws are quicker without their keys."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._kernels.base import Site
from twistjax._kernels.steering.laws import LAWS, Law
from twistjax._kernels.steering.repeating import Record, Repeatable, repeat_one, repeated
from twistjax._kernels.steering.traced import Traced, reals
from twistjax._numerics import bits
from twistjax._numerics.keys import NARROW
from twistjax._numerics.particles import PyTree
from twistjax._tracing.program import Node
from twistjax.random._gamma import draw_gamma


def _standard(kind: str, seed: bits.Seed, shape: bits.Shape) -> Array:
    def at(counter: Any) -> Array:
        is_normal = kind == "normal"
        return bits.normal_at(seed, counter) if is_normal else bits.unit(*bits.words(seed, counter))

    size = int(np.prod(shape))
    if 1 < size < NARROW:
        return jnp.stack([at(np.uint32(i)) for i in range(size)]).reshape(shape)
    return at(bits.counters(shape))


@dataclasses.dataclass(frozen=True)
class Unsteered(Repeatable):
    simulator: Traced
    as_written: bool  # whether JAX's own samplers, which are slow and lose rare events, are kept
    least_chance: float = 0.0  # of a rare event, if it is boosted

    def _fresh(self, node: Node, slot: Any, args: list[Any], seed: bits.Seed) -> Array | None:
        kind, out = node.params["kind"], node.outputs[0].aval
        law, seed = LAWS[kind], bits.child((seed[1], seed[0]), slot)
        if law.is_gaussian:
            return _standard(kind, seed, out.shape) if out.dtype == bits.real() else None
        if self.as_written and not node.is_ours:
            return None
        args = reals(args)
        if law.is_count:
            value = law.draw_boosted(self.least_chance, seed, *args)
        elif node.is_ours:
            value = draw_gamma(seed, *args)
        else:
            score = _standard("normal", bits.child(seed, 0), out.shape)
            value = law.draw(jnp.zeros(out.shape), score, seed, *args)
        return law.at_edges(value, node.is_ours, *args)

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> Array:
        return bits.seeds(seed, n)

    def _tally(self, law: Law, value: Array, *args: Array) -> tuple[Any, Any]:
        if not (law.is_count and self.least_chance):
            return 0.0, 0.0
        ratio = law.log_boost(self.least_chance, value, *args)
        ratio = jnp.where(jnp.isfinite(ratio), ratio, 0)  # an invalid draw may be discarded
        return ratio, jnp.maximum(ratio, 0)

    def push_boosted(self, site: Site, x: PyTree, noise: Array) -> tuple[PyTree, Any]:
        """And the log of each move's density over the plain one, with the debt that it runs up."""
        return repeated(self.simulator, site, x, noise, self._fresh, noise, self._tally)

    def push(self, site: Site, x: PyTree, noise: Array) -> PyTree:
        return self.push_boosted(site, x, noise)[0]

    def record(self, site: Site, noise: Array) -> Record:
        return Record(self.simulator, self._fresh, noise, noise)

    def move_one(self, seed: bits.Seed, site: Site, x: PyTree) -> PyTree:
        return repeat_one(self.simulator, site, self._fresh, x, seed, seed, self._tally)[0]
