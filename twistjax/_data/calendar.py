"""Whether times follow one another without gaps, and which times would come before and after."""

import numpy as np

from twistjax._data.dates import pandas

UNEVEN = 1.5  # months and daylight saving stay below this ratio of steps; a lost row gives 2

_HOLIDAYS = 5  # working days in a row
_DAY = np.timedelta64(1, "D")
# Each working week, and the weekends that it takes to tell it from a few lost days.
_WEEKS = {"1111100": 1, "1111110": 2, "1111001": 2}


def _local(times: np.ndarray, zone: str | None) -> np.ndarray:
    if not zone:
        return times
    return pandas().DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def _uneven(steps: np.ndarray) -> np.ndarray:
    return steps / steps.min() > UNEVEN if len(steps) else np.zeros(0, bool)


def _lost_working_days(days: np.ndarray) -> np.ndarray | None:
    """If these are working days, the steps that are too long for holidays."""
    for week, n_weekends in _WEEKS.items():
        if np.is_busday(days, week).all():
            skipped = np.busday_count(days[:-1], days[1:], week) - 1
            weekends = np.sum(np.diff(days) / _DAY > skipped + 1)
            few = skipped[skipped <= _HOLIDAYS].sum() <= max(_HOLIDAYS, len(days) / 8)
            if few and weekends >= n_weekends and np.median(skipped) < 1:
                return skipped > _HOLIDAYS
    return None


def _gaps_in_working_time(times: np.ndarray) -> np.ndarray | None:
    """Nights, weekends and holidays are no gaps. None if the times keep to no such calendar."""
    days = times.astype("M8[D]")
    overnight, dates = days[1:] != days[:-1], np.unique(days)
    within = np.diff(times)[~overnight]
    if len(dates) < 2 or not np.all(within > 0 * _DAY):
        return None
    lost = _lost_working_days(dates)
    if lost is None:
        if not len(within) or np.ptp(times - days) + within.min() >= _DAY:
            return None
        lost = np.diff(dates) > _DAY
    found = np.zeros(len(overnight), bool)
    found[overnight], found[~overnight] = lost, _uneven(within)
    return found


def gaps(times: np.ndarray, zone: str | None = None) -> np.ndarray:
    """For each step between increasing times, whether it skips some. With a `zone` they are UTC."""
    uneven = _uneven(np.diff(times))
    if uneven.any() and times.dtype.kind == "M":
        working = _gaps_in_working_time(_local(times, zone))
        return uneven if working is None else working
    return uneven


def _in_step(known: np.ndarray, others: np.ndarray, zone: str | None) -> np.ndarray:
    """Which of the `others` fall on the calendar of the `known` times."""
    if known.dtype.kind == "M" and len(known) > 2:
        pd = pandas()
        old, new = (pd.DatetimeIndex(_local(times, zone)) for times in (known, others))
        if step := pd.DatetimeIndex(old, freq="infer").freq:
            later = pd.date_range(old[-1], max(old[-1], new.max()), freq=step)
            earlier = pd.date_range(old[0], min(old[0], new.min()), freq=-step)
            return new.isin(later) | new.isin(earlier)
        if (old.day == old[0].day).all():  # months that pandas does not know, as on each 15th
            return (new.day == old[0].day) & pd.Index(new.time).isin(old.time)
        return new.day_of_week.isin(old.day_of_week) & pd.Index(new.time).isin(old.time)
    steps = (others - known[-1]) / (known[-1] - known[-2])
    return np.isclose(steps, np.round(steps), rtol=0, atol=1e-6)


def extended(known: np.ndarray, table: np.ndarray, zone: str | None) -> tuple[np.ndarray, int]:
    """The `known` times, with those of a table that lead up to them and go on from them.

    The table's own calendar serves if it is no finer, since it alone knows the holidays. Also gives
    the place of the first known time.
    """
    is_inside = (table >= known[0]) & (table <= known[-1])
    others = table[~is_inside]
    is_finer = not np.isin(table[is_inside], known).all()
    if len(others) and len(known) > 1 and (is_finer or is_inside.sum() < 2):
        others = others[_in_step(known, others, zone)]
    before, after = others[others < known[0]], others[others > known[-1]]
    back = gaps(np.concatenate([before, known]), zone)[: len(before)]
    ahead = gaps(np.concatenate([known, after]), zone)[len(known) - 1 :]
    before, after = before[np.cumsum(back[::-1])[::-1] == 0], after[np.cumsum(ahead) == 0]
    return np.concatenate([before, known, after]), len(before)
