"""Control flow that behaves well under `vmap`, and on every device."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`.

    Under `vmap`, `lax.cond` always pays for `update`. A loop that runs at most once pays only if
    some member of the batch needs it.
    """
    no = jnp.zeros_like(condition)
    return lax.while_loop(lambda c: c[0], lambda c: (no, update(c[1])), (condition, value))[1]


def apart(f: Callable[[T], T], value: T) -> T:
    """`f(value)`, kept from fusing with the code around it, which can stop XLA vectorising it."""
    return when(jnp.array(True), f, value)


def entrywise(f: Callable[..., Array], *arrays: Any) -> Array:
    """`f`, which acts on each entry alone, `apart` and on one long axis. It has no derivative.

    The result has the first array's type. Under `vmap`, each particle's short vector would be the
    last axis, and XLA vectorises along that alone.
    """
    arrays = lax.stop_gradient(tuple(jnp.broadcast_arrays(*arrays)))

    def alone(first: Array, *others: Array) -> Array:
        return apart(lambda first: f(first, *others), first)

    if not arrays[0].ndim:
        return alone(*arrays)
    flat = custom_vmap(alone)

    @flat.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, is_batched, strict=True)
        return entrywise(f, *(a if batched else a[None] for a, batched in pairs)), True

    return flat(*map(jnp.ravel, arrays)).reshape(arrays[0].shape)


def stored(tree: T) -> T:
    """The same floats, computed once. XLA repeats cheap work in each use of it, but not a division.

    Repeating a read at a traced index would also stop XLA vectorising that use.
    """

    def leaf(a: Array) -> Array:
        if not jnp.issubdtype(a.dtype, jnp.floating):
            return a
        word = lax.bitcast_convert_type(lax.stop_gradient(a), f"int{8 * a.dtype.itemsize}")
        return a / ((word | 1) & 1).astype(a.dtype)  # by 1, which only LLVM can tell

    return jax.tree.map(leaf, tree)


def fold(item: Callable[[Any], T], merge: Callable[[Any, T, T], T], n: Array, peel: bool) -> T:
    """Merge `item(0)` … `item(n − 1)`, for n ≥ 1. To `peel` is faster, but compiles it twice."""
    zero = jnp.zeros_like(n)
    if peel:
        return lax.fori_loop(zero + 1, n, lambda k, so_far: merge(k, so_far, item(k)), item(zero))
    item = jax.jit(item)  # so that it is traced once

    def turn(k: Array, so_far: T) -> T:
        new = item(k)
        return when(k > 0, lambda new: merge(k, so_far, new), new)

    return lax.fori_loop(zero, n, turn, jax.tree.map(jnp.zeros_like, jax.eval_shape(item, zero)))


def each(f: Callable[[Any], T], rows: Any) -> T:
    """Map whole filter runs: side by side on an accelerator, in turn on a CPU.

    A CPU gains nothing from the width, and in turn each run skips the resampling it does not need.
    """
    return lax.map(f, rows) if jax.default_backend() == "cpu" else jax.vmap(f)(rows)


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def row(tree: T, index: Any) -> T:
    return jax.tree.map(lambda a: a[index], tree)


def prepend(first: T, rest: T) -> T:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def repeat(tree: T, n: int) -> T:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (n, *jnp.shape(a))), tree)


def same_structure(a: Any, b: Any) -> bool:
    return operator.eq(jax.tree.structure(a), jax.tree.structure(b))


def all_finite(tree: Any) -> Array:
    flat = [jnp.ravel(jnp.isfinite(a)) for a in jax.tree.leaves(tree)]
    return jnp.all(jnp.concatenate(flat)) if flat else jnp.array(True)


def as_arrays(tree: T) -> T:
    """What NumPy has computed, as JAX's arrays in JAX's precision. It compiles nothing."""

    def leaf(a: Any) -> Array:
        if isinstance(a, jax.Array):
            return a
        a = np.asarray(a)
        a = a.astype(jax.dtypes.canonicalize_dtype(a.dtype), copy=False)
        return jnp.asarray(a) if is_traced(None) else jax.device_put(a)

    return jax.tree.map(leaf, tree)


def library(*trees: Any) -> Any:
    """NumPy, which compiles nothing, unless some leaf is JAX's."""
    return jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(trees)) else np


def is_traced(tree: Any) -> bool:
    """Whether `tree`, or anything computed here and now, is abstract."""
    return any(isinstance(a, jax.core.Tracer) for a in [*jax.tree.leaves(tree), _probe()])


@jax.jit
def _probe() -> Array:
    return jnp.zeros(())
