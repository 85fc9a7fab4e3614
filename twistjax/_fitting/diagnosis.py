"""What a peak's curvature cannot tell: flat ridges, walls, and whether its intervals hold."""

import itertools
from typing import NamedTuple

import numpy as np

from twistjax._fitting.climb import CUTOFF, Peak
from twistjax._fitting.matrices import inverse
from twistjax._fitting.ridge import Ridge
from twistjax._fitting.surface import Rng

FLAT = 0.5  # a fall that the data hardly notice
CORRECTIONS = 4  # the rounds that it may take to get back onto a ridge

_SDS = (2 * CUTOFF) ** 0.5
_LEVEL = 0.05  # one that is as good as none
_THIN = 3.0  # an sd, over that when the other coordinates are held
_LOG_REACH = 2.0  # how far a log is moved, to see whether it matters
_HALVINGS = 10  # of the way to a failure
_PRECISION = 0.08  # of a fall at the end of an interval
_MOST_MISS = 0.25  # of an interval's end, over its distance from the estimate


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
        lengths = abs(axis) / narrow * (1 + peak.surface.chart.is_logarithmic)
        k = int(np.argmax(np.where(followed, -1, lengths)))
        ridge, followed[k] = Ridge(peak, k), True
        is_flat = _is_flat(rng, ridge)
        if is_flat is None:
            return Flatness(held, moving, ridge.known[-1])
        if is_flat:
            held[k] = moving[k] = True
            moving |= np.ptp(ridge.known, axis=0) > 3 * narrow
    return Flatness(held, moving)


def _is_flat(rng: Rng, ridge: Ridge) -> bool | None:
    """Whether it hardly falls on both sides, or not at all on one. None if it clearly rises."""
    peak, chart, doubt = ridge.summit, ridge.summit.surface.chart, 3 * ridge.summit.noise
    is_log = chart.is_logarithmic[ridge.k]
    reach = _LOG_REACH if is_log else max(2 * abs(ridge.start), 6 * ridge.sd)
    ends = ridge.start + np.array([-reach, reach])
    inside, falls = np.clip(ends, *chart.box[:, ridge.k]), np.zeros(2)
    for share in np.linspace(min(2 * ridge.sd / reach, 0.6), 1, 4):
        for side in np.flatnonzero(falls < FLAT):
            t = ridge.start + share * (inside[side] - ridge.start)
            crest = ridge.at(rng, t, CORRECTIONS, peak.level - max(_LEVEL / 2, doubt))
            falls[side] = peak.level - crest.level
            if falls[side] < -_LEVEL - 1.5 * doubt:
                return None
            if falls[side] > FLAT and doubt > _LEVEL:
                return False
    is_level = (np.maximum(falls, 0) + doubt < _LEVEL) & (inside == ends)
    return bool(falls.max() < FLAT or is_level.any())


def wall(rng: Rng, peak: Peak) -> np.ndarray | None:
    """A point at which every run fails, though the likelihood has hardly fallen on the way."""
    precision, runs = inverse(peak.covariance), peak.surface.apart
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


def far_from_quadratic(
    rng: Rng, peak: Peak, covariance: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """For each `known` value, whether runs contradict the ends of its Wald interval.

    The profile lies above every run, and a bend may overshoot so far out. So an end is too steep
    only if it is so both along the bend and straight on.
    """
    chart, rows = peak.surface.chart, np.flatnonzero(known)
    jacobian, estimates = chart.jacobian(peak.w)[rows], chart.values(peak.w)[rows]
    errors = np.sqrt(np.sum(jacobian @ covariance * jacobian, 1))
    steps = (1 + _MOST_MISS) * _SDS * jacobian @ covariance / errors[:, None]
    ends = np.concatenate([-steps, steps])
    guesses = [ends, peak.bend(ends)] if np.any(peak.bend.sizes) else [ends]
    points, shape = chart.inside(peak.w + np.concatenate(guesses)), (len(guesses), 2, len(rows))
    reached = np.array([chart.values(w)[k] for w, k in zip(points, itertools.cycle(rows))])
    n = int(np.clip((peak.noise / _PRECISION) ** 2, 1, 4))
    pooled, doubt = peak.surface.replace(n_runs=n * peak.surface.n_runs), 3 * peak.noise / n**0.5
    falls = peak.level - pooled.apart(rng, points).reshape(shape)
    expected = ((reached.reshape(shape) - estimates) / errors) ** 2 / 2
    misses = (falls > expected / (1 - _MOST_MISS) ** 2 + doubt).all(0)
    misses |= (falls < expected / (1 + _MOST_MISS) ** 2 - doubt).any(0)
    low, high = chart.space.value_bounds[:, rows]
    is_cut = np.minimum(estimates - low, high - estimates) < (1 - _MOST_MISS) * _SDS * errors
    return np.isin(np.arange(len(known)), rows[misses.any(0) | is_cut])


def misses_a_rival(peak: Peak, rivals: list[Peak], errors: np.ndarray) -> np.ndarray:
    """For each value, whether its Wald interval leaves out a rival peak that is nearly as high."""
    space = peak.surface.chart.space
    values = np.array([space.values(p.z) for p in (peak, *rivals) if p.level > peak.level - CUTOFF])
    return (abs(values - values[0]) > _SDS * errors).any(0)
