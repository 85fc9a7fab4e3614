"""Each unit's noisy log-likelihood at any position, which is all that a fit asks of filters."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._data.observations import Series
from twistjax._filter.twist import Twist
from twistjax._fitting.swarm import acts_later, wander
from twistjax._likelihood.estimator import Estimator, Tuning
from twistjax._likelihood.learn import Evidence
from twistjax._likelihood.pilots import Pilots
from twistjax._likelihood.verdict import Verdict
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._panels.coordinates import Coordinates
from twistjax._panels.units import Units
from twistjax._programs.checkpoint import Journal
from twistjax._programs.loops import OnHost
from twistjax._programs.workers import Workers, on_threads, stacked

Rng = np.random.Generator

_SWARM = 512  # particles of iterated filtering


class Anchor(NamedTuple):
    """Where and with what seed a unit's twist is learnt.

    Twists are made from this on demand, so they need not be stored or sent between machines.
    """

    z: np.ndarray
    seed: int


class Request(NamedTuple):
    """Runs of one unit at `z`, with each row of `offsets` added at `places`."""

    anchor: Anchor
    z: np.ndarray
    places: np.ndarray
    offsets: np.ndarray
    n_runs: int


def _seeds(rng: Rng, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


class Surface:
    """Units are numbered in the order of `names`, and every method serves them all at once."""

    def __init__(
        self,
        units: Units,
        coordinates: Coordinates,
        estimator: Estimator,
        workers: Workers,
        journal: Journal,
        tick: Callable[[int], Any],
    ):
        self.names, self._estimator, self._tick = list(coordinates.parts), estimator, tick
        self._parts, self._journal, self._calls = (
            list(coordinates.parts.values()),
            journal,
            itertools.count(),
        )
        models = units.models()
        self._inputs = [(models[name], units.series[name]) for name in self.names]
        self._copies = [workers.copies(inputs) for inputs in self._inputs]
        self._loops, self._workers = OnHost(workers.n_threads), units.spread(workers)
        self._twists: list[dict[int, Twist]] = [{} for _ in self.names]
        self._acts_later: dict[Any, np.ndarray] = {}
        self.is_twisted = False

    def _map(self, f: Callable[[Any, int], Any], like: Any = 0) -> list[Any]:
        def task(worker: Workers, u: int) -> Any:
            with np.errstate(all="ignore"):
                return f(self._copies[u][worker.devices[0]], u)

        return self._journal.map(
            next(self._calls), self._workers, task, range(len(self.names)), like
        )

    def _at(self, model: Model, u: int, z: np.ndarray) -> Model:
        (leaves, structure), part = jax.tree.flatten(model), self._parts[u]
        for i, (entry, own) in zip(part.leaves, part.space.parts(z[part.places]), strict=True):
            leaves[i] = entry.value(own).astype(leaves[i].dtype)
        return jax.tree.unflatten(structure, leaves)

    def _twist(self, model: Model, series: Series, u: int, anchor: Anchor) -> Twist:
        kept = self._twists[u]
        twist = kept.pop(anchor.seed, None)
        if twist is None:
            seed, there = (
                _seeds(np.random.default_rng([anchor.seed, u])),
                self._at(model, u, anchor.z),
            )
            twist = jax.device_get(self._estimator.tune(self._loops, there, series, seed).twist)
        self._twists[u] = dict(
            [*kept.items(), (anchor.seed, twist)][-2:]
        )  # a fit's and a profile's
        return twist

    def runs(self, rng: Rng, requests: Sequence[Request]) -> list[np.ndarray]:
        """For each unit, a row for each run and a column for each offset. A failure is −inf.

        A row's runs share their random numbers, so differences along it are less noisy.
        """
        seeds = [_seeds(rng, request.n_runs) for request in requests]

        def task(inputs: tuple[Model, Series], u: int) -> tuple[np.ndarray, Any]:
            (model, series), request = inputs, requests[u]
            twist = self._twist(model, series, u, request.anchor)
            twins = (None, None) if twist._is_idle else (twist._alone(), twist._other())

            def column(offset: np.ndarray) -> list[Any]:
                z = request.z.copy()
                z[request.places] += offset
                run = functools.partial(self._estimator.run, self._at(model, u, z), series)
                done = (run(seed, twins[i % 2]).brief for i, seed in enumerate(seeds[u]))
                return [brief.log_likelihoods.sum(dtype=float) for brief in done]

            values = np.transpose(on_threads(column, list(request.offsets), self._loops.n_threads))
            self._tick(values.size)
            return np.where(values < np.inf, values, -np.inf), not twist._is_idle and bool(
                jax.tree.leaves(twist._rows)
            )

        values, twisted = zip(*self._map(task, (0, 0)), strict=True)
        self.is_twisted = any(twisted)
        return list(values)

    def verdicts(
        self, rng: Rng, z: np.ndarray, anchors: Sequence[Anchor], n_runs: np.ndarray
    ) -> Verdict:
        """From at least so many fresh runs of each unit, with a row for each."""
        seeds, group = _seeds(rng, len(self.names)), self._estimator.n_replicates

        def task(inputs: tuple[Model, Series], u: int) -> Verdict:
            (model, series), n = inputs, group * int(np.ceil(n_runs[u] / group))
            tuning = Tuning(self._twist(model, series, u, anchors[u]), Pilots.none(), Evidence())
            self._tick(n)
            there = self._at(model, u, z)
            return self._estimator.answer(self._loops, there, series, seeds[u], tuning, n)[0]

        return stacked(self._map(task, Verdict(*[0] * len(Verdict._fields))))

    def _is_dynamic(self, u: int) -> np.ndarray:
        (model, series), space = self._inputs[u], self._parts[u].space
        key = jax.tree.structure(model), space
        if key not in self._acts_later:
            self._acts_later[key] = acts_later(jax.device_put(model), series, space)
        return self._acts_later[key]

    def wander(
        self, rng: Rng, z: np.ndarray, scales: np.ndarray, size: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass of iterated filtering in each unit, whose random walk has an sd of `size`.

        Gives each unit's score under that walk, and the mean drift of each coordinate over the
        units that depend on it. A score is a pair, to compare in order: minus the number of times
        that no particle explains, and the log-likelihood of the others.
        """
        seeds, real = _seeds(rng, len(self.names)), bits.real()
        dynamic = [len(part.places) and self._is_dynamic(u) for u, part in enumerate(self._parts)]

        def task(inputs: tuple[Model, Series], u: int) -> np.ndarray:
            (model, series), part = inputs, self._parts[u]
            if not len(part.places):
                return np.zeros(1)
            length = int(series.end or series.length)
            # What sets only the first state gets all of its random walk at the start.
            kick, step = size * np.where(dynamic[u], 0.3, 1), size * dynamic[u] / length**0.5
            arrays = z[part.places], scales[part.places], np.diag(kick), np.diag(step)
            run = wander(
                seeds[u], model, series, *(a.astype(real) for a in arrays), part.space, _SWARM
            )
            increments, means = np.asarray(run.log_increment)[:length], np.asarray(run.mean)
            self._tick(1)
            # The last times alone would be fitted too well, so average over the second half.
            drift = np.nan_to_num(means[length // 2 : length].mean(0))
            failed = ~np.isfinite(increments)
            return np.r_[drift, increments[~failed].sum(dtype=float), np.flatnonzero(failed)]

        scores, drift, counts = [], np.zeros(len(z)), np.zeros(len(z))
        for part, result in zip(self._parts, self._map(task), strict=True):
            own, (level, *failures) = np.split(result, [len(part.places)])
            scores.append((-len(failures), level))
            drift[part.places] += own
            counts[part.places] += 1
        return np.array(scores), scales * drift / counts
