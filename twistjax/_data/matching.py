"""A labelled covariate, arranged so that its row `t` is the one dated as observation `t`.

Its rows are only moved about, so new dates leave its shape, and so the compiled code, as it is.
Those before the first observation go to the end, where a lag such as `u[t - 2]` finds them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twistjax._data import calendar
from twistjax._data.arrays import concrete
from twistjax._data.continuation import Dates
from twistjax._data.joining import is_default
from twistjax._data.timeline import Timeline, check_no_gaps, find, on_one_scale, order_of
from twistjax._tracing.examination import on_host

BY_POSITION = "build the model with its .to_numpy() if its rows are meant as they stand"

_LEAST_ROOM = 1024  # rows, for a table that begins after the filter did. It then doubles


class Arrangement(NamedTuple):
    axis: int
    first: int  # the `t` of the first of `times`
    times: np.ndarray  # the labels that are known, of the observations and around them
    rows: np.ndarray  # the table's row for each of those, or −1
    order: np.ndarray  # the table's row for each place of the arranged table
    span: str  # the table's labels, for a message

    @property
    def moves(self) -> bool:
        return not np.array_equal(self.order, np.arange(self.order.max() + 1))

    def lacks(self, t: np.ndarray) -> np.ndarray:
        return np.append(self.rows, -1)[np.clip(t - self.first, -1, len(self.rows))] < 0

    def applied(self, table: Any) -> Any:
        if not self.moves:
            return table
        if (known := on_host(table)) is None:
            return jnp.take(table, self.order, self.axis)
        moved = known.take(self.order, self.axis)
        return concrete(moved) if isinstance(table, jax.Array) else moved


def _order(first: int, rows: np.ndarray, length: int, start: int) -> np.ndarray:
    ts, rows = first + np.flatnonzero(rows >= 0), rows[rows >= 0]
    size = max(length, ts.max(initial=-1) + 1 - ts.min(initial=0))
    if size > length and start:
        size = max(_LEAST_ROOM, 2 ** math.ceil(math.log2(size)))
    order = np.full(size, -1)
    order[ts] = rows
    spare = np.setdiff1d(np.arange(length), rows)
    order[order < 0] = np.resize(spare if len(spare) else rows, int(np.sum(order < 0)))
    return order


def check_in_order(name: str, own: Timeline) -> None:
    if np.any(np.diff(order_of(name, own)) < 0):
        raise ValueError(
            f"{name} is not in order of time, and cannot be matched to the observations by its "
            f"labels. Use .sort_index(), or {BY_POSITION}."
        )


def _check_position(name: str, own: Timeline, dates: Dates, start: int) -> None:
    """Names and row numbers may mean nothing, so they are only heeded where they contradict."""
    line = dates.line
    rows = find(line.labels, own.labels)
    is_unique = len(np.unique(own.labels)) == len(own.labels)
    misplaced = np.flatnonzero(rows != np.arange(len(rows)))
    if start == 0 and is_unique and not is_default(line) and rows.min() >= 0 and len(misplaced):
        t = misplaced[0]
        raise ValueError(
            f"Observation {t} is labelled {line.text(t)}, which is row {rows[t]} of {name}. Those "
            f"labels may be only row numbers or names. Index both by their times, or {BY_POSITION}."
        )


def by_label(
    name: str, own: Timeline, axis: int, dates: Dates | None, start: int
) -> Arrangement | None:
    """For a table with a row for each time. None if it can only go by position."""
    order = order_of(name, own)
    times = dates and on_one_scale(f"`observations` and {name}", [dates.line, own])
    if not dates or not times:
        check_in_order(name, own)
        if dates:
            _check_position(name, own, dates, start)
        return None
    known, held = times
    around, n_before = calendar.extended(known, held[order], dates.line.level.zone)
    first, rows = dates.end - len(known) - n_before, find(around, held)
    span = f"{own.text(order[0])} to {own.text(order[-1])}"
    return Arrangement(axis, first, around, rows, _order(first, rows, len(held), start), span)


def check_own_pace(name: str, own: Timeline, dates: Dates | None, is_steady: bool) -> None:
    """For a table that is not read one row for each time, and so goes by position.

    `dates` begin with the first observation. A steady index is such as `t // 7` or `7 * t + i`.
    """
    check_in_order(name, own)
    times = dates and on_one_scale(f"`observations` and {name}", [dates.line, own])
    if not dates or not times:
        return
    known, held, first = times[0][-dates.end :], times[1], dates.line.text(-dates.end)
    if is_steady:
        check_no_gaps(name, own)
    if np.sum(held <= known[0]) != 1 and (is_steady or find(known, held).min() >= 0):
        raise ValueError(
            f"{name} begins at {own.text(0)} and the observations at {first}. The model does not "
            "read it one row for each time, so it cannot be matched by its labels. Begin it with "
            f"the observations, or {BY_POSITION}."
        )
