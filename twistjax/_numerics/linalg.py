"""Small matrices, one for each particle or one shared by all.

The last axis runs over particles, and has length 1 where they share the value. A vector has shape
(d, n), a diagonal matrix (d, n) too, and a dense matrix (rows, columns, n).
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from twistjax._numerics import devices
from twistjax._numerics.control import stored

FEW = 64  # particles. Runs this small come in wide batches, and their code is chosen for that.
_UNROLLED = 16  # sums this short fuse with their neighbours if they are written out
_SMALL = 4  # matrices, whose products are faster without BLAS
_TINY = 10  # up to this size, LAPACK costs more to call than to run


def _unbatched(f: Callable[..., Any]) -> Callable[..., Any]:
    """A batch of LAPACK calls waits for XLA's threads, which deadlocks if all of them do."""

    def call(*arrays: Array) -> Any:
        on_cpu = devices.platform() == "cpu"
        return (sequential_vmap(f) if on_cpu else f)(*lax.stop_gradient(arrays))

    return call


qr = _unbatched(lambda a: tuple(jnp.linalg.qr(a)))
eigh = _unbatched(lambda a: tuple(jnp.linalg.eigh(a)))
_by_cholesky = _unbatched(lambda a, b: cho_solve((jnp.linalg.cholesky(a), True), b))


def dot(a: Array, b: Array) -> Array:
    """An ordinary product, at full precision on accelerators too."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def total(v: Array) -> Array:
    """The sum over the first axis."""
    return functools.reduce(operator.add, list(v)) if 0 < len(v) <= _UNROLLED else v.sum(0)


def transpose(m: Array) -> Array:
    return m if m.ndim == 2 else m.swapaxes(0, 1)


def dense(m: Array) -> Array:
    return m if m.ndim == 3 else jnp.eye(len(m), dtype=m.dtype)[:, :, None] * m[None]


def matvec(m: Array, v: Array) -> Array:
    if m.ndim == 2:
        return m * v
    if m.shape[-1] > 1 or len(v) <= 1:
        return total(m.swapaxes(0, 1) * v[:, None])
    if len(v) > _SMALL or not 1 < v.shape[-1] <= FEW:
        return dot(m[..., 0], v)
    # In a batch of runs, `dot` would transpose `v`. Unless stored, XLA redoes all for each use.
    v = stored(v)
    return stored(functools.reduce(operator.add, [m[:, j] * v[j : j + 1] for j in range(len(v))]))


def matmul(a: Array, b: Array) -> Array:
    if a.ndim == 2:
        return a * b if b.ndim == 2 else a[:, None] * b
    if b.ndim == 2:
        return a * b[None]
    if a.shape[-1] > 1 or b.shape[-1] > 1:
        return (a[:, :, None] * b[None]).sum(1)
    if len(b) > _SMALL:
        return dot(a[..., 0], b[..., 0])[..., None]
    # Written out, since XLA is slow to sum along a short axis in a batch.
    return stored(total(transpose(a)[:, :, None] * b[:, None]))


def diagonal(m: Array) -> Array:
    return m if m.ndim == 2 else total(transpose(m) * jnp.eye(len(m), dtype=m.dtype)[:, :, None])


def add_identity(m: Array, amount: float = 1.0) -> Array:
    return m + amount * (1 if m.ndim == 2 else jnp.eye(len(m), dtype=m.dtype)[:, :, None])


def cholesky(m: Array) -> tuple[Array, Array]:
    """The lower factor C of m = CCᵀ, and its inverse; NaN unless m is positive definite."""
    if m.ndim == 2 or len(m) == 1:
        return jnp.sqrt(m), 1 / jnp.sqrt(m)
    d = len(m)
    index = jnp.arange(d)[:, None, None]

    # Row operations turn [m | I] into [Cᵀ | C⁻¹]. LAPACK would cost a call for every particle.
    def eliminate(j: Array, rows: Array) -> Array:
        pivot = rows[j] / jnp.sqrt(rows[j, j])[None]
        reduced = rows - pivot[:d, None] * pivot[None]
        return jnp.where(index > j, reduced, jnp.where(index == j, pivot[None], rows))

    identity = add_identity(jnp.zeros_like(m))
    rows = lax.fori_loop(0, d, eliminate, jnp.concatenate([m, identity], 1))
    return jnp.where(index >= transpose(index), transpose(rows[:, :d]), 0), rows[:, d:]


def solve(a: Array, b: Array) -> Array:
    """a⁻¹b for ordinary matrices, of which `a` is positive definite."""
    if len(a) > _TINY:
        return _by_cholesky(a, b)

    def eliminate(j: Array, rows: Array) -> Array:
        pivot = (rows[j] / rows[j, j])[None]
        return jnp.where(jnp.arange(len(a))[:, None] == j, pivot, rows - rows[:, j, None] * pivot)

    return lax.fori_loop(0, len(a), eliminate, jnp.concatenate([a, b], 1))[:, len(a) :]
