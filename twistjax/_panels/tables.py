"""A panel's observations in whatever form users hold them, split by unit."""

import contextlib
import dataclasses
import datetime
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from twistjax._checks import listed
from twistjax._data import calendar, dates, layout
from twistjax._data.arrays import columns_of
from twistjax._data.tables import (
    Axis,
    Table,
    as_frame,
    as_table,
    headers_of,
    is_unnamed,
    labelled_rows,
    level_of_column,
    of_frame,
    texts,
)
from twistjax._data.timeline import Timeline, is_time
from twistjax._panels.panel import Name, plain

_FORMS = (
    "Pass a dict with a series for each unit, a frame with a column for each, or a long one with "
    "columns for the unit and the time."
)


def _spelling(label: Any) -> Any:
    """What is left of a label after a file, in which 1, 1.0 and "01" are alike."""
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    if isinstance(label, datetime.date):
        return str(label).removesuffix(" 00:00:00")
    with contextlib.suppress(ValueError):
        return float(str(label))
    return str(label).strip()


def _finder(units: Collection[Name]) -> Callable[[Any], Name]:
    """From a label to the unit that it names, or else to itself."""
    spelt = {_spelling(unit): unit for unit in units}
    spelt = spelt if len(spelt) == len(units) else {}
    written, exact = {str(unit).strip(): unit for unit in units}, set(units)
    return lambda a: a if a in exact else written.get(str(a), spelt.get(_spelling(a), a))


class _Naming(NamedTuple):
    """Some levels of an axis, which may name the units."""

    axis: int
    levels: tuple[int, ...]
    places: dict[Name, list[int]]


def _namings(axes: Sequence[Axis], units: Collection[Name]) -> Iterator[_Naming]:
    """Those that name any unit. A unit whose name is a tuple may take a level for each part."""
    unit_of, sizes = _finder(units), {len(unit) for unit in units if isinstance(unit, tuple)}
    for i, axis in enumerate(axes):
        columns = [
            (a.labels.astype("M8[us]") if a.labels.dtype.kind == "M" else a.labels).tolist()
            for a in axis
        ]
        for levels in (p for n in {1, *sizes} for p in itertools.permutations(range(len(axis)), n)):
            labels = (
                zip(*(columns[j] for j in levels), strict=True)
                if levels[1:]
                else columns[levels[0]]
            )
            rows: dict[Any, list[int]] = {}
            for row, label in enumerate(labels):
                rows.setdefault(label, []).append(row)
            places: dict[Name, list[int]] = {}
            for label, own in rows.items():
                places.setdefault(unit_of(label), []).extend(own)
            if not places.keys().isdisjoint(units):
                yield _Naming(i, levels, places)


def _closest(namings: list[_Naming], units: Collection[Name]) -> list[_Naming]:
    misfits = [len(naming.places.keys() ^ set(units)) for naming in namings]
    return [each for each, misfit in zip(namings, misfits, strict=True) if misfit == min(misfits)]


def _naming(name: str, table: Table, units: Collection[Name]) -> _Naming | None:
    """The labels that are most like the units' names. Numbers can name both units and times."""
    namings = list(_namings(table.axes, units))
    if len(table.axes) == 2 and not table.dims and len(table.rows) == 1:
        by_column, (rows,) = [naming for naming in namings if naming.axis == 1], table.rows
        is_counted = rows.is_numbering and np.array_equal(rows.labels, range(len(rows.labels)))
        is_turned = layout.holds_time(table, 1)
        if (by_column and by_column[0] in _closest(namings, units)) or (
            is_counted and not is_turned
        ):
            namings = by_column  # a wide table has one for each unit
    if not namings:
        return None
    best, *rivals = _closest(namings, units)
    level = table.axes[best.axis][best.levels[0]]
    others = [a for axis in table.axes for a in axis if a is not level]
    has_rival = any(len(naming.levels) == 1 for naming in namings if naming is not best)
    is_misnamed = has_rival and dates.names_time(level.name) and not any(map(is_time, others))
    if is_misnamed or any(set(r.levels) != set(best.levels) or r.axis != best.axis for r in rivals):
        titles = [table.axes[n.axis][n.levels[0]].name for n in namings]
        raise ValueError(
            f"In {name}, the labels of both {listed(titles)} could name the panel's units, "
            f"{listed(units)}, so it is not known which are the times. Pass a dict with a series "
            "for each unit, or a frame with a column for each."
        )
    return best


def _of_frame(name: str, frame: Any, units: Collection[Name]) -> Table:
    """Some columns may label the rows, as they must in a library whose frames have no index."""
    headers, columns, unit_of = headers_of(frame), columns_of(frame), _finder(units)
    titles = texts(headers)
    times = [i for i, a in enumerate(titles) if dates.names_time(a) and unit_of(a) not in units]
    if any(_namings([headers], units)):
        return of_frame(name, frame, times)
    if any(_namings([rows := labelled_rows(frame)], units)):
        return of_frame(name, frame, times if len(rows) == 1 else ())
    levels = tuple(map(level_of_column, titles, columns))

    def may_name(naming: _Naming) -> bool:
        """A column of measurements may hold some units' numbers by chance."""
        labels, names = levels[naming.levels[0]].labels, naming.places.keys()
        is_real = labels.dtype.kind == "f" and np.any(labels % 1 > 0)
        is_alike = labels.dtype.kind == "U" or 2 * len(names & set(units)) > len(names)
        return len(names) < len(labels) and is_alike and not is_real

    namings = list(filter(may_name, _namings([levels], units)))
    if not namings:
        return of_frame(name, frame)
    labelling = {*times, *(j for naming in _closest(namings, units) for j in naming.levels)}
    table = of_frame(name, frame, labelling)
    if table.values.shape[1] > 1 and len(table.rows) == len(_closest(namings, units)[0].levels):
        raise ValueError(
            f"{name} is a long table, but none of its columns {listed(texts(table.axes[1]))} is "
            'known to hold the times. Call that one "time", or use .set_index([unit, time]).'
        )
    if saved := [title for title in texts(table.axes[1]) if is_unnamed(title)]:
        raise ValueError(f"The column {saved[0]!r} of {name} seems to be a saved index. Drop it.")
    return table


def _as_times(rows: Axis) -> Axis:
    """What a long table has beside its units is time, whatever it is called.

    Text is read for all the units at once, since a short unit's may have several readings.
    """
    if len(rows) != 1:
        return rows
    level = rows[0] if dates.names_time(rows[0].name) else rows[0]._replace(name="time")
    labels, places = np.unique(level.labels, return_inverse=True)
    found = dates.readings(labels) if labels.dtype.kind == "U" and level.ranks is None else []
    is_settled = len(found) == 1 and found[0].dtype.kind == "M"
    return (level._replace(labels=found[0][places]) if is_settled else level,)


def _split(name: str, data: Any, units: Collection[Name]) -> dict[Name, Table] | None:
    frame = as_frame(data)
    if frame is None and not hasattr(data, "dims") and not hasattr(data, "reindex"):
        return None
    table = as_table(name, data) if frame is None else _of_frame(name, frame, units)
    table = layout.without_blank_rows(table)
    if (naming := _naming(name, table, units)) is None:
        return None
    axis, axes = naming.axis, list(table.axes)
    axes[axis] = tuple(level for j, level in enumerate(axes[axis]) if j not in naming.levels)
    axes[0] = axes[0] if axis else _as_times(axes[0])
    table = dataclasses.replace(table, axes=tuple(axes), is_one_row=False)
    is_long = axis == 0 and any(len(own) > 1 for own in naming.places.values())

    def part(unit: Name, places: list[int]) -> Table:
        own = table.take(sorted(places), axis)
        if axes[axis] or is_long:
            return own
        if len(places) > 1:
            raise ValueError(f"{name} has {len(places)} columns for the unit {unit!r}. Keep one.")
        dims = table.dims[:axis] + table.dims[axis + 1 :]
        return Table(own.values.squeeze(axis), (*axes[:axis], *axes[axis + 1 :]), dims)

    return {unit: part(unit, places) for unit, places in naming.places.items()}


def _by_label(name: str, data: Any, units: Collection[Name]) -> dict[Name, Any] | None:
    if not isinstance(data, Mapping):
        return _split(name, data, units)
    unit_of = _finder(units)
    parts = {unit_of(plain(label)): value for label, value in data.items()}
    if parts and parts.keys().isdisjoint(units):  # perhaps a table for each measurement
        tables = {field: _split(name, table, units) or {} for field, table in data.items()}
        if all(tables.values()):
            names = dict.fromkeys(unit for table in tables.values() for unit in table)
            return {u: {f: table[u] for f, table in tables.items() if u in table} for u in names}
    return parts


def _refuse_strangers(argument: str, parts: Mapping[Name, Any], units: Collection[Name]) -> None:
    if strangers := [name for name in parts if name not in units]:
        absent = [unit for unit in units if unit not in parts]
        raise ValueError(
            f"`{argument}` has data for {listed(strangers)}, but the panel has no such unit."
            + (f" It has none for {listed(absent)}." if absent else " Drop the data, or add it.")
        )


def observations_by_unit(observations: Any, units: Collection[Name]) -> dict[Name, Any]:
    parts = _by_label("`observations`", observations, units)
    if parts is None:
        kind = ValueError if any(as_table("`observations`", observations).axes) else TypeError
        raise kind(f"`observations` does not name the panel's units, {listed(units)}. {_FORMS}")
    _refuse_strangers("observations", parts, units)
    if absent := [unit for unit in units if parts.get(unit) is None]:
        raise ValueError(
            f"`observations` has no data for {listed(absent)}. Add the data, or leave the unit "
            "out of the panel."
        )
    return parts


def masks_by_unit(missing: Any, units: Collection[Name]) -> dict[Name, Any]:
    """Units that it does not name have no mask, and a single mask serves them all."""
    is_one = getattr(missing, "ndim", None) == 1 and len(as_table("`missing`", missing).rows) < 2
    parts = None if missing is None or is_one else _by_label("`missing`", missing, units)
    if parts is None:
        return dict.fromkeys(units, missing)
    _refuse_strangers("missing", parts, units)
    return {unit: parts.get(unit) for unit in units}


def _steps(line: Timeline) -> set[tuple[str, float]]:
    """The shortest, in each reading of the labels. Those of dates are in seconds."""
    is_counted = line.level.is_numbering and np.all(np.diff(line.labels) > 0)
    return {
        ("time", step / np.timedelta64(1, "s")) if step.dtype.kind == "m" else ("number", step)
        for times in line.readings or [line.labels] * bool(is_counted)
        for step in np.sort(np.diff(times))[:1]
    }


def check_one_step(lines: Mapping[Name, Timeline], group_of: Callable[[Name], Any]) -> None:
    """A unit that is seen every other week looks regular alone, but not beside the others."""
    steps = {unit: own for unit, line in lines.items() if (own := _steps(line))}

    def differ(a: Name, b: Name) -> bool:
        ratios = [s / t for kind, s in steps[a] for other, t in steps[b] if kind == other]
        return bool(ratios) and all(max(r, 1 / r) > calendar.UNEVEN for r in ratios)

    by_step = sorted(steps, key=lambda unit: min(steps[unit]))
    if not any(differ(by_step[0], unit) for unit in by_step):
        return
    firsts: dict[Any, Name] = {}
    for unit in by_step:
        if differ(first := firsts.setdefault(group_of(unit), unit), unit):
            a, b = lines[unit], lines[first]
            raise ValueError(
                f"Unit {unit!r} steps from {a.text(0)} to {a.text(1)}, and unit {first!r} from "
                f"{b.text(0)} to {b.text(1)}, but each row is one step of the model. Put the "
                "absent times back as NaN, or pass a dict of arrays if the units' steps differ."
            )
