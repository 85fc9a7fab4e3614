"""New observations, matched to the labels of those that a filter has already taken in."""

from typing import Any, NamedTuple, NotRequired, TypedDict

import jax
import numpy as np

from twistjax._data import calendar, layout
from twistjax._data.dates import pandas, readings
from twistjax._data.observations import Reading, read_tables, tables_of
from twistjax._data.tables import Level, Table, as_table, texts
from twistjax._data.timeline import Timeline, check_no_gaps, on_one_scale, timeline_of

_KEPT = 256  # labels: enough to show the step, and any nights or weekends

Axes = list[tuple[str, list[str] | None]]  # after the time axis: each one's name and labels


class Labels(TypedDict):
    """What a state remembers of its observations. Plain data, so that any release can open it."""

    times: np.ndarray | None
    columns: dict[str, Axes]
    shapes: dict[str, tuple[int, ...]]
    index: NotRequired[tuple[str | None, str | None]]  # the name and the zone of the times
    n_undated: NotRequired[int]  # the observations that have come since, without labels


class Dates(NamedTuple):
    """The latest times that have labels."""

    line: Timeline
    end: Any  # the `t` after the last of them


def _columns(table: Table) -> Axes:
    if not table.dims and not any(table.axes[1:]):
        return []
    names = table.dims[1:] or [axis[0].name for axis in table.axes[1:]]
    pairs = zip(names, table.axes[1:], strict=True)
    return [(str(name), texts(axis) if axis else None) for name, axis in pairs]


def _are_names(labels: list[str] | None) -> bool:
    return labels is not None and labels != list(map(str, range(len(labels))))


def _has_names(axes: Axes) -> bool:
    return any(_are_names(labels) for _, labels in axes)


def _as_row(name: str, table: Table, axes: Axes) -> Table:
    """A Series that is labelled by the earlier columns is one row, as from `.iloc[i]`."""
    if table.dims or len(table.axes) != 1 or not table.rows or len(axes) != 1:
        return table
    old = axes[0][1] or []
    is_row = _are_names(old) or isinstance(table.name, int | np.integer)
    if not is_row or set(old) != set(texts(table.rows)):
        return table
    rows = as_table(name, pandas().Series([0], [table.name])).rows if table.name is not None else ()
    return Table(table.values[None], (rows, table.rows))


def _in_order(name: str, table: Table, axes: Axes) -> Table:
    """With its axes and columns in the earlier order."""
    if table.dims and set(table.dims[1:]) == dict(axes).keys():
        table = table.transposed([0, *(table.dims.index(axis) for axis, _ in axes)])
    for i, ((_, old), (_, new)) in enumerate(zip(axes, _columns(table), strict=False), 1):
        if old is None or new is None:
            continue
        old = [label.strip().removesuffix(" 00:00:00") for label in old]  # as stored states have it
        if len(set(new)) == len(new) and sorted(old) == sorted(new):
            table = table.take(list(map(new.index, old)), i)
        elif old != new and (len(old) != len(new) or (_are_names(old) and _are_names(new))):
            raise ValueError(
                f"{name} has the columns {new}, but `state` came from {old}. Rename them, use "
                ".reindex(columns=...), or pass .to_numpy() to read them by position."
            )
    return table


def recalled(past: Labels | None, start: Any) -> Dates | None:
    """The labels before the time `start`, as far as a state knows them."""
    if past is None or past["times"] is None:
        return None
    name, zone = past.get("index", (None, ""))  # a zone that is not known suits any
    line = timeline_of("`state`", (Level(name, past["times"], zone),))
    return line and Dates(line, start - past.get("n_undated", 0))


def _is_renumbered(old: Timeline, new: Timeline, start: Any) -> bool:
    """Whether these are row numbers that begin afresh, or whose order says nothing."""
    if not new.level.is_numbering:
        return False
    is_next = not isinstance(start, jax.core.Tracer) and new.labels[0] == int(start)
    is_sorted = all(np.all(line.labels[1:] > line.labels[:-1]) for line in (old, new))
    return bool(new.labels[0] == 0 or is_next or not is_sorted)


def _followed(old: Timeline, new: Timeline, start: Any) -> Timeline | None:
    """The two as one, after checking that the new goes on from the old. None if they differ."""
    if _is_renumbered(old, new, start):
        return None
    lines = [a._replace(readings=[a.labels]) if a.level.is_numbering else a for a in (old, new)]
    times = on_one_scale("`state` and `observations`", lines, in_turn=True)
    where = f"`state` stopped at {old.text(-1)}, but the new observations begin at {new.text(0)}"
    if old.text(-1) == new.text(0) or (times and times[1][0] <= times[0][-1]):
        raise ValueError(
            f"{where}, so times would be counted twice or out of order. Pass only the later rows, "
            "or .to_numpy() if that is meant."
        )
    if times is None or np.any(times[0][1:] <= times[0][:-1]):
        return None
    both, zone = np.concatenate(times), new.level.zone
    gaps = calendar.gaps(both, zone)
    if gaps.sum() > calendar.gaps(times[0], zone).sum():
        if not gaps[: len(old.labels)].any():
            check_no_gaps("`observations`", new)
        raise ValueError(
            f"{where}, after a gap or with another step. Each row is one step of the model. Put "
            "the absent times back as NaN with .reindex(), or pass .to_numpy() if the model allows "
            "for them."
        )
    labels = np.concatenate([old.labels, new.labels]) if _are_alike(old, new) else both
    return Timeline(Level(new.level.name, labels, zone), [both] * bool(new.readings))


def _are_alike(old: Timeline, new: Timeline) -> bool:
    """Whether their labels can be kept as they are, and read together later."""
    if old.labels.dtype.kind != new.labels.dtype.kind:
        return False
    return bool(readings(np.concatenate([old.labels[-1:], new.labels[:1]])))


def _dates(line: Timeline | None, past: Labels, start: Any, length: int) -> Dates | None:
    old = recalled(past, start)
    if line is None:
        return old
    is_next = old is not None and not past.get("n_undated")
    if old and is_next and (both := _followed(old.line, line, start)):
        return Dates(both, start + length)
    check_no_gaps("`observations`", line)
    if old and old.line.readings and not line.readings:  # row numbers say no more than no labels
        return old
    if line.level.previous is not None:  # which alone tells the step of one row
        labels = np.array([line.level.previous, *line.labels])
        line = Timeline(Level(line.level.name, labels, line.level.zone), [labels])
    return Dates(line, start + length)


def continued(
    observations: Any, missing: Any, past: Labels | None, start: Any
) -> tuple[Reading, Dates | None, Labels]:
    """The observations of the times from `start` on, their dates, and what to remember."""
    past = past or Labels(times=None, columns={}, shapes={})
    tables, structure = tables_of(observations)
    for name, table in tables.items():
        axes = past["columns"].get(name, [])
        tables[name] = table = _in_order(name, _as_row(name, table, axes), axes)
        if table.values.shape == past["shapes"].get(name) and table.values.shape[:1] > (1,):
            raise layout.one_row(name, len(table.values))
    reading = read_tables(tables, structure, missing)
    labels, length = Labels(times=None, columns={}, shapes={}), reading.series.length
    for name, table in tables.items():
        old, new = past["columns"].get(name, []), _columns(table)
        labels["columns"][name] = old if _has_names(old) or not new else new
        labels["shapes"][name] = table.values.shape[1:]
    start = start if isinstance(start, jax.core.Tracer) else int(start)
    dates = _dates(reading.line, past, start, length)
    if dates is not None and not isinstance(start, jax.core.Tracer):
        level = dates.line.level
        labels["times"], labels["index"] = level.labels[-_KEPT:].copy(), (level.name, level.zone)
        labels["n_undated"] = start + length - dates.end
    return reading, dates, labels
