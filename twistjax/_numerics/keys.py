"""JAX keys backed by `bits`, so that `jax.random` calls in a user's simulator fuse too."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from twistjax._numerics import bits, devices

T = TypeVar("T")

NARROW = 16  # XLA does not vectorise over particles when each draws fewer numbers than this


def _seed(number: Array) -> Array:
    return bits.seed_from(jax.random.key(number))


def _split(seed: Array, shape: bits.Shape) -> Array:
    index = bits.counters(shape)
    return jnp.stack([bits.child_word(seed[0], index), bits.child_word(seed[1], index)], -1)


def _fold_in(seed: Array, data: Any) -> Array:
    return bits.child(~seed, data)


@devices.tracing()  # it is called as a program is lowered
def _random_bits(seed: Array, width: int, shape: bits.Shape) -> Array:
    def draw(counter: Array) -> Array:
        first, second = bits.words(seed, counter)
        if width == 64:
            return (first.astype(np.uint64) << np.uint64(32)) | second.astype(np.uint64)
        return first.astype(f"uint{width}")

    size = math.prod(shape)
    if 1 < size < NARROW:
        in_turn, counters = functools.partial(lax.map, draw), bits.counters((size,))
        return devices.by_platform(counters, cpu=in_turn, accelerator=draw).reshape(shape)
    return draw(bits.counters(shape))


FUSING = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="twistjax_threefry",
    tag="tjfry",
)


def with_fastest(f: Callable[[Any], T]) -> T:
    """`f(impl)`, for the fastest kind of key that it accepts."""
    try:
        return f(FUSING)
    except (NotImplementedError, TypeError):  # jax.random.poisson takes only JAX's own keys
        pass
    return f("threefry2x32")
