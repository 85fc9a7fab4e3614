"""Populations of states.

Inside the library a population is a state whose every leaf has one more axis, the *last*, which
runs over particles: XLA's CPU code vectorises only along that axis. Users see it first.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twistjax._checks import MAX_ARRAY
from twistjax._numerics.bits import real
from twistjax._numerics.weights import Weights, average

PyTree = Any


def over(f: Callable[..., Any], *populations: PyTree) -> Any:
    """Apply a function of single particles."""
    return jax.vmap(f, in_axes=-1, out_axes=-1)(*populations)


def alone(state: PyTree) -> PyTree:
    """One state, as a population of one."""
    return jax.tree.map(lambda a: jnp.asarray(a)[..., None], state)


def one_like(population: PyTree) -> PyTree:
    """The shapes and types of one particle."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), population)


def zeros(like: PyTree, *n: int) -> PyTree:
    return jax.tree.map(lambda a: jnp.zeros((*a.shape, *n), a.dtype), like)


def shapes_of(f: Callable[[PyTree], Any], like: PyTree) -> Any:
    """The shapes of what `f` makes of a population of one."""
    return jax.eval_shape(lambda: f(zeros(like, 1)))


def size(like: PyTree) -> int:
    """How many numbers one state holds."""
    return sum(math.prod(a.shape) for a in jax.tree.leaves(like))


def describe(like: PyTree) -> str:
    return str(jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", like)).replace("'", "")


def take(population: PyTree, index: Array) -> PyTree:
    """Select particles. A last axis of length 1 holds a shared value, and stays as it is."""

    def leaf(a: Array) -> Array:
        if a.shape[-1] == 1:
            return a
        if a.size > MAX_ARRAY:
            return a[..., index]
        # One flat index keeps XLA from transposing the array, here and in all the code around.
        starts = jnp.arange(0, a.size, a.shape[-1], dtype=index.dtype).reshape(*a.shape[:-1], 1)
        flat = (starts + jnp.expand_dims(index, range(a.ndim - 1))).reshape(-1)
        taken = a.reshape(-1).at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return taken.reshape(*a.shape[:-1], len(index))

    return jax.tree.map(leaf, population)


def spread(population: PyTree, n: int) -> PyTree:
    """Give each of `n` particles its own copy of the shared values."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], n)), population)


def tile(population: PyTree, n: int, copies: int) -> PyTree:
    """The whole population of `n`, `copies` times over. Shared values stay shared."""
    return jax.tree.map(lambda a: jnp.tile(a, copies) if a.shape[-1] == n else a, population)


def choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    """One or the other for each particle. Shared values must be the same in both."""

    def leaf(a: Array, b: Array) -> Array:
        if a.shape[-1] == b.shape[-1] == 1 < len(condition):
            return a
        return jnp.where(jnp.expand_dims(condition, range(a.ndim - 1)), a, b)

    return jax.tree.map(leaf, yes, no)


def flatten(population: PyTree) -> Array:
    """The states as the columns of one array of floats."""
    leaves = jax.tree.leaves(population)
    return jnp.concatenate([a.reshape(-1, a.shape[-1]).astype(real()) for a in leaves])


def cast(state: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jax.lax.convert_element_type(a, b.dtype), state, like)


def typical(population: PyTree, weights: Weights) -> PyTree:
    """The weighted mean, as one state."""

    def leaf(a: Array) -> Array:
        mean = average(a, weights.linear)
        return (mean if jnp.issubdtype(a.dtype, jnp.floating) else jnp.round(mean)).astype(a.dtype)

    return jax.tree.map(leaf, population)


def has_nan(population: PyTree) -> Array:
    leaves = jax.tree.leaves(population)
    if not (floats := [a for a in leaves if jnp.issubdtype(a.dtype, jnp.inexact)]):
        return jnp.zeros(leaves[0].shape[-1], bool)
    from_each = jnp.isnan(flatten(floats))
    if len(from_each) > 4:
        return from_each.any(0)
    found = from_each[0]
    for more in from_each[1:]:
        found = found | more
    return found


def for_user(population: PyTree, axis: int = 0) -> PyTree:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, axis), population)
