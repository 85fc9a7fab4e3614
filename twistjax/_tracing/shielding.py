"""Derivatives of a function that discards NaN entries, as `nansum` does.

In reverse mode a discarded entry gets a cotangent of 0, and 0 × NaN then spoils the whole gradient.
So each operation whose derivative depends on its inputs is differentiated at harmless ones.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from twistjax._tracing.flow import Flow
from twistjax._tracing.interpreter import Interpreter, Values
from twistjax._tracing.program import Node, Program, trace

# Wherever a NaN input has a say in one of these, the result is NaN.
_PRIMITIVES = """mul div rem pow integer_pow square sqrt rsqrt cbrt abs exp exp2 expm1 log log1p
logistic sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh lgamma digamma igamma
igammac erf erfc erf_inv bessel_i0e bessel_i1e dot_general triangular_solve"""
_FUNCTIONS = "xlogy xlog1py logaddexp _logaddexp logit log_ndtr _xlogx"  # with rules of their own
_STRICT = frozenset(f"{_PRIMITIVES} {_FUNCTIONS}".split())
_HARMLESS = 0.5


def _name(node: Node) -> str:
    if node.name != "custom_jvp_call":
        return node.name
    return node.params["call_jaxpr"].jaxpr.debug_info.func_name


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.floating)


class _Shielding(Interpreter):
    def __init__(self, program: Program):
        self.handled = ()
        self.exposed = Flow(program, list(map(_is_float, program.inputs))).inputs

    def enters(self, node: Node) -> bool:
        return bool(node.bodies) and "custom" not in node.name and any(self.exposed[node])

    def apply(self, node: Node, values: Values) -> Values:
        if _name(node) not in _STRICT or not any(self.exposed[node]):
            return node.bind(values)
        if not all(map(_is_float, [*node.inputs, *node.outputs])):
            return node.bind(values)
        (plain,) = node.bind([lax.stop_gradient(value) for value in values])
        cleaned = [
            jnp.where(jnp.isnan(value), _HARMLESS, value).astype(var.aval.dtype) if risky else value
            for value, var, risky in zip(values, node.inputs, self.exposed[node], strict=True)
        ]
        return [jnp.where(jnp.isnan(plain), plain, *node.bind(cleaned))]


def shielded(f: Callable[[Any], Any], gappy: Any) -> Any:
    """`f(gappy)`, in which what is computed from the NaNs in `gappy` has a derivative of 0."""
    program, shapes = trace(f, gappy)
    outputs, _ = _Shielding(program).run(program, jax.tree.leaves(gappy), None)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
