"""Tests of a peak that its quadratic cannot make: plateaus, ridges and valleys."""

from typing import Any, NamedTuple

import numpy as np

from twistjax._fitting.climb import Note, Peak, climb, ignore
from twistjax._fitting.surface import Rng, Surface

_STRIDES = (1.5, 3, 5, 7, 10, 13, 17, 21, 26, 32)  # on a log scale
_WIDE = 0.7  # the sd of a log above which a bound may be near
_FARTHEST = 4.0  # that a log is moved in the test of an axis
_FLAT = 0.5  # a fall at two sds, where a quadratic falls by 2
_UNFINISHED = 0.1  # what a short climb may fall short by
_MOST_ESCAPES = 3


class Summit(NamedTuple):
    """A peak, and for each of the free numbers whether it stays level going down, and going up."""

    peak: Peak
    level_ways: np.ndarray


def _slack(noise: float) -> float:
    """What a mean of four runs may fall short of an equal likelihood."""
    return 0.02 + 1.5 * noise


def _scan(surface: Surface, rng: Rng, peak: Peak) -> tuple[np.ndarray, np.ndarray | None]:
    """Stride along each poorly known log, both ways, until the likelihood falls.

    Near a bound a log hardly matters, so a climb cannot tell a maximum there from a plateau below
    one. This gives which ways are level, and a better point if there is one.
    """
    directions = surface.space.directions() @ surface.basis
    wide = np.sum(directions @ peak.covariance * directions, 1) > _WIDE**2
    wide &= ~directions[:, ~surface.is_logarithmic].any(1)
    level_ways = np.zeros((len(directions), 2), bool)
    if not wide.any():
        return level_ways, None
    twist, ways = surface.learn(rng, peak.w), np.argwhere(np.stack([wide, wide], 1))
    top = np.median(surface(rng, twist, [peak.w] * 6))
    steps = directions[ways[:, 0]] * (2 * ways[:, 1:] - 1)
    points = peak.w + np.multiply.outer(_STRIDES, steps)
    values, going = np.full(points.shape[:2], -np.inf), np.ones(len(ways), bool)
    for row, stride in zip(values, points, strict=True):
        row[going] = surface(rng, twist, stride[going])
        going &= row > top - 2 - 3 * peak.noise
    for way, column, far in zip(ways, values.T, going, strict=True):
        found = column[column > -np.inf]  # rounding may carry the last strides onto the bound
        fell = not far and (not len(found) or found[-1] <= top - 2 - 3 * peak.noise)
        level_ways[tuple(way)] = not fell and found[-4:].mean() >= top - _slack(peak.noise)
    best = points[np.unravel_index(values.argmax(), values.shape)]
    better = surface(rng, twist, [best] * 4).mean() > top + 2 * _slack(peak.noise)
    return level_ways, best if better else None


def ascend(
    surface: Surface,
    rng: Rng,
    w: np.ndarray,
    covariance: np.ndarray | None,
    n_rounds: int,
    note: Note = ignore,
) -> Summit:
    """Climb, and climb again from wherever a plateau leads up."""
    level_ways = np.zeros((len(surface.space.labels), 2), bool)
    for _ in range(_MOST_ESCAPES):
        peak = climb(surface, rng, w, covariance, n_rounds, note)
        if not (len(w) and np.isfinite(peak.covariance).all()):
            return Summit(peak, level_ways)
        surface = surface.replace(effort=peak.effort)
        level_ways, better = _scan(surface, rng, peak)
        if better is None or not peak.settled:
            return Summit(peak, level_ways)
        w, covariance = better, None
    return Summit(peak._replace(settled=False), level_ways)


def _are_flat(falls: np.ndarray, slack: float) -> np.ndarray:
    """From the falls on both sides. A peak with one gentle side is still a peak."""
    return (falls.max(0) < _FLAT) | (falls.min(0) < min(slack, _FLAT))


def flat_shares(
    surface: Surface, rng: Rng, peak: Peak, held: np.ndarray, n_rounds: int
) -> np.ndarray:
    """For each coordinate, the share of its variance that lies along a flat ridge.

    Go two sds along each axis. A straight ridge does not fall there. A curved one falls too
    steeply, and rises again once the other axes are refitted. `held` coordinates are left out.
    """
    shares = np.zeros(len(peak.w))
    if held.all():
        return shares
    precision = inverse(peak.covariance)[np.ix_(~held, ~held)]
    units = np.diag(precision) ** -0.5
    curvatures, vectors = np.linalg.eigh(precision * np.outer(units, units))
    axes = np.zeros((len(curvatures), len(held)))
    axes[:, ~held] = (vectors / np.sqrt(np.maximum(curvatures, 1e-14))).T * units
    reach = np.max(abs(axes) * surface.is_logarithmic, 1, keepdims=True)
    ends = peak.w + np.multiply.outer([-1, 1], axes / np.maximum(0.5, reach / _FARTHEST))

    twist = surface.learn(rng, peak.w)
    points = np.repeat(np.concatenate([[peak.w] * 2, *ends]), 4, 0)
    values = np.median(surface(rng, twist, points).reshape(-1, 4), 1)
    top = values[:2].mean()
    falls = top - values[2:].reshape(2, -1)
    flat = _are_flat(falls, _slack(peak.noise))

    k = falls.min(0).argmax()
    if n_rounds and not flat.any() and len(axes) > 1 and falls[:, k].min() > 4 + 3 * peak.noise:
        across = np.delete(axes, k, 0).T

        def refitted(end: np.ndarray) -> float:
            cut = surface.replace(origin=surface.position(end), basis=surface.basis @ across)
            w, cut = np.zeros(len(axes) - 1), cut.replace(most_particles=0, is_whitened=True)
            return climb(cut, rng, w, np.eye(len(w)), min(n_rounds, 4)).level

        falls = np.array([top - refitted(end) for end in ends[:, k]])
        flat[k] = _are_flat(falls, _slack(peak.noise) + _UNFINISHED)
    shares[~held] = np.sum(axes[flat] ** 2, 0)[~held] / np.sum(axes**2, 0)[~held]
    return shares


def is_walled(surface: Surface, rng: Rng, peak: Peak) -> bool:
    """Whether all runs fail one sd away. A climb can mistake such an edge for a slope."""
    ways = peak.covariance / np.sqrt(np.diag(peak.covariance))[:, None]
    ways = ways[np.max(abs(ways) * surface.is_logarithmic, 1) < _WIDE]
    points = np.repeat(peak.w + np.concatenate([ways, -ways]), 3, 0)
    values = surface(rng, surface.learn(rng, peak.w), points).reshape(-1, 3)
    return bool(np.any(values.max(1) == -np.inf))


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive matrix whose rows differ greatly in size."""
    units = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * units + 1e-14 * np.eye(len(matrix))) * units


def is_near(w: np.ndarray, peak: Peak) -> bool:
    return bool((w - peak.w) @ inverse(peak.covariance) @ (w - peak.w) < 4)


def levels(surface: Surface, rng: Rng, points: Any) -> np.ndarray:
    """The likelihood at points that are far apart, so that each needs its own twist."""

    def level(on: Surface, task: tuple[Rng, np.ndarray]) -> float:
        rng, w = task
        value = on.increments(rng, on.learn(rng, w), [w] * 3).sum(1).mean()
        return value if np.isfinite(value) else -np.inf

    return np.array(surface.map(level, list(zip(rng.spawn(len(points)), points, strict=True))))


def same_hill(surface: Surface, rng: Rng, w: np.ndarray, peak: Peak) -> bool:
    """Whether the straight way from `w` to the peak crosses no valley."""
    if is_near(w, peak):
        return True
    values = levels(surface, rng, np.linspace(w, peak.w, 4, endpoint=False))
    # Runs are noisier far from the top.
    margin = 0.5 + 2 * peak.noise + 0.05 * max(peak.level - values[0], 0)
    return bool(
        np.all(values >= np.maximum.accumulate(values) - margin)
        and values.max() < peak.level + margin
    )
