"""The algorithm behind `estimate`: learn, measure, choose, and then answer from fresh runs.

The pilots alone decide what is run and how often, so the answer is unbiased.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from twistjax import _checks
from twistjax._data.observations import Series
from twistjax._filter.settings import Settings
from twistjax._filter.twist import Twist, unpack
from twistjax._inspection.traces import traces_of
from twistjax._likelihood.learn import Evidence, Learner
from twistjax._likelihood.pilots import CALM, Pilots, fly
from twistjax._likelihood.verdict import Verdict, judge
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._programs import runs
from twistjax._programs.loops import InGraph, Loops
from twistjax._twists.method import Method
from twistjax._twists.methods.bootstrap import Bootstrap, untwisted
from twistjax._twists.methods.tilt import Tilt

REPLICATES = 8
MOST_RUNS = 4096  # for a tolerance
PLAIN_PARTICLES, FEW_PARTICLES = 8192, 1024
LARGEST_SCALE = 64

COMPILING = 3e11  # a twisted run and a backward pass, in the units of `cost`
LEARNING = 100_000  # two twists and their pilots, in plain particles
_DOUBT = 1.5  # by which a twist must win, since a few pilots can miss its rare failures
_CLOSE = 6.0  # a ratio of efficiencies that four pilots cannot tell from 1

# Branches of the seed that no final run takes.
_PLAIN_PILOTS, _TWISTED_PILOTS = 2**31 - 5, 2**31 - 6


class Tuning(NamedTuple):
    """How to run the filter at one model, and at those near it."""

    twist: Twist  # which says whether plain runs take its place
    pilots: Pilots  # of the kind that was chosen, if any were needed
    evidence: Evidence
    gain: Any = np.inf  # the twist's efficiency over that of plain runs, if it was measured


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The static settings of `estimate`."""

    method: Method | None
    n_particles: int | None = None
    n_replicates: int = REPLICATES
    n_learning_particles: int | None = None
    n_iterations: int | None = None
    resampler: str = "systematic"
    threshold: float | None = None
    n_plain_particles: int = PLAIN_PARTICLES
    scale: float = 1  # of the default numbers of particles
    is_brief: bool = False  # whether a replicate is one twisted run, even by default

    def __post_init__(self) -> None:
        _checks.count("n_replicates", self.n_replicates)
        self.settings(None)
        self.learner()

    def learner(self) -> Learner:
        return Learner(self.method, self.n_learning_particles, self.n_iterations)

    @property
    def may_grow(self) -> bool:
        return self.n_particles is None and self.scale < LARGEST_SCALE

    def suited_to(self, tolerance: Any, length: int) -> "Estimator":
        """With smaller plain runs, where a few would do even at a variance of 4 / N a time."""
        is_loose = tolerance**2 * REPLICATES * FEW_PARTICLES >= 4 * length
        return dataclasses.replace(self, n_plain_particles=FEW_PARTICLES) if is_loose else self

    def settings(self, twist: Twist | None) -> Settings:
        """Of the runs under `twist`, or of the plain ones that may take its place."""
        own = Settings(self.n_plain_particles)
        own = twist._sampler.settings_for(twist._rows) if twist else own
        threshold = own.threshold if self.threshold is None else self.threshold
        if self.n_particles is not None:
            own = Settings(self.n_particles)
        elif self.scale != 1:
            own = Settings(round(own.n_particles * self.scale))
        as_written = _unless_bootstrap(twist) is not None or isinstance(self.method, Bootstrap)
        choices: dict[str, Any] = {"resampler": self.resampler, "threshold": threshold}
        return dataclasses.replace(own, **choices, as_written=as_written)

    def run(
        self, model: Model, series: Series, seed: bits.Seed, twist: Twist | None
    ) -> runs.Outcome:
        """One run, under a twist that has no twin."""
        return runs.run(seed, model, series, _unless_bootstrap(twist), self.settings(twist))

    def cost(self, model: Model, series: Series, twist: Twist | None) -> float:
        twist = twist and twist._alone()
        return runs.cost(model, series, _unless_bootstrap(twist), self.settings(twist))

    def _nth(
        self, loops: Loops, model: Model, series: Series, seed: bits.Seed, twist: Any, i: Any
    ) -> runs.Runs:
        twist = twist and loops.select(i % 2 == 0, twist._alone(), twist._other())
        return self.run(model, series, bits.child(seed, i), twist).brief

    def pilots(
        self,
        loops: Loops,
        model: Model,
        series: Series,
        seed: bits.Seed,
        twist: Twist | None,
        wanted: Callable[[Pilots], Any],
        at_once: int | None = None,
        start: Pilots | None = None,
    ) -> Pilots:
        """Runs that are independent of the answer's, for as long as more are `wanted`."""
        own = bits.child(seed, _TWISTED_PILOTS if twist else _PLAIN_PILOTS)
        is_plain = _unless_bootstrap(twist) is None

        def run(i: Any) -> runs.Runs:
            return self._nth(loops, model, series, own, twist, i)

        return fly(loops, run, at_once or (2 if is_plain else 4), wanted, is_plain, start)

    def pilots_wanted(self, xp: Any, tolerance: Any, n_sharing: int, so_far: Pilots) -> Any:
        """For a `tolerance`. The errors of the pilots of `n_sharing` units average out."""
        if tolerance is None:
            return 0
        return so_far.wanted(xp, tolerance * n_sharing**0.5, xp is np and self.may_grow)

    def before_twisting(
        self, model: Model, series: Series, n_uses: float = 1, n_sharing: int = 1
    ) -> float:
        """The plain runs for each use that would be done before a twist was compiled and learnt."""
        compiling = COMPILING / n_sharing / self.cost(model, series, None)
        return min((compiling + LEARNING / self.settings(None).n_particles) / n_uses, MOST_RUNS)

    def tune(
        self,
        loops: Loops,
        model: Model,
        series: Series,
        seed: bits.Seed,
        twist: Twist | None = None,
        tolerance: Any = None,
        n_uses: float = 1,
        n_sharing: int = 1,
    ) -> Tuning:
        """Learn a twist unless given one, and choose between it and plain runs.

        With a `tolerance`, plain runs are taken at once if `n_uses` such estimates would be done
        before a twist was compiled and learnt. `n_sharing` units of a panel share that compiling.
        """
        if isinstance(loops, InGraph):
            model, series, twist, tolerance = lax.stop_gradient((model, series, twist, tolerance))
        xp, learner, given = loops.xp, self.learner(), twist is not None
        if twist is not None:
            unpack(twist, model.transition, traces_of(model, series).like, series.length)
        elif isinstance(learner.settled(model, series)[0], Bootstrap):
            twist, given = untwisted(model, series), True
        is_open = twist._is_idle is not None if twist else isinstance(self.method, Tilt | None)
        for_tolerance = functools.partial(self.pilots_wanted, xp, tolerance, n_sharing)

        def pilots(twist: Twist | None, wanted: Any) -> Pilots:
            return self.pilots(loops, model, series, seed, twist, wanted)

        def learnt() -> tuple[Twist, Evidence]:
            if twist is None:
                return learner.twins(loops, model, series, seed)
            lowest = np.array(-np.inf, bits.real())
            return twist, Evidence(lowest, lowest, np.False_)

        if not is_open or (given and tolerance is None):
            twist, evidence = learnt()
            measured = Pilots.none() if tolerance is None else pilots(twist, for_tolerance)
            return Tuning(twist, measured, evidence)

        def suffices(plain: Pilots) -> Any:
            if tolerance is None or given:
                return False
            allowed = self.before_twisting(model, series, n_uses, n_sharing)
            return (plain.variance < CALM) & (plain.needed(xp, tolerance) < allowed)

        def plain_pilots() -> Pilots:
            return pilots(None, lambda so_far: xp.where(suffices(so_far), for_tolerance(so_far), 0))

        def without_learning(plain: Pilots) -> Tuning:
            blank = learner.blank(model, series)
            blank = dataclasses.replace(blank, _twin=blank._rows, _is_idle=np.True_)
            evidence = Evidence(plain.level, plain.level, np.False_)
            return Tuning(blank, plain, evidence, np.array(np.inf, bits.real()))

        def by_measurement(plain: Pilots, twist: Twist, evidence: Evidence) -> Tuning:
            def gain(twisted: Pilots) -> Any:
                price = self.cost(model, series, twist) / self.cost(model, series, None)
                return plain.error(xp, twisted) / (
                    _DOUBT * price * twisted.error(xp, plain) + 1e-30
                )

            def wanted(twisted: Pilots) -> Any:
                ratio = gain(twisted)
                to_choose = xp.where((ratio >= 1 / _CLOSE) & (ratio < _CLOSE), 12, 0)
                return xp.maximum(to_choose, xp.where(ratio > 1, for_tolerance(twisted), 0))

            twisted = pilots(twist, wanted)
            is_idle = ~(gain(twisted) > 1)
            highest = xp.maximum(evidence.highest, xp.maximum(plain.level, twisted.level))
            return Tuning(
                dataclasses.replace(twist, _is_idle=is_idle),
                loops.select(is_idle, plain, twisted),
                Evidence(evidence.last, highest, evidence.is_improving & ~is_idle),
                gain(twisted),
            )

        plain = plain_pilots()
        return loops.branch(
            suffices(plain),
            lambda: without_learning(plain),
            lambda: by_measurement(plain, *learnt()),
        )

    def n_runs(
        self, loops: Loops, model: Model, series: Series, tuning: Tuning, tolerance: Any
    ) -> Any:
        """For the answer; and a bound on that, which is known before any run."""
        xp, twist, unit = loops.xp, tuning.twist, self.n_replicates
        if tolerance is not None:
            most = max(MOST_RUNS // unit, 1)
            # `judge` allows for an event that no particle met, even where runs do not scatter.
            least = 2 / (tolerance * self.settings(twist).n_particles)
            # And it divides by n − 3.
            needed = xp.maximum(tuning.pilots.needed(xp, tolerance) + 3, least)
            groups = xp.nan_to_num(xp.ceil(needed / unit), nan=1)
            is_hopeless = tuning.pilots.level == -np.inf
            return unit * xp.where(is_hopeless, 1, xp.clip(groups, 1, most)).astype(
                np.int32
            ), unit * most
        each = twist._sampler.runs_per_replicate
        each = each if self.n_particles is None and not self.is_brief else 1
        if twist._is_idle is None:
            return unit * each, None
        # Plain runs get more work, since they must make up for the learning and their own pilots.
        price = self.cost(model, series, twist) / self.cost(model, series, None)
        plain = round(1.5 * each * price) + 2
        # So does a twist that won narrowly, to be as precise as they would have been.
        most = max(round(plain / price), each)
        twisted = xp.maximum(xp.round(most / xp.fmax(tuning.gain, 1)), each)
        n = xp.where(twist._is_idle, plain, twisted).astype(np.int32)
        return unit * n, unit * max(plain, most)

    def answer(
        self,
        loops: Loops,
        model: Model,
        series: Series,
        seed: bits.Seed,
        tuning: Tuning,
        n: Any,
        most: int | None = None,
        tolerance: Any = None,
    ) -> tuple[Verdict, runs.Runs]:
        """From `n` fresh runs, which is a multiple of `n_replicates`."""
        twist = tuning.twist
        is_idle = False if twist._is_idle is None else twist._is_idle

        def under(twist: Twist | None) -> runs.Runs:
            return loops.each(lambda i: self._nth(loops, model, series, seed, twist, i), n, most)

        done = loops.branch(is_idle, lambda: under(None), lambda: under(twist))
        sizes = (float(self.settings(kind).n_particles) for kind in (None, twist))
        size = loops.xp.where(is_idle, *sizes)
        return judge(loops.xp, done, n, self.n_replicates, size, tuning.evidence, tolerance), done

    def __call__(
        self,
        loops: Loops,
        model: Model,
        series: Series,
        seed: bits.Seed,
        twist: Twist | None = None,
        tolerance: Any = None,
    ) -> tuple[Verdict, Twist, runs.Runs]:
        tuning = self.tune(loops, model, series, seed, twist, tolerance)
        n, most = self.n_runs(loops, model, series, tuning, tolerance)
        verdict, done = self.answer(loops, model, series, seed, tuning, n, most, tolerance)
        return verdict, tuning.twist, done


def _unless_bootstrap(twist: Twist | None) -> Twist | None:
    """So that every plain run is the one program."""
    return None if twist is None or isinstance(twist._sampler, Bootstrap) else twist
