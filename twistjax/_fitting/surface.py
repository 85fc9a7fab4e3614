"""The log-likelihood as a noisy function on the host, behind the programs of `estimate`."""

import dataclasses
import enum
import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._data.observations import Series
from twistjax._filter.twist import Twist
from twistjax._fitting.chart import Chart
from twistjax._fitting.swarm import Pass, wander
from twistjax._likelihood.estimator import COMPILING, FEW_PARTICLES, PLAIN_PARTICLES, Estimator
from twistjax._likelihood.learn import Evidence
from twistjax._likelihood.verdict import Verdict, judge
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._programs.checkpoint import Journal
from twistjax._programs.loops import Loops, drive
from twistjax._programs.runs import Runs
from twistjax._programs.workers import Workers, stacked

Rng = np.random.Generator

SWARM = 512  # the particles of iterated filtering
TOLERANCE = 0.7  # the sd of one value, for which runs are pooled

_AMPLE = 0.15  # an sd, below which plain runs are not worth their time
_CHEAP = COMPILING / 100  # a run, of which a climb takes some hundreds
_LEARNING = 8  # the cost of a twist, in runs under it
_PRICE = 0.5  # of a twisted run, in the largest plain ones
_ADEQUATE = 0.1  # a variance below which less would hardly save a round of the climb
_EXACT = 1e-4  # unless it is this, at which two rounds do


class Kind(enum.IntEnum):
    """Of the runs behind a value."""

    ROUGH = 0  # iterated filtering without its random walk, so nothing is compiled or learnt
    PLAIN = 1
    SHARED = 2  # under one twist for neighbouring points
    OWN = 3  # under a twist that is learnt at each point


class _Choice(NamedTuple):
    kind: Any
    variance: Any  # of one run


@dataclasses.dataclass(frozen=True)
class _Chooser:
    """The estimator's choice between twisted and plain runs, for a twist that must also serve
    at the `params` of a neighbour."""

    estimator: Estimator

    def __call__(self, loops: Loops, model: Model, series: Series, seed: Any, params: Any) -> Any:
        xp, neighbour = loops.xp, _with_params(model, params)

        def tuned(at: Model, i: int, twist: Twist | None) -> Any:
            own = bits.child(seed, i)
            tuning = self.estimator.tune(loops, at, series, own, twist, TOLERANCE, math.inf)
            return tuning.twist, np.bool_(False) | _is_idle(tuning.twist), tuning.pilots

        twist, is_idle, home = tuned(model, 0, None)

        def choice(kind: Any, pilots: Any) -> _Choice:
            return _Choice(xp.asarray(kind, np.int32), pilots.variance)

        def twisted() -> _Choice:
            _, is_idle, away = tuned(neighbour, 1, twist)
            is_stale = away.variance > _LEARNING * home.variance
            is_stale &= (away.variance > _ADEQUATE) | (home.variance < _EXACT)
            shared = choice(xp.where(is_idle, Kind.PLAIN.value, Kind.SHARED.value), away)
            return loops.select(is_stale, choice(Kind.OWN.value, home), shared)

        if twist._rows is None:
            return choice(Kind.SHARED.value, home)
        return loops.branch(is_idle, lambda: choice(Kind.PLAIN.value, home), twisted)


@dataclasses.dataclass(frozen=True)
class _PlainVariance:
    estimator: Estimator

    def __call__(self, loops: Loops, model: Model, series: Series, seed: Any) -> Any:
        return self.estimator.pilots(loops, model, series, seed, None, lambda _: 0).variance


def _is_idle(twist: Twist) -> Any:
    return False if twist._is_idle is None else twist._is_idle


def _with_params(model: Model, params: Any) -> Model:
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(params))


def _seeds(rng: Rng, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    """A function of the coordinates of a `chart`. Every result passes through the `journal`."""

    copies: dict[Any, tuple[Model, Series]]  # on each device
    estimator: Estimator
    workers: Workers
    journal: Journal
    count: Callable[[], Any]  # told of each run
    acts_later: np.ndarray
    chart: Chart
    kind: Kind = Kind.SHARED
    n_runs: int = 1  # that are pooled in a value
    n_plain_particles: int = PLAIN_PARTICLES
    is_brief: bool = False  # for climbs that start near a top, keep one twist, and need few runs
    twist: Callable[[], Twist] | None = None  # learnt on first use, which a replay never comes to

    @property
    def length(self) -> int:
        return self._series.length

    @property
    def _series(self) -> Series:
        return self.copies[self.workers.local[0]][1]

    @functools.cached_property
    def _runner(self) -> Estimator:
        return dataclasses.replace(self.estimator, n_plain_particles=self.n_plain_particles)

    @property
    def _cheap_share(self) -> float:
        """Of the largest plain run, that is too cheap to be worth saving."""
        return _CHEAP / self.estimator.cost(*self.copies[self.workers.local[0]], None)

    @property
    def cost(self) -> float:
        """Of a value, roughly and without learning. It is counted from the plain run."""
        plain = self._runner.cost(*self.copies[self.workers.local[0]], None)
        return self.n_runs * plain * (1 if self.kind == Kind.PLAIN else _PRICE)

    @property
    def runs(self) -> tuple[Kind, int, int]:
        """What lies behind a value."""
        return self.kind, self.n_runs, self.n_plain_particles

    def replace(self, **changes: Any) -> "Surface":
        return dataclasses.replace(self, **changes)

    def map(self, f: Callable[["Surface", Any], Any], tasks: Sequence[Any]) -> list[Any]:
        return self.workers.map(lambda worker, task: f(self.replace(workers=worker), task), tasks)

    def _recall(self, inputs: Sequence[np.ndarray], compute: Callable[[], Any], like: Any) -> Any:
        """The first of the `inputs` holds seeds. The rest are in the name to guard a replay."""
        digest = zlib.crc32(b"".join(a.tobytes() for a in inputs))
        return self.journal.recall((*inputs[0].ravel()[:2].tolist(), digest), compute, like)

    @np.errstate(all="ignore")
    def _at(self, z: np.ndarray) -> Model:
        model = self.copies[self.workers.local[0]][0]
        return _with_params(model, self.chart.space.params(z, model.params))

    def _learn(self, seed: bits.Seed, z: np.ndarray) -> Twist:
        return drive(self.estimator.learner().one, self._at(z), self._series, seed)[0]

    def _learn_best(self, seed: bits.Seed, z: np.ndarray) -> Twist:
        return drive(self.estimator.learner().best, self._at(z), self._series, seed)

    def _run(self, seed: bits.Seed, z: np.ndarray, twist: Twist | None) -> Any:
        outcome = self._runner.run(self._at(z), self._series, seed, twist)
        self.count()
        return outcome

    def _wander(self, seed: bits.Seed, *arrays: np.ndarray) -> Pass:
        with np.errstate(over="ignore"):
            floats = [a.astype(bits.real()) for a in arrays]
        inputs = self.copies[self.workers.local[0]]
        done = wander(seed, *inputs, *floats, space=self.chart.space, n=SWARM)
        self.count()
        return Pass(*(np.asarray(a, float) for a in done))

    def wander(self, rng: Rng, z: np.ndarray, *steps: np.ndarray) -> Pass:
        """A pass of iterated filtering, from a position."""
        inputs = _seeds(rng), z, *steps
        return self._recall(inputs, lambda: self._wander(*inputs), Pass(0, 0, 0))

    def near(self, rng: Rng, w: np.ndarray) -> "Surface":
        """With the twist that is shared learnt at `w`."""
        way = self._learn if self.is_brief else self._learn_best
        learn = functools.partial(way, _seeds(rng), self.chart.position(w))
        return self.replace(twist=functools.cache(learn))

    def without_twist(self, rng: Rng, w: np.ndarray, price: float = 1) -> "Surface | None":
        """Plain runs, if runs are slow and `price` of the largest plain ones would do."""
        if self.estimator.method or not self.estimator.may_grow or self._cheap_share >= _PRICE:
            return None
        seed, z = _seeds(rng), self.chart.position(w)

        def measure() -> Any:
            return drive(_PlainVariance(self.estimator), self._at(z), self._series, seed)

        variance = float(np.fmin(self._recall((seed, z), measure, 0), 1e4))  # so that it rounds
        n_runs, size = max(round(variance / TOLERANCE**2), 1), self._plain_size(variance)
        plain = self.replace(kind=Kind.PLAIN, n_runs=n_runs, n_plain_particles=size)
        return plain if n_runs <= price else None

    def tuned(self, rng: Rng, w: np.ndarray, design: np.ndarray, most_runs: int) -> "Surface":
        """With the kind of run that pilots find best for its cost, and enough of them.

        A twist must also serve at that point of the `design` where it seems to do worst.
        """
        if plain := self.without_twist(rng, w):
            return plain
        first, second = self.replace(kind=Kind.SHARED, n_runs=1)(rng, [*design] * 2).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            neighbour = design[np.nan_to_num(abs(first - second)).argmax()]
        seed, z, other = _seeds(rng), *map(self.chart.position, (w, neighbour))

        def choose() -> _Choice:
            inputs = self._at(z), self._series, seed, self._at(other).params
            return drive(_Chooser(self.estimator), *inputs)

        kind, variance = self._recall((seed, z, other), choose, _Choice(0, 0))
        if kind == Kind.OWN and (plain := self.without_twist(rng, w, _LEARNING * _PRICE)):
            return plain
        # With no margin, since the variance may be that of the worst point.
        n_runs = math.ceil(np.clip(np.nan_to_num(variance) / TOLERANCE**2, 1, most_runs))
        size = self._plain_size(float(variance)) if kind == Kind.PLAIN else PLAIN_PARTICLES
        return self.replace(kind=Kind(int(kind)), n_runs=n_runs, n_plain_particles=size)

    def suited_to(self, noise: float) -> "Surface":
        """With larger plain runs, if they were cut down on pilots that understated this `noise`."""
        if self.kind != Kind.PLAIN or noise < 1.5 * TOLERANCE:
            return self
        return self.replace(n_plain_particles=min(2 * self.n_plain_particles, PLAIN_PARTICLES))

    def _plain_size(self, variance: float) -> int:
        """The particles for an ample precision if they are cheap, and else for a tolerable one."""
        if self.estimator.n_particles is not None:
            return PLAIN_PARTICLES
        share = max(variance / TOLERANCE**2, min(variance / _AMPLE**2, self._cheap_share))
        halvings = round(-math.log2(np.clip(share, FEW_PARTICLES / PLAIN_PARTICLES, 1)))
        return PLAIN_PARTICLES >> halvings

    def _value(self, seeds: np.ndarray, z: np.ndarray, twist: Twist | None) -> float:
        """Increments are added up in float64, to keep their digits."""
        if self.kind == Kind.ROUGH:
            still = np.zeros((len(z), len(z)))
            return self._wander(seeds[0], z, still[0], still, still).log_increment.sum()
        twist = self._learn(seeds[0], z) if self.kind == Kind.OWN else twist
        runs = [self._run(seed, z, twist).log_increments.sum(dtype=float) for seed in seeds]
        return (
            np.logaddexp.reduce(runs) - math.log(len(runs)) if not np.isnan(runs).any() else np.nan
        )

    def __call__(self, rng: Rng, points: Any) -> np.ndarray:
        """Log-likelihoods at neighbouring points, with −inf for any failure."""
        seeds = _seeds(rng, len(points), self.n_runs)
        positions = np.array([self.chart.position(w) for w in points])

        def compute() -> np.ndarray:
            twist = self.twist() if self.kind == Kind.SHARED and self.twist else None
            values = self.map(
                lambda on, i: on._value(seeds[i], positions[i], twist), range(len(seeds))
            )
            return np.array(values, float)

        values = self._recall((seeds, positions), compute, 0) if len(points) else np.zeros(0)
        return np.where(np.isfinite(values), values, -np.inf)

    def apart(self, rng: Rng, points: Any) -> np.ndarray:
        """Log-likelihoods at points that lie too far apart to share a twist."""
        is_shared = self.kind == Kind.SHARED and not self.is_brief
        return (self.replace(kind=Kind.OWN) if is_shared else self)(rng, points)

    def measure(self, rng: Rng, w: np.ndarray, n: int) -> Verdict:
        """From `n` values' worth of fresh runs, which take turns with two twists."""
        seeds, z = _seeds(rng, n * self.n_runs), self.chart.position(w)

        def compute() -> tuple[Runs, int]:
            twists: list[Any] = [None, None]
            if self.kind != Kind.PLAIN:
                twists = self.map(lambda on, seed: on._learn(seed, z), list(seeds[:2]))
            runs = self.map(
                lambda on, i: on._run(seeds[i], z, twists[i % 2]).brief, range(len(seeds))
            )
            return stacked(runs), self._runner.settings(twists[0]).n_particles

        like = Runs._make([0] * len(Runs._fields)), 0
        runs, n_particles = self._recall((seeds, z), compute, like)
        with np.errstate(all="ignore"):
            return judge(np, runs, len(seeds), n, n_particles, Evidence())
