"""Newton's step and the covariance, where the curvature has the shape of an arrow.

A unit's own coordinates touch only its own likelihood. So there is a small block for each unit, and
a border of shared coordinates, which the Schur complement of the blocks resolves. A stencil's
shared axes follow the ridge along which each unit's own coordinates stay at their best, so that
complement is measured almost directly, and not as a small difference of noisy numbers.
"""

from typing import NamedTuple

import numpy as np

from twistjax._fitting.newton.differences import (
    CROSS_NOISE,
    CURVATURE_NOISE,
    SLOPE_NOISE,
    Differences,
)

_RADIUS = 4.0  # of a step, in axes of the stencil
_FLAT = 0.02  # a curvature along a whole axis that counts as none
_MOST_GROWTH, _MOST_SHRINKING = 3.0, 10.0  # of an axis, in one round
_LOADING = 0.3  # of a coordinate on a flat direction, for it to count as unknown


class Arrow(NamedTuple):
    """A precision matrix, in factors."""

    shared: np.ndarray  # the places of the shared coordinates in the position
    own: list[np.ndarray]  # likewise for each unit
    border: np.ndarray  # the precision of the shared ones, with all others at their best
    blocks: list[np.ndarray]  # of each unit's own, given the shared
    ridges: list[np.ndarray]  # how a unit's best own values move with the shared

    @staticmethod
    def of(shared: np.ndarray, own: list[np.ndarray], sds: np.ndarray) -> "Arrow":
        blocks = [np.diag(sds[places] ** -2) for places in own]
        ridges = [np.zeros((len(places), len(shared))) for places in own]
        return Arrow(shared, own, np.diag(sds[shared] ** -2), blocks, ridges)

    def holding(self, place: int) -> "Arrow":
        kept, each = self.shared != place, [places != place for places in self.own]
        return Arrow(
            self.shared[kept],
            [places[mine] for places, mine in zip(self.own, each, strict=True)],
            self.border[np.ix_(kept, kept)],
            [block[np.ix_(mine, mine)] for block, mine in zip(self.blocks, each, strict=True)],
            [ridge[np.ix_(mine, kept)] for ridge, mine in zip(self.ridges, each, strict=True)],
        )


def axes_of(precision: np.ndarray, width: float, reach: np.ndarray) -> np.ndarray:
    """Columns that are `width` sds long, but within `reach` in every coordinate."""
    return np.linalg.inv(np.linalg.cholesky(precision / width**2 + np.diag(reach**-2.0))).T


class Block(NamedTuple):
    """A quadratic in a few coordinates, along the eigenvectors of its curvature."""

    axes: np.ndarray  # of the stencil, in columns
    values: np.ndarray
    vectors: np.ndarray
    slopes: np.ndarray
    variance: float  # of one value of the log-likelihood

    @staticmethod
    def of(axes: np.ndarray, slope: np.ndarray, curvature: np.ndarray, variance: float) -> "Block":
        values, vectors = np.linalg.eigh(curvature)
        return Block(axes, values, vectors, slope @ vectors, variance)

    @property
    def noise(self) -> float:
        """A curvature that cannot be told from none."""
        return max(2 * (CURVATURE_NOISE * self.variance) ** 0.5, _FLAT)

    @property
    def is_known(self) -> np.ndarray:
        return self.values > self.noise

    @property
    def inverse(self) -> np.ndarray:
        """In the stencil's axes, with flat directions held."""
        vectors = self.vectors[:, self.is_known]
        return (vectors / self.values[self.is_known]) @ vectors.T

    def step(self, reach: np.ndarray, radius: float = _RADIUS) -> tuple[np.ndarray, float]:
        """In the stencil's axes; and the gain to expect. Noise alone moves no flat direction."""
        is_clear = self.is_known | (self.slopes**2 > 4 * SLOPE_NOISE * self.variance)
        steps = is_clear * abs(self.slopes) / np.maximum(abs(self.values), self.noise)
        steps = np.maximum(steps, self.values < -2 * self.noise)  # off a saddle
        steps = np.copysign(np.minimum(steps, radius), self.slopes)
        steps /= np.max(abs(self.axes @ self.vectors @ steps) / reach, initial=1)
        return self.vectors @ steps, self.slopes @ steps - self.values @ steps**2 / 2

    @property
    def shortfall(self) -> float:
        """What a step is expected to lose to noise."""
        return SLOPE_NOISE * self.variance * np.trace(self.inverse) / 2

    def precision(self, width: float) -> np.ndarray:
        """For the next stencil, if this one was meant to be `width` sds long."""
        values = np.clip(
            abs(self.values), (width / _MOST_GROWTH) ** 2, (width * _MOST_SHRINKING) ** 2
        )
        back = self.vectors.T @ np.linalg.inv(self.axes)
        return (back.T * values) @ back

    @property
    def is_flat(self) -> np.ndarray:
        """For each coordinate."""
        squares = (self.axes @ self.vectors) ** 2
        return squares @ ~self.is_known > _LOADING**2 * squares.sum(1)


class Newton(NamedTuple):
    """What one round has measured, and the step that it calls for."""

    border: Block
    blocks: list[Block]
    ridges: list[np.ndarray]
    shared_step: np.ndarray
    own_steps: list[np.ndarray]  # beyond what follows from the shared step along the ridge
    gain: float
    shortfall: float


def newton(
    arrow: Arrow,
    stencils: list[np.ndarray],
    found: list[Differences],
    variances: np.ndarray,
    reach: np.ndarray,
) -> Newton:
    """Each unit's stencil has the same shared axes, which come first."""
    k = len(arrow.shared)
    axes, slope, curvature, gain = stencils[0][:k, :k], np.zeros(k), np.zeros((k, k)), 0.0
    blocks, ridges, steps = [], [], []
    for places, own, unit, variance in zip(arrow.own, stencils, found, variances, strict=True):
        block = Block.of(own[k:, k:], unit.slope[k:], unit.curvature[k:, k:], variance)
        (step, more), cross = block.step(reach[places]), unit.curvature[k:, :k]
        slope += unit.slope[:k] - step @ cross
        curvature += unit.curvature[:k, :k] - cross.T @ block.inverse @ cross
        curvature += CROSS_NOISE * variance * np.trace(block.inverse) * np.eye(k)  # noise, squared
        ridges.append((own[k:, :k] - block.axes @ block.inverse @ cross) @ np.linalg.inv(axes))
        blocks.append(block)
        steps.append(block.axes @ step)
        gain += more
    border = Block.of(axes, slope, curvature, variances.sum())
    # The shared axes are short beside what one unit can tell, so its quadratic holds farther.
    step, more = border.step(reach[arrow.shared], _RADIUS * len(blocks) ** 0.25)
    shortfall = sum(block.shortfall for block in (border, *blocks))
    return Newton(border, blocks, ridges, axes @ step, steps, gain + more, shortfall)


def covariance_of(arrow: Arrow, last: Newton, size: int) -> np.ndarray:
    """Of the whole position, with flat directions held."""
    follows = np.zeros((size, len(arrow.shared)))
    follows[arrow.shared] = np.eye(len(arrow.shared))
    for places, ridge in zip(arrow.own, last.ridges, strict=True):
        follows[places] = ridge
    follows = follows @ last.border.axes
    covariance = follows @ last.border.inverse @ follows.T
    for places, block in zip(arrow.own, last.blocks, strict=True):
        covariance[np.ix_(places, places)] += block.axes @ block.inverse @ block.axes.T
    return covariance
