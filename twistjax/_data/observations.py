"""Observations in whatever form users hold them, as arrays and a mask of missing times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._data import calendar, layout
from twistjax._data.arrays import as_masked, unmasked
from twistjax._numerics.particles import PyTree


class Series(NamedTuple):
    """Observations with time on the leading axis."""

    values: PyTree
    missing: Array
    end: Any = None  # if the times from here on are padding, so that lengths share a program

    @property
    def length(self) -> int:
        return len(self.missing)


def absent(series: Series) -> Array:
    """The times that are marked missing, or whose every entry is NaN."""
    leaves = jax.tree.leaves(series.values)
    empty = [jnp.isnan(a).reshape(series.length, -1).all(1) for a in leaves]
    return series.missing | jnp.stack(empty).all(0)


def _by_field(observations: Any) -> Any:
    """A list of records (dicts or named tuples) as one record of lists."""
    if isinstance(observations, list) and observations:
        first = observations[0]
        if isinstance(first, dict) or hasattr(first, "_fields"):
            return jax.tree.map(lambda *v: list(v), *observations, is_leaf=_is_leaf)
    return observations


def _is_leaf(node: Any) -> bool:
    return node is None or isinstance(node, list)


def _taken(array: np.ma.MaskedArray, rows: np.ndarray) -> np.ma.MaskedArray:
    """These rows, masked where the row is −1."""
    blank = np.ma.array(np.zeros((1, *array.shape[1:]), array.dtype), mask=True)
    return np.ma.concatenate([array, blank])[rows]


def _widened(array: Any) -> Any:
    is_host_floats = isinstance(array, np.ndarray) and array.dtype.kind == "f"
    return array.astype(float) if is_host_floats else array


def _as_mask(missing: Any, index: Any, length: int) -> Array:
    mask = as_masked("`missing`", missing)
    if (rows := calendar.rows_in("`missing`", missing, index)) is not None:
        if rows.min() < 0:
            raise ValueError(
                f"`missing` is matched to the observations by index, but lacks "
                f"{index[rows.argmin()]}. Give it an entry for each time, or pass .to_numpy()."
            )
        mask = mask[rows]
    mask = unmasked("`missing`", mask)
    if mask.dtype != bool or mask.shape != (length,):
        raise ValueError(
            f"`missing` must be a boolean mask of shape ({length},), one entry for each time, "
            f"not {mask.dtype} of shape {mask.shape}."
        )
    return mask


def fields_of(observations: Any) -> tuple[dict[str, Any], Any]:
    """Each array or table by its name in a message, and the structure that holds them."""
    paths, structure = jax.tree.flatten_with_path(_by_field(observations), is_leaf=_is_leaf)
    return {f"`observations{jax.tree_util.keystr(path)}`": leaf for path, leaf in paths}, structure


def as_series(observations: Any, missing: Any = None) -> Series:
    return with_index(*fields_of(observations), missing)[0]


def with_index(named: dict[str, Any], structure: Any, missing: Any) -> tuple[Series, Any]:
    """The series, and the labels of its times or None."""
    arrays = {name: as_masked(name, leaf) for name, leaf in named.items()}
    for name, array in arrays.items():
        if array.ndim == 0:
            raise ValueError(f"{name} has no time axis. Pass an array or a list, with time first.")
        layout.check_layout(name, named[name])
    index, rows = calendar.joined(named)
    arrays |= {name: _taken(arrays[name], rows[name]) for name in rows}
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The observations have unequal lengths: {lengths}. Pad them with NaN.")
    length = next(iter(lengths.values()), 0)
    if length == 0:
        raise ValueError("`observations` is empty. Pass at least one, even if it is missing.")
    calendar.check_times("`observations`", index)

    gaps = np.ones(length, bool)
    for array in arrays.values():
        masked = not isinstance(array, jax.Array)
        gaps &= masked and np.ma.getmaskarray(array).reshape(length, -1).all(1)
    leaves = [unmasked(name, _widened(array), gaps) for name, array in arrays.items()]
    values = jax.tree.unflatten(structure, leaves)
    if missing is None:
        return Series(values, gaps), index  # type: ignore[arg-type]
    mask = _as_mask(missing, index, length)
    with jax.ensure_compile_time_eval():
        return Series(values, mask | gaps), index
