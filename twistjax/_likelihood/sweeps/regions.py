"""Twists for the points of a sweep: one for all, and then for each half that would repay one."""

from typing import NamedTuple

import numpy as np

from twistjax._likelihood import costs
from twistjax._likelihood.planning import LOSING, Rng, seeds_from
from twistjax._likelihood.points import halves
from twistjax._likelihood.runner import Recipe
from twistjax._likelihood.sweeps.trials import Task, Trials, Way

_HOPED = 0.25  # the share of its work that a narrower twist may save a point, at least


class _Cell(NamedTuple):
    unit: int
    points: np.ndarray

    @property
    def tasks(self) -> list[Task]:
        return [(point, self.unit) for point in self.points.tolist()]


class Regions:
    """It is made when every task has a plain trial."""

    def __init__(self, trials: Trials, rng: Rng, units: list[int]):
        self.trials, self.rng = trials, rng
        live = [task for task in trials.live if not trials.best[task].is_invalid]
        cells = (_Cell(u, np.array([p for p, own in live if own == u], int)) for u in units)
        self._first = [cell for cell in cells if len(cell.points)]
        plain = {u: trials.best[0, u] for u in units}
        self._price = {u: costs.learning(t.cost, t.way.n_particles) for u, t in plain.items()}
        self._best = dict.fromkeys(units, np.inf)  # the least typical work in any cell so far
        self._compared, self._alone = set[tuple[Task, Way]](), set[Task]()

    def _work(self, cell: _Cell) -> np.ndarray:
        work = [self.trials.work(task, self.trials.best[task]) for task in cell.tasks]
        return np.where(self.trials.is_stopped[cell.points], 0, work)

    def repay_compiling(self) -> bool:
        saving = sum(self._work(cell).sum() - self._price[cell.unit] for cell in self._first)
        return saving > costs.compiling(self.trials.n_operations)

    def learn(self) -> None:
        trials, cells = self.trials, self._first
        while cells:
            ways = {task: way for cell in cells for way in [self._way(cell)] for task in cell.tasks}
            trials.adopt(tried := trials.tried(ways))
            trials.stop_the_low()
            self._alone.update(cell.tasks[0] for cell in cells if len(cell.points) == 1)
            disputed = self._compare_neighbours()
            works = [np.array([trials.work(task, tried[task]) for task in c.tasks]) for c in cells]
            for cell, work in zip(cells, works, strict=True):
                self._best[cell.unit] = min(self._best[cell.unit], np.median(work))
            cells = [
                half for pair in zip(cells, works, strict=True) for half in self._halves(*pair)
            ]
            taken = {task for cell in cells for task in cell.tasks}
            cells += [_Cell(u, np.array([p])) for p, u in disputed if (p, u) not in taken]

    def _way(self, cell: _Cell) -> Way:
        sample = self.trials.points[cell.unit].take(cell.points)
        recipe = Recipe(cell.unit, seeds_from(self.rng), sample)
        return Way((recipe,), self.trials.run.sizes(cell.unit, True)[0])

    def _halves(self, cell: _Cell, under_its_twist: np.ndarray) -> list[_Cell]:
        """Of the points that a new twist would serve, if they would repay it."""
        work, price = self._work(cell), self._price[cell.unit]
        hoped = _HOPED * work * (under_its_twist < LOSING * work)
        savings = np.maximum(work - 2 * self._best[cell.unit], hoped)
        served = np.flatnonzero(savings > price / (4 * len(work)))
        if len(work) == 1 or not len(served):
            return []
        coordinates = self.trials.points[cell.unit].coordinates
        parts = (served[i] for i in halves(coordinates[cell.points[served]], coordinates.std(0)))
        return [_Cell(cell.unit, cell.points[i]) for i in parts if savings[i].sum() > price]

    def _compare_neighbours(self) -> list[Task]:
        """Try each task under its neighbours' other twists, and dispute its own if they disagree.

        Then the two follow different modes, and the task needs both. The other twist is handed on
        to its neighbours in turn, for as long as its mode has a share that the tolerance notices.
        """
        trials = self.trials
        pairs = [((p, u), (q, u)) for p, u in trials.live for q in trials.around(p)]
        offers = [
            (task, trials.best[other].way) for a, b in pairs for task, other in ((a, b), (b, a))
        ]
        while offers := [offer for offer in dict.fromkeys(offers) if self._is_untried(*offer)]:
            ways = dict(offers)
            self._compared.update(ways.items())
            for (p, u), trial in trials.tried(ways).items():
                own, other = trials.best[p, u].pilots, trial.pilots
                is_noticed = other.level > own.level + np.log(trials.share / 2)
                if is_noticed and own.contradict(other, trials.share / 2):
                    trials.is_disputed[p, u] = True
                    offers += [((q, u), trial.way) for q in trials.around(p)]
        return [
            task for task in trials.live if trials.is_disputed[task] and task not in self._alone
        ]

    def _is_untried(self, task: Task, way: Way) -> bool:
        own = self.trials.best[task].way
        is_new = way != own and (task, way) not in self._compared and task not in self._alone
        return is_new and bool(own.twists and way.twists)
