"""The slope and curvature of one unit's noisy log-likelihood, by central differences.

A regression on scattered points would give the slope of a smoothed likelihood. That bias is alike
in every unit, so it adds up, where noise averages out. Here the slope is right to fourth order.
"""

import functools
from typing import NamedTuple

import numpy as np

from twistjax._likelihood.likelihood import pooled

SLOPE_NOISE, CURVATURE_NOISE, CROSS_NOISE = 3.6, 6.0, 2.5  # variances, over that of one value

_CLIFF = 4.0  # how far below the lowest other point a failure is put, so that the stencil shrinks


class Differences(NamedTuple):
    level: float
    slope: np.ndarray
    curvature: np.ndarray  # the negative Hessian
    rises: np.ndarray  # for each axis, whether one of its ends is no lower than the centre
    variance: float  # of one run, less what the points have in common
    whole_variance: float
    is_rough: bool  # whether a point failed


@functools.cache
def stencil(d: int) -> np.ndarray:
    """The centre; then ± each axis, half of each axis, and the sum of each two."""
    axes, (first, second) = np.eye(d), np.triu_indices(d, 1)
    ends = np.concatenate([axes, axes / 2, axes[first] + axes[second]])
    return np.concatenate([np.zeros((1, d)), ends, -ends])


def _variances(runs: np.ndarray) -> tuple[float, float]:
    alive = np.isfinite(runs)
    clean = runs[:, alive.all(0)]
    # Rounding is the least; and runs that die while others live are as noisy as can be seen.
    least = 1.0 if (alive.any(0) & ~alive.all(0)).any() else 1e-8
    if not clean.size:
        return least, least
    least = max(least, (np.finfo(np.float32).eps * abs(clean.max())) ** 2)
    changes = clean - clean.mean(0)
    whole = changes.var(0, ddof=1).mean()
    within = (changes - changes.mean(1, keepdims=True)).var(0, ddof=1).sum()
    return max(within / max(clean.shape[1] - 1, 1), least), max(whole, least)


def differences(runs: np.ndarray, d: int) -> Differences:
    """From two runs or more at each point of the `stencil`."""
    values = pooled(runs)
    level, alive = values[0], np.isfinite(values)
    values = np.where(alive, values, values[alive].min() - _CLIFF if alive.any() else 0)
    up, down = (values[1:] - values[0]).reshape(2, -1)
    odd, even, (first, second) = up - down, (up + down) / 2, np.triu_indices(d, 1)
    curvature = np.diag(-2 * even[:d])
    curvature[first, second] = curvature[second, first] = even[first] + even[second] - even[2 * d :]
    slope, rises = (8 * odd[d : 2 * d] - odd[:d]) / 6, np.maximum(up, down)[:d] >= 0
    return Differences(level, slope, curvature, rises, *_variances(runs), not alive.all())
