"""A kernel that can only be simulated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from twistjax import _checks
from twistjax._kernels.base import Kernel, Site, Tiltable
from twistjax._kernels.steering.closed_loop import ClosedLoop
from twistjax._kernels.steering.normal_only import as_noise_driven
from twistjax._kernels.steering.repeating import repeated
from twistjax._kernels.steering.traced import fault, traced
from twistjax._kernels.steering.unsteered import Unsteered
from twistjax._numerics import bits, keys, particles
from twistjax._numerics.particles import PyTree

MOST_SLOTS = 4096  # steered numbers in one move: planning takes their square


@dataclasses.dataclass(frozen=True)
class Simulator(Kernel):
    """A kernel given by a function that draws the next state. A bare function means the same.

    `Tilt` traces it, and steers its draws towards the data. `explain` lists them.

    Args:
        f: `f(key, params, x, t)` gives the next state of one particle: any PyTree of arrays,
            integers too. Any other kernel is such a function.
    """

    f: Callable[[Array, Any, Any, Any], Any]

    def __post_init__(self) -> None:
        _checks.function("f", self.f, "f(key, params, x, t)")

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> Array:
        return bits.seeds(seed, n)

    def push(self, site: Site, x: PyTree, noise: Array) -> PyTree:
        def push_with(impl: Any) -> PyTree:
            def one(seed: Array, x: PyTree) -> PyTree:
                return self.f(jax.random.wrap_key_data(seed, impl=impl), site.params, x, site.t)

            return particles.over(one, noise, x)

        return keys.with_fastest(push_with)

    def replay(self, site: Site, x: PyTree, noise: Array, moved: PyTree) -> tuple[PyTree, Array]:
        return repeated(traced(self.f, site), site, x, noise, lambda *_: None, None)

    def quickest(self, site: Site) -> Kernel:
        return self if self.fault(site) else Unsteered(traced(self.f, site))

    def fault(self, site: Site) -> str | None:
        """What stops this JAX, or this function, from being traced for steering."""
        return fault(self.f, site)

    def tiltable(self, site: Site) -> Tiltable | None:
        if self.fault(site) or not 0 < (simulator := traced(self.f, site)).n_slots <= MOST_SLOTS:
            return None
        return as_noise_driven(simulator) or ClosedLoop(simulator)
