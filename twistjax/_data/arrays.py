"""A user's numbers as JAX arrays, without silently losing a mask, a value or a difference."""

import datetime
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._data import dates
from twistjax._numerics.bits import real

X64 = 'call jax.config.update("jax_enable_x64", True) first'

_LARGE = 1000  # smaller numbers that differ only past the seventh digit are meant to be equal
_DISTORTION = 0.01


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
        values = np.array(np.where(mask, False, array.data).tolist())
        array = np.ma.array(values.astype(float) if values.dtype == object else values, mask=mask)
    if array.dtype.kind not in "biuf":
        raise _not_numeric(name, f"{array.dtype} values")
    return array


def as_masked(name: str, data: Any) -> Any:
    """A JAX array as it is, and anything else as a masked NumPy array of real numbers."""
    if isinstance(data, jax.Array):
        return data
    if isinstance(data, list) and any(
        isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(data)
    ):
        return jnp.asarray(data)
    if hasattr(data, "columns") and len(data.columns):
        columns = [as_masked(f"Column {c!r} of {name}", column) for c, column in data.items()]
        return np.ma.stack(columns, 1)
    if hasattr(data, "isna") and hasattr(data, "dtype"):
        if getattr(data, "name", None) is not None and not name.startswith("Column"):
            name = f"Column {data.name!r} of {name}"
        if data.dtype.kind in "mM":
            raise _not_numeric(name, f"{data.dtype} values")
        if not isinstance(data.dtype, np.dtype):  # a nullable type
            data = np.ma.array(data.to_numpy(object), mask=np.asarray(data.isna()))
    return _from_numpy(name, data)


def rounds_together(exact: np.ndarray, rounded: np.ndarray) -> bool:
    """Whether rounding spoils the steps from row to row, in any column."""
    if exact.ndim == 0 or len(exact) < 2 or not np.any(np.abs(exact) >= _LARGE):
        return False
    with np.errstate(invalid="ignore"):
        exact, rounded = exact.astype(float), rounded.astype(float)
        steps, size = np.diff(exact, axis=0), np.abs(exact[1:])
        moves = np.abs(steps) > 1e-14 * size
        spoilt = np.abs(np.diff(rounded, axis=0) - steps) > _DISTORTION * np.abs(steps)
    # In any long series a few neighbours are close by chance.
    return bool(np.any(4 * (moves & spoilt & (size >= _LARGE)).sum(0) > moves.sum(0)))


def narrowed(name: str, exact: np.ndarray) -> np.ndarray:
    """In the type that JAX will use. Integers that would wrap round become floats."""
    dtype = jax.dtypes.canonicalize_dtype(exact.dtype)
    if dtype == exact.dtype:
        return exact
    is_integer = dtype.kind in "iu"
    if is_integer and np.array_equal(whole := exact.astype(dtype), exact):
        return whole
    with np.errstate(over="ignore", under="ignore"):
        rounded = exact.astype(np.float32)
    vanishes = exact.any() and np.abs(rounded).max() < np.finfo(np.float32).tiny
    if vanishes or np.any(np.isinf(rounded) & np.isfinite(exact)):
        _checks.warn(f"{name} is outside the range of float32. Rescale it, take logs, or {X64}.")
    elif rounds_together(exact, rounded):
        _checks.warn(
            f"{name} has values too close together for float32, which keeps 7 digits, so their "
            f"differences will be wrong. Subtract an origin, such as the first value, or {X64}."
        )
    elif is_integer and not np.array_equal(rounded, exact):
        _checks.warn(
            f"{name} is too large for int32, so it is rounded to float32. Write it as a float if "
            f"7 digits are enough, or {X64}."
        )
    return rounded


def unmasked(name: str, array: Any, unread: Any = np.False_) -> Array:
    """Masked entries become NaN, but integers stay integers if only `unread` rows are masked."""
    if isinstance(array, jax.Array):
        return array
    if array.dtype.kind != "f" and not np.ma.getmaskarray(array)[~unread].any():
        filled = array.filled(0)
    else:
        filled = (array if array.dtype.kind == "f" else array.astype(float)).filled(np.nan)
    return concrete(narrowed(name, np.asarray(filled)))


def by_name(params: Any) -> Any:
    """A pandas Series that is labelled by names as a dict, and anything else as it is."""
    if not hasattr(params, "to_frame") or not hasattr(params, "items") or params.ndim != 1:
        return params
    names = list(params.index)
    if not all(isinstance(name, str) for name in names) or dates.are_dates(np.array(names)):
        return params
    if not params.index.is_unique:
        repeated = params.index[params.index.duplicated()][0]
        raise ValueError(f"`params` names {repeated!r} more than once. Keep one value for it.")
    return dict(params.items())


def dated(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, if it holds dates or durations."""
    leaves = jax.tree.leaves(value)
    if not leaves:
        return None
    is_time = isinstance(leaves[0], datetime.date | datetime.timedelta)
    kind = getattr(getattr(leaves[0], "dtype", None), "kind", "")
    return np.asarray(value) if is_time or kind in ("m", "M") else None


def _counted(name: str, value: Any, times: np.ndarray) -> np.ndarray:
    """Dates or durations as counts of their unit, where the user may have chosen that unit."""
    mend = (
        "Turn them into numbers in the model's unit of time, as in durations / "
        'np.timedelta64(1, "D"), after subtracting an origin from dates.'
    )
    unit = None if times.dtype == object else np.datetime_data(times.dtype)[0]
    if unit in (None, "us", "ns") or hasattr(value, "isna"):
        raise TypeError(f"{name} holds dates or durations, whose unit is unknown. {mend}")
    _checks.warn(f"{name} holds dates or durations, which are read as counts of {unit!r}. {mend}")
    return np.where(np.isnat(times), np.nan, times.astype(float))


def as_real(value: Any, name: str = "An argument") -> Array:
    """An argument as floats, with NaN where it is masked. No integer passes through int32."""
    if (times := dated(value)) is not None:
        value = _counted(name, value, times)
    if isinstance(value, np.ma.MaskedArray) or hasattr(value, "isna"):
        value = as_masked(name, value).astype(float).filled(np.nan)
    return jnp.asarray(value, real())


def concrete(array: np.ndarray) -> Array:
    """A JAX array whose values the checks can still see under `jit`."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array)
