"""Repeating a simulator's move, with the log-density of its draws.

A draw with parameters is held fixed, and so is a normal or lognormal value that is made of draws.
Fisher's identity differentiates their density, and backward sampling compares it between parents.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from twistjax._kernels.base import Kernel, Site
from twistjax._kernels.steering.laws import LAWS
from twistjax._kernels.steering.traced import Traced, cast, reals
from twistjax._numerics import bits, particles
from twistjax._numerics.particles import PyTree
from twistjax._tracing.flow import Flow
from twistjax._tracing.holding import Holding, held_in
from twistjax._tracing.interpreter import Interpreter
from twistjax._tracing.program import Node

# (the draw, its slot, its arguments, the particle's `given`) -> its values, or None to let it run
Source = Callable[[Node, Any, list[Any], Any], Array | None]
# (a law, its values, its arguments) -> two numbers for each value
Tally = Callable[..., tuple[Any, Any]]

# The laws whose `log_density` is exact in all their arguments, and not only in its slope.
_COMPARABLE = ("bernoulli", "categorical", "poisson")
_PARENTS = "parents"  # the name of an axis


def _drawn(source: Source, given: Any, node: Node, slot: Any, keys: Array, args: list[Any]) -> Any:
    # Bound even if it is then replaced, so that a post-mortem sees its arguments.
    (own,) = node.bind([keys, *(held := lax.stop_gradient(args))])
    value = source(node, slot, held, given)
    return own if value is None else cast(value, node)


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
        value = _drawn(source, given, node, slot, keys, args)
        law, numbers = LAWS[node.params["kind"]], reals([value, *args])
        more = tally(law, *numbers) if tally else law.log_density(*numbers)
        return value, jax.tree.map(lambda a, b: a + jnp.sum(b), total, more)

    machine, zero = (Interpreter if tally else Holding)(simulator.steered, handler), jnp.zeros(())
    args = simulator.arguments(seed, site, x)
    outputs, total = machine.run(simulator.program, args, (zero, zero) if tally else zero)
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


def _from_another_parent(
    simulator: Traced, site: Site, source: Source, x: PyTree, seed: bits.Seed, given: Any
) -> Array:
    """The log-density of what the first of the `_PARENTS` held, or −inf if it leads elsewhere."""

    def of_the_first(a: Array) -> Array:
        return lax.all_gather(a, _PARENTS)[0]

    def if_same(arrays: list[Array]) -> Any:
        return sum(jnp.where(jnp.all(a == of_the_first(a)), 0, -jnp.inf) for a in arrays)

    def handler(node: Node, slot: Any, keys: Array, args: list[Any], total: Array) -> Any:
        value = of_the_first(_drawn(source, given, node, slot, keys, args))
        if (kind := node.params["kind"]) not in _COMPARABLE:
            return value, total + if_same(args)
        is_invalid = [args[0] < 0] if kind == "poisson" else []
        log_chance = LAWS[kind].log_density(*reals([value, *args])).sum()
        return value, total + log_chance + if_same(is_invalid)

    machine = Holding(simulator.steered, handler, of_the_first)
    args = simulator.arguments(seed, site, x)
    outputs, total = machine.run(simulator.program, args, jnp.zeros(()))
    return total + if_same(outputs)


class _ToTheEnd(Flow):
    """A scan hands on what its last turn gives, and not what its first was given."""

    def _rule(self, node: Node, flags: list[bool]) -> list[bool]:
        result = super()._rule(node, flags)
        if node.form != "scan" or not node.params["length"]:
            return result
        constants, carry, rows = node.grouped(flags)
        return self._through(node.bodies[0], constants + result[: len(carry)] + rows)


def forgets_its_parent(simulator: Traced, site: Site) -> bool:
    """Whether the next state follows from values that have a density, whatever the state before."""
    program, n_before = simulator.program, len(jax.tree.leaves(site.before))
    flags = [False] * (len(program.inputs) - n_before - 1) + [True] * n_before + [False]
    comparable = {node for node in simulator.steered if node.params["kind"] in _COMPARABLE}
    held = dict.fromkeys(held_in(program, simulator.steered).anywhere, False)
    return not any(_ToTheEnd(program, flags, is_sink=comparable.__contains__, given=held).result)


class Record(NamedTuple):
    """How to make a population's draws again."""

    simulator: Traced
    source: Source
    seeds: Array
    given: Any


class Repeatable(Kernel):
    """A kernel whose code is known, and so is the density of what it makes of its draws."""

    @abc.abstractmethod
    def record(self, site: Site, noise: PyTree) -> Record: ...

    def replay(self, site: Site, x: PyTree, noise: PyTree, moved: PyTree) -> tuple[PyTree, Array]:
        simulator, source, seeds, given = self.record(site, noise)
        return repeated(simulator, site, x, seeds, source, given)

    def log_densities(self, site: Site, parents: PyTree, noise: PyTree, moved: PyTree) -> Array:
        simulator, source, seeds, given = self.record(site, noise)
        one = functools.partial(_from_another_parent, simulator, site, source)
        return particles.over(
            jax.vmap(one, (0, None, None), axis_name=_PARENTS), parents, seeds, given
        )


@dataclasses.dataclass(frozen=True)
class Recorded(Repeatable):
    """Repeats steered moves. Its noise is each particle's seed, and what was drawn in each slot."""

    simulator: Traced

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> PyTree:
        raise TypeError("Only a steered move can make this record.")

    def push(self, site: Site, x: PyTree, noise: PyTree) -> PyTree:
        return self.replay(site, x, noise, None)[0]

    def record(self, site: Site, noise: PyTree) -> Record:
        def source(node: Node, slot: Any, args: list[Any], drawn: Array) -> Array:
            out = node.outputs[0].aval
            return lax.dynamic_slice_in_dim(drawn, slot, out.size).reshape(out.shape)

        return Record(self.simulator, source, *noise)
