"""A kernel that can only be simulated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from twistjax import _checks
from twistjax._kernels.base import Kernel, Site
from twistjax._numerics import bits, keys, particles
from twistjax._numerics.particles import PyTree


@dataclasses.dataclass(frozen=True)
class Simulator(Kernel):
    """A kernel given by a function that draws the next state. A bare function means the same.

    Args:
        f: `f(key, params, x, t)` gives the next state of one particle: any PyTree of arrays,
            integers too. Any other kernel is such a function.
    """

    f: Callable[[Array, Any, Any, Any], Any]

    def __post_init__(self) -> None:
        _checks.function("f", self.f, "f(key, params, x, t)")

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> Array:
        return bits.child_word(seed[:, None], bits.counters((1, n)))

    def push(self, site: Site, x: PyTree, noise: Array) -> PyTree:
        def push_with(impl: Any) -> PyTree:
            def one(seed: Array, x: PyTree) -> PyTree:
                return self.f(jax.random.wrap_key_data(seed, impl=impl), site.params, x, site.t)

            return particles.over(one, noise, x)

        try:
            return push_with(keys.FUSING)
        except (NotImplementedError, TypeError):  # jax.random.poisson takes only JAX's own keys
            pass
        return push_with("threefry2x32")
