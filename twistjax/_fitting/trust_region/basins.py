"""Which starts lead to the same peak."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.trust_region.climb import Peak
from twistjax._fitting.trust_region.diagnosis import CORRECTIONS, FLAT
from twistjax._fitting.trust_region.matrices import inverse
from twistjax._fitting.trust_region.ridge import Ridge
from twistjax._fitting.trust_region.search import FAR_BEHIND

_RULED_OUT = 3.0  # in log-likelihood, for a lower peak


class Basin(NamedTuple):
    peak: Peak  # the highest point that is known
    starts: list[int]


def _coordinates(z: np.ndarray, peak: Peak) -> np.ndarray:
    return peak.objective.chart.inside(peak.objective.chart.coordinates(z))


def is_near(z: np.ndarray, peak: Peak) -> bool:
    """Within two sds."""
    offset = _coordinates(z, peak) - peak.w
    return peak.covariance is not None and offset @ inverse(peak.covariance) @ offset < 4


def _leads_up(rng: Rng, z: np.ndarray, peak: Peak) -> bool:
    """Whether the straight way from `z` to the peak crosses no valley."""
    way = np.linspace(_coordinates(z, peak), peak.w, 4, endpoint=False)
    values = peak.objective.apart(rng, way)
    # Runs are noisier far from the top.
    margin = FLAT + 2 * peak.noise + 0.05 * max(peak.level - values[0], 0)
    rises = np.all(values >= np.maximum.accumulate(values) - margin)
    return bool(rises and values.max() < peak.level + margin)


def _are_joined(rng: Rng, lower: Peak, higher: Peak) -> bool:
    """Whether a ridge leads from one peak to the other, without sinking below the lower."""
    if is_near(lower.z, higher) or _leads_up(rng, lower.z, higher):
        return True
    if higher.covariance is None:
        return False
    other, floor = _coordinates(lower.z, higher), lower.level - FLAT - 2 * higher.noise
    k = int(np.argmax((other - higher.w) ** 2 * np.diag(inverse(higher.covariance))))
    ridge = Ridge(higher, k)
    ridge.known.append(other)
    way = ridge.start + (other[k] - ridge.start) * np.array([0.5, 0.25, 0.75])
    return all(ridge.at(rng, t, 2 * CORRECTIONS, floor).level > floor for t in way)


def merged(
    rng: Rng, basins: list[Basin], climbed: Callable[[Basin, Peak | None], Peak]
) -> list[Basin]:
    """Climb each basin that does not lead up to the highest so far. Gives them highest first."""
    found = [Basin(climbed(basins[0], None), basins[0].starts)]
    total = sum(len(basin.starts) for basin in basins)
    for basin in basins[1:] if found[0].peak.level > -np.inf else ():
        leader, z = found[0], basin.peak.z
        if is_near(z, leader.peak) or _leads_up(rng, z, leader.peak):
            found[0] = Basin(leader.peak, leader.starts + basin.starts)
            continue
        if basin.peak.level < leader.peak.level - FAR_BEHIND and 2 * len(leader.starts) > total:
            continue
        if (peak := climbed(basin, leader.peak)).level == -np.inf:
            continue
        for i, other in enumerate(found):
            is_better = peak.level > other.peak.level + (0 if peak.settled else 0.02 + peak.noise)
            lower, higher = (other.peak, peak) if is_better else (peak, other.peak)
            if _are_joined(rng, lower, higher):
                found[i] = Basin(higher, other.starts + basin.starts)
                break
        else:
            found.append(Basin(peak, basin.starts))
        found.sort(key=lambda basin: -basin.peak.level)
    return found


def disagreement(basins: list[Basin]) -> list[str]:
    """Unless most starts reached the first, and no other peak is nearly as high."""
    best, *lower = basins
    total = sum(len(basin.starts) for basin in basins)
    gap = best.peak.level - lower[0].peak.level if lower else np.inf
    if gap > _RULED_OUT and 2 * len(best.starts) > total:
        return []
    return [
        f"The starts disagree: {len(best.starts)} of {total} reached this peak, and another ended "
        f"{gap:.2g} lower, beyond a valley. See `trace`, and try more starts."
    ]
