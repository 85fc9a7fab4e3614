"""Continuous time between observations, for the kernels that move in small steps."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax import _checks, _notes
from twistjax._numerics.bits import real

OfTime = Callable[[Any, Any], Any]

_BLOCK = 256  # intervals that are summed at once


@dataclasses.dataclass(frozen=True)
class Clock:
    interval: float | OfTime
    start: OfTime | None

    def __post_init__(self) -> None:
        interval = self.interval
        if not (
            callable(interval) or (isinstance(interval, numbers.Real) and 0 < interval < math.inf)
        ):
            raise ValueError(
                f"`interval` must be a positive number or a function, not {interval!r}."
            )
        if self.start is not None:
            _checks.function("start", self.start, "start(params, t)")

    def __call__(self, params: Any, t: Any) -> tuple[Any, Any]:
        """When the move to observation `t` starts, and how long it lasts: NaN if that is < 0."""
        length: Any = self.interval
        if callable(length):
            length = jnp.asarray(length(params, t), real())
            _notes.note("`interval` gave {}, which is negative", length, length >= 0)
            length = jnp.where(length >= 0, length, jnp.nan)
        if self.start is not None:
            return self.start(params, t), length
        if not callable(self.interval):
            return jnp.asarray(t - 1, real()) * length, length
        return jnp.where(t == 0, -length, _elapsed(self.interval, params, jnp.asarray(t))), length


def _elapsed(interval: OfTime, params: Any, t: Array) -> Array:
    """The sum of intervals 1 … t − 1."""

    def block(i: Array, t: Array, params: Any) -> Array:
        ks = 1 + i * _BLOCK + jnp.arange(_BLOCK, dtype=t.dtype)
        lengths = jax.vmap(lambda k: jnp.asarray(interval(params, k), real()))(jnp.minimum(ks, t))
        return jnp.sum(jnp.where(ks < t, lengths, 0))

    explicit, captured = jax.closure_convert(block, t, t, params)
    return _sum_blocks(explicit, t, (params, *captured))


def _accumulate(term: Callable[[Array], Any], t: Array, zero: Any) -> Any:
    n_blocks = (t + _BLOCK - 2) // _BLOCK
    return lax.fori_loop(0 * t, n_blocks, lambda i, s: jax.tree.map(jnp.add, s, term(i)), zero)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_blocks(block: Callable[..., Array], t: Array, inputs: Any) -> Array:
    return _accumulate(lambda i: block(i, t, *inputs), t, jnp.zeros(()))


@_sum_blocks.defjvp
def _(block: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """JAX cannot reverse a loop of unknown length, so sum the blocks' gradients going forwards."""
    t, inputs = primals

    def floats(tree: Any) -> list[Array]:
        return [a for a in jax.tree.leaves(tree) if jnp.issubdtype(a.dtype, np.inexact)]

    def gradient(i: Array) -> list[Array]:
        return floats(jax.grad(lambda inputs: block(i, t, *inputs), allow_int=True)(inputs))

    changes = floats(tangents[1])
    slopes = _accumulate(gradient, t, [jnp.zeros_like(a) for a in changes])
    change = sum((jnp.sum(a * b) for a, b in zip(slopes, changes, strict=True)), jnp.zeros(()))
    return _sum_blocks(block, t, inputs), change
