"""Where a noisy profile crosses its cutoff."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._space import Entry, Space

_MOST_STEPS = 8  # outwards, to each side
_NEAR_BOUND = 0.03  # of the way to it that is left, for the next point to be on it
_MOST_REFINEMENTS, _RECHECKS = 18, (4, 11)  # and those that repeat the nearest point outside
_MOST_SDS, _MOST_FACTOR = 5.0, 10.0  # from the fit, where the work depends on the parameters
_CLOSE = 0.1  # in sds
_PAST = 0.25  # the cutoff, in sds, so that a point that is aimed there seldom falls short


class Point(NamedTuple):
    t: float  # the coordinate of the parameter
    log_likelihood: float
    error: float  # Monte Carlo, the search's included
    settled: bool
    doubts: int = 0  # of its runs


class Axis(NamedTuple):
    """One free number, and the coordinate t in which it is held."""

    k: int  # among the coordinates
    entry: Entry  # of that number alone
    is_linear: bool = False  # whether t is the value itself, and not the position
    is_logarithmic: bool = False  # whether the position is
    has_open_loops: bool = False  # in the model

    @staticmethod
    def of(space: Space, name: str, has_open_loops: bool = False) -> "Axis":
        i = space.labels.index(name)
        if space.is_share[i]:
            raise ValueError(
                f"{name!r} is a share of a simplex, which cannot be held alone. Write it as a "
                "parameter in (0, 1), and the other shares as a simplex of the rest."
            )
        low, high = space.value_bounds[:, i].tolist()
        k, entry = int(space.directions()[i].argmax()), Entry(name, (), (low,), (high,))
        return Axis(k, entry, False, bool(space.is_logarithmic[k]), has_open_loops)

    def reach(self, sd: float) -> float:
        """Of a search on a side with no bound. Along a ridge of ever faster rates, a model that
        simulates each event would never finish."""
        if not self.has_open_loops:
            return math.inf
        is_log = self.is_logarithmic and not self.is_linear
        return min(_MOST_SDS * sd, math.log(_MOST_FACTOR) if is_log else math.inf)

    @np.errstate(all="ignore")
    def coordinate(self, value: float) -> float:
        return float(value) if self.is_linear else self.entry.position(np.array(value)).item()

    @np.errstate(all="ignore")
    def value(self, t: float) -> float:
        return t if self.is_linear else self.entry.value(np.array([t])).item()

    @property
    def bounds(self) -> list[float | None]:
        ends = *self.entry.low, *self.entry.high
        return [self.coordinate(x) if math.isfinite(x) else None for x in ends]


class Maxima(NamedTuple):
    """What a profile needs of a fit, of one model or of a panel, while one coordinate t is held.

    A peak has a position `z`, the `shortfall` that is expected of it, and whether it `settled`.
    """

    fit: Any
    summit: Any  # the fit's peak
    start: float  # and its t
    sd: float
    is_linear: bool  # whether t is the value itself, and not the position
    at: Callable[[float], tuple[Any, Any]]  # the peak at t, and the verdict of fresh runs there
    rivals: tuple[float, ...] = ()  # the t of other peaks, which the interval may have to span


def root(top: Point, point: Point) -> float:
    """Of twice the fall. Near the top it is linear in t, and at the truth it is standard normal."""
    fall = top.log_likelihood - point.log_likelihood
    return math.inf if math.isnan(fall) else math.sqrt(2 * max(fall, 0))


def cutoff(top: Point, point: Point, quantile: float) -> float:
    """Monte Carlo error adds to the root's variance (Ionides and others, 2017)."""
    error = point.error if math.isfinite(point.error) else 0
    return math.sqrt(quantile**2 + top.error**2 + error**2)


def is_inside(top: Point, point: Point, quantile: float) -> bool:
    return root(top, point) <= cutoff(top, point, quantile)


def onward(top: Point, last: Point, sd: float, aim: float) -> float:
    """The distance from the top at which the root should reach `aim`, and not far past `last`."""
    gone = abs(last.t - top.t)
    return gone * min(aim / max(root(top, last), 1e-9), 3) if gone > sd / 2 else aim * sd


def outwards(
    top: Point,
    last: Point,
    way: int,
    axis: Axis,
    quantile: float,
    sd: float,
    stride: float,
    at: Callable[[float], Point],
) -> list[Point]:
    """New points past `last`, until one is outside the interval or on a bound.

    Each aims to raise the root by `stride`, but to pass the cutoff only just. `at` may fall short.
    """
    points, bound, farthest = [], axis.bounds[way > 0], last.t + way * axis.reach(sd)

    def is_at_bound(t: float) -> bool:
        """Or as good as there, since a log never arrives."""
        first, value, limit = map(axis.value, (top.t, t, bound or 0.0))
        return way * (limit - value) <= _NEAR_BOUND * way * (limit - first)

    for left in range(_MOST_STEPS, -1, -1):
        aim = min(root(top, last) + stride, max(quantile, root(top, last)) + _PAST)
        t = top.t + way * onward(top, last, sd, aim)
        if bound is not None and (is_at_bound(t) or not left):
            t = bound
        elif bound is None and way * t > way * farthest:
            t = farthest
        points.append(last := at(t))
        if last.t in (bound, farthest) or not is_inside(top, last, quantile):
            break
    return points


def end(
    top: Point,
    side: list[Point],
    quantile: float,
    sd: float,
    at: Callable[[float], Point],
    close: float = _CLOSE,
) -> tuple[float | None, Point]:
    """The interval's end among the points of one `side`, nearest first; and the point it rests on.

    `at` gives the profile at a new t. The end is None if the last point is still inside.
    """
    points = [top, *side]
    last = max(i for i, p in enumerate(points) if is_inside(top, p, quantile))
    if last == len(side):
        return None, points[-1]
    inner, outside = points[last], points[last + 1 :]
    way = math.copysign(1, outside[0].t - top.t)
    for i in range(_MOST_REFINEMENTS):
        outer = outside[0]
        aim, low, high = cutoff(top, inner, quantile), root(top, inner), root(top, outer)
        is_smooth = math.isfinite(outer.t + high)
        share = min((aim - low) / max(high - low, 1e-9), 1) if is_smooth else 0.5
        t = inner.t + share * (outer.t - inner.t)
        miss = min(aim - low, high - aim)
        is_close = high < 2 * aim and miss < close + inner.error / 2
        is_bracketed = abs(outer.t - inner.t) < close / aim * abs(inner.t - top.t)
        if is_smooth and (is_close or is_bracketed):
            return t, inner if miss == aim - low else outer
        # A point that lies far out says little of where the end is, so go on from within.
        ahead = top.t + way * onward(top, inner, sd, 1.2 * aim)
        if high >= 2 * aim or not is_smooth or i >= 4:
            t = (inner.t + outer.t) / 2
        t = ahead if way * inner.t < way * ahead < way * t else t
        # What looks like a cliff may be a search that stuck, and would not from so close by.
        new = at(outer.t if is_smooth and i in _RECHECKS else t)
        outside = [point for point in outside if point.t != new.t]
        inner, outside = (
            (new, outside) if is_inside(top, new, quantile) else (inner, [new, *outside])
        )
        if not outside:
            return None, new
    return outside[0].t, inner  # a cliff or a bound, so the outer side is the safe one
