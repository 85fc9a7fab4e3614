"""Observations in whatever form users hold them, as arrays and a mask of missing times."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._numerics.particles import PyTree


class Series(NamedTuple):
    """Observations with time on the leading axis."""

    values: PyTree
    missing: Array

    @property
    def length(self) -> int:
        return len(self.missing)


def absent(series: Series) -> Array:
    """The times that are marked missing, or whose every entry is NaN."""
    leaves = jax.tree.leaves(series.values)
    empty = [jnp.isnan(a).reshape(series.length, -1).all(1) for a in leaves]
    return series.missing | jnp.stack(empty).all(0)


def _not_numeric(name: str, found: Any) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers, but holds {found}. Drop dates and text, or convert them."
    )


def _from_numpy(name: str, data: Any) -> np.ma.MaskedArray:
    try:
        array = np.ma.asarray(data)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal lengths. Pad them with NaN.") from None
    if array.dtype == object:
        gaps = [v is None or type(v).__name__ == "NAType" for v in array.data.flat]
        mask = np.reshape(np.array(gaps, bool), array.shape) | np.ma.getmaskarray(array)
        for value in array.data[~mask]:
            if not isinstance(value, numbers.Real | np.bool_):
                raise _not_numeric(name, repr(value))
        array = np.ma.array(np.where(mask, 0, array.data).tolist(), mask=mask)
    if array.dtype.kind not in "biuf":
        raise _not_numeric(name, f"{array.dtype} values")
    return array


def _as_array(name: str, data: Any) -> Any:
    """A JAX array as it is, and anything else as a masked NumPy array."""
    if isinstance(data, jax.Array):
        return data
    if isinstance(data, list) and any(
        isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(data)
    ):
        return jnp.asarray(data)
    if hasattr(data, "columns") and len(data.columns):
        columns = [_as_array(f"Column {c!r} of {name}", column) for c, column in data.items()]
        return np.ma.stack(columns, 1)
    if hasattr(data, "isna") and hasattr(data, "dtype"):
        if getattr(data, "name", None) is not None and not name.startswith("Column"):
            name = f"Column {data.name!r} of {name}"
        if data.dtype.kind in "mM":
            raise _not_numeric(name, f"{data.dtype} values")
        if not isinstance(data.dtype, np.dtype):  # a nullable type
            data = np.ma.array(data.to_numpy(object), mask=np.asarray(data.isna()))
    return _from_numpy(name, data)


def _unmask(array: Any, gaps: np.ndarray) -> Array:
    """Masked entries become NaN, but integers stay integers if only whole times are masked."""
    if isinstance(array, jax.Array):
        return array
    if array.dtype.kind != "f" and not np.ma.getmaskarray(array)[~gaps].any():
        whole = array.filled(0)
        if np.array_equal(whole, whole.astype(jax.dtypes.canonicalize_dtype(whole.dtype))):
            return jnp.asarray(whole)
    return jnp.asarray(array.astype(float).filled(np.nan))


def _by_field(observations: Any) -> Any:
    """A list of records (dicts or named tuples) as one record of lists."""
    if isinstance(observations, list) and observations:
        first = observations[0]
        if isinstance(first, dict) or hasattr(first, "_fields"):
            return jax.tree.map(lambda *v: list(v), *observations, is_leaf=_is_leaf)
    return observations


def _is_leaf(node: Any) -> bool:
    return node is None or isinstance(node, list)


def as_series(observations: Any, missing: Any = None) -> Series:
    paths, structure = jax.tree.flatten_with_path(_by_field(observations), is_leaf=_is_leaf)
    named = {f"`observations{jax.tree_util.keystr(path)}`": leaf for path, leaf in paths}
    arrays = {name: _as_array(name, leaf) for name, leaf in named.items()}
    for name, array in arrays.items():
        if array.ndim == 0:
            raise ValueError(f"{name} has no time axis. Pass an array or a list, with time first.")
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The observations have unequal lengths: {lengths}. Pad them with NaN.")
    length = next(iter(lengths.values()), 0)
    if length == 0:
        raise ValueError("`observations` is empty. Pass at least one, even if it is missing.")

    gaps = np.ones(length, bool)
    for array in arrays.values():
        masked = not isinstance(array, jax.Array)
        gaps &= masked and np.ma.getmaskarray(array).reshape(length, -1).all(1)
    values = jax.tree.unflatten(structure, [_unmask(array, gaps) for array in arrays.values()])
    if missing is None:
        return Series(values, gaps)  # type: ignore[arg-type]
    mask = _unmask(_as_array("`missing`", missing), np.False_)  # type: ignore[arg-type]
    if mask.dtype != bool or mask.shape != (length,):
        raise ValueError(
            f"`missing` must be a boolean mask of shape ({length},), one entry for each time, "
            f"not {mask.dtype} of shape {mask.shape}."
        )
    return Series(values, mask | gaps)
