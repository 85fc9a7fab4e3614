"""Runs that share a regression, each at its own place u in a region of the parameters.

The backward pass is written for one run. Over a region it runs under `vmap`, and asks its pool
wherever a number should be common to all runs, or a smooth function of u. For a run alone, every
such request gives the number back.
"""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from twistjax._filter.twist import Trend
from twistjax._numerics import control
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree

_RIDGE = 1e-3  # on a slope in u, so that a direction in which the places do not vary gets none
_MOST_GROWTH = 1.5  # in a log, for each unit of u: a faster one is the luck of a few runs


class Link(enum.Enum):
    """How a leaf of the rows depends on u."""

    COMMON = enum.auto()
    LINEAR = enum.auto()
    LOG = enum.auto()


class Pool:
    """One run alone."""

    n_runs: Any = 1
    varies = False

    def among(self, is_sound: Array) -> "Pool":
        """The pool of the runs for which this holds. The others still get its results."""
        return self

    def mean(self, a: Array) -> Array:
        return a

    def max(self, a: Array) -> Array:
        return a

    def all(self, a: Array) -> Array:
        return a

    def any(self, a: Array) -> Array:
        return a

    def linear(self, a: Array) -> Array:
        """This run's value under a regression of all runs' on u."""
        return a

    def log_linear(self, a: Array) -> Array:
        """Likewise for a size, with a logarithmic link. Some runs' may be 0."""
        return a

    def solve(self, normal: Array, moments: Array, n_varying: int) -> Array:
        """This run's coefficients, from all runs' normal equations.

        The first `n_varying` are linear in u, and the rest are common.
        """
        return la.solve(normal, moments)


ALONE = Pool()


def _on_runs(weights: Array, a: Array) -> Array:
    """Sums over the leading axis of `a`, with each row of `weights`."""
    return jnp.tensordot(weights, a, 1, precision=lax.Precision.HIGHEST)


def _of_all(a: Array, own: Array, n_runs: int) -> Array:
    """Every run's `a`, on a leading axis. `own` differs between runs, and so marks their `vmap`.

    `lax.all_gather` needs a named axis, under which JAX would trace the whole model again.
    """
    stacked = custom_vmap(lambda a, _: control.repeat(a, n_runs))

    @stacked.def_vmap
    def _(size: int, is_batched: list[bool], a: Array, own: Array) -> tuple[Array, bool]:
        return a if is_batched[0] else control.repeat(a, size), False

    return stacked(a, own)


@dataclasses.dataclass(frozen=True, eq=False)
class RegionalPool(Pool):
    terms: Array  # a row (1, u) for each run
    own: Array  # this run's row
    is_in: Array  # for each run
    regressor: Array  # from the runs' values to the coefficients of the terms

    varies = True

    @staticmethod
    def at(u: Array, n_runs: int) -> "RegionalPool":
        own = jnp.concatenate([jnp.ones(1, u.dtype), u])
        terms = _of_all(own, own, n_runs)
        return RegionalPool._of(terms, own, jnp.ones(len(terms), bool))

    @staticmethod
    def _of(terms: Array, own: Array, is_in: Array) -> "RegionalPool":
        weighted = terms.T * _shares(is_in)[None]
        normal = la.dot(weighted, terms) + _ridge(terms)
        return RegionalPool(terms, own, is_in, la.solve(normal, weighted))

    def among(self, is_sound: Array) -> "RegionalPool":
        return RegionalPool._of(self.terms, self.own, self._gathered(is_sound, False))

    @property
    def n_runs(self) -> Array:
        return jnp.maximum(self.is_in.astype(self.own.dtype).sum(), 1)

    def _gathered(self, a: Array, otherwise: Any = 0) -> Array:
        is_in = jnp.expand_dims(self.is_in, range(1, jnp.ndim(a) + 1))
        return jnp.where(is_in, _of_all(a, self.own, len(self.terms)), otherwise)

    def mean(self, a: Array) -> Array:
        return _on_runs(_shares(self.is_in), self._gathered(a.astype(self.own.dtype)))

    def max(self, a: Array) -> Array:
        return self._gathered(a, -jnp.inf).max(0)

    def all(self, a: Array) -> Array:
        return self._gathered(a, True).all(0)

    def any(self, a: Array) -> Array:
        return self._gathered(a, False).any(0)

    def _coefficients(self, a: Array) -> Array:
        return _on_runs(self.regressor, self._gathered(a))

    def linear(self, a: Array) -> Array:
        return _on_runs(self.own, self._coefficients(a))

    def log_linear(self, a: Array) -> Array:
        """If u is normal and a = c·exp(g·u), the slope of `a` over its mean is g."""
        mean = jnp.maximum(self.mean(a), 0)
        growth = jnp.where(mean[None] > 0, self._coefficients(a)[1:] / mean[None], 0)
        speed = jnp.sqrt(jnp.sum(growth**2, 0, keepdims=True))
        factor = jnp.exp(_on_runs(self.own[1:], growth / jnp.maximum(speed / _MOST_GROWTH, 1)))
        return mean * factor / jnp.maximum(self.mean(factor), jnp.finfo(mean.dtype).tiny)

    def solve(self, normal: Array, moments: Array, n_varying: int) -> Array:
        """Each run's matrix is small. The pool's is their sum, in Kronecker products with uuᵀ."""
        k, q, terms = n_varying, len(self.own), self.terms
        weighted = terms.T * _shares(self.is_in)[None]
        normal, moments = self._gathered(normal), self._gathered(moments)
        squares = weighted[:, None] * terms.T[None] + _ridge(terms)[..., None] * weighted[None, :1]
        varying = _on_runs(squares, normal[:, :k, :k]).transpose(0, 2, 1, 3).reshape(q * k, q * k)
        mixed = _on_runs(weighted, normal[:, :, k:])
        between, common = mixed[:, :k].reshape(q * k, -1), mixed[0, k:]
        moments = _on_runs(weighted, moments)
        solution = la.solve(
            jnp.block([[varying, between], [between.T, common]]),
            jnp.concatenate([moments[:, :k].reshape(q * k, -1), moments[0, k:]]),
        )
        own = _on_runs(self.own, solution[: q * k].reshape(q, k, -1))
        return jnp.concatenate([own, solution[q * k :]])

    def summary(self, rows: PyTree, links: PyTree) -> tuple[PyTree, Trend]:
        """The rows at u = 0 and their trend, from every run's rows."""

        def leaf(a: Array, link: Link) -> tuple[Array, Array | None, Array | None]:
            first = _of_all(a, self.own, len(self.terms))[0]
            if link is Link.COMMON:
                return first, None, None
            if link is Link.LINEAR:
                found = self._coefficients(a)
                return found[0], found[1:], None
            found = self._coefficients(jnp.log(jnp.abs(a) + jnp.finfo(a.dtype).tiny))
            return jnp.sign(first) * jnp.exp(found[0]), None, found[1:]

        leaves, structure = jax.tree.flatten(rows)
        centre, *trend = zip(*map(leaf, leaves, _each(links, rows)), strict=True)
        return jax.tree.unflatten(structure, centre), Trend(*trend)


def _ridge(terms: Array) -> np.ndarray:
    """The level's is just enough for a pool that has no runs."""
    return np.diag([1e-30] + [_RIDGE] * (terms.shape[1] - 1)).astype(terms.dtype)


def _shares(is_in: Array) -> Array:
    return jnp.where(is_in, 1 / jnp.maximum(is_in.sum(), 1).astype(float), 0)


def _each(links: PyTree, rows: PyTree) -> list[Link]:
    """One link may stand for a whole branch of the rows."""
    return jax.tree.leaves(jax.tree.map(lambda a, b: [a] * len(jax.tree.leaves(b)), links, rows))


def no_trend(rows: PyTree, links: PyTree, p: int) -> Trend:
    """Zeros in the form that learning over `p` coordinates gives."""
    pairs = list(zip(jax.tree.leaves(rows), _each(links, rows), strict=True))
    return Trend(
        *(
            tuple(np.zeros((p, *a.shape), a.dtype) if link is kind else None for a, link in pairs)
            for kind in (Link.LINEAR, Link.LOG)
        )
    )
