"""The values that tracing has baked into a program."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax._src import dtypes
from jax.extend.core import Literal

from twistjax._tracing.fingerprint import fingerprint
from twistjax._tracing.program import Node, Program


def programs_in(program: Program) -> list[Program]:
    return [program, *(body for node in program.walk() for body in node.bodies)]


def _constants(program: Program) -> Iterator[Any]:
    for each in programs_in(program):
        yield from each.constants.values()
        used = [*(var for node in each.nodes for var in node.inputs), *each.outputs]
        yield from (var.val for var in used if isinstance(var, Literal))


def tracers_in(program: Program) -> list[Any]:
    return [value for value in _constants(program) if isinstance(value, jax.core.Tracer)]


def refresh(values: Iterable[Any]) -> None:
    """Let the next trace see these NumPy arrays as they are now.

    JAX reuses its 32-bit copy of one for as long as any trace holds that, even after a change.
    """
    for a in values:
        if type(a) is np.ndarray and a.dtype.kind in "iuf" and a.dtype.itemsize == 8 and a.ndim:
            copy = dtypes.canonicalize_value(a)
            with np.errstate(all="ignore"), contextlib.suppress(ValueError):  # if it is read-only
                if copy.dtype != a.dtype:
                    np.copyto(np.asarray(copy), a, "unsafe")


def are_same_scan(a: Node, b: Node) -> bool:
    """Whether two scans compute the same of the same inputs."""

    def described(node: Node) -> Any:
        inputs = [[var.aval for var in group] for group in node.grouped(node.inputs)]
        turns = node.params["length"], node.params["reverse"]
        return inputs, turns, fingerprint(node.bodies[0])

    return described(a) == described(b)
