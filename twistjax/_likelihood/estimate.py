"""`estimate`: a likelihood with its standard error."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._filter.culprit import blame_run
from twistjax._filter.result import run_twisted, summarise
from twistjax._filter.scan import Settings
from twistjax._filter.twist import Twist, unpack
from twistjax._inspection import prepared
from twistjax._inspection.traces import traces_of
from twistjax._likelihood.learn import Evidence, Learner, check_arguments
from twistjax._likelihood.verdict import ADVICE, Runs, Verdict, judge
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._observations import Series
from twistjax._programs.workers import is_on_cpu, n_threads, on_threads, single_core, stacked
from twistjax._status import Checked, Status
from twistjax._tracing.sharding import on_any_mesh
from twistjax._twists.method import Method
from twistjax._twists.methods.bootstrap import Bootstrap, untwisted

_REPLICATES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Checked):
    """Independent runs, which take turns with two twists that were learnt independently.

    Attributes:
        log_likelihood: The log of the mean of the runs' likelihoods. That mean is unbiased.
        standard_error: The Monte Carlo error of that log, the luck of learning included; NaN for
            one run. It leaves out rounding.
        reliable: Whether the standard error can be trusted. If not, `reason` says why.
        status: A `Status`. IMPOSSIBLE means that every run was; one INVALID run is enough.
        failed_at: The first invalid time, or the last time at which a run died, or −1.
        replicates: Each run's log-likelihood.
        twist: For reuse. It holds both twists, and a single run takes the one that did better.
    """

    log_likelihood: Array
    standard_error: Array
    reliable: Array
    status: Array
    failed_at: Array
    replicates: Array
    twist: Twist
    _doubts: Any = 0

    _shown = ("log_likelihood", "standard_error", "reliable", "status", "failed_at")

    @property
    def reason(self) -> str:
        """Why `reliable` is false and what to try, or "". For a batch, all of its reasons."""
        if control.is_traced(self._doubts):
            return ""
        failed = np.asarray(self.status) != Status.OK
        doubts = np.where(failed, 0, self._doubts)
        reasons = [advice for kind, advice in ADVICE.items() if np.any(doubts & kind.value)]
        return " ".join(["A run failed. `check()` tells where."] * int(failed.any()) + reasons)

    def __repr__(self) -> str:
        return super().__repr__() + f"\n  why not reliable: {self.reason}" * bool(self.reason)


def _estimate(verdict: Verdict, twist: Twist) -> Estimate:
    fields = verdict._asdict()
    return Estimate(_doubts=fields.pop("doubts"), twist=twist, **fields)


def _replicate(
    seed: bits.Seed, i: Array, model: Model, series: Series, twist: Twist | None, settings: Settings
) -> Runs:
    run = summarise(run_twisted(bits.child(seed, i), model, series, twist, settings))
    return Runs(run.log_increments, run.status, run.failed_at, run.ess)


_threaded_replicate = single_core(_replicate, static_argnames="settings")


@functools.partial(jax.jit, static_argnames="n_particles")
def _judge(runs: Runs, n_particles: int, evidence: Evidence | None) -> Verdict:
    return judge(runs, n_particles, evidence or Evidence.none())


_seed_from = jax.jit(bits.seed_from)


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The static settings of `estimate`."""

    method: Method | None
    n_particles: int | None = None
    n_replicates: int = _REPLICATES
    n_learning_particles: int | None = None
    n_iterations: int | None = None
    resampler: str = "systematic"
    threshold: float = 0.5

    def __post_init__(self) -> None:
        _checks.count("n_replicates", self.n_replicates)
        self._settings(1)
        self._learner()

    def _learner(self) -> Learner:
        return Learner(self.method, self.n_learning_particles, self.n_iterations)

    def _settings(self, default_particles: int) -> Settings:
        n = default_particles if self.n_particles is None else self.n_particles
        return Settings(n, self.resampler, self.threshold)

    def _given(self, model: Model, series: Series, twist: Twist | None) -> Twist | None:
        return untwisted(model, series) if isinstance(self.method, Bootstrap) else twist

    @functools.partial(jax.jit, static_argnums=0)
    def __call__(
        self, seed: bits.Seed, model: Model, series: Series, twist: Twist | None
    ) -> Estimate:
        """All in one program."""
        twist, evidence = self._given(model, series, twist), Evidence.none()
        if twist is None:
            twist, evidence = self._learner().twins(seed, model, series)
        settings = self._settings(twist._sampler.default_particles(model.transition))

        def replicate(i: Array) -> Runs:
            own = control.select(i % 2 == 0, twist._alone(), twist._other())
            return _replicate(seed, i, model, series, own, settings)

        runs = control.each(replicate, jnp.arange(self.n_replicates, dtype=np.int32))
        return _estimate(judge(runs, settings.n_particles, evidence), twist)

    def _learnt(self, seed: bits.Seed, model: Model, series: Series) -> tuple[Twist, Evidence]:
        def compile_runs(like: Twist) -> None:
            settings = self._settings(like._sampler.default_particles(model.transition))
            _threaded_replicate.lower(seed, np.int32(0), model, series, like, settings).compile()

        return self._learner().twins_on_cores(seed, model, series, compile_runs)

    def on_cores(
        self, seed: bits.Seed, model: Model, series: Series, twist: Twist | None
    ) -> Estimate:
        """As a call, but with the twists and the runs shared among threads."""
        twist, evidence = self._given(model, series, twist), None
        if twist is None:
            twist, evidence = self._learnt(seed, model, series)
        turns: list[Twist | None] = [twist._narrowed(), twist._other()._narrowed()]
        settings = self._settings(
            min(t._sampler.default_particles(model.transition, t._rows) for t in turns if t)
        )
        if all(t and t._sampler.is_idle(t._rows) for t in turns):
            unpack(twist, model.transition, traces_of(model, series).like, series.length)
            turns = [None, None]

        def replicate(i: int) -> Runs:
            return _threaded_replicate(seed, np.int32(i), model, series, turns[i % 2], settings)

        runs = on_threads(replicate, range(self.n_replicates), n_threads(model, series))
        verdict = _judge(stacked(runs), settings.n_particles, evidence)

        def blame(t: int) -> str | None:
            i = next(
                i
                for i, run in enumerate(runs)
                if run.failed_at == t and run.status == Status.INVALID
            )
            inputs = model, series, turns[i % 2], settings, None
            return blame_run(run_twisted, bits.child(seed, i), *inputs, t)

        return _estimate(verdict, twist)._with_post_mortem(blame)


@on_any_mesh
def estimate(
    key: Array,
    model: Model,
    observations: Any,
    *,
    n_particles: int | None = None,
    n_replicates: int = _REPLICATES,
    method: Method | None = None,
    twist: Twist | None = None,
    missing: Any = None,
    n_learning_particles: int | None = None,
    n_iterations: int | None = None,
    resampler: str = "systematic",
    threshold: float = 0.5,
) -> Estimate:
    """Estimate the log-likelihood and its standard error, learning a twist unless given one.

    Outside `jit`, on a CPU, the work is shared among the cores. There too, if learning finds that
    twisting does not pay, the runs are bootstrap filters, by default with 16,384 particles.

    Args:
        key: A JAX random key.
        model: The model.
        observations: As for `particle_filter`.
        n_particles: The particles of each run: by default 1,024, or 256 for `Rejection` and
            `Partial`. `Tilt` takes 4,096 for a simulator, and outside `jit` for several modes.
        n_replicates: The number of independent runs.
        method: How the twist is learnt and sampled. None picks by the kernel and the state.
        twist: A twist to use, in place of `method`.
        missing: A boolean mask over time.
        n_learning_particles: The particles of each learning run: by default 32 for each
            coordinate of the state, within 512 to 2,048.
        n_iterations: For each of the two twists. By default it is 2, and up to 10 while the fit at
            some time rests on few particles and is still improving.
        resampler: As for `particle_filter`.
        threshold: As for `particle_filter`.

    Examples:
        >>> fit = tj.estimate(jax.random.key(0), tj.models.local_level(), tj.datasets.nile())
        >>> round(float(fit.log_likelihood), 1), bool(fit.reliable)
        (-639.3, True)
    """
    check_arguments(model, method, twist)
    estimator = Estimator(
        method, n_particles, n_replicates, n_learning_particles, n_iterations, resampler, threshold
    )
    bits.check_key(key)
    inputs = _seed_from(key), model, prepared(model, observations, missing), twist
    return (estimator.on_cores if is_on_cpu(*inputs[1:], key) else estimator)(*inputs)
