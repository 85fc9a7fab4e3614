"""Several tables of observations on one timeline."""

from collections.abc import Mapping

import numpy as np

from twistjax._data.tables import Level
from twistjax._data.timeline import Timeline, check_may_sort, find, on_one_scale, order_of


def is_default(line: Timeline) -> bool:
    """Whether the labels are 0, 1, 2, …, which a table has when nobody gave it any."""
    return line.level.is_numbering and np.array_equal(line.labels, np.arange(len(line.labels)))


def is_same(a: Timeline, b: Timeline) -> bool:
    same_kind = a.labels.dtype.kind == b.labels.dtype.kind and a.level.zone == b.level.zone
    return same_kind and np.array_equal(a.labels, b.labels)


def _unmatched(names: str) -> ValueError:
    return ValueError(
        f"The indexes of {names} cannot be matched. Give them the same labels, or pass "
        ".to_numpy() to pair their rows by position."
    )


def _by_name(names: str, lines: list[Timeline]) -> tuple[Timeline, list[np.ndarray]]:
    """Names and row numbers tell no order, so it is that of a table which has them all."""
    labels = [line.labels for line in lines]
    if any(len(np.unique(own)) < len(own) for own in labels):
        raise _unmatched(names)
    for whole in sorted(lines, key=is_default, reverse=True):
        if all(find(own, whole.labels).min() >= 0 for own in labels):
            return whole, [find(whole.labels, own) for own in labels]
    is_sorted = all(own.dtype.kind in "iu" and np.all(own[1:] > own[:-1]) for own in labels)
    if not is_sorted or (len(set(map(len, labels))) == 1 and any(map(is_default, lines))):
        raise _unmatched(names)
    union = np.unique(np.concatenate(labels))
    return Timeline(Level(None, union), []), [find(union, own) for own in labels]


def joined(lines: Mapping[str, Timeline]) -> tuple[Timeline, dict[str, np.ndarray]]:
    """All their times in order, and for each of those the row of each table, or −1.

    A table is left out if its rows only go by their position.
    """
    labelled = {name: line for name, line in lines.items() if not is_default(line)}
    is_paired = len({len(line.labels) for line in lines.values()}) == 1 and all(
        line.readings or line.labels.dtype.kind == "U" or line.labels.min() >= len(line.labels)
        for line in labelled.values()
    )
    lines = labelled if labelled and is_paired else lines
    orders = {name: order_of(name, line) for name, line in lines.items()}
    for name, line in lines.items():
        check_may_sort(name, line, orders[name])
    (name, first), every, names = next(iter(lines.items())), [*lines.values()], " and ".join(lines)
    if all(is_same(first, line) for line in every):
        return first if np.all(np.diff(orders[name]) > 0) else first.take(orders[name]), orders
    times = on_one_scale(names, every)
    if times is None:
        line, rows = _by_name(names, every)
        return line, dict(zip(lines, rows, strict=True))
    union, places = np.unique(np.concatenate(times), return_index=True)
    if len(set(map(len, times))) == 1 and len(union) == sum(map(len, times)) > len(times):
        raise _unmatched(names)
    is_alike = len({line.labels.dtype.kind for line in every}) == 1
    labels = np.concatenate([line.labels for line in every])[places] if is_alike else union
    line = Timeline(Level(first.level.name or "time", labels, first.level.zone), [union])
    return line, {name: find(union, own) for name, own in zip(lines, times, strict=True)}


def rows_for(name: str, own: Timeline | None, line: Timeline | None) -> np.ndarray | None:
    """The row of a table for each time of `line`, or −1. None if it goes by position."""
    if own is None or line is None:
        return None
    order_of(name, own)
    if is_same(own, line):
        return np.arange(len(own.labels))
    names = f"`observations` and {name}"
    wanted, held = on_one_scale(names, [line, own]) or (line.labels, own.labels)
    rows = find(wanted, held)
    is_paired = len(own.labels) == len(line.labels) and (is_default(own) or is_default(line))
    return None if is_paired and rows.max() < 0 else rows
