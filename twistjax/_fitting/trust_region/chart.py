"""The coordinates in which a likelihood is climbed."""

import dataclasses
import functools
from typing import Any

import numpy as np

from twistjax._space import Entry, Space

_GAP = 1e-6  # kept between a value and its bound, in relative terms, so that float32 parts them


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates w for the positions of a `space`, of which some may be held.

    A bounded number begins on the log scale of its position, where ridges tend to be straight. A
    log flattens the likelihood near a bound, so there the number goes on its own scale, in a box.
    """

    space: Space
    pivots: np.ndarray  # for a share, the coordinate of the one that it is a ratio to, or −1
    linear: np.ndarray  # whether each coordinate is on its own scale
    edges: np.ndarray  # the box, in two rows
    held: np.ndarray  # the coordinates that do not vary, and NaN for the others

    @staticmethod
    def at(space: Space, z: np.ndarray) -> "Chart":
        """Shares are taken as ratios to the largest at `z`, so that each of the rest can vanish."""
        pivots = np.full(len(z), -1)
        for entry, part in space.parts(np.arange(len(z))):
            for row in part.reshape(-1, entry.shape[-1] - 1) if entry.simplex else ():
                pivots[row] = row[z[row].argmax()] if z[row].max() > 0 else -1
        edges = np.outer([-np.inf, np.inf], np.ones(len(z)))
        logs = Chart(space, pivots, np.zeros(len(z), bool), edges, np.full(len(z), np.nan))
        return logs.linearised(~space.is_logarithmic, z)

    @functools.cached_property
    def _scalars(self) -> Entry:
        """Each coordinate as a number of its own. A ratio of shares is positive."""
        entries = self.space.entries
        low = tuple(0.0 if entry.simplex else end for entry in entries for end in entry.low)
        return Entry("", (len(low),), low, tuple(end for entry in entries for end in entry.high))

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.held)

    @property
    def is_logarithmic(self) -> np.ndarray:
        return ~self.linear[self.free]

    @property
    def box(self) -> np.ndarray:
        return self.edges[:, self.free]

    def _pivoted(self, z: np.ndarray) -> np.ndarray:
        """This is its own inverse."""
        others = np.where(self.pivots == np.arange(len(z)), 0, z)
        return np.where(self.pivots < 0, z, others - z[self.pivots])

    @np.errstate(all="ignore")
    def position(self, w: np.ndarray) -> np.ndarray:
        every = self.held.copy()
        every[self.free] = w
        return self._pivoted(np.where(self.linear, self._scalars.position(every), every))

    @np.errstate(all="ignore")
    def coordinates(self, z: np.ndarray) -> np.ndarray:
        logs = self._pivoted(z)
        return np.where(self.linear, self._scalars.value(logs), logs)[self.free]

    def inside(self, w: Any) -> np.ndarray:
        return np.clip(w, *self.box)

    def values(self, w: np.ndarray) -> np.ndarray:
        return self.space.values(self.position(w))

    def jacobian(self, w: np.ndarray) -> np.ndarray:
        """Of `values`."""
        steps = np.diag(1e-5 * np.where(self.is_logarithmic | (w == 0), 1, abs(w)))
        ahead, behind = self.inside(w + steps), self.inside(w - steps)
        changes = [self.values(a) - self.values(b) for a, b in zip(ahead, behind, strict=True)]
        return np.transpose(changes) / np.diag(ahead - behind)

    def holding(self, k: int, coordinate: float) -> "Chart":
        held = self.held.copy()
        held[np.flatnonzero(self.free)[k]] = coordinate
        return dataclasses.replace(self, held=held)

    @np.errstate(all="ignore")
    def linearised(self, which: np.ndarray, z: np.ndarray) -> "Chart":
        """With `which` of the free coordinates on their own scale, from the position `z` on."""
        chosen = np.zeros_like(self.linear)
        chosen[self.free] = which
        bounds = np.array([self._scalars.low, self._scalars.high])
        distances = abs(self._scalars.value(self._pivoted(z)) - bounds)
        gaps = np.where(np.isfinite(bounds), _GAP * np.maximum(abs(bounds), distances), 0)
        edges = np.where(chosen, bounds + gaps * [[1], [-1]], self.edges)
        return dataclasses.replace(self, linear=self.linear | chosen, edges=edges)

    def at_bound(self, w: np.ndarray, k: int) -> np.ndarray:
        """`w`, with its logarithmic coordinate `k` moved next to the nearer bound."""
        which, z = np.arange(len(w)) == k, self.position(w)
        own = self.linearised(which, z)
        there = own.coordinates(z)
        there[k] = own.box[abs(own.box[:, k] - there[k]).argmin(), k]
        return np.where(which, self.coordinates(own.position(there)), w)
