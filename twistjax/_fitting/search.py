"""Finding the right region from poor starts, by iterated filtering that sets its own steps.

The steps take the shape of the swarm and of its drift, so they line up with a ridge. Their size,
the *heat*, is held while the likelihood rises, and falls when it stalls.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from twistjax._fitting.climb import Note, Peak, climb
from twistjax._fitting.quadratic import spectral
from twistjax._fitting.surface import Rng, Surface

N_PARTICLES = 512

_HOT, _COLD = 0.7, 0.12  # the sd of a whole pass's random walk, in units of the scales
_PASSES = 4  # in a stint, after which a start is judged
_MOST_STINTS = 25
_MOST_RESCUES = 6
_PROGRESS = 3.0  # of log-likelihood in a stint
_FAR_BEHIND = 20.0
_MOST_ROUNDS = 8
_TOO_NOISY = 3.0  # the sd of a bootstrap run, for Newton steps to be of use
_FAILURE = -1e30  # the score of a time that no particle explains


class Walker(NamedTuple):
    """One start, on its way."""

    w: np.ndarray
    floor: np.ndarray  # of the scales, so that a coordinate can pass through zero
    shape: np.ndarray  # the covariance of the steps, before heat and scales
    heat: float
    level: float  # the likelihood under the random walk
    best: np.ndarray
    score: float  # the likelihood at `best`
    rescues: int = 0


def _score(increments: np.ndarray) -> float:
    return float(np.where(np.isfinite(increments), increments, _FAILURE).sum())


def _increments(surface: Surface, rng: Rng, w: np.ndarray) -> np.ndarray:
    """The bootstrap filter's, from the program that is already compiled."""
    none = np.zeros((len(w), len(w)))
    return surface.wander(rng, w, 0 * w, none, none, N_PARTICLES).log_increment


def _still(surface: Surface, rng: Rng, w: np.ndarray) -> float:
    return _score(_increments(surface, rng, w))


class _Untwisted(Surface):
    """A noisier surface, with nothing more to compile or learn."""

    def learn(self, rng: Rng, w: np.ndarray) -> Any:
        return None

    def increments(self, rng: Rng, twist: Any, points: Sequence[np.ndarray]) -> np.ndarray:
        return np.reshape(self.map_with_rng(_increments, rng, points), (-1, self.length))


def _reshaped(shape: np.ndarray, spread: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Lean towards the swarm's spread, and its drift, since selection narrows it just that way."""
    root, inverse = spectral(shape, np.sqrt), spectral(shape, lambda v: v**-0.5)
    spread, drift = inverse @ spread @ inverse, inverse @ drift
    d = len(shape)
    if not (np.trace(spread) > 0 and drift.any()):
        return shape
    lean = 0.3 * spread * (d / np.trace(spread)) + 0.1 * np.outer(drift, drift) * d / (
        drift @ drift
    )
    shape = root @ (0.6 * np.eye(d) + lean) @ root
    return spectral(shape * (d / np.trace(shape)), lambda v: np.maximum(v, 1e-4))


def _stint(surface: Surface, rng: Rng, walker: Walker) -> Walker:
    w, shape, levels = walker.w, walker.shape, []
    later = surface.acts_later @ surface.basis > 0
    block, length = np.ix_(later, later), surface.length
    for _ in range(_PASSES):
        scales = np.maximum(surface.scales(w), walker.floor)
        step = np.zeros_like(shape)
        step[block] = walker.heat * spectral(shape[block], np.sqrt)
        # What sets only the first state gets all of its random walk at the start.
        kick = (0.3 * step + np.diag(walker.heat * ~later)) * 2.0**walker.rescues
        run = surface.wander(rng, w, scales, kick, step / np.sqrt(length), N_PARTICLES)
        # The last times alone would be fitted too well, so average over the second half.
        drift = run.mean[length // 2 :].mean(0)
        if not np.isfinite(run.covariance).all():
            break
        w = w + scales * drift
        levels.append(_score(run.log_increment))
        shape = shape.copy()
        shape[block] = _reshaped(shape[block], run.covariance[block], drift[later])

    score, level = _still(surface, rng, w), float(np.mean(levels[-2:] or -np.inf))
    if score > walker.score:
        walker = walker._replace(best=w, score=score)
    if level <= _FAILURE / 2 and walker.score <= _FAILURE and walker.rescues < _MOST_RESCUES:
        return walker._replace(w=w, rescues=walker.rescues + 1)  # nothing works, so look farther
    before = walker.level if walker.level > -np.inf else np.mean(levels[:2] or np.inf)
    heat = walker.heat * (0.9 if level > before + _PROGRESS else 0.5)
    return walker._replace(w=w, shape=shape, heat=heat, level=level, rescues=0)


def search(
    surface: Surface, rng: Rng, starts: np.ndarray, note: Callable[[int, np.ndarray, float], Any]
) -> dict[int, Walker]:
    """Where each start ends, best first. Those that fall far behind are dropped on the way."""
    n, d = starts.shape
    floor = np.where(
        surface.is_logarithmic, 1, 0.3 * np.median([surface.scales(w) for w in starts], 0)
    )
    scores = surface.map_with_rng(_still, rng, list(starts))
    walkers = {
        i: Walker(w, floor, np.eye(d), _HOT, -np.inf, w, score)
        for i, (w, score) in enumerate(zip(starts, scores, strict=True))
    }
    for i, walker in walkers.items():
        note(i, walker.w, walker.score if walker.score > _FAILURE else -np.inf)
    for stint in range(_MOST_STINTS):
        hot = [i for i, walker in walkers.items() if walker.heat > _COLD]
        moved = surface.map_with_rng(_stint, rng, [walkers[i] for i in hot])
        for i, walker in zip(hot, moved, strict=True):
            walkers[i] = walker
            note(i, walker.best, walker.score if walker.score > _FAILURE else -np.inf)
        order = sorted(walkers, key=lambda i: -walkers[i].score)
        safe = order[: max(2, round(n * 0.7**stint))]
        cutoff = walkers[order[0]].score - _FAR_BEHIND
        walkers = {i: walkers[i] for i in order if i in safe or walkers[i].score >= cutoff}
    return walkers


def polished(surface: Surface, rng: Rng, walker: Walker, n_rounds: int, note: Note) -> Peak | None:
    """Newton steps on bootstrap runs, if those allow. They gain what the random walk blurs."""
    rough = _Untwisted(**vars(surface)).replace(most_particles=0)
    runs = rough(rng, rough.learn(rng, walker.best), [walker.best] * 6)
    if runs.min() == -np.inf or runs.std(ddof=1) > _TOO_NOISY:
        return None
    guess = np.diag(0.1 * np.maximum(surface.scales(walker.best), walker.floor)) ** 2
    peak = climb(rough, rng, walker.best, guess, min(n_rounds, _MOST_ROUNDS), note)
    return peak if peak.level > runs.mean() - runs.std(ddof=1) else None
