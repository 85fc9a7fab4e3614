"""Finding the right region from poor starts, by iterated filtering in every unit at once.

As in marginalised panel iterated filtering (Wheeler, Abkemeier and Ionides, 2025), a unit's own
parameters are selected by its own data alone. Here the shared ones then move by the units' mean
drift, so that no unit waits for another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.newton.objective import PanelObjective
from twistjax._space import Space

_WIDEST, _NARROWEST = 0.6, 0.1  # the sd of a whole pass's random walk, in units of the scales
_COOLING = 0.75
_MOST_PASSES = 60
_PROGRESS = 1.0  # of log-likelihood in a pass, for each unit, at which the walk stays as wide


Score = tuple[float, float]  # as from `PanelObjective.iterated_pass`


def _from(
    objective: PanelObjective, rng: Rng, space: Space, start: np.ndarray, note: Callable[..., Any]
) -> tuple[Score, np.ndarray]:
    """The end, or the start if that was better, with its score."""
    floor = 0.3 * space.scales(start)  # so that a coordinate can pass through zero

    def one_pass(z: np.ndarray, size: float) -> tuple[Score, np.ndarray]:
        scores, drift = objective.iterated_pass(rng, z, np.maximum(space.scales(z), floor), size)
        return tuple(scores.sum(0)), z + drift

    def level(score: Score) -> float:
        return -np.inf if score[0] else score[1]

    z, size, margin = start, _WIDEST, _PROGRESS * (len(objective.names) + 2)
    first, best = one_pass(z, 0)[0], (-np.inf, -np.inf)
    note(z, level(first))
    for _ in range(_MOST_PASSES):
        score, z = one_pass(z, size)
        note(z, level(score))
        size *= 1 if score > (best[0], best[1] + margin) else _COOLING
        best = max(best, score)
        if size < _NARROWEST:
            break
    last = one_pass(z, 0)[0]
    return (last, z) if last >= first else (first, start)


def _best(scores: Any) -> int:
    return max(range(len(scores)), key=lambda i: tuple(scores[i]))


def search(
    objective: PanelObjective,
    rng: Rng,
    space: Space,
    shared: np.ndarray,
    own: list[np.ndarray],
    starts: np.ndarray,
    note: Callable[..., Any],
) -> tuple[int, np.ndarray]:
    """The best start, and where to climb from. `note(start, z, log_likelihood)` sees each pass.

    Among many units no one start suits all, so each takes its own values from its best.
    """
    searches = [
        _from(objective, rng, space, z, lambda *step, i=i: note(i, *step))
        for i, z in enumerate(starts)
    ]
    scores, ends = map(np.array, zip(*searches, strict=True))
    best = _best(scores)
    if len(ends) > 1:
        ends[:, shared] = ends[best, shared]
        by_unit = np.stack(
            [objective.iterated_pass(rng, z, space.scales(z), 0)[0] for z in ends], 1
        )
        suited = map(_best, by_unit)
        for places, start in zip(own, suited, strict=True):
            ends[best, places] = ends[start, places]
    return best, ends[best]
