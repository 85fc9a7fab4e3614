"""What a pandas index says of time. The filter takes each row as one step after the row before."""

import functools
from typing import Any

import numpy as np

from twistjax import _checks
from twistjax._data import dates

_UNEVEN = 1.5  # months and daylight saving stay below this ratio of steps; a lost row gives 2
_HOLIDAYS = 5  # working days in a row
_DAY = np.timedelta64(1, "D")
_WEEKS = "1111100", "1111110", "1111001"  # Monday to Friday or Saturday; Sunday to Thursday


def index_of(data: Any) -> Any:
    """The labels of the rows of a Series, DataFrame or DataArray, or None."""
    if hasattr(data, "indexes") and data.ndim:
        return data.indexes.get(data.dims[0])
    return data.index if hasattr(data, "reindex") and hasattr(data, "index") else None


def _faults(times: np.ndarray) -> tuple[int, int]:
    """The numbers of steps that go back, and that are uneven."""
    forward = times[1:] > times[:-1]
    if is_regular(times) or not forward.any():
        return int((~forward).sum()), 0
    steps = np.diff(times)[forward]
    return int((~forward).sum()), int((steps / steps.min() > _UNEVEN).sum())


def times_of(labels: np.ndarray | None) -> np.ndarray | None:
    """The labels as dates or numbers, in their most orderly reading, or None if they have none."""
    found = [] if labels is None else dates.readings(labels)
    return min(found, key=_faults) if len(found) > 1 else next(iter(found), None)


def are_row_numbers(index: Any, labels: np.ndarray) -> bool:
    """Sorting or joining a table leaves these in any order, so their order says nothing."""
    is_named = any(name is not None for name in index.names)
    return labels.dtype.kind in "iu" and not is_named and not dates.are_dates(labels)


def increase(times: np.ndarray | None) -> bool:
    return times is not None and bool(np.all(times[1:] > times[:-1]))


def is_even(steps: np.ndarray) -> bool:
    return len(steps) == 0 or bool(steps.max() / steps.min() <= _UNEVEN)


def _are_working_days(days: np.ndarray) -> bool:
    for week in _WEEKS:
        if np.is_busday(days, week).all():
            skipped = np.busday_count(days[:-1], days[1:], week) - 1
            few = skipped.sum() <= max(_HOLIDAYS, len(days) / 8)
            return bool(few and skipped.max() <= _HOLIDAYS and np.median(skipped) < 1)
    return False


def _are_working_hours(times: np.ndarray) -> bool:
    """Whether the only gaps are nights, weekends and holidays."""
    days = times.astype("datetime64[D]")
    within, dates = np.diff(times)[days[1:] == days[:-1]], np.unique(days)
    if len(dates) < 2 or not within.all() or not is_even(within):
        return False
    if _are_working_days(dates):
        return True
    has_nights = len(within) and np.ptp(times - days) + within.max() < _DAY
    return bool(has_nights and np.all(np.diff(dates) == _DAY))


def is_regular(times: np.ndarray, zone: Any = None) -> bool:
    """Whether the times increase evenly on some usual calendar. With a `zone`, they are in UTC."""
    if not increase(times):
        return False
    if is_even(np.diff(times)):
        return True
    if zone is not None:
        import pandas as pd  # type: ignore[import-untyped]  # it made the zone, so it is there

        times = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
    return times.dtype.kind == "M" and _are_working_hours(times)


def _as_dates(index: Any) -> str:
    """What must come before a mend that needs real dates."""
    is_text = index.dtype.kind == "O" and isinstance(index[0], str)
    return " First turn its text into dates, with pd.to_datetime(..., format=...)." * is_text


def check_order(name: str, index: Any, *, dates_only: bool = False) -> np.ndarray | None:
    """Warn of times that do not increase. Return the index's times, if it holds some that do."""
    labels = None if index is None else dates.labels_of(index)
    times = times_of(labels)
    if labels is None or times is None or (dates_only and times.dtype.kind != "M"):
        return None
    if increase(times):
        return times
    if not are_row_numbers(index, labels):
        i = int((times[1:] > times[:-1]).argmin())
        _checks.warn(
            f"The index of {name} is not in order of time: {index[i + 1]} follows {index[i]}. "
            "Rows are read as they stand. Use .sort_index() and merge or .pivot() repeated times, "
            f"or pass .to_numpy() if the order is meant.{_as_dates(index)}"
        )
    return None


def check_times(name: str, index: Any) -> None:
    """Warn unless the rows are in order and evenly spaced, on some usual calendar."""
    times = check_order(name, index)
    if times is None or is_regular(times, getattr(index, "tz", None)):
        return
    i = int(np.diff(times).argmax())
    _checks.warn(
        f"The index of {name} has gaps or uneven steps: it jumps from {index[i]} to "
        f"{index[i + 1]}, but each row is read as one step of the model. Put the absent times "
        "back as NaN with .asfreq() or .reindex(), or pass .to_numpy() if the model allows for it."
        + _as_dates(index)
    )


def _can_match(names: str, indexes: list[Any]) -> bool:
    """Whether the labels mean the same. If not, rows of equal number are paired by position."""
    lengths = {len(index) for index in indexes}
    same_kind = len({_kind(index) for index in indexes}) == 1
    usable = same_kind and all(index.is_unique for index in indexes)
    if len(lengths) > 1:
        return usable
    shared = min(indexes[0].isin(index).sum() for index in indexes) if usable else 0
    if shared == len(indexes[0]):
        return True
    labelled = [index for index in indexes if not _is_default(index)]
    if shared and len(labelled) == len(indexes):
        return True
    if shared or not all(index.equals(labelled[0]) for index in labelled):
        _checks.warn(
            f"The indexes of {names} cannot be matched, so their rows are paired by position. "
            "Give them the same labels, or pass .to_numpy() if that is meant."
        )
    return False


def _kind(index: Any) -> tuple[str, bool]:
    kind = index.dtype.kind
    return "f" if kind in "iu" else kind, getattr(index, "tz", None) is None


def _is_default(index: Any) -> bool:
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


def joined(named: dict[str, Any]) -> tuple[Any, dict[str, np.ndarray]]:
    """One index for all the data, or None; and for those that differ from it, `rows_in` them."""
    indexes = {name: i for name, data in named.items() if (i := index_of(data)) is not None}
    every = list(indexes.values())
    if all(index.equals(every[0]) for index in every[1:]):
        return next(iter(every), None), {}
    if not _can_match(" and ".join(indexes), every):
        return next((index for index in every if not _is_default(index)), None), {}
    union = functools.reduce(lambda a, b: a.union(b), every).sort_values()
    if union.dtype.kind == "O":  # text sorts by its letters, not by its dates
        found = [] if (labels := dates.labels_of(union)) is None else dates.readings(labels)
        if found:
            union = union[min(found, key=lambda times: _faults(np.sort(times))).argsort()]
    return union, {name: index.get_indexer(union) for name, index in indexes.items()}


def rows_in(name: str, data: Any, index: Any) -> np.ndarray | None:
    """The row of `data` for each label of `index`, or −1. None means to go by position."""
    own = index_of(data)
    if own is None or index is None or own.equals(index):
        return None
    return (
        own.get_indexer(index) if _can_match(f"`observations` and {name}", [index, own]) else None
    )
