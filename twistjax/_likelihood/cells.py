"""Which points of a sweep are neighbours. Distances are in ranks, so no parameter has a scale."""

import jax
import numpy as np

from twistjax._numerics.particles import PyTree


def coordinates(rows: PyTree) -> np.ndarray:
    """For each point and each number that varies, its rank among that number's values, in 0 … 1."""
    tables = [np.reshape(a, (len(a), -1)) for a in jax.tree.leaves(rows)]
    columns = [c for a in tables for c in a.T[np.any(a != a[0], 0)]]
    ranks = [np.unique(column, return_inverse=True)[1] for column in columns]
    return np.transpose([r / max(r.max(), 1) for r in ranks] or [np.zeros(len(tables[0]))])


def cells(places: np.ndarray, size: int) -> list[np.ndarray]:
    """The leaves of a k-d tree (Bentley, 1975), of at most `size` points each."""

    def split(points: np.ndarray) -> list[np.ndarray]:
        if len(points) <= size:
            return [points]
        along = places[points, np.ptp(places[points], axis=0).argmax()]
        order = np.argsort(along, kind="stable")
        # Between two values if one is near the middle, so that a grid is cut along its lines.
        cuts, middle = np.flatnonzero(np.diff(along[order])) + 1, len(points) // 2
        cut = min(
            cuts[abs(cuts - middle) <= middle / 2], key=lambda c: abs(c - middle), default=middle
        )
        return split(points[order[:cut]]) + split(points[order[cut:]])

    return split(np.arange(len(places)))


def central(places: np.ndarray, points: np.ndarray) -> int:
    """The one of `points` that is nearest to their mean."""
    return int(points[((places[points] - places[points].mean(0)) ** 2).sum(1).argmin()])


def nearest(places: np.ndarray, point: int) -> list[int]:
    """The points around one: two for each axis, up to eight."""
    n = min(2 * places.shape[1], 8, len(places) - 1)
    distances = ((places - places[point]) ** 2).sum(1)
    distances[point] = np.inf
    return sorted(np.argpartition(distances, n - 1)[:n].tolist())
