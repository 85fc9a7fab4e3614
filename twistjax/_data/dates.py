"""The times that labels may stand for. 202003 is March or week 3, so there can be several."""

import re
import warnings
from typing import Any

import numpy as np

_YEARS = 1000, 2500
_NAT = np.datetime64("NaT", "s")

_UNIT = r"(time(stamp|step)?|date(time)?|year|quarter|month|(epi|iso)?week|day|hour|minute)s?"
_DAYS = "%d %m %Y", "%m %d %Y", "%Y %m %d", "%d %m %y", "%m %d %y", "%y %m %d"
_WORDED = "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b"
_CODES = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?", re.ASCII)
_COUNTED = re.compile(r"(\D*)(\d+)(\D*)", re.ASCII)  # "visit 10"
_PART = r"(?P<unit>Q|M|[EK]?W|week)?\W?(?P<part>\d\d?)"
_PARTS_OF_YEARS = (  # "2020-W05" and "Q1 2020", but neither "1120,5" nor "1120.5"
    re.compile(rf"(?P<year>\d{{4}})(?![.,])\W?{_PART}", re.ASCII | re.IGNORECASE),
    re.compile(rf"{_PART}[-/. ](?P<year>\d{{4}})", re.ASCII | re.IGNORECASE),
)
_SEASON = re.compile(r"(\d{4})[-/](?:\d\d)?(\d\d)", re.ASCII)  # "2019/20"


def pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        error.add_note("twistjax reads these dates with pandas. Install twistjax[pandas].")
        raise
    return pandas


def names_time(name: Any) -> bool:
    """As "t", "Date" and "report_week" do."""
    return bool(re.fullmatch(rf"t|(.*[\W_])?{_UNIT}", str(name).strip(), re.IGNORECASE))


def are_years(labels: np.ndarray) -> bool:
    is_number = labels.dtype.kind in "iuf"
    return is_number and bool(np.all((labels >= _YEARS[0]) & (labels <= _YEARS[1])))


def first_days(years: np.ndarray, months: Any = 0) -> np.ndarray:
    return (12 * (years.astype(np.int64) - 1970) + months).astype("M8[M]").astype("M8[D]")


def _quarters(year: np.ndarray, quarter: np.ndarray) -> np.ndarray:
    return np.where((quarter >= 1) & (quarter <= 4), first_days(year, 3 * quarter - 3), _NAT)


def _weeks(year: np.ndarray, week: np.ndarray, begins: str) -> np.ndarray:
    """Week 1 holds 4 January. ISO's weeks begin on Monday, and the CDC's on Sunday."""
    first, end = (
        np.busday_offset(first_days(y) + np.timedelta64(3, "D"), 0, "backward", begins)
        for y in (year, year + 1)
    )
    days = first + (week - 1) * np.timedelta64(7, "D")
    return np.where((week >= 1) & (days < end), days, _NAT)


def _parsed(labels: Any, form: str) -> np.ndarray:
    """In UTC, and NaT where a label has another form."""
    found = pandas().to_datetime(labels, format=form, errors="coerce", utc=True).tz_localize(None)
    return np.where(found.year >= _YEARS[0], found.to_numpy(), _NAT)


def _of_codes(labels: np.ndarray) -> list[np.ndarray]:
    """Integers that begin with a year."""
    if not np.all((labels >= 10**4) & (labels < 10**14)) or np.any(labels % 1):
        return []
    codes = labels.astype(np.int64)
    digits = len(str(codes[0]))
    year, part = np.divmod(codes, 10 ** (digits - 4))
    if not are_years(year):
        return []
    if digits == 5:
        return [_quarters(year, part)]
    found = [_parsed(codes.astype(str), _CODES[digits])] if digits in _CODES else []
    return found + [_weeks(year, part, day) for day in ("Mon", "Sun") if digits == 6]


def _of_parts_of_years(labels: list[str]) -> list[np.ndarray]:
    found = []
    for pattern in _PARTS_OF_YEARS:
        matches = [None if label.isdigit() else pattern.fullmatch(label) for label in labels]
        if first := next(filter(None, matches), None):
            year, part = np.array([(m["year"], m["part"]) if m else (0, 0) for m in matches], int).T
            part = np.where((year >= _YEARS[0]) & (year <= _YEARS[1]), part, 0)
            months = np.where((part >= 1) & (part <= 12), first_days(year, part - 1), _NAT)
            weeks = [_weeks(year, part, day) for day in ("Mon", "Sun")]
            by_unit = {"": [months, *weeks], "Q": [_quarters(year, part)], "M": [months]}
            found += by_unit.get((first["unit"] or "").upper(), weeks)
    return found


def _of_iso(labels: list[str]) -> np.ndarray:
    """Daily labels keep their own dates, whatever their offsets from UTC."""
    is_daily = len({label[:10] for label in labels}) == len(set(labels))
    return _parsed([label[:19] for label in labels] if is_daily else labels, "ISO8601")


def _words(text: str) -> str:
    """With single spaces for punctuation, no weekday, and months cut to three letters."""
    words = (w[:3] if w.isalpha() else w for w in re.findall(r"\d+|[^\W\d_]+", text))
    return re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun) | (st|nd|rd|th)\b", "", " ".join(words))


def _of_written_dates(labels: list[str]) -> list[np.ndarray]:
    typical = labels[len(labels) // 2]
    if not any(re.search(r"\d\d", label) for label in (labels[0], typical)):
        return []
    if any(re.match(r"\d{4}-\d\d-\d\d", label) for label in (labels[0], typical)):
        return [_of_iso(labels)]
    if re.fullmatch(r"\d{4}-W\d\d-\d", typical):
        return [_parsed(labels, "%G-W%V-%u")]
    words = [_words(label) for label in labels]
    clock = " %H" * (":" in typical) + "".join([" %M", " %S"][: typical.count(":")])
    if _words(typical).lower().endswith((" am", " pm")):
        clock = clock.replace("H", "I") + " %p"
    is_monthly = len({w[:3] for w in words[:3]}) == len(words[:3])  # or else "Jan 20" is a day
    forms = (form + clock for form in (*_DAYS, *_WORDED, *["%b %y"] * is_monthly))
    samples = [words[0], _words(typical)]
    with warnings.catch_warnings(action="ignore"):
        return [_parsed(words, form) for form in forms if not all(np.isnat(_parsed(samples, form)))]


def _of_text(labels: list[str]) -> list[np.ndarray]:
    """With NaT or NaN for the labels that a reading does not fit."""
    numbers = np.array([float(label) if _NUMBER.fullmatch(label) else np.nan for label in labels])
    if not np.isnan(numbers).any():
        return [*_of_codes(numbers), numbers]
    seasons = [
        m for m in map(_SEASON.fullmatch, labels) if m and int(m[2]) == (int(m[1]) + 1) % 100
    ]
    if len(seasons) == len(labels) > 1:
        return [np.array([float(m[1]) for m in seasons])]
    found = [*_of_parts_of_years(labels), *_of_written_dates(labels)]
    if not all(np.isnat(times).all() for times in found):
        return found
    counted = list(map(_COUNTED.fullmatch, labels))
    if typical := counted[len(labels) // 2]:
        is_like = [m is not None and m.group(1, 3) == typical.group(1, 3) for m in counted]
        counts = [
            float(m[2]) if m and ok else np.nan for m, ok in zip(counted, is_like, strict=True)
        ]
        numbers = numbers if _NUMBER.fullmatch(typical[0]) else np.array(counts)
    return [numbers] if 2 * np.isnan(numbers).sum() < len(labels) else []


def attempts(labels: np.ndarray) -> list[np.ndarray]:
    """Each way to read some of the labels as dates, durations or numbers. Dates come first."""
    if len(labels) == 0:
        return []
    if labels.dtype.kind == "U":
        return _of_text(labels.tolist())
    return [*_of_codes(labels), labels] if labels.dtype.kind in "iuf" else [labels]


def readings(labels: np.ndarray) -> list[np.ndarray]:
    """The attempts that fit every label."""
    return [times for times in attempts(labels) if not np.isnan(times).any()]


def are_dates(labels: np.ndarray) -> bool:
    """Whether they are surely times, as plain numbers are not."""
    return any(times.dtype.kind in "mM" or are_years(times) for times in readings(labels))
