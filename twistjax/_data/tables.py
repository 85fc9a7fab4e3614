"""Frames, series and labelled arrays of any library, as numbers and the labels of their axes."""

import dataclasses
import datetime
import itertools
import numbers
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np

from twistjax._checks import listed
from twistjax._data import dates
from twistjax._data.arrays import as_masked, cells, columns_of, misread_separator

_NO_NAME = re.compile(r"\s*|Unnamed: \d+|_duplicated_\d+")  # what readers call a blank header
_PARTS = {4: "quarter", 12: "month", 52: "week", 53: "week"}  # of a year, by their number


class Level(NamedTuple):
    """One label for each place along an axis. A MultiIndex has several levels."""

    name: str | None
    labels: np.ndarray  # dates, durations, numbers or text
    zone: str | None = None  # of dates, which are then in UTC
    ranks: np.ndarray | None = None  # of ordered categories
    previous: Any = None  # the label before the first, if the index knows its frequency

    def take(self, places: Any) -> "Level":
        ranks = None if self.ranks is None else self.ranks[places]
        return Level(self.name, self.labels[places], self.zone, ranks)

    @property
    def is_blank(self) -> np.ndarray:
        return self.labels == "" if self.labels.dtype.kind == "U" else np.isnan(self.labels)

    @property
    def is_numbering(self) -> bool:
        """Sorting or joining a table leaves row numbers in any order, so they tell no time."""
        return self.name is None and self.labels.dtype.kind in "iu" and not self.is_dated

    @property
    def is_dated(self) -> bool:
        return dates.are_dates(self.labels)


Axis = tuple[Level, ...]


@dataclasses.dataclass(frozen=True)
class Table:
    """An axis without labels has no levels."""

    values: Any
    axes: tuple[Axis, ...]
    dims: tuple[str, ...] = ()  # the names of a DataArray's axes
    is_one_row: bool = False  # cut from a table, whose time it kept as a name or coordinate
    name: Any = None  # of a Series

    @property
    def rows(self) -> Axis:
        return self.axes[0] if self.axes else ()

    def take(self, places: Any, axis: int = 0) -> "Table":
        axes = list(self.axes)
        axes[axis] = tuple(level.take(places) for level in axes[axis])
        values = self.values[*[slice(None)] * axis, places]
        return dataclasses.replace(self, values=values, axes=tuple(axes))

    def transposed(self, order: list[int]) -> "Table":
        dims = tuple(self.dims[i] for i in order) if self.dims else ()
        return Table(self.values.transpose(order), tuple(self.axes[i] for i in order), dims)


def texts(axis: Axis) -> list[str]:
    """Each place's label, for a message or a comparison."""
    columns = [
        np.datetime_as_string(level.labels, "auto").tolist()
        if level.labels.dtype.kind == "M"
        else level.labels.tolist()
        for level in axis
    ]
    return [str(row if len(row) > 1 else row[0]) for row in zip(*columns, strict=True)]


def is_unnamed(label: str) -> bool:
    return bool(_NO_NAME.fullmatch(label))


def _labels(values: np.ndarray) -> np.ndarray:
    """Blanks become NaN, NaT or empty text."""
    blank, values = np.ma.getmaskarray(values), np.ma.getdata(values)
    if values.dtype.kind in "mM":
        return np.where(blank, np.array("NaT", values.dtype), values)
    if values.dtype.kind in "iuf":
        return np.where(blank, np.nan, values) if blank.any() else values
    text = [re.sub(r"^(nan|NaT|None|<NA>)$", "", str(label).strip()) for label in values]
    return np.where(blank, "", np.array(text, str))


def _zone(tz: Any, first: Any) -> str:
    """A name that outlives the library that made it."""
    return (
        getattr(tz, "key", None)
        or getattr(tz, "zone", None)
        or re.sub(r"(..)$", r":\1", first.strftime("UTC%z"))
    )


def _level_of_index(index: Any) -> Level:
    name = None if index.name is None else str(index.name)
    if hasattr(index, "categories"):
        level = _level_of_index(index.astype(object).infer_objects())
        return level._replace(ranks=index.codes if index.ordered else None)
    if str(index.dtype).endswith("[pyarrow]"):
        index = dates.pandas().Index(index.astype(object).tolist(), name=index.name)
    previous = None
    if len(index) == 1 and getattr(index, "freq", None):
        previous = _level_of_index(index.shift(-1).repeat(2)).labels[0]
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) and index.notna().any():
        zone = _zone(index.tz, index.dropna()[0])
        return Level(name, index.tz_convert(None).to_numpy(), zone, None, previous)
    return Level(name, _labels(np.asarray(index.infer_objects())), None, None, previous)


def _axis_of_index(index: Any) -> Axis:
    if index is None:
        return ()
    levels = [_level_of_index(index.get_level_values(i)) for i in range(index.nlevels)]
    is_grouped = len(levels) == 2 and levels[1].name in (None, levels[0].name)  # by `groupby`
    if is_grouped and dates.are_years(levels[0].labels) and levels[1].labels.dtype.kind in "iu":
        levels[1] = levels[1]._replace(name=_PARTS.get(index.levels[1].max()))
    return tuple(levels)


def level_of_column(name: str, column: Any) -> Level:
    if nw.dependencies.is_pandas_like_series(column):
        return _level_of_index(dates.pandas().Index(column, name=name))
    series = nw.from_native(column, series_only=True)
    zone = getattr(series.dtype, "time_zone", None)
    return Level(name, _labels(cells(column)), zone)


def _is_of_dates(level: Level) -> bool:
    return level.is_dated and (level.name is not None or level.labels.dtype.kind not in "iu")


def _holds_dates(name: str, column: Any) -> bool:
    """Text such as "1120" or "1,5" is more likely a measurement that was not read as one."""
    dtype = nw.from_native(column, series_only=True).dtype
    if dtype.is_numeric() or dtype == nw.Boolean:
        return False
    labels = level_of_column(name, column).labels
    if labels.dtype.kind in "iuf":
        return False
    if labels.dtype.kind == "M" or dates.names_time(name):
        return bool(dates.attempts(labels))
    is_text = labels.dtype.kind == "U" and not np.char.isdigit(labels).any()
    attempts = dates.attempts(labels) if is_text else []
    return any(times.dtype.kind == "M" and np.isnat(times).mean() < 0.5 for times in attempts)


def as_frame(data: Any) -> Any:
    """The data if they are a frame, which is collected if it is lazy. Otherwise None."""
    if nw.dependencies.is_pandas_like_dataframe(data):
        return data
    if isinstance(data, np.ndarray | jax.Array | list | numbers.Number):  # which is quick to tell
        return None
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    return frame.to_native() if isinstance(frame, nw.DataFrame) else None


def headers_of(frame: Any) -> Axis:
    if nw.dependencies.is_pandas_like_dataframe(frame):
        return _axis_of_index(frame.columns)
    return (Level(None, _labels(np.array(nw.from_native(frame).columns, str))),)


def labelled_rows(frame: Any) -> Axis:
    """The levels of a frame's index, but for one that only numbers its rows."""
    rows = _axis_of_index(getattr(frame, "index", None))
    is_numbered = len(rows) == 1 and rows[0].is_numbering and frame.index.is_unique
    return () if is_numbered else rows


def _check_read(name: str, rows: Axis, n_columns: int) -> None:
    """A file that was split at the wrong character has whole lines for labels."""
    lines = [str(a) for level in rows if level.labels.dtype.kind == "U" for a in level.labels[:3]]
    is_split = [re.search(r"\d", line) and misread_separator(line) for line in lines]
    if lines and is_split[0] and (all(is_split) or not n_columns):
        mend = misread_separator(lines[0])
        raise ValueError(f"The rows of {name} are labelled {listed(lines)}, and so on. {mend}")
    if not n_columns:
        found = f", only the labels {listed(texts(rows), 3)}" if texts(rows) else ""
        raise ValueError(
            f"{name} has no columns of numbers{found}. If it was read from a file, `index_col` "
            "may have taken its only column, or the separator may be another."
        )


def of_frame(name: str, frame: Any, as_labels: Collection[int] = ()) -> Table:
    """A column of dates labels the rows if the index does not, and so do those `as_labels`."""
    columns, headers = columns_of(frame), headers_of(frame)
    titles, rows = texts(headers), _axis_of_index(getattr(frame, "index", None))
    if not any(map(_is_of_dates, rows)):
        dated = (i for i, column in enumerate(columns) if _holds_dates(titles[i], column))
        as_labels = {*as_labels, *itertools.islice((i for i in dated if i not in as_labels), 1)}
    if as_labels:
        own = (level_of_column(titles[i], columns[i]) for i in sorted(as_labels))
        rows = (*labelled_rows(frame), *own)
    kept = [i for i in range(len(columns)) if i not in as_labels]
    _check_read(name, rows, len(kept))
    arrays = [as_masked(f"Column {titles[i]!r} of {name}", columns[i]) for i in kept]
    for i, array in zip(kept, arrays, strict=True):
        if is_unnamed(titles[i]) and len(array) and is_empty(array).all():
            raise ValueError(
                f"{name} has an empty column, {titles[i]!r}. Its file probably ends each line with "
                "a separator. Drop the column."
            )
    return Table(np.ma.stack(arrays, 1), (rows, tuple(level.take(kept) for level in headers)))


def is_empty(array: np.ma.MaskedArray) -> np.ndarray:
    return np.ma.getmaskarray(array) | np.isnan(array.data)


def _named_columns(table: Table) -> list[tuple[str, np.ma.MaskedArray]]:
    if table.values.ndim != 2 or not table.axes[1] or table.values.shape[1] < 2:
        return []
    return list(zip(texts(table.axes[1]), table.values.T, strict=True))


def empty_columns(table: Table) -> list[str]:
    return [title for title, column in _named_columns(table) if is_empty(column).all()]


def columns_of_times(table: Table) -> list[str]:
    """Those whose name and numbers both suggest that they label the rows."""

    def counts_rows(column: np.ma.MaskedArray) -> bool:
        values = column.data[~is_empty(column)].astype(float)
        steps, repeats = np.diff(values), np.unique(values, return_counts=True)[1]
        is_whole = len(values) > 2 and not np.any(values % 1)
        is_long = is_whole and (dates.are_dates(values) or 1 < repeats.min() == repeats.max())
        return len(repeats) > 1 and bool(np.all(steps >= 0) or np.all(steps <= 0) or is_long)

    return [
        title
        for title, column in _named_columns(table)
        if (dates.names_time(title) or is_unnamed(title))
        and len(column) > 2
        and counts_rows(column)
    ]


def as_table(name: str, data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if (frame := as_frame(data)) is not None:
        table = of_frame(name, frame)
        times = [] if table.rows else [*filter(dates.names_time, columns_of_times(table))]
        if 0 < len(times) < table.values.shape[1]:  # this library has no index to put them in
            return of_frame(name, frame, [*map(texts(headers_of(frame)).index, times)])
        return table
    if hasattr(data, "data_vars"):
        raise TypeError(f"{name} is a Dataset. Pass one of its variables, or dict(dataset).")
    if hasattr(data, "dims") and hasattr(data, "indexes"):  # a DataArray
        axes = tuple(_axis_of_index(data.indexes.get(dim)) for dim in data.dims)
        is_row = any(c.ndim == 0 and c.dtype.kind == "M" for c in data.coords.values())
        return Table(as_masked(name, data.values), axes, tuple(map(str, data.dims)), is_row)
    if nw.dependencies.is_pandas_like_series(data):
        rows = _axis_of_index(data.index)
        _check_read(name, rows, 1)
        values = as_masked(name if data.name is None else f"Column {data.name!r} of {name}", data)
        is_row = isinstance(data.name, datetime.date | np.datetime64) or hasattr(data.name, "freq")
        return Table(values, (rows,), (), is_row and data.index.dtype.kind == "O", data.name)
    values = as_masked(name, data)
    return Table(values, ((),) * values.ndim)
