"""Derivatives by rules of our own, and errors for those that would be wrong.

A result has many fields, and a user differentiates few of them. So the error waits until reverse
mode asks for the one at fault. Forward mode cannot tell which will be used.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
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
    if is_asked[0]:  # JAX cannot transpose a scan whose stacked output has a symbolic zero
        cotangents = map(ad.instantiate_zeros, cotangents)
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


@jax.custom_jvp
def with_derivative(value: Any, source: Any) -> Any:
    """`value`, with the derivative of `source`."""
    return value


@with_derivative.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return primals[0], jax.tree.map(_in_type_of, tangents[1], primals[0])


@jax.custom_jvp
def _refusing(inputs: Any) -> Array:
    """1, but an error to differentiate."""
    return jnp.ones(())


@_refusing.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Cannot take second derivatives of a particle filter: they would not estimate the Hessian. "
        "For standard errors use tj.maximize, or fit a quadratic to log-likelihoods from tj.sweep."
    )


@jax.custom_jvp
def first_order(value: Any, inputs: Any) -> Any:
    """`value`, whose derivative refuses to be differentiated with respect to `inputs`."""
    return value


@first_order.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    one = _refusing(primals[1])

    def tied(tangent: Array) -> Array:
        return tangent * one.astype(tangent.dtype) if is_float(tangent) else tangent

    return primals[0], jax.tree.map(tied, tangents[0])


def _in_type_of(tangent: Array, value: Array) -> Array:
    return tangent.astype(value.dtype) if is_float(value) else tangent


def with_rule(
    plain: Callable[..., T],
    replayed: Callable[..., T],
    obstacle: Callable[[Any, Any, bool], str | None],
    inputs: Any,
    captured: list[Array],
) -> T:
    """`plain(*inputs)`, with the derivative of `replayed`, which is traced only on demand.

    `obstacle(inputs, is_varied, is_captured_varied)` says why a derivative in the flagged leaves
    would be wrong, if it would. `captured` are the traced values that the functions close over.
    """

    def checked(primals: Any, tangents: Any) -> Any:
        is_varied = jax.tree.map(lambda a: not isinstance(a, SymbolicZero), tangents)
        if why := obstacle(primals[0], is_varied[0], any(is_varied[1])):
            raise TypeError(why)
        return primals[0], tangents[0]

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        leaves, changes = map(jax.tree.leaves, checked(primals, tangents))
        varied = [i for i, a in enumerate(changes) if not isinstance(a, SymbolicZero)]

        def of_varied(*new: Array) -> T:
            changed = dict(enumerate(leaves)) | dict(zip(varied, new, strict=True))
            return replayed(*jax.tree.unflatten(jax.tree.structure(inputs), changed.values()))

        return jax.jvp(of_varied, [leaves[i] for i in varied], [changes[i] for i in varied])

    # A custom rule cannot follow what is captured, so there it only checks.
    if captured and not obstacle(inputs, jax.tree.map(lambda _: False, inputs), False):
        passed = jax.custom_jvp(lambda inputs, _: inputs)
        passed.defjvp(checked, symbolic_zeros=True)
        return replayed(*passed(inputs, captured))
    run = jax.custom_jvp(lambda inputs, _: plain(*inputs))
    run.defjvp(rule, symbolic_zeros=True)
    return run(inputs, captured)
