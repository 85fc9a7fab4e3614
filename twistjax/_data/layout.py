"""Tables whose rows are not times: time runs along another axis, or each time has several rows."""

import re
from typing import Any

import numpy as np

from twistjax import _checks
from twistjax._data import dates
from twistjax._data.calendar import index_of


def axes_of(data: Any) -> list[tuple[Any, Any]]:
    """The name and the index of each axis of a pandas or xarray object. Either may be None."""
    if hasattr(data, "indexes"):
        return [(dim, data.indexes.get(dim)) for dim in data.dims]
    return [] if index_of(data) is None else [(index.name, index) for index in data.axes]


def _is_time(name: Any, index: Any) -> bool:
    if dates.names_time(name):
        return True
    if hasattr(index, "levels"):
        return any(_is_time(level.name, level) for level in index.levels)
    labels = None if index is None else dates.labels_of(index)
    return labels is not None and dates.are_dates(labels)


def _counts_steps(rows: Any, columns: Any) -> bool:
    """Whether many columns read "day1", "day2", …, or 0, 1, … beside rows that have names."""
    if rows is None or columns is None or len(columns) <= max(len(rows), 3):
        return False
    if columns.dtype.kind in "iuf":
        labels = dates.labels_of(rows)
        has_names = labels is not None and not dates.readings(labels)
        return has_names and columns.is_monotonic_increasing
    stems = {re.sub(r"[\W_]*\d+$", "", str(column)) for column in columns}
    return len(stems) == 1 and dates.names_time(stems.pop())


def _check_long(name: str, index: Any) -> None:
    if not hasattr(index, "levels") or dates.labels_of(index) is not None:
        return
    times = [i for i, level in enumerate(index.levels) if _is_time(level.name, level)] or [0]
    others = [i if n is None else n for i, n in enumerate(index.names) if i not in times]
    _checks.warn(
        f"{name} is a long table, with several rows for one time, but each row is read as one "
        f"step of the model. Use .unstack({others or ''}) to give each time one row, or pass "
        ".to_numpy() if the rows are meant as they stand."
    )


def _is_row(data: Any, index: Any) -> bool:
    """Whether this is one time cut from a table, which keeps that time as a name or coordinate."""
    if hasattr(data, "coords"):
        return any(c.ndim == 0 and c.dtype.kind == "M" for c in data.coords.values())
    is_date = data.ndim == 1 and (
        hasattr(data.name, "year") or isinstance(data.name, np.datetime64)
    )
    return is_date and index.dtype.kind == "O"


def check_layout(name: str, data: Any) -> None:
    axes = axes_of(data)
    if not axes:
        return
    rows = axes[0][1]
    _check_long(name, rows)
    if _is_time(*axes[0]):
        return
    for axis, index in axes[1:]:
        if _is_time(axis, index) or _counts_steps(rows, index):
            mend = f".transpose({axis!r}, ...)" if hasattr(data, "dims") else ".T"
            _checks.warn(
                f"{name} seems to have time along its columns, but its {len(data)} rows are read "
                f"as the times. Transpose it with {mend}, or pass .to_numpy() if that is meant."
            )
            return
    if len(data) > 1 and _is_row(data, rows):
        warn_of_one_row(name, len(data))


def warn_of_one_row(name: str, length: int) -> None:
    _checks.warn(
        f"{name} seems to be one row of a table, but is read as {length} times. Keep its time "
        "axis: write table.iloc[[i]] or array[i : i + 1]."
    )
