"""What a peak's curvature cannot tell: flat ridges and walls."""

from typing import NamedTuple

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.trust_region.climb import Peak
from twistjax._fitting.trust_region.matrices import inverse
from twistjax._fitting.trust_region.ridge import Ridge
from twistjax._likelihood.likelihood import pooled

FLAT = 0.5  # a fall that the data hardly notice
CORRECTIONS = 4  # the rounds that it may take to get back onto a ridge

_LEVEL = 0.05  # one that is as good as none
_THIN = 3.0  # an sd, over that when the other coordinates are held
_LOG_REACH = 2.0  # how far a log is moved, to see whether it matters
_SHARP, _MOST_COMPARED = 0.1, 32  # the error of a fall; and the values at each of its two points
_HALVINGS = 10  # of the way to a failure


class Flatness(NamedTuple):
    held: np.ndarray  # one coordinate of each flat ridge
    moving: np.ndarray  # the coordinates that change along them
    higher: np.ndarray | None = None  # a point that is clearly above the peak


def flatness(rng: Rng, peak: Peak) -> Flatness:
    """Follow the ridge of each axis that shows no curvature, and the thinnest ridge of all, on
    which a bend can pass for curvature."""
    sds = np.sqrt(np.diag(peak.covariance))
    held, moving = np.zeros((2, len(peak.w)), bool)
    narrow = np.diag(inverse(peak.covariance)) ** -0.5  # each sd, given the other coordinates
    is_thin = (sds > _THIN * narrow).any() or (np.any(peak.bend.sizes) and peak.noise > _LEVEL / 3)
    followed = held | peak.at_bound
    for axis in peak.vague if len(peak.vague) or not is_thin else [sds]:
        if followed.all():
            break
        # A log is the better guide, since it cannot step over zero.
        lengths = abs(axis) / narrow * (1 + peak.objective.chart.is_logarithmic)
        k = int(np.argmax(np.where(followed, -1, lengths)))
        ridge, followed[k] = Ridge(peak, k), True
        is_flat = _is_flat(rng, ridge)
        if is_flat is None:
            return Flatness(held, moving, ridge.known[-1])
        if is_flat:
            held[k] = moving[k] = True
            moving |= np.ptp(ridge.known, axis=0) > 3 * narrow
    return Flatness(held, moving)


def _fall(rng: Rng, ridge: Ridge, t: float) -> tuple[float, float]:
    """From the summit to the crest at t, and its error. Fresh runs decide where noise may hide a
    rise, since a noisy climb can stall on a bent ridge."""
    peak, error = ridge.summit, 1.5 * ridge.summit.noise
    is_noisy = 2 * error > _LEVEL
    crest = ridge.at(rng, t, CORRECTIONS, peak.level + (2 * error if is_noisy else -_LEVEL / 2))
    if not is_noisy or peak.level - crest.level > FLAT + 2 * error:
        return peak.level - crest.level, error
    n = min(2 + int((error / _SHARP) ** 2), _MOST_COMPARED)
    levels = [pooled(own.objective(rng, [own.w] * n)) for own in (peak, crest)]
    return levels[0] - levels[1], error / n**0.5


def _is_flat(rng: Rng, ridge: Ridge) -> bool | None:
    """Whether it hardly falls on both sides, or not at all on one. None if it clearly rises."""
    chart, doubt = ridge.summit.objective.chart, 3 * ridge.summit.noise
    is_log = chart.is_logarithmic[ridge.k]
    reach = _LOG_REACH if is_log else max(2 * abs(ridge.start), 6 * ridge.sd)
    ends = ridge.start + np.array([-reach, reach])
    inside, falls = np.clip(ends, *chart.box[:, ridge.k]), np.zeros(2)
    for share in np.linspace(min(2 * ridge.sd / reach, 0.6), 1, 4):
        for side in np.flatnonzero(falls < FLAT):
            t = ridge.start + share * (inside[side] - ridge.start)
            falls[side], error = _fall(rng, ridge, t)
            if falls[side] < -_LEVEL - 3 * error:
                return None
        if falls.max() > FLAT and doubt > _LEVEL:
            return False
    is_level = (np.maximum(falls, 0) + doubt < _LEVEL) & (inside == ends)
    return bool(falls.max() < FLAT or is_level.any())


def wall(rng: Rng, peak: Peak) -> np.ndarray | None:
    """A point at which every run fails, though the likelihood has hardly fallen on the way.

    One that is so close lies in the region of the peak's own twist, so no other is learnt.
    """
    precision, runs = inverse(peak.covariance), peak.objective
    for outer in sorted(peak.failures, key=lambda w: (w - peak.w) @ precision @ (w - peak.w))[:2]:
        if runs(rng, [outer] * 4).max() > -np.inf:
            continue  # it failed by chance
        inner = peak.w
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            if -np.inf < (value := runs(rng, [middle] * 2).max()) < peak.level - FLAT:
                break
            inner, outer = (inner, middle) if value == -np.inf else (middle, outer)
        else:
            return outer
    return None
