"""Control flow that behaves well under `vmap`, and on every device."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from twistjax._numerics.devices import by_platform, is_accelerated

T = TypeVar("T")


@custom_vmap
def for_any_member(condition: Array) -> Array:
    """So that under `vmap` a branch is skipped if no member of the batch takes it."""
    return condition


@for_any_member.def_vmap
def _(size: int, is_batched: Any, condition: Array) -> tuple[Array, bool]:
    return for_any_member(condition.any()), False


def _in_a_loop(condition: Array, update: Callable[[T], T], value: T) -> T:
    no = jnp.zeros_like(condition)
    return lax.while_loop(lambda c: c[0], lambda c: (no, update(c[1])), (condition, value))[1]


def _without_a_loop(condition: Array, update: Callable[[T], T], value: T, is_cheap: bool) -> T:
    def selected() -> T:
        return select(condition, update(value), value)

    return selected() if is_cheap else lax.cond(for_any_member(condition), selected, lambda: value)


def when(condition: Array, update: Callable[[T], T], value: T, is_cheap: bool = False) -> T:
    """`update(value)` if `condition`, else `value`.

    Under `vmap`, `lax.cond` always pays for `update`. This pays only if some member of the batch
    needs it. An accelerator waits for the host at each branch, so there it always does what
    `is_cheap`.
    """
    update = jax.jit(update)  # so that it is traced once
    return by_platform(
        cpu=lambda: _in_a_loop(condition, update, value),
        accelerator=lambda: _without_a_loop(condition, update, value, is_cheap),
    )


def while_loop(
    goes_on: Callable[[T], Array],
    turn: Callable[[T], T],
    state: T,
    most: int,
    is_cheap: bool = False,
) -> T:
    """A loop that ends within `most` turns. On an accelerator it is that many calls of `when`."""
    goes_on, turn = jax.jit(goes_on), jax.jit(turn)

    def guarded(_: Array, state: T) -> T:
        return _without_a_loop(goes_on(state), turn, state, is_cheap)

    return by_platform(
        cpu=lambda: lax.while_loop(goes_on, turn, state),
        accelerator=lambda: lax.fori_loop(0, most, guarded, state),
    )


def fori_loop(
    start: int, n: Array, turn: Callable[[Array, T], T], state: T, most: int, is_cheap: bool = False
) -> T:
    """A loop from `start` up to a traced `n`, which is at most `most`."""
    return while_loop(
        lambda pair: pair[0] < n,
        lambda pair: (pair[0] + 1, turn(*pair)),
        (jnp.asarray(start, n.dtype), state),
        most - start,
        is_cheap,
    )[1]


def apart(f: Callable[[T], T], value: T) -> T:
    """`f(value)`, kept from fusing with the code around it, which can stop a CPU vectorising it."""
    f = jax.jit(f)
    return by_platform(value, cpu=lambda a: _in_a_loop(jnp.array(True), f, a), accelerator=f)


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


def fold(
    item: Callable[[Any], T], merge: Callable[[Any, T, T], T], n: Array, most: int, peel: bool
) -> T:
    """Merge `item(0)` … `item(n − 1)`, 1 ≤ n ≤ `most`. To `peel` is faster, but compiles twice."""
    zero = jnp.zeros_like(n)
    if peel:
        return fori_loop(1, n, lambda k, so_far: merge(k, so_far, item(k)), item(zero), most)
    item = jax.jit(item)  # so that it is traced once

    def turn(k: Array, so_far: T) -> T:
        new = item(k)
        return when(k > 0, lambda new: merge(k, so_far, new), new, is_cheap=True)

    return fori_loop(0, n, turn, jax.tree.map(jnp.zeros_like, jax.eval_shape(item, zero)), most)


def each(f: Callable[[Any], T], rows: Any) -> T:
    """Map whole filter runs: side by side on an accelerator, in turn on a CPU.

    A CPU gains nothing from the width, and in turn each run skips the resampling it does not need.
    """
    return jax.vmap(f)(rows) if is_accelerated() else lax.map(f, rows)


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
