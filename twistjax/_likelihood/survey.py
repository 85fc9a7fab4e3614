"""A sweep on the host that shares its twists, and spends its runs where they matter.

The points are cut into ever smaller cells. A cell learns a twist at its centre if that would save
its points more work than it costs. Pilots measure each point under its twist, and a point that is
surely far below the best is left alone from then on, as in a race (Maron and Moore, 1993). Last,
fresh runs give every answer, so each is unbiased whatever was decided.

A task is one unit at one point; a model is one unit. Tasks go through the journal, and what is
decided between them depends on their results alone.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from twistjax._data.observations import Series
from twistjax._filter.twist import Twist
from twistjax._likelihood import cells, sizing
from twistjax._likelihood.estimator import LEARNING, Estimator, Tuning
from twistjax._likelihood.learn import Evidence
from twistjax._likelihood.looks import Look
from twistjax._likelihood.pilots import CALM, MOST_PILOTS, Pilots
from twistjax._likelihood.verdict import Verdict
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._programs.loops import OnHost
from twistjax._programs.scheduler import Scheduler
from twistjax._programs.workers import Workers, stacked
from twistjax._twists.methods.bootstrap import Bootstrap, untwisted

T = TypeVar("T")
Task = tuple[int, int]  # a point and a unit
Inputs = tuple[OnHost, Model, Series, bits.Seed]

_NOMINAL = 0.06  # without a tolerance, the standard error by which a twist is judged
_LOOK = Look(0, 0, 0, 0)
_UNDERSTATED = 4  # the work of an answer over variance / tolerance²: margin, and overheads
_SUSPECT = 3.0  # a lognormal estimate lies this far above its mean less than once in 100
_FEWEST = 4  # runs that can show their own error
_BRANCH = 2**31 - 16  # of a point's seed, and downwards: one for each stage, and none for answers


class _Learnt(NamedTuple):
    """A twist without its static parts, so that it can be stored and sent."""

    rows: Any  # its own and its twin's, unless it was given
    is_idle: Any
    is_improving: Any
    highest: Any  # log-likelihood of any run on the way
    cost: Any  # of a run, for the default particles
    look: Look


@dataclasses.dataclass
class Survey:
    estimator: Estimator
    at: Callable[[int, int], tuple[Model, Series, bits.Seed]]  # for a task
    places: np.ndarray  # of the points
    given: Sequence[Twist | None]  # for each unit
    tolerance: float | None
    within: float | None
    scheduler: Scheduler

    def __post_init__(self) -> None:
        n_points, n_units = shape = len(self.places), len(self.given)
        # For each task: its twist, what a run of default size costs, and its latest pilots.
        self.twists, self.cost = np.empty(shape, object), np.ones(shape)
        self.looks = Look(*(np.full(shape, a) for a in (1.0, -np.inf, np.inf, np.inf)))
        self.scale, self.highest = np.ones(shape), np.full(shape, -np.inf)
        self.is_centre, self.is_unsettled = np.zeros(shape, bool), np.zeros(shape, bool)
        self.is_own = np.zeros(shape, bool)  # whether its twist was learnt for it alone
        self.source, self.tried = np.zeros(shape, int), set[tuple[int, int]]()  # twists, by number
        self.around = functools.cache(functools.partial(cells.nearest, self.places))
        self.is_stopped, self.floor, self.stage = np.zeros(n_points, bool), -np.inf, 0
        self.share = (self.tolerance or _NOMINAL) / math.sqrt(n_units)  # until the answers

        units, learner = [self.at(0, u)[:2] for u in range(n_units)], self.estimator.learner()

        def if_bootstrap(unit: tuple[Model, Series]) -> Twist | None:
            return untwisted(*unit) if isinstance(learner.settled(*unit)[0], Bootstrap) else None

        self.given = [t or if_bootstrap(unit) for t, unit in zip(self.given, units, strict=True)]
        self.blanks = [t or learner.blank(*unit) for t, unit in zip(self.given, units, strict=True)]
        plain = np.array([self.estimator.cost(*unit, None) for unit in units])
        self.learning = LEARNING * plain / self.estimator.settings(None).n_particles
        # Smaller runs are another program, which a short sweep would not repay.
        repays = n_points * _FEWEST * plain.sum() > sizing.ONE_PROGRAM
        is_free = self.estimator.n_particles is None and self.scheduler.is_on_cpu
        self.small = 1 / sizing.STEP if repays and is_free else 1

    def __call__(self) -> tuple[Verdict, np.ndarray]:
        """The verdict on each unit at each point, and which points stopped early."""
        with np.errstate(all="ignore"):
            for depth in range(int(math.log(max(len(self.places) / 2, 1), 4)), -1, -1):
                self._share_twists(4**depth)
            while self._check_borders():
                self._race(may_relearn=True)
                self._share_twists(1)
            self._race()
            while tasks := self._too_noisy():
                self.scale[tuple(np.transpose(tasks))] *= sizing.STEP
                self._measure(tasks, MOST_PILOTS)
                self._race()
            return self._answers(), self.is_stopped

    def _map(self, name: str, f: Callable[[Task, Inputs], T], tasks: Any, like: Any) -> list[T]:
        """One stage of pilots or learning, with seeds of its own."""
        self.stage += 1

        def work(worker: Workers, task: Task) -> T:
            loops, model, series, seed = self._inputs(worker, task)
            with np.errstate(all="ignore"):
                return f(task, (loops, model, series, bits.child(seed, _BRANCH - self.stage)))

        return self.scheduler.map((name, self.stage), name, work, tasks, like)

    def _inputs(self, worker: Workers, task: Task) -> Inputs:
        model, series, seed = self.at(*task)
        ((model, series),) = worker.copies((model, series)).values()
        return OnHost(self.scheduler.workers.n_threads), model, series, seed

    def _sized(self, scale: float) -> Estimator:
        return dataclasses.replace(self.estimator, scale=float(scale))

    def _record(self, task: Task, look: Look) -> None:
        self.highest[task] = max(self.highest[task], look.level)
        if look.level + look.variance < self.highest[task] - _SUSPECT:  # a mode has been missed
            look = look._replace(spread=np.inf)
        for field, value in zip(self.looks, look, strict=True):
            field[task] = value

    def _race(self, may_relearn: bool = False) -> None:
        """Stop the points that are surely more than `within` below another."""
        if self.within is None:
            return
        lower, upper = self.looks.bounds()
        self.floor = max(self.floor, lower.max() - self.within)
        self.is_stopped = upper < self.floor
        if may_relearn:  # under a poor twist the bounds may fail, which matters beside the top
            level = self.looks.level.sum(1)
            for point in np.flatnonzero(level >= level.max() - self.within):
                around = self.around(point)
                self.is_stopped[around] &= self.looks.variance[around].max(1) <= CALM

    def _check_borders(self) -> bool:
        """Try each point under a neighbour's other twist, and doubt its own if they disagree.

        Then the two follow different modes, and a point between them may need both. This is False
        once there is nothing left to try.
        """
        others: dict[Task, Twist] = {}
        for point in np.flatnonzero(~self.is_stopped).tolist():
            for pair in ((point, other) for other in self.around(point)):
                for (p, q), u in itertools.product((pair, pair[::-1]), range(len(self.given))):
                    source = int(self.source[q, u])
                    is_new = source != self.source[p, u] and (p, source) not in self.tried
                    if is_new and not (self.is_own[p, u] or self.given[u] or (p, u) in others):
                        self.tried.add((p, source))
                        others[p, u] = self.twists[q, u]
        tasks = [task for task in others if sizing.in_use(others[task])]

        def check(task: Task, inputs: Inputs) -> Look:
            def wanted(so_far: Pilots) -> int:
                return 2 * _FEWEST * self._look(task).contradicts(Look.of(so_far), self.share / 2)

            return Look.of(self._sized(self.small).pilots(*inputs, others[task], wanted, at_once=2))

        for task, look in zip(tasks, self._map("borders", check, tasks, _LOOK), strict=True):
            if self._look(task).contradicts(look, self.share / 2):
                self.looks.spread[task] = np.inf
        return bool(others)

    def _worth_a_twist(self, unit: int, size: int) -> list[np.ndarray]:
        """In each cell, the points that a new twist would serve, if they would repay it."""
        everywhere = cells.cells(self.places, size)
        if not self.is_centre[:, unit].any():
            return everywhere
        if self.given[unit]:
            return []
        variance = np.where(np.isfinite(self.looks.spread), self.looks.variance, np.inf)
        work = _UNDERSTATED * (variance * self.scale * self.cost)[:, unit] / self.share**2
        # A new twist may be hoped to do about as well as the better ones do at their own centres.
        at_home = work[self.is_centre[:, unit] & ~self.is_stopped & np.isfinite(work)]
        hoped = 2 * np.quantile(at_home, 0.25) if len(at_home) else 0
        saving = np.where(self.is_stopped | self.is_own[:, unit], 0, np.maximum(work - hoped, 0))
        price = self.learning[unit]
        served = (cell[saving[cell] > price / (4 * len(cell))] for cell in everywhere)
        return [cell for cell in served if saving[cell].sum() > price]

    def _share_twists(self, size: int) -> None:
        # A twist of its own is a point's last chance, so runs of the usual size judge it.
        scale = self.small if size > 1 else 1
        chosen = [(c, u) for u in range(len(self.given)) for c in self._worth_a_twist(u, size)]
        centres = [(cells.central(self.places, cell), u) for cell, u in chosen]
        others = []
        for (cell, u), centre, learnt in zip(
            chosen, centres, self._learn(centres, scale), strict=True
        ):
            self.twists[cell, u], self.cost[cell, u] = self._twist(u, learnt), learnt.cost
            self.scale[cell, u], self.is_own[cell, u] = scale, size == 1
            self.source[cell, u] = self.source.max() + 1
            self.is_centre[cell, u] = cell == centre[0]
            self.is_unsettled[cell, u] = (cell == centre[0]) & learnt.is_improving
            self.highest[centre] = max(self.highest[centre], learnt.highest)
            self._record(centre, learnt.look)
            others += [(int(p), u) for p in cell if p != centre[0]]
        self._race()
        if self.tolerance or not all(self.given):
            self._measure(others, 2 * _FEWEST if self.tolerance else _FEWEST)
        self._race(may_relearn=True)

    def _learn(self, centres: list[Task], scale: float) -> list[_Learnt]:
        estimator, tolerance = self._sized(scale), self.tolerance and self.share

        def learn(task: Task, inputs: Inputs) -> _Learnt:
            given = self.given[task[1]]
            tuning = estimator.tune(*inputs, given, tolerance, *self.scale.shape)
            twist, pilots, evidence, _ = tuning
            if pilots.n == 0 and not given:
                pilots = estimator.pilots(*inputs, twist, lambda _: 0)
            return _Learnt(
                None if given else (twist._rows, twist._twin),
                bool(twist._is_idle),
                evidence.is_improving,
                evidence.highest,
                estimator.cost(*inputs[1:3], sizing.in_use(twist)) / scale,
                Look.of(pilots),
            )

        def like(task: Task) -> _Learnt:
            rows = None if self.given[task[1]] else (self.blanks[task[1]]._rows,) * 2
            return _Learnt(rows, 0, 0, 0, 0, _LOOK)

        return self._map("twists", learn, centres, like)

    def _twist(self, unit: int, learnt: _Learnt) -> Twist:
        twist = self.blanks[unit]
        if not self.given[unit]:
            twist = dataclasses.replace(twist, _rows=learnt.rows[0], _twin=learnt.rows[1])
        return dataclasses.replace(twist, _is_idle=np.True_ if learnt.is_idle else None)

    def _measure(self, tasks: list[Task], most: int) -> None:
        floor = self.floor if len(self.given) == 1 else -np.inf  # one unit says little of a total

        def measure(task: Task, inputs: Inputs) -> tuple[Look, Any]:
            estimator = self._sized(self.scale[task])

            def wanted(so_far: Pilots) -> int:
                if Look.of(so_far).bounds()[1] < floor:
                    return 0
                return min(so_far.wanted(np, self.share, estimator.may_grow), most)

            twist, plain = sizing.in_use(self.twists[task]), np.array(-np.inf)
            # A neighbour's twist can lead every run to the wrong mode, and they may well agree.
            if twist and not self.given[task[1]] and self.highest[task] == -np.inf:
                plain = np.array(estimator.run(*inputs[1:], None).brief.log_likelihoods.sum())
            return Look.of(estimator.pilots(*inputs, twist, wanted, at_once=2)), plain

        results = self._map("pilots", measure, tasks, (_LOOK, 0))
        for task, (look, plain) in zip(tasks, results, strict=True):
            self.highest[task] = np.fmax(self.highest[task], plain)
            self._record(task, look)

    def _look(self, task: Task) -> Look:
        return Look(*(a[task] for a in self.looks))

    def _pilots(self, task: Task) -> Pilots:
        return Pilots(*self._look(task)[:3], None)

    def _too_noisy(self) -> list[Task]:
        """The tasks whose runs should have more particles."""
        live = [task for task in np.ndindex(self.scale.shape) if not self.is_stopped[task[0]]]

        def should_grow(task: Task) -> bool:
            scale, pilots = self.scale[task], self._pilots(task)
            if scale < 1 and np.isinf(self.looks.spread[task]):
                return True
            compiling = sizing.ONE_PROGRAM / (len(live) * scale * self.cost[task])
            return sizing.should_grow(self._sized(scale), pilots, self.share, compiling)

        return list(filter(should_grow, live)) if self.tolerance else []

    def _shares(self) -> np.ndarray:
        """Of the squared tolerance: for the least work (Neyman, 1934), but none near 0."""
        needed = Pilots(*self.looks[:3], None).needed(np, 1.0)
        weights = np.sqrt(np.where(self.looks.level > -np.inf, needed, 0) * self.scale * self.cost)
        weights += 0.1 * weights.mean(1, keepdims=True) + 1e-30
        return weights / weights.sum(1, keepdims=True)

    def _answers(self) -> Verdict:
        shares, tasks = self._shares(), list[Any](np.ndindex(self.scale.shape))

        @np.errstate(all="ignore")
        def answer(worker: Workers, i: int) -> Verdict:
            inputs = self._inputs(worker, task := tasks[i])
            (loops, model, series, _), tolerance = inputs, self.tolerance
            estimator, pilots = self._sized(self.scale[task]), self._pilots(task)
            evidence = Evidence(pilots.level, self.highest[task], self.is_unsettled[task])
            tuning = Tuning(self.twists[task], pilots, evidence)
            if self.is_stopped[task[0]]:
                n = min(estimator.n_replicates, _FEWEST)
                estimator = dataclasses.replace(estimator, n_replicates=n)
            elif tolerance is None:
                estimator = self.estimator
                n = estimator.n_runs(loops, model, series, tuning, None)[0]
            else:
                own = tolerance * math.sqrt(shares[task])
                n = sizing.n_runs(estimator, model, series, tuning, own)
                # Small runs have more overhead than a few large ones, and show their error worse.
                is_poor = (
                    n >= sizing.STEP * estimator.n_replicates or self.looks.spread[task] > 2 * CALM
                )
                if estimator.scale < 1 and is_poor:
                    estimator = sizing.larger(estimator)
                    pilots = pilots._replace(variance=pilots.variance / sizing.STEP)
                    n = sizing.n_runs(estimator, model, series, tuning._replace(pilots=pilots), own)
            verdict = estimator.answer(*inputs, tuning, n)[0]
            return verdict._replace(replicates=verdict.log_likelihood)

        like = Verdict(*[0] * len(Verdict._fields))
        verdicts = stacked(
            self.scheduler.map("answers", "answers", answer, range(len(tasks)), like)
        )
        return jax.tree.map(lambda a: a.reshape(self.scale.shape), verdicts)
