"""Counter-based random numbers that fuse into the code that uses them.

On a CPU, JAX runs its Threefry cipher as a loop that XLA cannot fuse, which would take most of a
filter's time. This is the same cipher (Salmon et al., 2011), unrolled. A *seed* is its key: two
uniformly random 32-bit words.
"""

import math
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Seed = Any  # an array of the two words, or a tuple: XLA vectorises better around separate ones
Shape = tuple[int, ...]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_GOLDEN, _SILVER = np.uint32(0x9E3779B9), np.uint32(0x6A09E667)


def real() -> Any:
    """The float type in force: float32, or float64 under `jax_enable_x64`."""
    return jnp.result_type(float)


@jax.jit
def threefry(seed: Seed, low: Array, high: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds: two random words for each pair of counters."""
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    a, b = high + schedule[0], low + schedule[1]
    for i in range(5):
        for r in _ROTATIONS[i % 2]:
            a = a + b
            b = ((b << np.uint32(r)) | (b >> np.uint32(32 - r))) ^ a
        a, b = a + schedule[(i + 1) % 3], b + (schedule[(i + 2) % 3] + np.uint32(i + 1))
    return a, b


def counters(shape: Shape) -> Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def words(seed: Seed, counter: Array, stream: Any = 0) -> tuple[Array, Array]:
    return threefry(seed, counter, jnp.asarray(stream, np.uint32))


def check_key(key: Array) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and len(shape) == 1):
        raise TypeError(
            "`key` must be one JAX random key, such as jax.random.key(0), not "
            f"{type(key).__name__} of shape {shape}. Use jax.vmap for a batch of keys."
        )


def key_words(key: Array) -> Array:
    """A JAX key, typed or legacy, as a key for the cipher."""
    check_key(key)
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def seed_from(key: Array) -> Seed:
    """Encrypt a user's key, whose words may be far from random (both are 0 in `key(0)`)."""
    check_key(key)
    return _encrypted(key)


@jax.jit
def _encrypted(key: Array) -> Seed:
    return words(key_words(key), counters((2,)), stream=0x7457)[0]


def _mix(x: Any) -> Any:
    x = (x ^ (x >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return x ^ (x >> np.uint32(16))


def child_word(word: Array, index: Any) -> Array:
    return _mix(word + (jnp.asarray(index).astype(np.uint32) + np.uint32(1)) * _GOLDEN)


@jax.jit
def child(seed: Seed, index: Any) -> Seed:
    """The `index`-th seed derived from `seed`.

    Seeds need only differ, since the cipher does the rest. So each word is hashed on its own:
    siblings never collide, and any two other seeds do with probability about 2⁻⁶⁴.
    """
    return jax.tree.map(lambda word: child_word(word, index), seed)


def branches(seed: Seed, indices: Any) -> Any:
    """The children with these `indices`, in rows. Of a NumPy seed, it launches nothing."""
    if isinstance(seed, np.ndarray) and isinstance(indices, np.ndarray):
        return _mix(seed[None] + (indices.astype(np.uint32)[:, None] + np.uint32(1)) * _GOLDEN)
    return child_word(seed[None], indices[:, None])


def children(seed: Seed, n: int) -> Array:
    """The first `n` children, of shape (n, 2)."""
    return child_word(seed[None, :], counters((n, 1)))


def seeds(seed: Seed, n: int) -> Array:
    """One child for each of `n` particles, of shape (2, n)."""
    return child_word(seed[:, None], counters((1, n)))


def unit(word: Array, finer: Array | None = None) -> Array:
    """Random words as floats strictly between 0 and 1, at their finest near 0."""
    dtype = real()
    offset = 0.5 if finer is None or dtype == np.float32 else unit(finer)
    whole = (word >> np.uint32(1)).astype(np.int32).astype(dtype)
    return jnp.minimum((whole + offset) * 2.0**-31, 1 - float(jnp.finfo(dtype).epsneg))


def tail(word: Array, finer: Array) -> Array:
    """A uniform u as −u below ½, and as 1 − u above, so that both ends have steps of 2⁻⁶³."""
    is_upper = word >= np.uint32(2**31)
    whole = jnp.where(is_upper, ~word, word).astype(np.int32).astype(real())
    size = (whole + unit(finer)) * 2.0**-32
    return jnp.where(is_upper, size, -size)


def uniform(seed: Seed, shape: Shape = (), stream: Any = 0) -> Array:
    return unit(*words(seed, counters(shape), stream))


def lattice(word: Array, n: int, axis: int = 0) -> Array:
    """`n` uniforms that are evenly spread, not independent. The two axes fill a square evenly."""
    return unit(word + counters((n,)) * (_GOLDEN, _SILVER)[axis])


def normal_at(seed: Seed, counter: Array, stream: Any = 0) -> Array:
    """One standard normal for each counter, by Box–Muller."""
    first, second = words(seed, counter, stream)
    if real() != np.float32:
        finer = words(child(seed, 0), counter, stream)[0]
        return jnp.sqrt(-2 * jnp.log(unit(first, finer))) * jnp.cos(math.pi * unit(second))
    # XLA's sine is not vectorised. On ±π/2 this series is exact to float32's precision.
    angle = lax.bitcast_convert_type(second, np.int32).astype(np.float32) * (math.pi * 2.0**-32)
    series: Any = 0.0
    for k in range(5, -1, -1):
        series = series * (angle * angle) + (-1) ** k / math.factorial(2 * k + 1)
    return jnp.sqrt(-2 * jnp.log(unit(first))) * angle * series


def normal(seed: Seed, shape: Shape) -> Array:
    return normal_at(seed, counters(shape))


def stratified_signed(seed: Seed, shape: Shape) -> Array:
    """Uniforms on (−1, 1) in a Latin hypercube: along the last axis they are evenly spread.

    Neighbours are each other's negatives, since they often share an ancestor.
    A random shift makes each one exactly uniform, whatever order the hash puts them in.
    """
    width = max((shape[-1] - 1).bit_length() - 1, 1)
    rows = child_word(seed[0], counters((*shape[:-1], 1))) ^ seed[1]
    shift, finer, signs, *orders = (child_word(rows, k) for k in range(6))
    index = lax.broadcasted_iota(np.uint32, shape, len(shape) - 1)
    rank = index >> np.uint32(1)
    for word in orders:  # each round permutes the low bits
        rank = ((rank + (word >> np.uint32(16))) * (word | np.uint32(1))) & np.uint32(2**width - 1)
        rank = rank ^ (rank >> np.uint32((width + 1) // 2))
    size = unit(shift + (rank << np.uint32(32 - width)), finer)
    return jnp.where((index ^ _mix(signs + rank)) & np.uint32(1) == 1, -size, size)


def score(signed: Array) -> Array:
    """The standard normal at the same quantile as a uniform on (−1, 1)."""
    if signed.dtype != np.float32:
        return math.sqrt(2) * lax.erf_inv(signed)
    # XLA's inverse is not vectorised. This polynomial is exact to float32's precision.
    root = jnp.sqrt(4 - jnp.log((1 - signed) * (1 + signed)))
    return signed * root * _series(_SCORE, 1 / root)


def tail_at(score: Array) -> Array:
    """The chance that a standard normal lies above a score ≥ 0, or minus that of lying below."""
    if score.dtype != np.float32:
        size = 0.5 * lax.erfc(jnp.abs(score) * math.sqrt(0.5))
    else:  # XLA's is not vectorised
        t = 1 / (1 + jnp.abs(score) / 4)
        size = jnp.exp(-0.5 * score**2) * _series(_MILLS, t)
    return jnp.where(score < 0, -size, size)


def _series(polynomial: np.polynomial.Polynomial, x: Array) -> Array:
    shift, scale = map(float, polynomial.mapparms())
    x, total = scale * x + shift, jnp.zeros_like(x)
    for coefficient in polynomial.coef[::-1].tolist():
        total = total * x + coefficient
    return total


def _interpolated(f: Any, degree: int, domain: list[float]) -> np.polynomial.Polynomial:
    return np.polynomial.Chebyshev.interpolate(f, degree, domain).convert(
        domain, np.polynomial.Polynomial
    )


def _mills_ratio(t: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(z / 2**0.5) / 2 * math.exp(z * z / 2) for z in 4 / t - 4])


def _score_over_root(inverse_roots: np.ndarray) -> np.ndarray:
    signed = np.sqrt(-np.expm1(4 - inverse_roots**-2))
    return np.array([-NormalDist().inv_cdf((1 - a) / 2) for a in signed]) * inverse_roots / signed


_SCORE = _interpolated(_score_over_root, 14, [0.217, 0.5])
_MILLS = _interpolated(_mills_ratio, 8, [0.3, 1.0])


def stratified_normal(seed: Seed, shape: Shape) -> Array:
    return score(stratified_signed(seed, shape))
