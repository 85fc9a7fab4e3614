"""Errors for derivatives that would be wrong.

A result has many fields, and a user differentiates few of them. So the error waits until reverse
mode asks for the one at fault. Forward mode cannot tell which will be used.
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

# The identity on tangents. The others may be asked for only together with the first.
_guard_p = Primitive("guard")
_guard_p.multiple_results = True


def _forwards(*tangents: Array, message: str, is_aside: bool) -> list[Array]:
    if not is_aside:
        raise TypeError(message)
    return [tangents[0], *(jnp.full_like(a, jnp.nan) for a in tangents[1:])]


def _backwards(cotangents: Any, *tangents: Any, message: str, is_aside: bool) -> list[Any]:
    is_asked = [type(a) is not ad.Zero for a in cotangents]
    if any(is_asked) and not is_asked[0]:
        raise TypeError(message)
    pairs = zip(cotangents, tangents, strict=True)
    return [back if ad.is_undefined_primal(a) else None for back, a in pairs]


_guard_p.def_impl(_forwards)
_guard_p.def_abstract_eval(lambda *avals, **_: avals)
mlir.register_lowering(_guard_p, mlir.lower_fun(_forwards, multiple_results=True))
batching.primitive_batchers[_guard_p] = lambda a, axes, **how: (_guard_p.bind(*a, **how), axes)
ad.primitive_transposes[_guard_p] = _backwards


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded(message: str, is_aside: bool, arrays: list[Array]) -> list[Array]:
    return arrays


@_guarded.defjvp
def _(message: str, is_aside: bool, primals: Any, tangents: Any) -> Any:
    return primals[0], _guard_p.bind(*tangents[0], message=message, is_aside=is_aside)


def is_float(a: Any) -> bool:
    return jnp.issubdtype(getattr(a, "dtype", int), jnp.floating)


def only_with(weights: Array, value: T, message: str, is_aside: bool = False) -> tuple[Array, T]:
    """Both as they are. To differentiate `value` without `weights` raises `message`."""
    leaves, structure = jax.tree.flatten(value)
    if not isinstance(weights, jax.core.Tracer):
        return weights, value
    weights, *floats = _guarded(message, is_aside, [weights, *filter(is_float, leaves)])
    guarded = iter(floats)
    return weights, jax.tree.unflatten(
        structure, [next(guarded) if is_float(a) else a for a in leaves]
    )


def without_derivative(value: T, inputs: Any, message: str, is_aside: bool = False) -> T:
    """`value`. To differentiate it in anything that `inputs` depend on raises `message`.

    If it `is_aside`, forward mode gives it NaN instead, so as to go on with what stands beside it.
    """
    traced = [a for a in jax.tree.leaves(inputs) if isinstance(a, jax.core.Tracer) and is_float(a)]
    if not traced:
        return value
    link = functools.reduce(jnp.add, (a.sum().astype(float) for a in traced))
    return only_with(link, lax.stop_gradient(value), message, is_aside)[1]
