"""Running a program with some of its draws handed to a handler."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._numerics.primitives import established
from twistjax._tracing.cost import typical_turns
from twistjax._tracing.program import Node, Program

Values = list[Any]

# (the draw, the slot of its first value, its keys, its arguments, memory) -> (values, memory)
Handler = Callable[[Node, Any, Array, Values, Any], tuple[Array, Any]]

# Of a user's while loop, which lasts as long as its slowest particle. A day of 6 events takes 16.
_OPEN_TURNS = 16


def n_slots(node: Node, handled: Collection[Node]) -> int:
    """How many handled numbers the node draws. Each branch has slots of its own."""
    if node.form == "draw":
        return math.prod(node.outputs[0].aval.shape) * (node in handled)
    inside = sum(n_slots(inner, handled) for body in node.bodies for inner in body.nodes)
    return inside * (node.params["length"] if node.form == "scan" else 1)


class Interpreter:
    """Threads a *memory*, any PyTree, through the handled draws in the order that they happen.

    Each number that they draw has a *slot*, counted from 0. The turns of a while loop share theirs.
    """

    def __init__(self, handled: Collection[Node], handler: Handler):
        self.handled, self.handler = handled, handler

    def run(
        self, program: Program, args: Sequence[Any], memory: Any, slot: Any = 0
    ) -> tuple[Values, Any]:
        def rule(node: Node, values: Values) -> Values:
            nonlocal memory, slot
            if not self.enters(node):
                return self.apply(node, values)
            outputs, memory = getattr(self, f"_{node.form}")(node, values, memory, slot)
            if size := n_slots(node, self.handled):
                slot = slot + size
            return outputs

        return program.evaluate(args, rule), memory

    def enters(self, node: Node) -> bool:
        return any(inner in self.handled for inner in node.walk())

    def apply(self, node: Node, values: Values) -> Values:
        """Evaluate a node that is not entered."""
        if node.has_open_loops:
            return typical_turns(_OPEN_TURNS)(lambda _: node.bind(values))(None)
        return node.bind(values)

    def passed(self, node: Node, values: Values) -> Values:
        """The leading outputs of a loop or a branch, in the types that all its turns share."""
        return values

    def decisive(self, value: Any, var: Any) -> Any:
        """A value as it is used to choose a branch."""
        return value

    def may_go_on(self, turn: Array) -> Any:
        """Whether a while loop may take this turn."""
        return True

    def _draw(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        value, memory = self.handler(node, slot, values[0], values[1:], memory)
        return [value], memory

    def _call(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        return self.run(node.bodies[0], values, memory, slot)

    @established()
    def _scan(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        constants, carry, rows = node.grouped(values)
        length, reverse = node.params["length"], node.params["reverse"]
        stride = n_slots(node, self.handled) // max(length, 1)
        slots = slot + stride * jnp.arange(length, dtype=np.int32)[:: -1 if reverse else 1]

        def turn(state: Any, row: Any) -> tuple[Any, Values]:
            args = [*constants, *state[0], *row[1]]
            outputs, memory = self.run(node.bodies[0], args, state[1], row[0])
            return (self.passed(node, outputs[: len(carry)]), memory), outputs[len(carry) :]

        start = self.passed(node, carry), memory
        (carry, memory), stacked = lax.scan(turn, start, (slots, rows), reverse=reverse)
        return [*carry, *stacked], memory

    def _cond(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        def branch(body: Program, slot: Any) -> tuple[Values, Any]:
            outputs, changed = self.run(body, values[1:], memory, slot)
            return self.passed(node, outputs), changed

        branches = []
        for body in node.bodies:
            branches.append(functools.partial(branch, body, slot))
            slot = slot + sum(n_slots(inner, self.handled) for inner in body.nodes)
        return lax.switch(self.decisive(values[0], node.inputs[0]), branches)

    def _while(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        (for_test, for_body, carry), (test, body) = node.grouped(values), node.bodies

        def goes_on(state: Any) -> Array:
            (answer,), _ = self.run(test, [*for_test, *state[1]], state[2], slot)
            # After a user's vmap the test has an answer for each member, and all must be asked.
            return self.decisive(answer, test.outputs[0]) & self.may_go_on(state[0])

        @typical_turns(_OPEN_TURNS)
        def turn(state: Any) -> Any:
            outputs, memory = self.run(body, [*for_body, *state[1]], state[2], slot)
            outputs = self.passed(node, outputs)
            if test.outputs[0].aval.shape:
                going = goes_on(state)
                outputs = [
                    jnp.where(lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)
                    for new, old in zip(outputs, state[1], strict=True)
                ]
            return state[0] + 1, outputs, memory

        start = jnp.zeros((), np.int32), self.passed(node, carry), memory
        return lax.while_loop(lambda state: goes_on(state).any(), turn, start)[1:]
