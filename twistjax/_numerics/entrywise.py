"""A long function of single entries, as one operation that is expanded when it is compiled.

So it is traced once for each final shape, however many `vmap`s and loops it passes through.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from twistjax._numerics import control, devices

entrywise_p = Primitive("entrywise")


def entrywise(f: Callable[..., Array], *arrays: Any) -> Array:
    """`f`, which acts on each entry alone, `apart` and on a long axis. It has no derivative.

    The result has the first array's type, and `f` closes over no array. Under `vmap`, each
    particle's short vector would be the last axis, and XLA vectorises along that alone, so vectors
    are flattened. Scalars are not, so that what particles share is computed once.
    """
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    return entrywise_p.bind(*arrays, f=f, flatten=arrays[0].ndim > 0)


@functools.partial(jax.jit, static_argnames=("f", "flatten"))
def _apart(*arrays: Array, f: Callable[..., Array], flatten: bool) -> Array:
    first, *others = map(jnp.ravel, jnp.broadcast_arrays(*arrays)) if flatten else arrays
    return control.apart(lambda first: f(first, *others), first).reshape(arrays[0].shape)


def _expanded(*arrays: Array, **params: Any) -> Array:
    with devices.tracing():
        return _apart(*arrays, **params)


def _batched(arrays: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    pairs = zip(arrays, axes, strict=True)
    leading = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    return entrywise_p.bind(jnp.broadcast_arrays(*leading)[0], *leading[1:], **params), 0


def _held(arrays: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
    value = entrywise_p.bind(*arrays, **params)
    return value, ad.Zero(jax.typeof(value).to_tangent_aval())


entrywise_p.def_impl(_expanded)
entrywise_p.def_abstract_eval(lambda first, *_, **params: first.update(weak_type=False))
mlir.register_lowering(entrywise_p, mlir.lower_fun(_expanded, multiple_results=False))
batching.primitive_batchers[entrywise_p] = _batched
ad.primitive_jvps[entrywise_p] = _held
