"""Which values of a program depend on which."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from twistjax._tracing.program import Node, Program


class Flow:
    """Follows a taint from the flagged inputs, and from the nodes and constants that are sources.

    `given` overrules it at some outputs, each known by its node and number.

    Attributes:
        inputs: For each node, which of its inputs are tainted.
        outputs: Likewise for its outputs.
    """

    def __init__(
        self,
        program: Program,
        flags: Sequence[bool],
        is_source: Callable[[Node], bool] = lambda node: False,
        is_sink: Callable[[Node], bool] = lambda node: False,
        constant: Callable[[Any], bool] = lambda value: False,
        given: Mapping[tuple[Node, int], bool] | None = None,
    ):
        self._given = given or {}
        self.inputs: dict[Node, list[bool]] = {}
        self.outputs: dict[Node, list[bool]] = {}
        self._is_source, self._is_sink, self._constant = is_source, is_sink, constant
        self.result = self._through(program, flags)

    def _through(self, program: Program, flags: Sequence[bool]) -> list[bool]:
        return program.evaluate(flags, self._rule, self._constant)

    def _rule(self, node: Node, flags: list[bool]) -> list[bool]:
        self.inputs[node] = flags
        if node.bodies and self._is_sink(node):
            result = [False] * len(node.outputs)
        elif node.form == "call":
            result = self._through(node.bodies[0], flags)
        elif node.form == "cond":
            branches = [self._through(body, flags[1:]) for body in node.bodies]
            result = [flags[0] or any(each) for each in zip(*branches, strict=True)]
        elif node.form == "scan":
            constants, carry, rows = node.grouped(flags)
            result = self._settled(node.bodies[0], constants, carry, rows)
        elif node.form == "while":
            for_test, for_body, carry = node.grouped(flags)
            result = self._settled(node.bodies[1], for_body, carry, [])
            if any(self._through(node.bodies[0], for_test + result)):
                result = self._settled(node.bodies[1], for_body, [True] * len(carry), [])
                self._through(node.bodies[0], for_test + result)
        else:
            tainted = self._is_source(node) or (any(flags) and not self._is_sink(node))
            result = [tainted] * len(node.outputs)
        result = [self._given.get((node, i), flag) for i, flag in enumerate(result)]
        self.outputs[node] = result
        return result

    def _settled(
        self, body: Program, before: list[bool], carry: list[bool], after: list[bool]
    ) -> list[bool]:
        while True:
            outputs = self._through(body, before + carry + after)
            merged = [a or b for a, b in zip(carry, outputs, strict=False)]
            if merged == carry:
                return merged + outputs[len(carry) :]
            carry = merged
