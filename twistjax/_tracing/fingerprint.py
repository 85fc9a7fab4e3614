"""Digests of values and of code. They hold no id or address, so every process gets the same.

Checkpoints store them: a change here must leave the digests of ordinary models as they are.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from twistjax._tracing.program import Node, Program

_INCIDENTAL = re.compile("jaxpr|branches|name|mesh|sharding")  # among an operation's parameters


def fingerprint(value: Any) -> str:
    """Of programs, arrays, plain values, and containers of them. A function counts by its name."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()[:32]


def _parts(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        value = f"{value.dtype}{value.shape}"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        yield from (f"{value.dtype}{value.shape}", np.asarray(value).tobytes())
    elif (inner := _contents(value)) is not None:
        yield f"[{len(inner)}"
        for item in inner:
            yield from _parts(item)
    else:
        yield getattr(value, "__qualname__", None) or re.sub(" at 0x[0-9a-f]+", "", repr(value))


def _contents(value: Any) -> list[Any] | None:
    if isinstance(value, Program):
        return _steps(value)
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))]
    leaves = jax.tree.leaves(value)
    return None if value is None or (leaves and leaves[0] is value) else [type(value), *leaves]


def _code(node: Node) -> list[Program]:
    """The user's code that it holds, such as the product that a linear solver is given."""
    is_jax_own = node.library_call or node.name.startswith("scatter")
    if node.bodies or is_jax_own:
        return node.bodies
    return [Program.of(jaxpr) for jaxpr in jaxprs_in_params(node.params)]


def _steps(program: Program) -> list[Any]:
    """Its operations, with each variable numbered as it first appears."""
    numbers: dict[Any, int] = {}

    def names(variables: Any) -> list[Any]:
        return [
            np.asarray(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    steps = [names(program.inputs), names(program.constants), list(program.constants.values())]
    for node in program.nodes:
        params = {name: p for name, p in node.params.items() if not _INCIDENTAL.search(name)}
        steps.append([node.name, params, names(node.inputs), names(node.outputs), _code(node)])
    return [*steps, names(program.outputs)]
