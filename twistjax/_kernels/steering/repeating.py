"""Repeating a simulator's move, with the log-density of its draws, for Fisher's identity.

A draw with parameters is held fixed, and its density carries the derivative. So is what a normal
draw becomes by one-to-one steps. For the rest, the derivative passes through the arithmetic.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twistjax._kernels.base import Kernel, Site
from twistjax._kernels.steering.laws import LAWS
from twistjax._kernels.steering.traced import Traced, cast, reals
from twistjax._numerics import bits, particles
from twistjax._numerics.particles import PyTree
from twistjax._tracing.holding import Holding
from twistjax._tracing.interpreter import Interpreter
from twistjax._tracing.program import Node

# (the draw, its slot, its arguments, the particle's `given`) -> its values, or None to let it run
Source = Callable[[Node, Any, list[Any], Any], Array | None]
# (a law, its values, its arguments) -> two numbers for each value
Tally = Callable[..., tuple[Any, Any]]


def repeat_one(
    simulator: Traced,
    site: Site,
    source: Source,
    x: PyTree,
    seed: bits.Seed,
    given: Any,
    tally: Tally | None = None,
) -> tuple[PyTree, Any]:
    """The next state, and its log-density; or else the sums of a `tally` over the draws."""

    def handler(node: Node, slot: Any, keys: Array, args: list[Any], total: Any) -> Any:
        # Bound even if it is then replaced, so that a post-mortem sees its arguments.
        (own,) = node.bind([keys, *(held := lax.stop_gradient(args))])
        value = source(node, slot, held, given)
        value = own if value is None else cast(value, node)
        law, numbers = LAWS[node.params["kind"]], reals([value, *args])
        more = tally(law, *numbers) if tally else law.log_density(*numbers)
        return value, jax.tree.map(lambda a, b: a + jnp.sum(b), total, more)

    program, steered, zero = simulator.program, simulator.steered, jnp.zeros(())
    machine = Interpreter(steered, handler) if tally else Holding(program, steered, handler)
    args = simulator.arguments(seed, site, x)
    outputs, total = machine.run(program, args, (zero, zero) if tally else zero)
    return simulator.state(outputs), total


def repeated(
    simulator: Traced,
    site: Site,
    x: PyTree,
    seeds: Array,
    source: Source,
    given: Any,
    tally: Tally | None = None,
) -> tuple[PyTree, Any]:
    one = functools.partial(repeat_one, simulator, site, source, tally=tally)
    return particles.over(one, x, seeds, given)


@dataclasses.dataclass(frozen=True)
class Recorded(Kernel):
    """Repeats steered moves. Its noise is each particle's seed, and what was drawn in each slot."""

    simulator: Traced

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> PyTree:
        raise TypeError("Only a steered move can make this record.")

    def push(self, site: Site, x: PyTree, noise: PyTree) -> PyTree:
        return self.replay(site, x, noise, None)[0]

    def replay(self, site: Site, x: PyTree, noise: PyTree, moved: PyTree) -> tuple[PyTree, Array]:
        def source(node: Node, slot: Any, args: list[Any], drawn: Array) -> Array:
            out = node.outputs[0].aval
            return lax.dynamic_slice_in_dim(drawn, slot, out.size).reshape(out.shape)

        return repeated(self.simulator, site, x, noise[0], source, noise[1])
