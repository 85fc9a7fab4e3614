"""Running a program on draws that are not whole numbers.

What depends on the handled draws is *soft*: its rounding is left out, and its integers are held as
floats wherever the operation allows. The rest, such as a calendar, is computed exactly.
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
from jax import Array, dtypes, lax

from twistjax._numerics.bits import real
from twistjax._tracing.flow import Flow
from twistjax._tracing.interpreter import Handler, Interpreter, Values
from twistjax._tracing.program import Node, Program

ROUNDINGS = ("round", "floor", "ceil")
COMPARISONS = ("lt", "le", "gt", "ge")

_ALL = slice(None)
# For each operation that only moves numbers about, which inputs those are. The others are indices.
REARRANGEMENTS = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev"), _ALL),
    **dict.fromkeys(("concatenate", "stack", "unstack", "split", "tile", "copy", "pad"), _ALL),
    **dict.fromkeys(("dynamic_slice", "gather"), slice(1)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
_ON_FLOATS = {
    **REARRANGEMENTS,
    **dict.fromkeys(("add", "sub", "mul", "neg", "abs", "min", "max", "clamp", *COMPARISONS), _ALL),
    **dict.fromkeys(("reduce_sum", "reduce_min", "reduce_max", "cumsum", "dot_general"), _ALL),
    **dict.fromkeys(("scatter", "scatter-add"), slice(0, 3, 2)),
}
_SCATTERS: dict[str, Any] = {"scatter": lax.scatter, "scatter-add": lax.scatter_add}
_WITHOUT_DERIVATIVES = ("pure_callback", "io_callback", "ffi_call", "custom_vmap_call", "nextafter")
_MOST_TURNS = 1000  # a loop that counts down to 0 would never end from 2.5


def is_rounding(node: Node) -> bool:
    if node.name == "convert_element_type":
        was, now = (var.aval.dtype for var in (node.inputs[0], node.outputs[0]))
        return jnp.issubdtype(was, jnp.floating) and jnp.issubdtype(now, jnp.integer)
    return node.name in ROUNDINGS


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _is_key(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, dtypes.prng_key)


def _is_loose(value: Any, var: Any) -> bool:
    """Whether a float stands for a whole number."""
    return _is_float(value) and not jnp.issubdtype(var.aval.dtype, jnp.floating)


def _hardened(value: Any, var: Any) -> Any:
    return jnp.round(value).astype(var.aval.dtype) if _is_loose(value, var) else value


def _loosened(value: Any) -> Array:
    return value if _is_float(value) else jnp.asarray(value).astype(real())


def _is_signed(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.signedinteger)


class Smoothing(Interpreter):
    """The handler returns floats, whatever the type of the draw."""

    def __init__(self, program: Program, handled: Collection[Node], handler: Handler):
        super().__init__(handled, handler)
        self.soft = Flow(program, [False] * len(program.inputs), handled.__contains__)

    def enters(self, node: Node) -> bool:
        return super().enters(node) or (bool(node.bodies) and any(self.soft.inputs[node]))

    def passed(self, node: Node, values: Values) -> Values:
        described = zip(values, node.outputs, self.soft.outputs[node], strict=False)
        return [
            _loosened(value) if soft and _is_signed(var) else _hardened(value, var)
            for value, var, soft in described
        ]

    def decisive(self, value: Any, var: Any) -> Any:
        return _hardened(value, var)

    def may_go_on(self, turn: Array) -> Array:
        return turn < _MOST_TURNS

    def apply(self, node: Node, values: Values) -> Values:
        if not any(self.soft.inputs[node]):
            return node.bind(values)
        if node.name in _WITHOUT_DERIVATIVES or any(map(_is_key, node.inputs)):
            return node.bind(lax.stop_gradient(list(map(_hardened, values, node.inputs))))
        if not node.outputs:
            return []
        output = node.outputs[0]
        if node.name in ROUNDINGS:
            return values
        if node.name == "convert_element_type" and _is_float(values[0]) and _is_signed(output):
            return [values[0].astype(real())]
        if node.name == "convert_element_type" and jnp.issubdtype(output.aval.dtype, jnp.floating):
            return node.bind(values)
        is_choice = node.name == "select_n" and node.inputs[0].aval.dtype == bool
        if is_choice and _is_float(values[0]) and (_is_signed(output) or _is_float(values[1])):
            share, no, yes = map(_loosened, values)
            return [(no + share.astype(no.dtype) * (yes - no)).astype(no.dtype)]

        places = range(len(values))[_ON_FLOATS.get(node.name, slice(0))]
        if not any(_is_loose(values[i], node.inputs[i]) for i in places):
            return node.bind(list(map(_hardened, values, node.inputs)))
        values = [
            _loosened(value) if i in places else _hardened(value, var)
            for i, (value, var) in enumerate(zip(values, node.inputs, strict=True))
        ]
        if node.name in _SCATTERS:
            names = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
            return [_SCATTERS[node.name](*values, **{name: node.params[name] for name in names})]
        typed = {"preferred_element_type", "out_dtype"} & node.params.keys()
        return node.bind(values, **dict.fromkeys(typed))
