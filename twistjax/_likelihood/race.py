"""Many points, each to a tolerance, with the runs spent where they matter.

Plain pilots come first. Then the points learn one twist together, and are halved again and again
wherever a twist for the half would save more work than it costs. A point that is surely far below
the best is left alone, as in a race (Maron and Moore, 1993). Last, fresh runs give every answer, so
each is unbiased whatever was decided.

A task is one unit at one point.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._filter.twist import Twist
from twistjax._likelihood import costs, sharing
from twistjax._likelihood.estimator import MOST_RUNS, TWIST_MUST_WIN_BY, runs_for
from twistjax._likelihood.learn import Evidence
from twistjax._likelihood.likelihood import in_turns
from twistjax._likelihood.pilots import HOPELESS, LOW_VARIANCE, MOST_PILOTS, Bounds, Pilots
from twistjax._likelihood.planning import SUSPECT, Rng, seeds_from
from twistjax._likelihood.points import Points, halves
from twistjax._likelihood.runner import Done, Recipe, Request, Runner
from twistjax._likelihood.verdict import LEAST_ESS, LEAST_RUNS, Verdict, judge
from twistjax._numerics import bits
from twistjax._programs.runs import Runs
from twistjax._status import Status

Task = tuple[int, int]  # a point and a unit
Twists = tuple[Recipe | None, ...]  # that take turns

_PLAIN: Twists = (None,)
_NOMINAL = 0.06  # without a tolerance, the standard error by which a twist is judged
_UNDERSTATED = 2.5  # the runs of an answer over variance / tolerance², with its margin
_PILOTS = 2**31 - 16  # a branch of a task's seed, and downwards: one for each stage


class _Trial(NamedTuple):
    """One way to run a task, and its pilots."""

    twists: Twists
    n_particles: int
    runs: Runs
    cost: float  # of a run
    pilots: Pilots

    @property
    def is_invalid(self) -> bool:
        return bool(np.any(self.runs.status == Status.INVALID))


@dataclasses.dataclass
class Race:
    run: Runner
    rng: Rng
    points: list[Points]  # for each unit
    seeds: np.ndarray  # for each point and unit
    given: Sequence[Twist | None]  # for each unit
    tolerance: float | None
    within: float | None
    floor: float = -np.inf  # below which a point is known to be too low

    def __post_init__(self) -> None:
        n_points, n_units = self.shape = self.seeds.shape[:2]
        self.trials, self.stage, self.n_operations = dict[Task, _Trial](), 0, 0
        self.highest = np.full(self.shape, -np.inf)  # of the pilots, under any twist
        self.is_disputed, self.is_stopped = np.zeros(self.shape, bool), np.zeros(n_points, bool)
        self.share = (self.tolerance or _NOMINAL) / math.sqrt(n_units)  # until the answers
        self._alone = set[Task]()  # that have had a twist of their own
        self.n_replicates, self._neighbours = self.run.estimator.n_replicates, dict[int, Any]()
        every = np.concatenate([own.coordinates for own in self.points], 1)
        self._ranks = np.transpose(
            [np.unique(c, return_inverse=True)[1] for c in every.T] or [np.arange(n_points)]
        )

    def __call__(self) -> tuple[Verdict, np.ndarray]:
        """The verdict on each unit at each point, and which points stopped early."""
        tasks, learners = list[Any](np.ndindex(self.shape)), []
        firsts = [self._as_given(u) for u in range(self.shape[1])]
        self._adopt(self._tried({task: firsts[task[1]] for task in tasks}), always=True)
        self._race(trusts_noise=False)
        self._learning = [
            costs.learning(self.trials[0, u].cost, firsts[u][1]) for _, u in tasks[: self.shape[1]]
        ]
        for u, given in enumerate(self.given):
            learners += [(np.arange(self.shape[0]), u)] * (not given and self.run.can_twist(u))
        if not self.tolerance or self.run.estimator.method or self._repays_compiling(learners):
            self._twist(learners)
        while True:
            self._race()
            if tasks := self._too_small():
                ways = {task: (self.trials[task].twists, size) for task, size in tasks.items()}
                self._adopt(self._tried(ways), always=True)
            elif not self._more_pilots():
                return self._answers(), self.is_stopped

    def _as_given(self, unit: int) -> tuple[Twists, int]:
        twist, twists = self.given[unit], _PLAIN
        if twist is not None and twist._rows is not None and not twist._is_idle:
            pair = enumerate((twist._alone(), twist._other()))
            twists = tuple(Recipe.given(unit, i, own, self.points[unit]) for i, own in pair)
            return twists, self.run.estimator.n_particles or costs.SMALL
        return twists, self.run.sizes(unit, False)[0]

    def _requests(self, task: Task, twists: Twists, size: int, seeds: np.ndarray) -> list[Request]:
        there = self.points[task[1]].take(np.full(len(seeds) // len(twists), task[0]))
        return [
            Request(task[1], t, size, there, seeds[i :: len(twists)]) for i, t in enumerate(twists)
        ]

    def _run(self, label: str, wanted: dict[Task, list[Request]]) -> dict[Task, Done]:
        done = iter(self.run(label, [request for own in wanted.values() for request in own]))
        parts = {task: [next(done) for _ in own] for task, own in wanted.items()}
        return {task: own[0]._replace(runs=in_turns(own)) for task, own in parts.items()}

    def _tried(
        self, ways: dict[Task, tuple[Twists, int]], more: dict[Task, int] | None = None
    ) -> dict[Task, _Trial]:
        """By new pilots; or by so many `more`. Two show a plain run's variance."""
        self.stage += 1

        def seeds(task: Task) -> np.ndarray:
            n = more[task] if more else LEAST_RUNS // (1 + (ways[task][0] == _PLAIN))
            own = bits.branches(self.seeds[task], np.array([_PILOTS - self.stage]))[0]
            return bits.branches(own, np.arange(n))

        wanted = {task: self._requests(task, *way, seeds(task)) for task, way in ways.items()}
        trials = {}
        for task, (runs, cost, n_operations) in self._run("pilots", wanted).items():
            twists, size = ways[task]
            if more:
                runs = jax.tree.map(lambda *a: np.concatenate(a), self.trials[task].runs, runs)
            pilots = Pilots.of(runs.log_likelihoods, by_stretch=twists == _PLAIN)
            trials[task] = _Trial(twists, size, runs, cost * costs.overhead(size), pilots)
            self.highest[task] = np.fmax(self.highest[task], pilots.level)
            self.n_operations = self.n_operations or int(n_operations)
        return trials

    def _misses_a_mode(self, task: Task, trial: _Trial) -> bool:
        return bool(trial.pilots.level + trial.pilots.variance < self.highest[task] - SUSPECT)

    def _work(self, task: Task, trial: _Trial) -> float:
        """Of an answer, roughly."""
        is_wrong = self._misses_a_mode(task, trial) and trial.twists != _PLAIN
        variance = (
            HOPELESS if is_wrong or self.is_disputed[task] else min(trial.pilots.variance, HOPELESS)
        )
        return trial.cost * max(_UNDERSTATED * variance / self.share**2, self.n_replicates)

    def _adopt(self, trials: dict[Task, _Trial], always: bool = False) -> None:
        """Where they are better. A method that the user chose is used, unless it is `Tilt`."""
        for task, new in trials.items():
            old = None if always else self.trials[task]
            if old and old.twists == _PLAIN:
                margin = TWIST_MUST_WIN_BY if self.run.estimator.may_be_plain else 0
                if margin * self._efficiency(task, new) > self._efficiency(task, old):
                    continue
            elif (
                old and not self.is_disputed[task] and self._work(task, new) > self._work(task, old)
            ):
                continue
            self.trials[task] = new
            self.is_disputed[task] &= always

    def _efficiency(self, task: Task, trial: _Trial) -> float:
        is_wrong = self._misses_a_mode(task, trial)
        return trial.cost * (HOPELESS if is_wrong else min(trial.pilots.variance, HOPELESS))

    def _live(self) -> list[Task]:
        return [task for task in self.trials if not self.is_stopped[task[0]]]

    def _around(self, point: int) -> list[int]:
        """The nearest points by their ranks: two for each coordinate, up to eight."""
        if point not in self._neighbours:
            places = self._ranks / np.maximum(self._ranks.max(0), 1)
            n = min(2 * places.shape[1], 8, len(places) - 1)
            distances = ((places - places[point]) ** 2).sum(1)
            distances[point] = np.inf
            self._neighbours[point] = np.argsort(distances, kind="stable")[:n].tolist()
        return self._neighbours[point]

    def _race(self, trusts_noise: bool = True) -> None:
        """Stop the points that are surely more than `within` below another.

        The bounds of noisy runs may fail, which matters beside the top, and until twists are tried.
        """
        if self.within is None:
            return
        each = [self._bounds(task, trial) for task, trial in self.trials.items()]
        bounds = Bounds(*np.transpose(each).reshape(-1, *self.shape))
        lower, upper = bounds.of_the_total()
        self.floor = max(self.floor, lower.max() - self.within)
        self.is_stopped, is_quiet = upper < self.floor, bounds.variance.max(1) <= LOW_VARIANCE
        level = np.nan_to_num(bounds.level.sum(1), nan=-np.inf)
        for point in np.flatnonzero(level >= level.max() - self.within).tolist():
            self.is_stopped[self._around(point)] &= is_quiet[self._around(point)]
        self.is_stopped &= trusts_noise | is_quiet

    def _bounds(self, task: Task, trial: _Trial) -> Bounds:
        bounds = Bounds.of(trial.pilots)
        is_doubted = self.is_disputed[task] or self._misses_a_mode(task, trial)
        return bounds._replace(spread=np.inf) if is_doubted else bounds

    def _savings(self, cell: np.ndarray, unit: int, hoped: float) -> np.ndarray:
        """At each point, if a new twist would bring its work down to what is `hoped`."""
        trials = [((p, unit), self.trials[p, unit]) for p in cell.tolist()]
        work = np.array([0 if t.is_invalid else self._work(task, t) for task, t in trials])
        return np.where(self.is_stopped[cell], 0, np.maximum(work - hoped, 0))

    def _repays_compiling(self, cells: list[tuple[np.ndarray, int]]) -> bool:
        saving = sum(self._savings(*cell, 0).sum() - self._learning[cell[1]] for cell in cells)
        return saving > costs.compiling(self.n_operations)

    def _twist(self, cells: list[tuple[np.ndarray, int]]) -> None:
        """A twist for each cell; then for the halves that would repay one, and so on."""
        price, achieved = self._learning, [list[float]() for _ in self.points]
        valid = np.reshape([not trial.is_invalid for trial in self.trials.values()], self.shape)
        cells = [(c[valid[c, u] & ~self.is_stopped[c]], u) for c, u in cells]
        checked = set[tuple[Task, Twists]]()
        while cells := [(cell, u) for cell, u in cells if len(cell)]:
            ways = {}
            for cell, u in cells:
                recipe = Recipe(u, seeds_from(self.rng), self.points[u].take(cell))
                ways |= {(p, u): ((recipe,), self.run.sizes(u, True)[0]) for p in cell.tolist()}
            trials = self._tried(ways)
            self._adopt(trials)
            for task, trial in trials.items():
                achieved[task[1]].append(self._work(task, trial))
            self._race()
            alone = {(int(cell[0]), u) for cell, u in cells if len(cell) == 1}
            disputed = self._dispute_borders(checked, alone)
            finer = []
            for cell, u in cells:
                # A new twist may be hoped to do about as well as the better ones have.
                savings = self._savings(cell, u, 2 * np.quantile(achieved[u], 0.25))
                served = savings > price[u] / (4 * len(cell))
                coordinates = self.points[u].coordinates
                parts = (
                    halves(coordinates[cell[served]], coordinates.std(0)) if served.any() else []
                )
                parts = [
                    i for i in parts if len(i) < len(cell) and savings[served][i].sum() > price[u]
                ]
                finer += [(cell[served][i], u) for i in parts]
            taken = {(p, u) for cell, u in finer for p in cell.tolist()}
            cells = finer + [(np.array([p]), u) for p, u in disputed if (p, u) not in taken]

    def _dispute_borders(self, checked: set[Any], alone: set[Task]) -> list[Task]:
        """Try each task under its neighbours' other twists, and doubt its own if they disagree.

        Then the two follow different modes, and a point between them may need both.
        """
        self._alone |= alone
        ways = {}
        for p, u in self._live():
            for task, other in itertools.chain(
                *([((p, u), (q, u)), ((q, u), (p, u))] for q in self._around(p))
            ):
                own, twists = self.trials[task], self.trials[other].twists
                is_new = twists not in (own.twists, _PLAIN) and (task, twists) not in checked
                if is_new and own.twists != _PLAIN and task not in self._alone and task not in ways:
                    ways[task] = twists, own.n_particles
                    checked.add((task, twists))
        for task, trial in self._tried(ways).items():
            own = Bounds.of(self.trials[task].pilots)
            self.is_disputed[task] |= own.contradicts(Bounds.of(trial.pilots), self.share / 2)
        return [task for task in ways if self.is_disputed[task]]

    def _pilots(self, task: Task) -> Pilots:
        """Of many tasks, some have quiet pilots by chance. So none counts as quieter than the mean
        of those around it that are run in the same way."""
        own, near = self.trials[task], [self.trials[q, task[1]] for q in self._around(task[0])]
        alike = [min(t.pilots.variance, LOW_VARIANCE) for t in (own, *near) if t[:2] == own[:2]]
        return own.pilots._replace(variance=max(own.pilots.variance, sum(alike) / len(alike)))

    def _needed(self, task: Task) -> float:
        """The runs of an answer. Without a tolerance, they have the particles of an estimate's."""
        if self.tolerance:
            return float(self._pilots(task).needed(np, self.share))
        trial = self.trials[task]
        return self.n_replicates * max(self._usual(trial) / trial.n_particles, 1)

    def _usual(self, trial: _Trial) -> int:
        usual = costs.PLAIN_PARTICLES if trial.twists == _PLAIN else costs.LARGE
        return self.run.estimator.n_particles or usual

    def _too_small(self) -> dict[Task, int]:
        """The tasks whose runs should have more particles, and how many."""
        live = {
            task: self.trials[task] for task in self._live() if not self.trials[task].is_invalid
        }
        many = {
            t
            for t, trial in live.items()
            if self._needed(t) * trial.n_particles >= self.n_replicates * costs.LARGE
        }
        work = sum(self._work(t, live[t]) for t in many if live[t].n_particles < costs.LARGE)
        repays, found = costs.repays_large_runs(work, costs.SMALL, self.n_operations), {}
        for task, trial in live.items():
            n, usual, variance = trial.n_particles, self._usual(trial), trial.pilots.variance
            sizes = [size for size in self.run.sizes(task[1], trial.twists != _PLAIN) if size > n]
            is_collapsed = trial.runs.least_ess.mean(0).min() < 2 * LEAST_ESS
            if not self.tolerance or trial.pilots.level == -np.inf:
                sizes = [size for size in sizes if size <= usual]
            if not sizes:
                continue
            if variance > LOW_VARIANCE:
                found[task] = next((s for s in sizes if variance * n <= s or s >= usual), sizes[-1])
            elif n < usual and (
                is_collapsed or self._bounds(task, trial).spread > 2 * LOW_VARIANCE
            ):
                found[task] = sizes[0]
            elif n < costs.LARGE and task in many and repays:
                found[task] = costs.LARGE
            elif MOST_RUNS < self._needed(task) < 8 * MOST_RUNS * usual / n:
                found[task] = sizes[0]
        return found

    def _more_pilots(self) -> bool:
        """For each task, those that its tolerance is worth."""
        more = {}
        for task in self._live() if self.tolerance else ():
            trial = self.trials[task]
            wanted = min(2 * math.ceil(self._pilots(task).wanted(np, self.share) / 2), MOST_PILOTS)
            if trial.pilots.n < wanted and trial.pilots.level > -np.inf:
                more[task] = int(min(wanted - trial.pilots.n, 3 * trial.pilots.n))
        self._adopt(self._tried({task: self.trials[task][:2] for task in more}, more), always=True)
        return bool(more)

    def _counts(self, point: int) -> Iterable[int]:
        """The runs of each unit's answer."""
        tasks, group = [(point, u) for u in range(self.shape[1])], self.n_replicates
        trials = [self.trials[task] for task in tasks]
        if self.is_stopped[point]:
            return [LEAST_RUNS] * len(trials)
        if not self.tolerance:
            return [round(self._needed(task)) for task in tasks]
        pilots = Pilots(*np.transpose([self._pilots(task)[:3] for task in tasks]), None)
        cost, sizes = np.transpose([(trial.cost, trial.n_particles) for trial in trials])
        shares = sharing.shares(pilots, cost, self.tolerance, group)
        return runs_for(np, pilots, shares, sizes, group).tolist()

    def _answers(self) -> Verdict:
        wanted, groups = {}, {}
        for point in range(self.shape[0]):
            for u, n in enumerate(self._counts(point)):
                twists, size = self.trials[point, u][:2]
                seeds = bits.branches(self.seeds[point, u], np.arange(n + -n % len(twists)))
                wanted[point, u] = self._requests((point, u), twists, size, seeds)
                groups[point, u] = math.gcd(len(seeds), self.n_replicates)

        def verdict(task: Task, runs: Runs) -> Verdict:
            trial = self.trials[task]
            evidence = Evidence(trial.pilots.level, self.highest[task])
            found = judge(np, runs, len(runs.status), groups[task], trial.n_particles, evidence)
            return found._replace(replicates=found.log_likelihood)

        verdicts = [verdict(task, done.runs) for task, done in self._run("answers", wanted).items()]
        return jax.tree.map(lambda *a: np.reshape(a, self.shape), *verdicts)
