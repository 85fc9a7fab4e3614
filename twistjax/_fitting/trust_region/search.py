"""Finding the right region from poor starts, by iterated filtering that sets its own steps.

The random walk takes the shape of the swarm and of its drift, so it lines up with a ridge. Its sd
is held while the likelihood rises, and is cooled when that stalls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.trust_region.matrices import spectral
from twistjax._fitting.trust_region.objective import Objective

FAR_BEHIND = 20.0  # in log-likelihood, for a start to be given up

_FIRST_SD, _LAST_SD = 0.7, 0.12  # of a whole pass's random walk, in units of the scales
_PASSES = 4  # in a batch, after which a start is judged
_MOST_BATCHES = 25
_MOST_RESCUES = 6
_FEW = 3  # coordinates. With more it cools more slowly, since a climb costs their square.
_PROGRESS = 3.0  # of log-likelihood in a batch
_FAILURE = -1e30  # the score of a time that no particle explains


class Walker(NamedTuple):
    """One start, on its way."""

    z: np.ndarray
    floor: np.ndarray  # of the scales, so that a coordinate can pass through zero
    shape: np.ndarray  # the covariance of the steps, before `sd` and scales
    sd: float
    level: float  # the likelihood under the random walk
    best: np.ndarray
    score: float  # the likelihood at `best`
    rescues: int = 0


def _score(increments: np.ndarray) -> float:
    return float(np.where(np.isfinite(increments), increments, _FAILURE).sum())


def _still(objective: Objective, rng: Rng, z: np.ndarray) -> float:
    none = np.zeros((len(z), len(z)))
    return _score(objective.iterated_pass(rng, z, none[0], none, none).log_increment)


def _reshaped(shape: np.ndarray, spread: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Lean towards the swarm's spread, and its drift, since selection narrows it just that way."""
    root, inverse = spectral(shape, np.sqrt), spectral(shape, lambda v: v**-0.5)
    spread, drift = inverse @ spread @ inverse, inverse @ drift
    d = len(shape)
    if not (np.trace(spread) > 0 and drift.any()):
        return shape
    lean = 0.3 * spread / np.trace(spread) + 0.1 * np.outer(drift, drift) / (drift @ drift)
    shape = root @ (0.6 * np.eye(d) + d * lean) @ root
    return spectral(shape * (d / np.trace(shape)), lambda v: np.maximum(v, 1e-4))


def _batch(objective: Objective, rng: Rng, walker: Walker) -> Walker:
    z, shape, levels, free = walker.z, walker.shape, [], objective.chart.free
    later = objective.acts_later & free
    block, length = np.ix_(later, later), objective.length
    for _ in range(_PASSES):
        scales = np.maximum(objective.chart.space.scales(z), walker.floor)
        step = np.zeros_like(shape)
        step[block] = walker.sd * spectral(shape[block], np.sqrt)
        # What sets only the first state gets all of its random walk at the start.
        first_step = (0.3 * step + np.diag(walker.sd * (free & ~later))) * 2.0**walker.rescues
        run = objective.iterated_pass(rng, z, scales, first_step, step / np.sqrt(length))
        # The last times alone would be fitted too well, so average over the second half.
        drift = run.mean[length // 2 :].mean(0)
        if not np.isfinite(run.covariance).all():
            break
        z = z + scales * drift
        levels.append(_score(run.log_increment))
        shape = shape.copy()
        shape[block] = _reshaped(shape[block], run.covariance[block], drift[later])

    score, level = _still(objective, rng, z), float(np.mean(levels[-2:] or -np.inf))
    if score > walker.score:
        walker = walker._replace(best=z, score=score)
    if level <= _FAILURE / 2 and walker.score <= _FAILURE and walker.rescues < _MOST_RESCUES:
        return walker._replace(z=z, rescues=walker.rescues + 1)  # nothing works, so look farther
    before = walker.level if walker.level > -np.inf else np.mean(levels[:2] or np.inf)
    cooling = 0.5 ** min(_FEW / free.sum(), 1)
    sd = walker.sd * max(cooling, 0.9 * (level > before + _PROGRESS))
    return walker._replace(z=z, shape=shape, sd=sd, level=level, rescues=0)


def search(
    objective: Objective,
    rng: Rng,
    starts: np.ndarray,
    note: Callable[[int, np.ndarray, float], Any] = lambda *_: None,
) -> dict[int, Walker]:
    """Where each start ends, best first. Those that fall far behind are dropped on the way."""

    def each(f: Callable[[Objective, Rng, Any], Any], tasks: list[Any]) -> list[Any]:
        """Each task gets a generator of its own, so that the order of the work does not matter."""
        pairs = list(zip(rng.spawn(len(tasks)), tasks, strict=True))
        return objective.map(lambda pair: f(objective, *pair), pairs)

    (n, d), space = starts.shape, objective.chart.space
    floor = np.where(space.is_logarithmic, 1, 0.3 * np.median(space.scales(starts), 0))
    walkers = {
        i: Walker(z, floor, np.eye(d), _FIRST_SD, -np.inf, z, score)
        for i, (z, score) in enumerate(zip(starts, each(_still, list(starts)), strict=True))
    }
    for i, walker in walkers.items():
        note(i, walker.z, walker.score if walker.score > _FAILURE else -np.inf)
    for batch in range(_MOST_BATCHES):
        active = [i for i, walker in walkers.items() if walker.sd > _LAST_SD]
        for i, walker in zip(active, each(_batch, [walkers[i] for i in active]), strict=True):
            walkers[i] = walker
            note(i, walker.best, walker.score if walker.score > _FAILURE else -np.inf)
        order = sorted(walkers, key=lambda i: -walkers[i].score)
        safe = order[: max(2, round(n * 0.7**batch))]
        cutoff = walkers[order[0]].score - FAR_BEHIND
        walkers = {i: walkers[i] for i in order if i in safe or walkers[i].score >= cutoff}
    return walkers
