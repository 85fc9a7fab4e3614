"""The posterior density at many positions, from runs that are just precise enough."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster import vq  # type: ignore[import-untyped]

from twistjax._data.observations import Series
from twistjax._filter.settings import Settings
from twistjax._filter.twist import Twist
from twistjax._likelihood.learn import Learner
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._posteriors.draws import Rng
from twistjax._posteriors.mixture import Mixture, log_sum
from twistjax._posteriors.prior import Prior
from twistjax._posteriors.problem import Problem
from twistjax._programs import runs
from twistjax._programs.loops import drive
from twistjax._programs.workers import Workers, on_threads
from twistjax._space import Space
from twistjax._twists.methods.bootstrap import Bootstrap

_SIZES = 256, 1024, 8192  # each compiles a program; those of `pmmh` and `estimate`
_MOST_EFFORT = 128  # in runs of the smallest size
_PLAIN_EFFORT = 4  # which costs less than one twisted run and its compiling

# Of the log-likelihood. The work for an effective draw, exp(v) / v, is nearly level between these.
_LOW_VARIANCE, _HIGH_VARIANCE = 0.15, 0.7
_HOPELESS_VARIANCE = 4.0  # which leaves under 2% of the draws

_PER_TWIST = 2**15  # particles in the answer, which cost about twice its learning
_MOST_TWISTS = 32
_BATCH = 8  # positions in a task
_RESOLVED = 1000  # floats between a value and its bound, so that their gap has three digits


class Effort(NamedTuple):
    is_twisted: bool
    size: int  # the particles for each position, in runs of the smallest size: a power of 2


@dataclasses.dataclass
class PriorOnHost:
    """The part of a `Density` that takes no runs."""

    problem: Problem
    space: Space
    prior: Prior

    @property
    def is_logarithmic(self) -> np.ndarray:
        return self.space.is_logarithmic

    @property
    def extremes(self) -> np.ndarray:
        """A model may square a value, and must be able to tell it from its bound."""
        info, bounds = np.finfo(bits.real()), self.space.limits
        largest, is_bound = float(info.max) ** 0.5, np.isfinite(bounds)
        gaps = np.maximum(1 / largest, _RESOLVED * info.eps * abs(np.where(is_bound, bounds, 0)))
        widths = np.where(is_bound.all(0), bounds[1] - bounds[0], 1)
        logs = np.where(is_bound, np.log(widths / gaps), np.log(largest))
        return np.where(self.is_logarithmic, logs, largest) * [[-1], [1]]

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        return self.prior.on_host(z, self.problem.params)


@dataclasses.dataclass
class NoisyDensity(PriorOnHost):
    """A position takes the twist that was learnt nearest to it.

    The twist and the effort at a position are settled before its runs, so these are unbiased.
    """

    learner: Learner
    n_particles: int | None
    workers: Workers
    tick: Callable[[int], Any]

    def __post_init__(self) -> None:
        self.effort, self.n_invalid, self.failed_at = Effort(False, 1), 0, -1
        self._centres, self._sds = np.zeros((0, 0)), np.ones(0)
        self._twists: list[list[Twist]] = []
        self._n_failures = 0

    @property
    def is_hopeless(self) -> bool:
        return self._n_failures >= 2  # since one twist may have been unlucky

    def _models(self, z: Any) -> list[Model]:
        return self.problem.at(self.space, z).models

    def _settings(self, effort: Effort) -> tuple[Settings, int]:
        """And the number of runs."""
        sizes = (self.n_particles,) if self.n_particles else _SIZES
        total = effort.size * sizes[0]
        size = max(size for size in sizes if size <= total)
        as_written = effort.is_twisted or isinstance(self.learner.method, Bootstrap)
        return Settings(size, as_written=as_written), total // size

    def _log_likelihoods(self, rng: Rng, z: np.ndarray, effort: Effort) -> np.ndarray:
        settings, n_runs = self._settings(effort)
        n_units = len(self.problem.series)
        seeds = rng.integers(2**32, size=(len(z), n_units, n_runs, 2), dtype=np.uint32)
        twists: list[Any] = [[None] * n_units]
        nearest = np.zeros(len(z), int)
        if effort.is_twisted:
            distances = (((z[:, None] - self._centres) / self._sds) ** 2).sum(2)
            twists, nearest = self._twists, distances.argmin(1)
        copies = self.workers.copies((self.problem.series, twists))

        def at(i: int, series: list[Series], twists: list[Any]) -> tuple[float, int]:
            total = 0.0
            for own, model, ys, twist in zip(
                seeds[i], self._models(z[i]), series, twists, strict=True
            ):
                done = [runs.run(seed, model, ys, twist, settings).brief for seed in own]
                values = np.array([run.log_likelihoods.sum(dtype=float) for run in done])
                total += log_sum(values) - math.log(n_runs)
                if not np.isfinite(total):
                    return total, max(int(run.failed_at) for run in done)
            return total, -1

        def task(worker: Workers, start: int) -> list[tuple[float, int]]:
            (series, twists), rows = copies[worker.local[0]], range(len(z))[start : start + _BATCH]
            with np.errstate(all="ignore"):
                results = [at(i, series, twists[nearest[i]]) for i in rows]
            self.tick(len(rows))
            return results

        parts = self.workers.map(task, range(0, len(z), _BATCH))
        values, times = np.reshape([row for part in parts for row in part], (-1, 2)).T
        self.failed_at = int(times.max(initial=self.failed_at))
        return values

    def __call__(self, rng: Rng, z: np.ndarray) -> np.ndarray:
        values = self.log_prior(z)
        is_possible = values > -np.inf
        values[is_possible] += self._log_likelihoods(rng, z[is_possible], self.effort)
        self.n_invalid += int(np.isnan(values).sum())
        return values

    def _learn(self, rng: Rng, shape: Mixture, n_twists: int = 0) -> None:
        """At the mean of each component, or else at `n_twists` places that cover them all."""
        self._centres = shape.means
        self._sds = np.sqrt(shape.shares @ (shape.factors**2).sum(2))
        if n_twists > len(shape.means):
            places = shape.draw(rng, 100 * n_twists) / self._sds
            first = places[rng.choice(len(places), n_twists, replace=False)]
            self._centres = vq.kmeans(places, first)[0] * self._sds
        units = [
            (model, series, rng.integers(2**32, size=2, dtype=np.uint32))
            for centre in self._centres
            for model, series in zip(self._models(centre), self.problem.series, strict=True)
        ]
        twists = on_threads(lambda u: drive(self.learner.best, *u), units, self.workers.n_threads)
        n = len(self.problem.series)
        self._twists = [twists[i : i + n] for i in range(0, len(twists), n)]

    def _variance(self, rng: Rng, z: np.ndarray, effort: Effort, power: float) -> float:
        """From pairs of runs. A run that died counts as far off."""
        first, second = self._log_likelihoods(rng, np.tile(z, (2, 1)), effort).reshape(2, -1)
        return float(np.fmin((first - second) ** 2 / 2, (4 / power) ** 2).mean())

    def _price(self) -> float:
        """Of a twisted run, in plain ones."""
        units = list(zip(self.problem.models, self.problem.series, self._twists[0], strict=True))
        settings = self._settings(Effort(True, 1))[0]
        twisted = sum(runs.cost(*unit, settings) for unit in units)
        return twisted / sum(runs.cost(*unit[:2], None, settings) for unit in units)

    def _can_twist(self) -> bool:
        return any(self.problem.can_twist(self.learner))

    def _better_kind(
        self, rng: Rng, shape: Mixture, z: np.ndarray, power: float, variance: float
    ) -> float:
        """Change between plain and twisted runs, if that lowers variance × cost."""
        own = self.effort
        if not own.is_twisted:
            self._learn(rng, shape)
        price = self._price() ** (-1 if own.is_twisted else 1)
        other = Effort(not own.is_twisted, _power_of_2(own.size / price))
        rival = self._variance(rng, z, other, power)
        # Noise that is out of range shows no ratio, so there the lower one wins.
        if rival < variance * max(own.size / (other.size * price), 0.5):
            self.effort, variance = other, rival
        return variance

    def start(self, rng: Rng, around: Mixture) -> None:
        """Take a method that the user chose; and raise the effort until runs survive."""
        z = np.repeat(around.means, 4, 0)
        if self.learner.method is not None and self._can_twist():
            self.effort = Effort(True, 1)
            self._learn(rng, around)
        while not self.is_hopeless:
            if not (self._log_likelihoods(rng, z, self.effort) == -np.inf).all():
                break
            self.adapt(rng, around, z, 1.0)
        if self.is_hopeless:  # here, but perhaps not nearby
            self.effort, self._n_failures = self.effort._replace(size=1), 0

    def cover(self, rng: Rng, shape: Mixture, n_draws: int) -> None:
        """Far from where its twist was learnt, a run has a long upper tail, which pairs miss."""
        settings, n_runs = self._settings(self.effort)
        n_twists = min(n_draws * n_runs * settings.n_particles // _PER_TWIST, _MOST_TWISTS)
        if self.effort.is_twisted and n_twists > len(self._centres):
            self._learn(rng, shape, n_twists)

    def adapt(self, rng: Rng, shape: Mixture, z: np.ndarray, power: float) -> None:
        """Tempered weights bear more noise, so on the way to the posterior runs stay cheap."""
        if self.effort.is_twisted:
            self._learn(rng, shape)
        variance = self._variance(rng, z, self.effort, power)
        is_noisy = power**2 * variance > _HIGH_VARIANCE
        is_costly = self.effort.size * variance / _HIGH_VARIANCE > _PLAIN_EFFORT
        if is_noisy and is_costly and self.learner.method is None and self._can_twist():
            variance = self._better_kind(rng, shape, z, power, variance)
        factor = 0.5 if variance < _LOW_VARIANCE else 1.0
        if power**2 * variance > _HIGH_VARIANCE:
            factor = 2 if variance < 2 * _HIGH_VARIANCE else 4
        is_lost = factor > 1 and self.effort.size == _MOST_EFFORT and variance > _HOPELESS_VARIANCE
        self._n_failures = self._n_failures + 1 if is_lost else 0
        self.effort = self.effort._replace(size=_power_of_2(self.effort.size * factor))


def _power_of_2(size: float) -> int:
    return min(2 ** max(round(math.log2(size)), 0), _MOST_EFFORT)
