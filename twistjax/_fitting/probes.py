"""Tests of a peak that its quadratic cannot make: plateaus, walls and valleys."""

from typing import Any, NamedTuple

import numpy as np

from twistjax._fitting.climb import Note, Peak, climb, ignore
from twistjax._fitting.surface import Rng, Surface

_STRIDES = (1.5, 3, 5, 7, 10, 13, 17, 21, 26, 32)  # on a log scale
_WIDE = 0.7  # the sd of a log above which a bound may be near
_MOST_ESCAPES = 3


class Summit(NamedTuple):
    """A peak, and for each of the free numbers whether it stays level going down, and going up."""

    peak: Peak
    level_ways: np.ndarray


def slack(noise: float) -> float:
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
        level_ways[tuple(way)] = not fell and found[-4:].mean() >= top - slack(peak.noise)
    best = points[np.unravel_index(values.argmax(), values.shape)]
    better = surface(rng, twist, [best] * 4).mean() > top + 2 * slack(peak.noise)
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

    def level(on: Surface, rng: Rng, w: np.ndarray) -> float:
        value = on.increments(rng, on.learn(rng, w), [w] * 3).sum(1).mean()
        return value if np.isfinite(value) else -np.inf

    return np.array(surface.map_with_rng(level, rng, points))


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
