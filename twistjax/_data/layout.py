"""Tables whose rows are not times: time runs along another axis, or a row is a blank line."""

import re

import numpy as np

from twistjax._data import dates
from twistjax._data.tables import Axis, Table, is_empty, texts
from twistjax._data.timeline import is_time


def holds_time(table: Table, axis: int) -> bool:
    is_named = bool(table.dims) and dates.names_time(table.dims[axis])
    return is_named or any(map(is_time, table.axes[axis]))


def _counts_steps(rows: Axis, columns: Axis) -> bool:
    """Whether many columns read "day1", "day2", …, or 0, 1, … beside rows that have names."""
    if len(columns) != 1 or not rows or len(columns[0].labels) <= max(len(rows[0].labels), 3):
        return False
    stems = {re.sub(r"[\W_]*\d+(\.0)?$", "", label) for label in texts(columns)}
    if stems == {""}:
        has_names = rows[0].labels.dtype.kind == "U" and not dates.readings(rows[0].labels)
        return has_names and any(np.all(a[1:] > a[:-1]) for a in dates.readings(columns[0].labels))
    return len(stems) == 1 and dates.names_time(stems.pop())


def check_layout(name: str, table: Table) -> None:
    if holds_time(table, 0):
        return
    for axis in range(1, len(table.axes)):
        if holds_time(table, axis) or _counts_steps(table.rows, table.axes[axis]):
            mend = f".transpose({table.dims[axis]!r}, ...)" if table.dims else ".T"
            raise ValueError(
                f"{name} seems to have time along its columns, but its rows must be the times. "
                f"Transpose it with {mend}, or pass .to_numpy() if they are."
            )
    if len(table.values) > 1 and table.is_one_row:
        raise one_row(name, len(table.values))


def one_row(name: str, length: int) -> ValueError:
    return ValueError(
        f"{name} seems to be one row of a table, but would be read as {length} times. Keep its "
        "time axis: write table.iloc[[i]] or array[i : i + 1]."
    )


def without_blank_rows(table: Table) -> Table:
    """A row with neither a label nor a value is a blank line of its file."""
    if not table.rows or all(level.labels.dtype.kind in "iu" for level in table.rows):
        return table
    is_blank = np.all([level.is_blank for level in table.rows], 0)
    is_blank &= is_empty(table.values).all(tuple(range(1, table.values.ndim)))
    return table.take(~is_blank) if is_blank.any() else table
