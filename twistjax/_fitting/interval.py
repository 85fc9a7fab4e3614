"""Where a noisy profile crosses its cutoff."""

import math
from collections.abc import Callable
from typing import NamedTuple

_MOST_REFINEMENTS = 4
_CLOSE = 0.1  # in sds


class Point(NamedTuple):
    z: float  # on the unbounded scale
    log_likelihood: float
    error: float  # Monte Carlo, the search's included
    settled: bool


def end(
    top: Point, side: list[Point], quantile: float, at: Callable[[float, Point], Point]
) -> tuple[float | None, bool]:
    """The interval's end among the points of one `side`, nearest first; and whether it is firm.

    The root of twice the fall is nearly linear in z, and standard normal at the truth. Monte Carlo
    error adds to its variance, which widens the interval (Ionides and others, 2017). `at` gives the
    profile at a new z, from a point nearby. The end is None if the last point is still inside.
    """

    def root(point: Point) -> float:
        fall = top.log_likelihood - point.log_likelihood
        return math.inf if math.isnan(fall) else math.sqrt(2 * max(fall, 0))

    def cutoff(point: Point) -> float:
        error = point.error if math.isfinite(point.error) else 0
        return math.sqrt(quantile**2 + top.error**2 + error**2)

    points = [top, *side]
    last = max(i for i, point in enumerate(points) if root(point) <= cutoff(point))
    if last == len(side):
        return None, True
    inner, outer = points[last : last + 2]
    for left in range(_MOST_REFINEMENTS, -1, -1):
        aim = cutoff(inner)
        if math.isinf(outer.z):  # on the bound
            z = inner.z + math.copysign(2.0 ** (_MOST_REFINEMENTS - left), outer.z)
        elif math.isinf(root(outer)):
            z = (inner.z + outer.z) / 2
        else:
            share = (aim - root(inner)) / max(root(outer) - root(inner), 1e-9)
            z = inner.z + min(share, 1) * (outer.z - inner.z)
        miss = min(aim - root(inner), root(outer) - aim)
        if math.isfinite(outer.z + root(outer)) and (miss < _CLOSE + inner.error / 2 or not left):
            return z, outer.settled or miss == aim - root(inner)
        if left:
            new = at(z, inner)
            inner, outer = (new, outer) if root(new) <= cutoff(new) else (inner, new)
    return outer.z, True  # a cliff or a bound, so the outer side is the safe one
