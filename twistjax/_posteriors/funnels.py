"""Moves along the funnels of a prior, found from its values alone.

In a centred hierarchy, one coordinate is the log of the spread of others. It can change much only
if their deviations are rescaled with it, which is a step of the non-centred parametrisation
(Papaspiliopoulos, Roberts and Sköld, 2007).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twistjax._posteriors.draws import Rng, normalised
from twistjax._posteriors.mixture import cholesky, resample

LogDensity = Callable[[np.ndarray], np.ndarray]

_RATES = 1.0, 0.5, -0.5, -1.0  # for the log of an sd, a variance, a precision, or its root
_OFFSETS = 0.0, 2.0, -2.0  # where the spread is wide, the units' law is nearly normal at the centre
_DEEP = 4.0  # the log of the mouth's width over the neck's
_ROUNDING = 1e-4  # of a log-prior in float32
_FLAT = 0.01  # a curvature under this share of the largest is that of a funnel's axis
_TRIALS = 64  # draws on which a move is tried


class Move(NamedTuple):
    """Shifts one coordinate by a step, and scales `deviations` by exp(`rate` × step)."""

    coordinate: int
    rate: float
    centre: np.ndarray  # a point on the funnel's axis
    deviations: np.ndarray  # the projection that gives a position's offset from that axis

    @staticmethod
    def shift(coordinate: int, d: int) -> "Move":
        return Move(coordinate, 0.0, np.zeros(d), np.zeros((d, d)))

    def __call__(self, z: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row moved by its step, and the log of the Jacobian."""
        new = z + np.expm1(self.rate * steps)[:, None] * ((z - self.centre) @ self.deviations.T)
        new[:, self.coordinate] += steps
        return new, self.rate * np.trace(self.deviations) * steps


def _derivatives(f: LogDensity, z: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the curvature along the rows of `steps`, by central differences."""
    n = len(steps)
    sums = (steps[:, None] + steps[None]).reshape(n * n, -1)
    up, down = f(z + steps), f(z - steps)
    pairs, singles = (f(z + sums) + f(z - sums)).reshape(n, n), up + down
    return (up - down) / 2, (pairs - singles - singles[:, None] + 2 * f(z[None])) / 2


def _candidates(log_prior: LogDensity, z: np.ndarray, j: int, centre: np.ndarray) -> list[Move]:
    """From how the prior narrows around `centre`, as coordinate `j` changes."""
    d = z.shape[1]
    unit = np.eye(d)[j]

    def narrowing(rows: np.ndarray) -> np.ndarray:
        """In a normal hierarchy this is a quadratic, which is level along the funnel's axis."""
        return log_prior(rows - unit) - log_prior(rows)

    changes = narrowing(centre + np.diag(z.std(0))) - narrowing(centre[None])
    members = np.flatnonzero((abs(changes) > _ROUNDING) & (unit == 0))
    if members.size < 2:
        return []
    factor, place = cholesky(np.cov(z[:, members].T)), np.eye(d)[:, members]
    slope, curvature = _derivatives(narrowing, centre, (place @ factor).T)
    if not np.isfinite(curvature).all():
        return []
    sizes, axes = np.linalg.eigh(curvature)
    is_narrowed = sizes / max(sizes, key=abs) > _FLAT
    if is_narrowed.sum() < 2:  # as for a unit's own coordinate, or the mean of them all
        return []
    sizes, axes = sizes[is_narrowed], axes[:, is_narrowed]
    on_axis = centre - place @ factor @ axes @ (slope @ axes / sizes)
    deviations = place @ factor @ axes @ axes.T @ np.linalg.inv(factor) @ place.T
    return [Move(j, rate, on_axis, deviations) for rate in _RATES]


def _funnel(log_prior: LogDensity, z: np.ndarray, j: int) -> Move | None:
    """The move for coordinate `j` that leaves the prior most level, if it beats a plain shift."""
    centre, unit = z.mean(0), np.eye(d := z.shape[1])[j]
    trials = np.where(unit, centre, z[:_TRIALS])

    def roughness(move: Move, step: float = -1.0) -> float:
        changes = log_prior(move(trials, np.full(len(trials), step))[0]) - log_prior(trials)
        return np.nan_to_num(changes.std(), nan=np.inf)

    moves = [m for offset in _OFFSETS for m in _candidates(log_prior, z, j, centre + offset * unit)]
    best = min(moves, key=roughness, default=None)
    if not (best and roughness(best) < roughness(Move.shift(j, d)) / 2):
        return None
    # Deep in the neck the axis shows more sharply, and that is where it must be right.
    down = -_DEEP / best.rate
    neck = best(centre[None], np.array([down]))[0][0]
    moves = [m for m in _candidates(log_prior, z, j, neck) if m.rate == best.rate]
    return min([best, *moves], key=lambda move: roughness(move, 2 * down))


def funnels(log_prior: LogDensity, z: np.ndarray) -> list[Move]:
    """Those that the prior has, where the equally weighted draws `z` lie."""
    found = (_funnel(log_prior, z, j) for j in range(z.shape[1]))
    return [move for move in found if move]


def funnels_near(
    log_prior: LogDensity, rng: Rng, z: np.ndarray, log_weights: np.ndarray
) -> list[Move]:
    """For weighted draws."""
    return funnels(log_prior, z[resample(rng, normalised(log_weights), 4 * _TRIALS)])
