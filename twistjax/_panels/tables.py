"""A panel's observations in whatever form users hold them, split by unit."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from twistjax._checks import listed
from twistjax._data import calendar, dates
from twistjax._data.layout import axes_of
from twistjax._panels.panel import Name, plain

_FORMS = (
    "Pass a dict with a series for each unit, a DataFrame with a column for each, or a long one "
    "after .set_index([unit, time])."
)


def _in_order_of_time(table: Any) -> Any:
    times = calendar.times_of(dates.labels_of(table.index))
    if times is not None:
        return table.iloc[np.argsort(times, kind="stable")]
    # Labels such as "visit 10" would sort wrongly, so they are read as they stand.
    is_ordered = table.index.nlevels > 1 or getattr(table.index, "ordered", False)
    return table.sort_index() if is_ordered else table


def _split(table: Any, units: Collection[Name]) -> dict[Name, Any] | None:
    """Along the axis, or the level of one, whose labels are most like the units' names."""
    found = []
    for axis, (_, index) in enumerate(axes_of(table)):
        for level in range(0 if index is None else index.nlevels):
            labels = index.get_level_values(level)
            names = set(labels)
            if not names.isdisjoint(units):
                misfit = len(names.symmetric_difference(units)), dates.names_time(labels.name)
                # Numbers can name both times and units. Usually time runs down a plain index.
                found.append((misfit, axis == 0 and index.nlevels == 1, axis, level, labels))
    if not found:
        return None
    *_, axis, level, labels = min(found, key=lambda candidate: candidate[:4])
    places: dict[Name, list[int]] = {}
    for i, label in enumerate(labels):
        places.setdefault(plain(label), []).append(i)

    def part(unit: Name, at: list[int]) -> Any:
        if hasattr(table, "dims"):
            return table.isel({table.dims[axis]: at[0] if len(at) == 1 else at})
        own = table.take(at, axis=axis)
        if table.axes[axis].nlevels > 1:
            own = own.droplevel(level, axis=axis)
            return own if axis else _in_order_of_time(own)
        if axis == 0 and not labels.is_unique:  # a long table without times
            return own.reset_index(drop=True)
        if len(at) > 1:
            raise ValueError(f"The table has {len(at)} columns for the unit {unit!r}. Keep one.")
        return own.squeeze(axis).rename(None) if own.ndim == 2 else own.item()

    return {unit: part(unit, at) for unit, at in places.items()}


def _by_label(data: Any, units: Collection[Name]) -> dict[Name, Any] | None:
    if not isinstance(data, Mapping):
        return _split(data, units)
    if data and not any(name in units for name in data):  # perhaps a table for each measurement
        tables = {field: _split(table, units) or {} for field, table in data.items()}
        if all(tables.values()):
            names = dict.fromkeys(unit for table in tables.values() for unit in table)
            return {u: {f: table[u] for f, table in tables.items() if u in table} for u in names}
    return {plain(name): value for name, value in data.items()}


def _refuse_strangers(argument: str, parts: Mapping[Name, Any], units: Collection[Name]) -> None:
    if strangers := [name for name in parts if name not in units]:
        absent = [unit for unit in units if unit not in parts]
        raise ValueError(
            f"`{argument}` has data for {listed(strangers)}, but the panel has no such unit."
            + (f" It has none for {listed(absent)}." if absent else " Drop the data, or add it.")
        )


def observations_by_unit(observations: Any, units: Collection[Name]) -> dict[Name, Any]:
    parts = _by_label(observations, units)
    if parts is None:
        kind = ValueError if axes_of(observations) else TypeError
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
    is_one = (
        getattr(missing, "ndim", None) == 1
        and getattr(calendar.index_of(missing), "nlevels", 1) == 1
    )
    parts = None if missing is None or is_one else _by_label(missing, units)
    if parts is None:
        return dict.fromkeys(units, missing)
    _refuse_strangers("missing", parts, units)
    return {unit: parts.get(unit) for unit in units}
