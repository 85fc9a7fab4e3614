"""The values that tracing has baked into a program."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from twistjax._tracing.examination import on_host
from twistjax._tracing.program import Program


def programs_in(program: Program) -> list[Program]:
    return [program, *(body for node in program.walk() for body in node.bodies)]


def _constants(program: Program) -> Iterator[Any]:
    for each in programs_in(program):
        yield from each.constants.values()
        used = [*(var for node in each.nodes for var in node.inputs), *each.outputs]
        yield from (var.val for var in used if isinstance(var, Literal))


def captures_tracers(program: Program) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in _constants(program))


def same_constants(a: Program, b: Program) -> bool:
    """Whether two traces of a function took the same steps with the same numbers."""

    def summary(program: Program) -> Any:
        arrays = [on_host(value) for value in _constants(program)]
        numbers = [np.asarray(array).tobytes() for array in arrays if array is not None]
        return [node.name for node in program.walk()], numbers

    return summary(a) == summary(b)
