"""Exact gamma draws, by the rejection method of Marsaglia and Tsang (2000)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from twistjax._numerics import bits
from twistjax._numerics.devices import by_platform
from twistjax._numerics.special import log1p_tail
from twistjax._tracing import marks
from twistjax.random._arguments import broadcast

_ROUNDS = 16  # each accepts at least 95%, so all fail, and give NaN, with probability under 10⁻²⁰


def _accepted(seed: bits.Seed, a: Array, first_try: Array | None) -> tuple[Array, Array]:
    """d and t, such that d (1 + t)³ has the shape a, or a + 1 below 1. t is NaN if d is not > 0."""
    valid = (a > -2 / 3) & (a < jnp.inf)
    d = jnp.where(valid, jnp.where(a < 1, a + 1, a), 1) - 1 / 3
    c = lax.rsqrt(9 * d)
    counter = bits.counters(a.shape)
    waiting = -2.0  # an accepted t is above −1

    def proposed(i: Any) -> Array:
        return c * bits.normal_at(seed, counter, stream=2 * i + 1)

    def judged(i: Any, t: Array) -> Array:
        u = bits.unit(*bits.words(seed, counter, stream=2 * i + 2))
        # The textbook's test, with its leading terms cancelled by hand, for large shapes.
        return jnp.where((t > -1) & (jnp.log(u) < 3 * d * log1p_tail(t)), t, waiting)

    @jax.jit
    def attempt(i: Array) -> Array:
        return judged(i, proposed(i))

    def in_turn(t: Array) -> Array:
        return lax.while_loop(
            lambda state: (state[0] <= _ROUNDS) & jnp.any(state[1] == waiting),
            lambda state: (
                state[0] + 1,
                jnp.where(state[1] == waiting, attempt(state[0]), state[1]),
            ),
            (np.uint32(1), t),
        )[1]

    def at_once(t: Array) -> Array:
        """The same draws. Only the winner's number is kept, so that the rounds take no memory."""
        rounds = 1 + bits.counters((_ROUNDS,))
        winner = jax.vmap(lambda i: jnp.where(attempt(i) == waiting, _ROUNDS + 1, i))(rounds).min(0)
        return jnp.where((t == waiting) & (winner <= _ROUNDS), proposed(winner), t)

    t = jnp.full_like(d, waiting) if first_try is None else judged(0, c * first_try)
    t = by_platform(t, cpu=in_turn, accelerator=at_once)
    return d, jnp.where(valid & (t != waiting), t, jnp.nan)


@jax.jit
def draw_gamma(seed: bits.Seed, a: Array, first_try: Array | None = None) -> Array:
    """`first_try` may supply the standard normals of the first round."""
    d, t = _accepted(seed, a, first_try)
    draw = jnp.where(t < -0.25, d * (1 + t) ** 3, d + d * t * (3 + t * (3 + t)))
    shrink = jnp.exp(jnp.log(bits.uniform(seed, a.shape)) / a)
    return jnp.where(a > 0, jnp.where(a < 1, draw * shrink, draw), jnp.nan)


def draw_log_gamma(
    seed: bits.Seed, a: Array, first_try: Array, scale: Array
) -> tuple[Array, Array]:
    """A draw as size × e^(log share), so that it neither underflows nor rounds away.

    At a shape of 0 or just below, it follows JAX's sampler, which has the same method.
    """
    d, t = _accepted(seed, a, first_try)
    shrink = jnp.where(a < 1, jnp.log(bits.uniform(seed, a.shape)) / a, 0)
    return d * scale, 3 * jnp.log1p(t) + shrink


def _gamma(key: Array, a: Array) -> Array:
    return draw_gamma(bits.key_words(key), a)


def gamma(key: Array, a: ArrayLike, shape: Sequence[int] | None = None) -> Array:
    """Exact gamma draws of shape `a` and rate 1; NaN unless 0 < a < ∞.

    Draws too small for the float type, which tiny shapes often give, are 0. Unlike JAX's own,
    this sampler cannot be differentiated in `a`.

    Examples:
        >>> tj.random.gamma(jax.random.key(0), 2.5, (3,)).shape
        (3,)
    """
    return marks.draw("gamma", _gamma, key, *broadcast(shape, a))
