"""Parameters that a user has stacked: the points of a sweep, starts, or draws."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twistjax._data.sources import as_array
from twistjax._model import Model
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Panel


def stacked(base: PyTree, given: PyTree, name: str = "params") -> PyTree:
    """`given` as arrays, after checking that its rows can stand in for parts of `base`."""
    if isinstance(base, dict) and hasattr(given, "columns"):
        given = dict(given.items())
    if isinstance(base, dict) and isinstance(given, dict):
        if unknown := [key for key in given if key not in base]:
            raise ValueError(f"`{name}` names {unknown}, but the model's has only {list(base)}.")
        return {key: stacked(base[key], given[key], f"{name}[{key!r}]") for key in given}

    def leaf(one: Array, rows: Any) -> Array:
        rows = as_array(f"`{name}`", rows)
        if rows.ndim == 0 or rows.shape[1:] != one.shape:
            raise ValueError(
                f"`{name}` must stack values of shape {one.shape} on a leading axis, but has "
                f"shape {rows.shape}."
            )
        return rows.astype(one.dtype) if jnp.issubdtype(one.dtype, jnp.floating) else rows

    if isinstance(base, dict):
        raise TypeError(f"`{name}` must be a dict or a table, not {type(given).__name__}.")
    return jax.tree.map(leaf, base, given)


def _for_every_unit(panel: Panel, given: Any) -> Any:
    """A unit-specific entry that is given one list of values takes them in every unit."""
    paths = {
        p[:-1]
        for unit, own in zip(panel._layout.units, panel._layout.paths, strict=True)
        for p in own
        if p[-1] == unit
    }

    def spread(base: Any, given: Any, path: tuple[Any, ...]) -> Any:
        given = dict(given.items()) if hasattr(given, "columns") else given
        if not isinstance(base, dict):
            return given
        if not isinstance(given, Mapping):
            return dict.fromkeys(base, given) if path in paths else given
        return {key: spread(base.get(key), value, (*path, key)) for key, value in given.items()}

    return spread(panel.params, given, ())


def checked_rows(model: Model | Panel, given: PyTree, name: str) -> PyTree:
    given = _for_every_unit(model, given) if isinstance(model, Panel) else given
    rows = stacked(model.params, given, name)
    lengths = {len(a) for a in jax.tree.leaves(rows)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"Every entry of `{name}` needs the same number of rows, at least 1, but they have "
            f"{sorted(lengths)}. Use tj.grid for all combinations."
        )
    return rows


def by_leaf(params: PyTree, rows: PyTree) -> dict[int, Any]:
    """By the numbers of the leaves of `params` that they stand for."""
    paths = {path: i for i, (path, _) in enumerate(jax.tree.leaves_with_path(params))}
    return {paths[path]: a for path, a in jax.tree.leaves_with_path(rows)}
