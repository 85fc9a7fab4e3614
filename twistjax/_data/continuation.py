"""New observations, matched to the labels of those that a filter has already taken in."""

from typing import Any, TypedDict

import jax
import numpy as np

from twistjax import _checks
from twistjax._data import calendar, dates, layout
from twistjax._data.observations import Series, fields_of, with_index

_KEPT = 256  # labels: enough to show the step, and any nights or weekends

Axes = list[tuple[str, list[str] | None]]  # after the time axis: each one's name and labels


class Labels(TypedDict):
    """What a state remembers of its observations. Plain data, so that any release can open it."""

    times: np.ndarray | None
    columns: dict[str, Axes]
    shapes: dict[str, tuple[int, ...]]


def _columns(data: Any) -> Axes:
    axes = layout.axes_of(data)[1:]
    return [(str(name), None if index is None else list(map(str, index))) for name, index in axes]


def _are_names(labels: list[str] | None) -> bool:
    return labels is not None and labels != list(map(str, range(len(labels))))


def _has_names(axes: Axes) -> bool:
    return any(_are_names(labels) for _, labels in axes)


def _as_table(data: Any, axes: Axes) -> Any:
    """A Series that is labelled by the earlier columns is one row, as from `.iloc[i]`."""
    if not hasattr(data, "to_frame") or data.ndim != 1 or len(axes) != 1:
        return data
    old, new = axes[0][1] or [], list(map(str, data.index))
    is_row = set(old) == set(new) and (_are_names(old) or isinstance(data.name, int | np.integer))
    return data.to_frame().T if is_row else data


def _in_order(name: str, data: Any, axes: Axes) -> Any:
    """With its axes and columns in the earlier order."""
    if hasattr(data, "dims") and axes:
        dims = {str(dim): dim for dim in data.dims[1:]}
        if dims.keys() == dict(axes).keys():
            data = data.transpose(data.dims[0], *(dims[axis] for axis, _ in axes))
    for i, ((_, old), (_, new)) in enumerate(zip(axes, _columns(data), strict=False), 1):
        if old is None or new is None or old == new:
            continue
        if len(set(new)) == len(new) and sorted(old) == sorted(new):
            place = {label: j for j, label in enumerate(new)}
            at = (*[slice(None)] * i, [place[label] for label in old])
            data = getattr(data, "iloc", data)[at]
        elif len(old) != len(new) or (_are_names(old) and _are_names(new)):
            _checks.warn(
                f"{name} has the columns {new}, but `state` came from {old}. They are read by "
                "position. Rename them, use .reindex(columns=...), or pass .to_numpy() if that "
                "is meant."
            )
    return data


def _matched(name: str, data: Any, past: Labels) -> Any:
    axes = past["columns"].get(name, [])
    return _in_order(name, _as_table(data, axes), axes)


def _after(old: np.ndarray | None, new: np.ndarray) -> np.ndarray | None:
    """The two in one array, if they are the same kind of label."""
    if old is None:
        return None
    if old.dtype.kind != new.dtype.kind:
        was, now = calendar.times_of(old), calendar.times_of(new)
        if was is None or now is None:
            return None
        if was.dtype.kind != now.dtype.kind and {was.dtype.kind, now.dtype.kind} & set("mM"):
            return None
        old, new = was, now
    return np.concatenate([old, new])


def _follows(times: np.ndarray, n_old: int, index: Any) -> bool:
    """Whether the calendar goes on at `n_old`. Faults on either side have had their warning."""
    zone = getattr(index, "tz", None)
    if calendar.is_regular(times, zone):
        return True
    if all(calendar.is_regular(part, zone) for part in np.split(times, [n_old])):
        return False
    steps = np.diff(times)
    others = np.delete(steps, n_old - 1)
    others = np.sort(others[others > 0 * others])
    return not len(others) or calendar.is_even(
        np.array([others[len(others) // 2], steps[n_old - 1]])
    )


def _check_join(labels: np.ndarray, n_old: int, index: Any) -> None:
    times = calendar.times_of(labels)
    if times is None:
        goes_back, follows = labels[n_old] == labels[n_old - 1], True
    else:
        goes_back = not times[n_old] > times[n_old - 1]
        follows = goes_back or _follows(times, n_old, index)
    last = labels[n_old - 1]
    if labels.dtype.kind == "M":
        last = np.datetime_as_string(last, "auto") + " UTC" * bool(getattr(index, "tz", None))
    where = f"`state` stopped at {last}, but the new observations begin at {index[0]}"
    if goes_back:
        _checks.warn(
            f"{where}, so times are counted twice or out of order. Pass only the later rows, or "
            ".to_numpy() if that is meant."
        )
    elif not follows:
        _checks.warn(
            f"{where}, after a gap or with another step. Each row is read as one step of the "
            "model. Put the absent times back as NaN with .reindex(), or pass .to_numpy() if the "
            "model allows for it."
        )


def _renumbered(index: Any, old: np.ndarray, new: np.ndarray, start: Any) -> bool:
    """Whether these are row numbers that begin afresh, or whose order says nothing."""
    if not calendar.are_row_numbers(index, new):
        return False
    is_next = not isinstance(start, jax.core.Tracer) and new[0] == int(start)
    is_sorted = all(np.all(a[1:] > a[:-1]) for a in (old, new))
    return bool(new[0] == 0 or is_next or not is_sorted)


def _times(index: Any, old: np.ndarray | None, start: Any) -> np.ndarray | None:
    """The latest labels, after checking that `index` goes on from the `old` ones."""
    new = None if index is None else dates.labels_of(index)
    if new is None:
        return None
    both = _after(old, new)
    if old is not None and both is not None and not _renumbered(index, old, new, start):
        _check_join(both[: len(old) + _KEPT], len(old), index)
        if calendar.increase(calendar.times_of(both[len(old) - 1 : len(old) + 1])):
            return both[-_KEPT:].copy()
    if len(new) == 1 and getattr(index, "freq", None):  # which alone tells the step
        return dates.labels_of(index.shift(-1).append(index))
    return new[-_KEPT:].copy()


def continued(
    observations: Any, missing: Any, past: Labels | None, start: Any
) -> tuple[Series, Labels]:
    """The observations of the times from `start` on, and what to remember after them."""
    past = past or Labels(times=None, columns={}, shapes={})
    named, structure = fields_of(observations)
    named = {name: _matched(name, data, past) for name, data in named.items()}
    series, index = with_index(named, structure, missing)
    columns, shapes = {}, {}
    for (name, data), array in zip(named.items(), jax.tree.leaves(series.values), strict=True):
        if array.shape == past["shapes"].get(name) and series.length > 1:
            layout.warn_of_one_row(name, series.length)
        old, new = past["columns"].get(name, []), _columns(data)
        columns[name] = old if _has_names(old) or not new else new
        shapes[name] = array.shape[1:]
    return series, Labels(times=_times(index, past["times"], start), columns=columns, shapes=shapes)
