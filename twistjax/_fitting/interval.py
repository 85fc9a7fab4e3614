"""Where a noisy profile crosses its cutoff."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

_MOST_REFINEMENTS = 16
_CLOSE = 0.1  # in sds


class Point(NamedTuple):
    t: float  # the coordinate of the parameter
    log_likelihood: float
    error: float  # Monte Carlo, the search's included
    settled: bool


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


def onward(top: Point, last: Point, sd: float, aim: float) -> float:
    """The distance from the top at which the root should reach `aim`, and not far past `last`."""
    gone = abs(last.t - top.t)
    return gone * min(aim / max(root(top, last), 1e-9), 3) if gone > sd / 2 else aim * sd


def end(
    top: Point, side: list[Point], quantile: float, sd: float, at: Callable[[float], Point]
) -> tuple[float | None, bool]:
    """The interval's end among the points of one `side`, nearest first; and whether it is firm.

    `at` gives the profile at a new t. The end is None if the last point is still inside.
    """
    points = [top, *side]
    last = max(i for i, p in enumerate(points) if root(top, p) <= cutoff(top, p, quantile))
    if last == len(side):
        return None, True
    inner, outer = points[last : last + 2]
    way = math.copysign(1, outer.t - top.t)
    for i in range(_MOST_REFINEMENTS):
        aim, low, high = cutoff(top, inner, quantile), root(top, inner), root(top, outer)
        is_smooth = math.isfinite(outer.t + high)
        share = min((aim - low) / max(high - low, 1e-9), 1) if is_smooth else 0.5
        t = inner.t + share * (outer.t - inner.t)
        miss = min(aim - low, high - aim)
        if is_smooth and high < 2 * aim and miss < _CLOSE + inner.error / 2:
            return t, outer.settled or miss == aim - low
        # A point that lies far out says little of where the end is, so go on from within.
        ahead = top.t + way * onward(top, inner, sd, 1.2 * aim)
        if high >= 2 * aim or not is_smooth or i >= 4:
            t = (inner.t + outer.t) / 2
        new = at(ahead if way * inner.t < way * ahead < way * t else t)
        is_inside = root(top, new) <= cutoff(top, new, quantile)
        inner, outer = (new, outer) if is_inside else (inner, new)
    return outer.t, True  # a cliff or a bound, so the outer side is the safe one
