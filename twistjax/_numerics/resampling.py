"""Resamplers. Each maps normalised weights to as many ancestors, none of them of weight zero."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from twistjax._numerics import bits
from twistjax._numerics.devices import by_platform
from twistjax._numerics.linalg import FEW, dot


def running_sum(x: Array) -> Array:
    """A cumulative sum that never falls, and stays exactly level across zeros.

    `jnp.cumsum` adds in a tree, whose rounding promises neither.
    """
    return _short_sum(lax.stop_gradient(x)) if len(x) <= FEW else _long_sum(x)


def _long_sum(x: Array) -> Array:
    return by_platform(x, cpu=_sum_in_order, accelerator=_sum_in_a_tree)


_short_sum = custom_vmap(_long_sum)


@_short_sum.def_vmap
def _(size: int, is_batched: list[bool], x: Array) -> tuple[Array, bool]:
    """One product for the batch. Rounded to the steps of twice their total, terms add exactly."""
    terms = x.astype(bits.real())
    if x.dtype.kind == "f":
        offset = 2 * terms.sum(1, keepdims=True)
        terms = (terms + offset) - offset
    triangle = jnp.asarray(np.tri(x.shape[1]).T, terms.dtype)
    return dot(terms, triangle).astype(x.dtype), True


def _sum_in_a_tree(x: Array) -> Array:
    """A running maximum, over the places that add something, mends the tree's rounding."""
    sums = jnp.cumsum(x, dtype=x.dtype)
    return lax.cummax(jnp.where(x == 0, 0, sums)) if x.dtype.kind == "f" else sums


def _sum_in_order(x: Array) -> Array:
    """Short runs are summed in order, all at once, and then their totals in order."""
    n = len(x)
    depth = 1 if n <= 512 else 2 ** int(math.log2(n) / 2 - 2)
    runs = jnp.pad(x, (0, -n % depth)).reshape(-1, depth).T
    within = runs if depth == 1 else lax.scan(lambda s, v: (s + v, s + v), 0 * runs[0], runs)[1]
    before = lax.scan(lambda s, v: (s + v, s), jnp.zeros((), x.dtype), within[-1])[1]
    return (before[None] + within).T.reshape(-1)[:n]


def _ancestors(ends: Array) -> Array:
    """Particle i fathers the slots from ends[i - 1] up to ends[i]."""
    n = len(ends)
    marks = jnp.zeros(n, np.int32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    return jnp.minimum(running_sum(marks), n - 1)


def _comb(weights: Array, offset: Callable[[Array], Array]) -> Array:
    """Ancestors for the points (j + offset(j)) / n, in linear time."""
    n = len(weights)
    cumulative = running_sum(weights)
    position = cumulative * (n / cumulative[-1])
    whole = jnp.floor(position)
    slot = whole.astype(np.int32)
    ends = slot + (offset(slot) < position - whole).astype(np.int32)
    # Rounding must not leave the last slots to a tail of dead particles.
    return _ancestors(jnp.where(cumulative >= cumulative[-1], n, ends))


def systematic(seed: bits.Seed, weights: Array) -> Array:
    return _comb(weights, lambda _: bits.unit(bits.child(seed, 0)[0]))


def stratified(seed: bits.Seed, weights: Array) -> Array:
    return _comb(weights, lambda slot: bits.unit(*bits.words(seed, slot.astype(np.uint32))))


def _place(levels: Array, values: Array) -> Array:
    looped, unrolled = (
        functools.partial(jnp.searchsorted, method=m) for m in ("scan", "scan_unrolled")
    )
    return by_platform(levels, values, cpu=looped, accelerator=unrolled)


def categorical(seed: bits.Seed, weights: Array, n: int) -> Array:
    """`n` independent draws of an index."""
    cumulative = running_sum(weights)
    found = _place(cumulative, bits.uniform(seed, (n,)) * cumulative[-1])
    return jnp.minimum(found, len(weights) - 1).astype(np.int32)


def multinomial(seed: bits.Seed, weights: Array) -> Array:
    return categorical(seed, weights, len(weights))


def residual(seed: bits.Seed, weights: Array) -> Array:
    n = len(weights)
    expected = weights * (n / jnp.sum(weights))
    copies = jnp.floor(expected)
    ends = running_sum(copies.astype(np.int32))
    leftover = expected - copies
    drawn = multinomial(seed, jnp.where(jnp.any(leftover > 0), leftover, weights))
    return jnp.where(jnp.arange(n, dtype=np.int32) < ends[-1], _ancestors(ends), drawn)


RESAMPLERS = {f.__name__: f for f in (systematic, stratified, multinomial, residual)}
