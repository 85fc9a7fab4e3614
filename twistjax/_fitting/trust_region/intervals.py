"""A fit's own likelihood intervals. Each is a profile of a few brief climbs, aimed at its ends."""

import math

import numpy as np

from twistjax._fitting.crossing import Axis, Point, end, outwards
from twistjax._fitting.job import Rng
from twistjax._fitting.trust_region.climb import CUTOFF, Peak
from twistjax._fitting.trust_region.objective import Objective
from twistjax._fitting.trust_region.ridge import Ridge
from twistjax._likelihood.likelihood import pooled

_QUANTILE = math.sqrt(2 * CUTOFF)
_MOST_FREE = 6  # the work grows as their square, and beyond this is several times the fit's
_MOST_COST = 1.3e12  # of its runs. With their twists, that is a minute or two of one core.

_NOISE = 0.5  # of one value, at which a climb still ends close to its top
_TOO_NOISY = 2 * _NOISE  # for a climb to be used
_MOST_POOLED = 8  # times the runs of the fit, to get below that
_ROUNDS = 6  # of a climb, which mostly takes two
_MOST_IN_FULL = 3  # climbs for one end, each of which costs several brief ones
_FAR = 4 * CUTOFF  # a fall that says little of where an end is
_SLACK = 0.1  # that a full climb may fall short by
_CLOSE = 0.25  # in sds, of a point to the end that is interpolated from it

# Of a level near the cutoff. In a small epidemic's flat tail it moves an end by 3% of the width.
_PRECISION = 0.06
_FEWEST_VALUES, _MOST_VALUES = 2, 64  # behind a level


class _NotFirmError(Exception):
    """The points around an end keep failing to settle."""


def _quieter(objective: Objective, noise: float) -> Objective:
    factor = math.ceil(min((noise / _NOISE) ** 2, _MOST_POOLED))
    return objective.replace(n_pooled=max(factor, 1) * objective.n_pooled)


def _n_values(noise: float) -> int:
    return round(np.clip((noise / _PRECISION) ** 2, _FEWEST_VALUES, _MOST_VALUES))


class _Profiler:
    """Its ridges share their points, since those of correlated numbers nearly coincide."""

    def __init__(self, rng: Rng, summit: Peak, top: float):
        self.rng, self.summit, self.top, self.known = rng, summit, top, [summit.w]
        self.objective = _quieter(summit.objective.replace(is_brief=True), summit.noise)
        self.noise = summit.noise / math.sqrt(self.objective.n_pooled)

    def _point(self, t: float, peak: Peak) -> Point:
        """From fresh runs, which must bear the climb out. Near the cutoff there are more."""
        noise = max(peak.noise, self.noise)  # a brief climb has few repeats to tell it by
        fall = self.top - peak.level
        n = _n_values(noise) if abs(fall - CUTOFF) < CUTOFF / 4 + noise else _FEWEST_VALUES
        level = pooled(peak.objective(self.rng, [peak.w] * n))
        agrees = level > -np.inf and abs(level - peak.level) < _SLACK + 2 * noise
        is_close = peak.settled or (peak.shortfall < _SLACK and not peak.objective.is_brief)
        return Point(t, level, 0.0, is_close and agrees and noise <= _TOO_NOISY)

    def _end(self, ridge: Ridge, axis: Axis, way: int) -> float | None:
        """None if it is not found firmly."""
        rng, top, in_full = self.rng, Point(ridge.start, self.top, 0.0, True), list[float]()

        def at(t: float) -> Point:
            t = ridge.within_reach(rng, t, self.objective) if math.isfinite(t) else t
            point = self._point(t, peak := ridge.at(rng, t, _ROUNDS, objective=self.objective))
            if point.settled or not CUTOFF / 2 < self.top - point.log_likelihood < _FAR:
                return point
            # It matters and is in doubt, so climb in full.
            if len(in_full) == _MOST_IN_FULL:
                raise _NotFirmError
            in_full.append(t)
            # The climb learns a noisy twist again, which is cheaper than more runs.
            noise = 0 if self.objective.is_twisted else peak.noise
            full = _quieter(self.objective, noise).replace(is_brief=False)
            peak = ridge.at(rng, t, _ROUNDS, slack=_SLACK, objective=full)
            return self._point(t, peak)

        try:
            side = outwards(top, top, way, axis, _QUANTILE, ridge.sd, math.inf, at)
            t, point = end(top, side, _QUANTILE, ridge.sd, at, _CLOSE)
        except _NotFirmError:
            return None
        if t is None:
            return axis.value(point.t) if point.t in axis.bounds else None
        return axis.value(t) if point.settled else None

    def interval(self, axis: Axis) -> tuple[float, float] | None:
        chart = self.summit.objective.chart
        axis = axis._replace(is_linear=chart.linear[axis.k])
        ridge = Ridge(self.summit, axis.k, _FAR)
        ridge.known = self.known
        low = self._end(ridge, axis, -1)
        high = None if low is None else self._end(ridge, axis, 1)
        return None if low is None or high is None else (low, high)


def likelihood_intervals(
    rng: Rng, peaks: list[Peak], top: float, axes: dict[str, Axis]
) -> dict[str, tuple[float, float]]:
    """Of these free numbers, unless that would cost too much. `top` is the first peak's level.

    An interval spans every peak that is within the cutoff.
    """
    high = [peak for peak in peaks if peak.level > peaks[0].level - CUTOFF]
    profilers, d = [_Profiler(rng, peak, top) for peak in high], len(peaks[0].w)
    # An end takes about two points, and a climb about twenty values for each coordinate.
    cost = sum(4 * d * (20 * d + _n_values(p.noise)) * p.objective.cost for p in profilers)
    if d > _MOST_FREE or cost > _MOST_COST or any(peak.covariance is None for peak in high):
        return {}
    found = {name: [own.interval(axis) for own in profilers] for name, axis in axes.items()}
    ends = {name: np.array(each) for name, each in found.items() if all(each)}
    return {name: (each.min(), each.max()) for name, each in ends.items()}
