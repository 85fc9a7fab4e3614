"""Exact gamma draws, by the rejection method of Marsaglia and Tsang (2000)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from twistjax._numerics import bits
from twistjax._numerics.special import log1p_tail
from twistjax.random._arguments import broadcast

_MAX_ROUNDS = 32  # each accepts at least 95%, so all fail with probability under 10⁻⁴¹


@jax.jit
def draw_gamma(seed: bits.Seed, a: Array) -> Array:
    valid = (a > 0) & (a < jnp.inf)
    d = jnp.where(valid, jnp.where(a < 1, a + 1, a), 1) - 1 / 3
    c = lax.rsqrt(9 * d)
    counter = bits.counters(a.shape)
    waiting = -2.0  # an accepted t is above −1

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, best = state
        t = c * bits.normal_at(seed, counter, stream=2 * i + 1)
        u = bits.unit(*bits.words(seed, counter, stream=2 * i + 2))
        # The textbook's test, with its leading terms cancelled by hand, for large shapes.
        accepted = (t > -1) & (jnp.log(u) < 3 * d * log1p_tail(t))
        return i + 1, jnp.where((best == waiting) & accepted, t, best)

    _, t = lax.while_loop(
        lambda state: (state[0] < _MAX_ROUNDS) & jnp.any(state[1] == waiting),
        attempt,
        (np.uint32(0), jnp.full_like(d, waiting)),
    )
    draw = jnp.where(t < -0.25, d * (1 + t) ** 3, d + d * t * (3 + t * (3 + t)))
    shrink = jnp.exp(jnp.log(bits.uniform(seed, a.shape)) / a)
    return jnp.where(valid & (t != waiting), jnp.where(a < 1, draw * shrink, draw), jnp.nan)


def gamma(key: Array, a: ArrayLike, shape: Sequence[int] | None = None) -> Array:
    """Exact gamma draws of shape `a` and rate 1; NaN unless 0 < a < ∞.

    Draws too small for the float type, which tiny shapes often give, are 0. Unlike JAX's own,
    this sampler cannot be differentiated in `a`.

    Examples:
        >>> tj.random.gamma(jax.random.key(0), 2.5, (3,)).shape
        (3,)
    """
    return draw_gamma(bits.key_words(key), *broadcast(shape, a))
