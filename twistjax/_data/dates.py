"""The times that labels may stand for. 202003 is March or week 3, so there can be several."""

import contextlib
import datetime
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

YEARS = 1000, 2500

_UNIT = r"(time(stamp|step)?|date(time)?|year|quarter|month|(epi|iso)?week|day|hour|minute)s?"
_DAYS = "%d %m %Y", "%m %d %Y", "%Y %m %d", "%d %m %y", "%m %d %y", "%y %m %d"
_WORDED = "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b"
_FORMATS = *_DAYS, "%m %Y", "%Y %m", *_WORDED


def names_time(name: Any) -> bool:
    """As "t", "Date" and "report_week" do."""
    return bool(re.fullmatch(rf"t|(.*[\W_])?{_UNIT}", str(name), re.IGNORECASE))


def are_years(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "iuf" and bool(np.all((labels >= YEARS[0]) & (labels <= YEARS[1])))


def _first_day(year: np.ndarray, month: Any = 1) -> np.ndarray:
    return (12 * (year - 1970) + month - 1).astype("datetime64[M]").astype("datetime64[D]")


def _counted(number: np.ndarray, first: Any, end: Any, days: int = 1) -> np.ndarray:
    """The start of the `number`-th span of `days` from `first`, or NaT if that is past `end`."""
    dates = first + (number - 1) * np.timedelta64(days, "D")
    return np.where((number >= 1) & (dates < end), dates, np.datetime64("NaT", "D"))


def _part(year: np.ndarray, part: np.ndarray, months: int) -> np.ndarray:
    dates = _first_day(year, (part - 1) * months + 1)
    return np.where((part >= 1) & (part * months <= 12), dates, np.datetime64("NaT", "D"))


def _week(year: np.ndarray, week: np.ndarray, begins: str) -> np.ndarray:
    """Week 1 holds 4 January. ISO's weeks begin on Monday, and the CDC's on Sunday."""
    first, end = (
        np.busday_offset(_first_day(y) + np.timedelta64(3, "D"), 0, "backward", begins)
        for y in (year, year + 1)
    )
    return _counted(week, first, end, 7)


def _day_of_year(year: np.ndarray, day: np.ndarray) -> np.ndarray:
    return _counted(day, _first_day(year), _first_day(year + 1))


def _day(year: np.ndarray, rest: np.ndarray, clock: int = 0) -> np.ndarray:
    """From mmdd, followed by `clock` of hh, mm and ss."""
    rest, hhmmss = np.divmod(rest * 100 ** (3 - clock), 10**6)
    month, day = np.divmod(rest, 100)
    seconds = hhmmss // 10**4 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100
    dates = _counted(day, _part(year, month, 1), _first_day(year, month + 1))
    return dates + seconds.astype("timedelta64[s]")


# By the number of digits that follow the year.
_CODES: dict[int, list[Callable[..., np.ndarray]]] = {
    1: [partial(_part, months=3)],
    2: [partial(_part, months=1), partial(_week, begins="Mon"), partial(_week, begins="Sun")],
    3: [_day_of_year],
    **{4 + 2 * clock: [partial(_day, clock=clock)] for clock in range(4)},
}


def _of_numbers(labels: np.ndarray) -> list[np.ndarray]:
    found = []
    if np.all((labels >= 10**4) & (labels < 10**14)) and not np.any(labels % 1):
        codes = labels.astype(np.int64)
        digits = len(str(codes[0])) - 4
        year, rest = np.divmod(codes, 10**digits)
        if are_years(year):
            found = [decode(year, rest) for decode in _CODES.get(digits, [])]
    return [*(dates for dates in found if not np.isnat(dates).any()), labels]


def _words(text: str) -> str:
    """With single spaces for punctuation, and with months cut to three letters."""
    return " ".join(w[:3] if w.isalpha() else w for w in re.findall(r"\d+|[^\W\d_]+", text))


def _of_text(labels: list[str]) -> list[np.ndarray]:
    if all(re.fullmatch(r"\d{1,14}", label, re.ASCII) for label in labels):
        return _of_numbers(np.array(labels, np.int64))
    for letter, digits in (("Q", 1), ("[WM]", 2)):
        pattern = re.compile(rf"(\d{{4}})\W?{letter}(\d\d?)", re.IGNORECASE)
        if len(parts := [m for m in map(pattern.fullmatch, labels) if m]) == len(labels):
            return _of_numbers(np.array([int(m[1]) * 10**digits + int(m[2]) for m in parts]))
    if re.match(r"\d{4}-\d\d", labels[0]):
        with contextlib.suppress(ValueError):
            return [np.array([label[:19] for label in labels], "datetime64[s]")]
    if not re.search(r"\d\d", labels[0]):
        return []
    words, found = [_words(label) for label in labels], []
    clock = " %H" * (":" in labels[0]) + "".join([" %M", " %S"][: labels[0].count(":")])
    if words[0].lower().endswith((" am", " pm")):
        clock = clock.replace("H", "I") + " %p"
    is_monthly = len({w[:3] for w in words[:3]}) == len(words[:3])  # or else "Jan 20" is a day
    for form in (*_FORMATS, *["%b %y"] * is_monthly):
        with contextlib.suppress(ValueError):
            dates = [datetime.datetime.strptime(w, form + clock) for w in words]
            if YEARS[0] <= dates[0].year <= YEARS[1]:
                found.append(np.array(dates, "datetime64[s]"))
    return found


def readings(labels: np.ndarray) -> list[np.ndarray]:
    """Each way to read all the labels as dates, durations or numbers. Dates come first."""
    if len(labels) == 0:
        return []
    if labels.dtype.kind in "mM":
        return [labels]
    return _of_numbers(labels) if labels.dtype.kind in "iuf" else _of_text(labels.tolist())


def _as_code(index: Any, labels: list[np.ndarray]) -> np.ndarray | None:
    """Levels such as a year and a month as one number, such as 202003."""
    if not are_years(labels[0]) or any(level.dtype.kind not in "iu" for level in labels):
        return None
    year, *parts = (level.astype(np.int64) for level in labels)
    name, top = str(index.names[1]).lower(), index.levels[1].max()
    if len(parts) == 2 and "month" in name and "day" in str(index.names[2]).lower():
        return year * 10**4 + parts[0] * 100 + parts[1]
    scales = {"quarter": 10, "month": 100, "week": 100, "day": 1000}
    scale = next((scale for unit, scale in scales.items() if unit in name), None)
    if index.names[1] in (None, index.names[0]):  # as `groupby` leaves them
        scale = {4: 10, 12: 100, 52: 100, 53: 100}.get(top)
    return year * scale + parts[0] if scale and len(parts) == 1 else None


def _of_levels(index: Any) -> np.ndarray | None:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    labels: list[Any] = [labels_of(level) for level in levels]
    if len(levels) == 1 or len(index) == 0:
        return labels[0]
    if not index.is_unique:
        return None
    if (code := _as_code(index, labels)) is not None:
        return code
    times = [i for i, name in enumerate(index.names) if names_time(name) or are_dates(labels[i])]
    if len(times) == len(levels):  # parts of one time, such as a date and an hour
        return np.array([repr(tuple(map(str, label))) for label in index])
    varying = [i for i, level in enumerate(levels) if level.nunique() > 1]
    if not times and len(varying) > 1:
        return None
    return next((labels[i] for i in times or varying or [-1] if levels[i].is_unique), None)


def labels_of(index: Any) -> np.ndarray | None:
    """An index as plain dates in UTC, durations, numbers or text. None for a long table's."""
    if hasattr(index, "levels"):
        return _of_levels(index)
    if getattr(index, "tz", None):
        index = index.tz_convert(None)
    labels = np.asarray((index.to_timestamp() if hasattr(index, "to_timestamp") else index).values)
    return labels if labels.dtype.kind in "iufmM" else np.array([str(a) for a in labels], str)


def are_dates(labels: np.ndarray) -> bool:
    """Whether they are surely times, as plain numbers are not."""
    return any(times.dtype.kind in "mM" or are_years(times) for times in readings(labels))
