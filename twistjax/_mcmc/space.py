"""The free entries of `params`, as one unconstrained vector."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._numerics.bits import real
from twistjax._numerics.particles import PyTree


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """The leaves by their paths, such as "rho" or "noise.sd"."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(p, simple=True, separator=".") or "params": a for p, a in pairs}


def _covers(prefix: str, name: str) -> bool:
    return name == prefix or name.startswith(f"{prefix}.")


def _limits(name: str, pair: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        low, high = pair
        ends = -math.inf if low is None else low, math.inf if high is None else high
        limits = np.stack([np.broadcast_to(np.asarray(end, float), shape).ravel() for end in ends])
    except (TypeError, ValueError):
        limits = np.zeros((2, 1))
    if not np.all(limits[0] < limits[1]):
        raise ValueError(
            f"`bounds[{name!r}]` must be (low, high), with low < high and None for no bound, "
            f"not {pair!r}."
        )
    return limits


def _without_none(tree: PyTree) -> PyTree:
    if not isinstance(tree, dict):
        return tree
    return {key: _without_none(value) for key, value in tree.items() if jax.tree.leaves(value)}


@dataclasses.dataclass(frozen=True)
class Space:
    """One bound is removed by a log, and two by a logit."""

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    @staticmethod
    def of(params: PyTree, fixed: Collection[str], bounds: Mapping[str, Any]) -> "Space":
        leaves, fixed = named_leaves(params), [fixed] if isinstance(fixed, str) else list(fixed)
        for argument, prefixes in (("fixed", fixed), ("bounds", bounds)):
            if unknown := [p for p in prefixes if not any(_covers(p, name) for name in leaves)]:
                raise ValueError(f"`{argument}` names {unknown}, but `params` has {list(leaves)}.")
        names = [name for name in leaves if not any(_covers(p, name) for p in fixed)]
        if not names:
            raise ValueError("There is nothing to sample: `params` is empty, or all `fixed`.")
        limits = []
        for name in names:
            if not jnp.issubdtype(leaves[name].dtype, jnp.floating):
                raise TypeError(
                    f"The parameter {name!r} is {leaves[name].dtype}, and only floats can be "
                    "sampled. Write it as a float, or name it in `fixed`."
                )
            prefix = max((p for p in bounds if _covers(p, name)), key=len, default=name)
            limits.append(_limits(prefix, bounds.get(prefix, (None, None)), leaves[name].shape))
        low, high = np.concatenate(limits, 1).tolist()
        return Space(tuple(names), tuple(low), tuple(high))

    def _ends(self) -> tuple[Array, Array, np.ndarray, np.ndarray]:
        """The bounds, with 0 for a missing one, and which are there."""
        ends = np.array([self.low, self.high])
        low, high = jnp.asarray(np.where(np.isfinite(ends), ends, 0))
        return low, high, *np.isfinite(ends)

    def position(self, params: PyTree) -> Array:
        leaves = named_leaves(params)
        x = jnp.concatenate([leaves[name].astype(real()).ravel() for name in self.names])
        low, high, has_low, has_high = self._ends()
        logs = jnp.log(jnp.where(has_low, x - low, 1)) - jnp.log(jnp.where(has_high, high - x, 1))
        return jnp.where(has_low | has_high, logs, x)

    def first_steps(self, z: Array) -> Array:
        """A guess at the proposal's standard deviations."""
        _, _, has_low, has_high = self._ends()
        return 0.1 * jnp.where(has_low | has_high | (z == 0), 1, jnp.abs(z))

    def log_jacobian(self, z: Array) -> Array:
        _, _, has_low, has_high = self._ends()
        both = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return jnp.select([has_low & has_high, has_low, has_high], [both, z, -z], 0.0).sum()

    def params(self, z: Array, base: PyTree) -> PyTree:
        """`base`, with its free entries at the position `z`."""
        low, high, has_low, has_high = self._ends()
        values = [low + (high - low) * jax.nn.sigmoid(z), low + jnp.exp(z), high - jnp.exp(-z)]
        x = jnp.select([has_low & has_high, has_low, has_high], values, z)
        leaves = named_leaves(base)
        for name in self.names:
            old = leaves[name]
            leaves[name], x = x[: old.size].reshape(old.shape).astype(old.dtype), x[old.size :]
        return jax.tree.unflatten(jax.tree.structure(base), leaves.values())

    def free_params(self, z: Array, base: PyTree) -> PyTree:
        """Likewise, but fixed entries are left out of a dict, and are None elsewhere."""
        leaves = named_leaves(self.params(z, base))
        kept = [a if name in self.names else None for name, a in leaves.items()]
        return _without_none(jax.tree.unflatten(jax.tree.structure(base), kept))
