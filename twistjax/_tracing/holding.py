"""Running a program with what it makes of its normal draws held fixed, and not the draws.

A normal draw has a density, and so has whatever comes of it by one-to-one steps, such as
`drift + sd * noise` or `x * exp(noise)`. Each step is a change of variables: its result takes no
derivative, and its log-density takes that instead. A value that is used twice, or in any other
way, ends the chain, and later results move with the parameters.
"""

import collections
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._tracing.constants import programs_in
from twistjax._tracing.interpreter import Handler, Interpreter, Values
from twistjax._tracing.program import Node, Program

# The slope of a result in each operand, given the other.
_SLOPES: dict[str, tuple[Any, ...]] = {
    "add": (jnp.ones_like, jnp.ones_like),
    "sub": (jnp.ones_like, lambda c: -jnp.ones_like(c)),
    "mul": (jnp.asarray, jnp.asarray),
    "div": (jnp.reciprocal,),
}
_CARRYING = {"neg", "reshape", "squeeze", "broadcast_in_dim", "transpose", "unstack", "split"}


class _Held(NamedTuple):
    value: Array
    score: Array  # the slope of its log-density, which is not finite where it has none


def _is_step(node: Node, i: int) -> bool:
    """Whether it is one-to-one in its `i`-th input, entry by entry."""
    was = node.inputs[i].aval
    if node.name in (*_CARRYING, "exp", "convert_element_type"):
        keeps_type = all(var.aval.dtype == was.dtype for var in node.outputs)
        return keeps_type and sum(var.aval.size for var in node.outputs) == was.size
    return i < len(_SLOPES.get(node.name, ())) and node.outputs[0].aval.shape == was.shape


def _are_apart(var: Any, users: list[Node]) -> bool:
    """Whether they only cut pieces from it, which do not overlap."""
    uses = np.zeros(var.aval.shape, int)
    for node in users:
        if node.name != "slice":
            return False
        uses[*map(slice, node.params["start_indices"], node.params["limit_indices"])] += 1
    return bool(uses.max(initial=0) == 1)


def chains(program: Program, draws: Collection[Node]) -> tuple[set[Any], set[Node]]:
    """The values that go on to a further step, and those steps."""
    held, steps = set(), set[Node]()
    for body in programs_in(program):
        users = collections.defaultdict(list)
        for node in body.nodes:
            for i, var in enumerate(node.inputs):
                users[id(var)].append((node, i))
        for node in body.nodes:
            if node in steps or (node in draws and node.params["kind"] == "normal"):
                for var in (v for v in node.outputs if not any(v is out for out in body.outputs)):
                    own = users[id(var)]
                    nodes = [user for user, _ in own]
                    if (len(own) == 1 and _is_step(*own[0])) or _are_apart(var, nodes):
                        held.add((node, var))
                        steps.update(nodes)
    return held, steps


class Holding(Interpreter):
    """Its memory is a log-density, of which only the derivative has a meaning."""

    def __init__(self, program: Program, handled: Collection[Node], handler: Handler):
        super().__init__(handled, handler)
        self._held, self._steps = chains(program, handled)

    def enters(self, node: Node) -> bool:
        return node in self._steps or super().enters(node)

    def _passed_on(self, node: Node, values: Values, scores: Values) -> Values:
        described = zip(values, scores, node.outputs, strict=True)
        return [_Held(a, score) if (node, var) in self._held else a for a, score, var in described]

    def _draw(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        (value,), memory = super()._draw(node, values, memory, slot)
        return self._passed_on(
            node, [value], [-value if node.params["kind"] == "normal" else 0]
        ), memory

    def _plain(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        i = next(i for i, a in enumerate(values) if isinstance(a, _Held))
        score, values = values[i].score, [a.value if isinstance(a, _Held) else a for a in values]
        outputs = node.bind(values)
        if node.name == "exp":
            return self._passed_on(
                node, outputs, [(score - 1) / lax.stop_gradient(outputs[0])]
            ), memory
        if node.name not in _SLOPES:
            return self._passed_on(node, outputs, node.bind([score])), memory
        (moved,), other = outputs, jnp.broadcast_to(values[1 - i], score.shape)
        slope = _SLOPES[node.name][i]
        score = score / slope(lax.stop_gradient(other))
        has_density = jnp.isfinite(score * lax.stop_gradient(moved))
        stretch = jnp.log(jnp.abs(slope(jnp.where(has_density, other, 1))))
        memory = memory - jnp.sum(jnp.where(has_density, score, 0) * moved + stretch)
        value = jnp.where(has_density, lax.stop_gradient(moved), moved)
        return self._passed_on(node, [value], [jnp.where(has_density, score, jnp.nan)]), memory
