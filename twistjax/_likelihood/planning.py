"""How to run one unit's filter over a region: plain or twisted, and with how many particles.

A planner is a generator, which yields the runs that it wants and is sent their results. So the
planners of all units go side by side, and share their launches.
"""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from twistjax._likelihood import costs
from twistjax._likelihood.pilots import HOPELESS, LOW_VARIANCE
from twistjax._likelihood.points import Points, Region, halves
from twistjax._likelihood.runner import Done, Recipe, Request

T = TypeVar("T")
Rng = np.random.Generator

_PILOT_PARTICLES, _FEWEST_PAIRS, _MOST_PAIRS = 4096, 2, 16  # of runs, at as many points
_PILOT_SHARE = 1 / 20  # of the values that will follow, where that is more
FAR_APART = 8.0  # what a pair adds to the variance at most, unless half of them add more
SUSPECT = 3.0  # a lognormal estimate lies this far above its mean less than once in 100
LOSING = 4.0  # the work under a twist, over the least, at which no narrower one is hoped to win
_MARGIN = 2.0  # that a twist must win by: costs are counted no better, and it must be learnt again
_MOST_TWISTS = 8
_REGIONS = 3  # that a call learns twists for, roughly
_GAIN_OF_A_SPLIT = 0.3  # the share of the work that twice the twists should save
_INSIDE, _FILLS = 1.3, 0.15  # the spread of points in a region that serves them: at most, and least


class Need(NamedTuple):
    """What a caller wants of its values."""

    variance: float  # of each, at most
    n_here: float  # the values that it will ask for in this region
    n_in_all: float  # and in the whole call, which may repay compiling
    most_runs: int  # behind a value, of the largest size
    worth: float = 0.0  # the cost that it would pay for a unit of variance less
    n_sharing: int = 1  # units, which share their compiling


class Plan(NamedTuple):
    """For one unit. Without twists its runs are plain."""

    twists: tuple[Recipe, ...]
    n_particles: int
    region: Region
    n_runs: int = 1  # that are pooled in a value
    variance: float = 0.0  # of a run
    cost: float = 0.0  # of a run
    n_operations: int = 0  # of a plain run
    is_stale: bool = False  # whether its twists are only a start, as they are for other data
    lost_by: float = 0.0  # the work that a twist is expected to take, over that of these runs

    @property
    def noise(self) -> float:
        """The variance of a value."""
        return math.log1p(math.expm1(min(self.variance, 100)) / self.n_runs)

    def nearest(self, coordinates: np.ndarray) -> np.ndarray:
        """For each point, the twist whose region makes it likeliest."""
        regions = [twist.region for twist in self.twists]
        return np.argmin([r.squares(coordinates) / 2 + r.log_volume for r in regions], 0)

    def outside(self, coordinates: np.ndarray) -> np.ndarray:
        """The points that would take a twist whose region does not hold them."""
        inside = [twist.region.holds(coordinates) for twist in self.twists]
        return np.flatnonzero(~np.any(inside, 0)) if inside else np.zeros(0, int)

    def requests(self, unit: int, points: Points, seeds: np.ndarray) -> list[tuple[Any, Request]]:
        """A run at each point. Each request comes with the points that it serves."""
        if not self.twists:
            return [(slice(None), Request(unit, None, self.n_particles, points, seeds))]
        nearest = self.nearest(points.coordinates)
        served = [(np.flatnonzero(nearest == k), self.twists[k]) for k in np.unique(nearest)]
        return [
            (i, Request(unit, t, self.n_particles, points.take(i), seeds[i])) for i, t in served
        ]


class Options(Protocol):
    def can_twist(self, unit: int) -> bool: ...

    def sizes(self, unit: int, is_twisted: bool) -> Sequence[int]: ...


Routine = Generator[list[Request], list[Done], T]


def seeds_from(rng: Rng, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def _squares(pairs: np.ndarray) -> np.ndarray:
    """Each pair's estimate of a run's variance. It is inf if one died, and NaN if both did.

    No effort would mend an invalid run, so its pair shows no noise.
    """
    is_alive, squares = np.isfinite(pairs).all(2), ((pairs[:, 0] - pairs[:, 1]) ** 2).sum(1) / 2
    squares = np.where(is_alive.all(1), squares, np.where(is_alive.any(1), np.inf, np.nan))
    return np.where(np.isnan(pairs).any((1, 2)), 0, squares)


def _typical(squares: np.ndarray) -> float:
    squares = squares[~np.isnan(squares)]
    if not len(squares):
        return HOPELESS
    most = np.clip(4 * np.quantile(squares, 0.5, method="higher"), FAR_APART, HOPELESS)
    return float(np.minimum(squares, most).mean())


class Planner:
    """`used` are like the points that will be asked for. `sample` fills a region around them."""

    def __init__(
        self,
        options: Options,
        unit: int,
        rng: Rng,
        used: Points,
        sample: Points,
        need: Need,
        must_twist: bool,
    ):
        self.unit, self.rng, self.sample, self.need = unit, rng, sample, need
        self.used, self.probes = used, used.take(np.resize(rng.permutation(used.n), _MOST_PAIRS))
        self.region, self.options = Region.of(sample.coordinates), options
        self.must_twist = must_twist and options.can_twist(unit)
        self.plain_levels, self.n_operations = np.full(_MOST_PAIRS, -np.inf), 0

    def _sizes(self, is_twisted: Any) -> list[int]:
        first, *others = self.options.sizes(self.unit, bool(is_twisted))
        return [first, *(n for n in others if n <= costs.PLAIN_PARTICLES)]

    def _runs_wanted(self, plan: Plan) -> float:
        """For the variance that is needed, or for the least cost + worth × variance."""
        worthwhile = math.sqrt(self.need.worth * plan.variance / plan.cost)
        return max(plan.variance / self.need.variance, worthwhile, 1)

    def _loss(self, plan: Plan) -> float:
        """Of a value: its cost, and what its variance is worth."""
        n = self._runs_wanted(plan)
        return n * plan.cost + self.need.worth * plan.variance / n

    def _measured(self, twists: tuple[Recipe, ...], n_particles: int) -> Routine[Plan]:
        n = max(_PILOT_PARTICLES / n_particles, _PILOT_SHARE * self.need.n_here / 2)
        n = int(np.clip(n, _FEWEST_PAIRS * (1 + bool(twists)), _MOST_PAIRS))
        points = self.probes.take(np.arange(n).repeat(2))
        plan = Plan(twists, n_particles, self.region)
        served = plan.requests(self.unit, points, seeds_from(self.rng, 2 * n))
        done = yield [request for _, request in served]
        stretches = np.zeros((2 * n, done[0].runs.log_likelihoods.shape[1]))
        for (rows, _), own in zip(served, done, strict=True):
            stretches[rows] = own.runs.log_likelihoods
        pairs = stretches.reshape(n, 2, -1)
        squares, levels = _squares(pairs.sum(2, keepdims=True)), np.fmax.reduce(pairs.sum(2), 1)
        if twists:  # lying far below a plain run shows that the twist misses a mode
            misses = np.nan_to_num(self.plain_levels[:n] - levels - SUSPECT).clip(0, 100)
            variance = _typical(squares + misses**2)
        else:  # its stretches are nearly independent, so they tell more of its variance
            variance = max(_typical(squares), _typical(_squares(pairs)))
            self.plain_levels[:n], self.n_operations = levels, int(done[0].n_operations)
        cost = float(done[0].cost) * costs.overhead(n_particles)
        return plan._replace(variance=variance, cost=cost, n_operations=self.n_operations)

    def _size_for(self, plan: Plan) -> int:
        """Noisy runs pool badly, and many small runs cost more than a few large ones."""
        sizes = [n for n in self._sizes(plan.twists) if n >= plan.n_particles]
        bearable = max(LOW_VARIANCE, self.need.variance)
        particles = plan.variance * plan.n_particles  # for a variance of 1
        size = next((n for n in sizes if particles / n <= bearable), sizes[-1])
        n_runs = self._runs_wanted(plan)
        saving = costs.saving(self.need.n_in_all * n_runs * plan.cost, plan.n_particles)
        is_large = n_runs * plan.n_particles >= costs.LARGE and costs.LARGE in sizes
        if is_large and saving > costs.one_program(self.n_operations) / self.need.n_sharing:
            return max(size, costs.LARGE)
        return size

    def _first_size(self, is_twisted: bool, earlier: Plan | None) -> int:
        sizes = self._sizes(is_twisted)
        if earlier is None or bool(earlier.twists) != is_twisted:
            return sizes[0]
        particles = earlier.variance * earlier.n_particles
        return next(
            n for n in sizes if 2 * particles <= n * LOW_VARIANCE or n == earlier.n_particles
        )

    def _recipe(self, sample: Points, earlier: Plan | None) -> Recipe:
        start = None
        if earlier and earlier.twists:
            start = earlier.twists[np.bincount(earlier.nearest(sample.coordinates)).argmax()]
        return Recipe(self.unit, seeds_from(self.rng), sample, start)

    def _remembered_loss(self, earlier: Plan | None) -> float:
        """It may have been bad luck, so it halves with each plan. It shrinks with the region."""
        if earlier is None or earlier.is_stale:
            return 0.0
        n_axes = max(self.region.basis.shape[1], 1)
        growth = 2 * (self.region.log_volume - earlier.region.log_volume) / n_axes
        return earlier.lost_by * math.exp(min(growth, 0)) / 2

    def _is_worth_twisting(self, plain: Plan, lost_by: float) -> bool:
        if lost_by > 1 or not self.options.can_twist(self.unit):
            return False
        price = costs.compiling(self.n_operations) / self.need.n_sharing
        price += _REGIONS * costs.learning(plain.cost, plain.n_particles)
        hoped = costs.least_twisted(plain.cost, plain.n_particles, self._sizes(True)[0])
        return self.need.n_in_all * (self._loss(plain) - min(hoped, plain.cost)) > price

    def _split(self, plan: Plan) -> Routine[Plan]:
        """With twice the twists, for as long as that saves more than it costs."""
        scales = self.sample.coordinates.std(0)
        while 2 * len(plan.twists) <= _MOST_TWISTS and scales.any():
            saving = min(_GAIN_OF_A_SPLIT * self._loss(plan), self._loss(plan) - plan.cost)
            price = 2 * len(plan.twists) * costs.relearning(plan.cost, plan.n_particles)
            if self.need.n_here * saving < price:
                break
            samples = [twist.sample for twist in plan.twists]
            parts = [s.take(i) for s in samples for i in halves(s.coordinates, scales) if len(i)]
            twists = tuple(self._recipe(part, plan) for part in parts)
            coarser, plan = plan, (yield from self._measured(twists, plan.n_particles))
            if self._loss(plan) >= self._loss(coarser):
                break
        return plan

    def __call__(self, earlier: Plan | None, keeps: bool) -> Routine[Plan]:
        """The better kind is given larger runs and measured again, until it has the right size."""
        if earlier and keeps and self.serves(earlier):
            return earlier
        plans: dict[bool, Plan] = {}  # by whether they are twisted
        is_sure = self.must_twist or (earlier is not None and bool(earlier.twists))
        kept = earlier.twists if earlier and self.serves(earlier) else ()
        self.n_operations = earlier.n_operations if earlier else 0
        lost_by = self._remembered_loss(earlier)
        if not (self.must_twist or kept):
            plans[False] = yield from self._measured((), self._first_size(False, earlier))
        while True:
            if True not in plans and (is_sure or self._is_worth_twisting(plans[False], lost_by)):
                twists = kept or (self._recipe(self.sample, earlier),)
                plans[True] = yield from self._measured(twists, self._first_size(True, earlier))
                if self._loss(plans[True]) < LOSING * min(map(self._loss, plans.values())):
                    plans[True] = yield from self._split(plans[True])
            losses = {kind: self._loss(plans[kind]) * _MARGIN**kind for kind in plans}
            is_twisted = min(losses, key=losses.__getitem__)
            best = plans[is_twisted]
            if (size := self._size_for(best)) == best.n_particles:
                break
            plans[is_twisted] = yield from self._measured(best.twists, size)
        if earlier and best.twists and best.twists == earlier.twists:
            best = best._replace(region=earlier.region)
        if True in plans:
            lost_by = min(losses[True] / losses[is_twisted], 2 * LOSING)
        most = self.need.most_runs * self._sizes(is_twisted)[-1] // best.n_particles
        n_runs = min(math.ceil(self._runs_wanted(best) - 0.25), most)
        return best._replace(n_runs=n_runs, lost_by=lost_by)

    def serves(self, earlier: Plan) -> bool:
        """Whether an earlier plan's region is about this one."""
        spread, own = (r.spread_of(self.used.coordinates) for r in (earlier.region, self.region))
        return not earlier.is_stale and _FILLS * own <= spread < _INSIDE

    def moved(self, earlier: Plan) -> Plan:
        """The same runs, under a twist for this region."""
        is_inside = earlier.region.spread_of(self.used.coordinates) < _INSIDE
        if not earlier.twists or (is_inside and not earlier.is_stale):
            return earlier
        twists = (self._recipe(self.sample, earlier),)
        return earlier._replace(twists=twists, region=self.region, is_stale=False)
