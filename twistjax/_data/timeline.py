"""What the labels of an axis say of time: which rows come first, and which are the same time."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from twistjax._checks import listed
from twistjax._data import calendar, dates
from twistjax._data.tables import Axis, Level, texts

_SCALES = {"quarter": 10, "month": 100, "week": 100, "day": 1000}  # of a part of a year, in a code
_SHORTEST_CYCLE = 7  # labels that start again, as weeks 40 … 52, 1 … 39 do
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|all|mean|average", re.IGNORECASE)
_CLOCK = {"hour": "h", "minute": "m"}


class Timeline(NamedTuple):
    level: Level
    readings: list[np.ndarray]  # the most orderly. Names and row numbers have none

    @property
    def labels(self) -> np.ndarray:
        return self.level.labels

    def text(self, row: int) -> str:
        return texts((self.level.take([row]),))[0] + " UTC" * bool(self.level.zone)

    def take(self, rows: np.ndarray) -> "Timeline":
        return Timeline(self.level.take(rows), [times[rows] for times in self.readings])


def is_time(level: Level) -> bool:
    return dates.names_time(level.name) or level.is_dated


def _combined(axis: Axis) -> Level | None:
    """Levels that are parts of one time, such as a year and a month, as one."""
    first, *others = axis
    if any(level.labels.dtype.kind not in "iu" for level in others):
        return None
    names, parts = [str(level.name).lower() for level in others], [a.labels for a in others]
    units = [next((_CLOCK[unit] for unit in _CLOCK if unit in name), None) for name in names]
    if first.labels.dtype.kind == "M" and all(units):
        clock = sum(part.astype(f"m8[{unit}]") for part, unit in zip(parts, units, strict=True))
        return Level("time", first.labels + clock, first.zone)
    if not dates.are_years(first.labels):
        return None
    year = first.labels.astype(np.int64)
    if len(parts) == 2 and "month" in names[0] and "day" in names[1]:
        return Level("date", year * 10**4 + parts[0].astype(int) * 100 + parts[1])
    scale = next((scale for unit, scale in _SCALES.items() if unit in names[0]), None)
    return Level("date", year * scale + parts[0]) if scale and len(parts) == 1 else None


def _level_of_time(name: str, axis: Axis) -> Level:
    if len(axis) == 1:
        return axis[0]
    times = [level for level in axis if is_time(level)]
    varying = [level for level in axis if len(np.unique(level.labels)) > 1]
    for parts in (axis, times, times[::-1]):
        is_whole = len(parts) > 1 and all(any(a is b for b in parts) for a in varying)
        if is_whole and (combined := _combined(tuple(parts))):
            return combined
    for level in times or (varying if len(varying) == 1 else axis[-1:] * (not varying)):
        if len(np.unique(level.labels)) == len(level.labels):
            return level
    if len(times) == len(axis):  # in parts that have no known lengths
        order = np.lexsort([level.labels for level in axis[::-1]])
        if np.all(np.diff(order) > 0) or any(level.labels.dtype.kind == "U" for level in axis):
            return Level(None, np.array(texts(axis)))
        raise ValueError(f"The rows of {name} are not in order of time. Use .sort_index().")
    kept = times or axis[:1]
    others = [a.name or i for i, a in enumerate(axis) if not any(a is b for b in kept)]
    raise ValueError(
        f"{name} is a long table, with several rows for one time, but each row is one step of the "
        f"model. Use .unstack({others}) to give each time one row, or a tj.Panel for independent "
        "units. Pass .to_numpy() if the rows are meant as they stand."
    )


def _is_monotonic(times: np.ndarray) -> bool:
    return bool(np.all(times[1:] >= times[:-1]) or np.all(times[1:] <= times[:-1]))


def _most_orderly(
    candidates: Sequence[Sequence[np.ndarray]], zone: str | None
) -> list[Sequence[np.ndarray]]:
    """Each candidate is one reading of each of some sets of labels."""

    def disorder(candidate: Sequence[np.ndarray]) -> tuple[int, ...]:
        times = np.unique(np.concatenate(candidate))
        n_shuffled = sum(not _is_monotonic(own) for own in candidate)
        return n_shuffled, len(times), calendar.gaps(times, zone).sum()

    if len(candidates) < 2:
        return list(candidates)
    scores = list(map(disorder, candidates))
    return [each for each, score in zip(candidates, scores, strict=True) if score == min(scores)]


def _check_agreement(name: str, level: Level, candidates: Sequence[Sequence[np.ndarray]]) -> None:
    ranks = {np.unique(np.concatenate(c), return_inverse=True)[1].tobytes() for c in candidates}
    if len(ranks) > 1:
        raise ValueError(
            f"The labels of {name}, such as {listed(texts((level,)), 3)}, can be read as dates in "
            "several ways. Convert them with pd.to_datetime(..., format=...)."
        )


def _strays(level: Level, attempts: list[np.ndarray]) -> np.ndarray:
    if attempts:
        return min(map(np.isnan, attempts), key=np.count_nonzero)
    names = level.labels.tolist() if level.labels.dtype.kind == "U" else []
    return np.array([bool(_TOTAL.fullmatch(name)) for name in names])


def timeline_of(name: str, axis: Axis) -> Timeline | None:
    """None if the axis has no labels. Labels that are only partly times are an error."""
    if not axis or not len(axis[0].labels):
        return None
    level = _level_of_time(name, axis)
    attempts = [] if level.is_numbering else dates.attempts(level.labels)
    readings = [times for times in attempts if not np.isnan(times).any()]
    if level.ranks is not None and not level.is_dated:
        readings = readings or [level.ranks]
    if not readings and (strays := _strays(level, attempts)).any():
        labels = texts((level,))
        like = f" like {labels[strays.argmin()]!r}" * (not strays.all())
        raise ValueError(
            f"{name} has a row labelled {labels[strays.argmax()]!r}, which is not a time{like}. "
            "Drop any totals and notes, and write all the times in one form."
        )
    best = _most_orderly([[times] for times in readings], level.zone)
    _check_agreement(name, level, best)
    return Timeline(level, [times for (times,) in best])


def order_of(name: str, line: Timeline) -> np.ndarray:
    """The rows in order of time."""
    if not line.readings:
        return np.arange(len(line.labels))
    order = np.argsort(times := line.readings[0], kind="stable")
    if (repeats := times[order[1:]] == times[order[:-1]]).any():
        raise ValueError(
            f"{name} has several rows for the time {line.text(order[repeats.argmax()])}, but each "
            "row is one step of the model. Merge them, .pivot() a long table, or pass .to_numpy() "
            "if the rows are meant as they stand."
        )
    return order


def check_may_sort(name: str, line: Timeline, order: np.ndarray) -> None:
    """Dates surely give the order of time. Other numbers may number the rows, or go in a cycle."""
    steps = np.diff(order)
    if np.all(steps > 0) or line.readings[0].dtype.kind in "mM" or line.level.ranks is not None:
        return
    is_cycle = len(order) >= _SHORTEST_CYCLE and np.sum(abs(steps) > 1) == 1
    if is_cycle or not dates.names_time(line.level.name):
        raise ValueError(
            f"The labels of {name}, {listed(texts((line.level,)), 3)}, are not in order, and may "
            "not tell the order of time. Use .sort_index() if they do, or else .to_numpy()."
        )


def check_no_gaps(name: str, line: Timeline) -> None:
    """Of a timeline in order. Row numbers in order have gaps where rows were dropped."""
    times = line.readings[0] if line.readings else line.labels
    if not line.readings and not (line.level.is_numbering and np.all(times[1:] > times[:-1])):
        return
    if (gaps := calendar.gaps(times, line.level.zone)).any():
        i = int(np.flatnonzero(gaps)[np.diff(times)[gaps].argmax()])
        raise ValueError(
            f"The index of {name} has gaps or uneven steps: it jumps from {line.text(i)} to "
            f"{line.text(i + 1)}, but each row is one step of the model. Put the absent times back "
            "as NaN with .asfreq() or .reindex(), or pass .to_numpy() if the model allows for them."
            + " First turn the text into dates, with pd.to_datetime(..., format=...)."
            * (line.labels.dtype.kind == "U" and times.dtype.kind == "M")
        )


def _kind(times: np.ndarray) -> str:
    return times.dtype.kind if times.dtype.kind in "mM" else "f"


def _candidates(lines: Sequence[Timeline]) -> Iterator[Sequence[np.ndarray]]:
    """Labels of one form are read together, since one set may settle what another leaves open."""
    labels = [line.labels for line in lines]
    if len({a.dtype.kind for a in labels}) == 1 and (
        joint := dates.readings(np.concatenate(labels))
    ):
        yield from (np.split(times, np.cumsum(list(map(len, labels)))[:-1]) for times in joint)
        return
    each = [
        line.readings + [dates.first_days(a) for a in line.readings if _are_whole_years(a)]
        for line in lines
    ]
    yield from (c for c in itertools.product(*each) if len(set(map(_kind, c))) == 1)


def _are_whole_years(times: np.ndarray) -> bool:
    return dates.are_years(times) and not np.any(times % 1)


def on_one_scale(
    name: str, lines: Sequence[Timeline], in_turn: bool = False
) -> list[np.ndarray] | None:
    """The times of each, such that equal times are equal. None if they are of different kinds.

    `in_turn` means that each is expected to begin after the one before.
    """
    zones = [line.level.zone for line in lines]
    if not all(line.readings for line in lines) or not (candidates := [*_candidates(lines)]):
        return None
    if None in zones and any(zones):
        raise ValueError(
            f"Only some of the dates of {name} have a time zone, so they cannot be matched. Give "
            "one to the others with .tz_localize()."
        )
    if in_turn:
        candidates = [c for c in candidates if _is_monotonic(np.concatenate(c))] or candidates
    best = _most_orderly(candidates, zones[0])
    _check_agreement(name, lines[0].level, best)
    scale = np.result_type(*best[0])  # times that were computed may differ in their last digits
    return [a.astype(scale).round(9) if scale.kind == "f" else a.astype(scale) for a in best[0]]


def find(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The place of each of the `wanted` among the `held`, or −1."""
    if _kind(wanted) != _kind(held) or (wanted.dtype.kind == "U") != (held.dtype.kind == "U"):
        return np.full(len(wanted), -1)
    order = np.argsort(held, kind="stable")
    places = order[np.searchsorted(held, wanted, sorter=order).clip(max=len(held) - 1)]
    return np.where(held[places] == wanted, places, -1)
