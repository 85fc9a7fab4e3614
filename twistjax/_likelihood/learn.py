"""`learn_twist`, and how the other functions come by a twist."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._filter.result import summarise
from twistjax._filter.state import FilterState, check_state, first_time, resumed
from twistjax._filter.twist import Twist, check_twist, state_signature
from twistjax._inspection import prepared
from twistjax._kernels.steering.traced import remembering
from twistjax._model import Model, check_model, state_like
from twistjax._numerics import bits, control, particles
from twistjax._observations import Series
from twistjax._programs.workers import is_on_cpu, n_threads, on_threads, single_core, stacked
from twistjax._status import Summarised
from twistjax._tracing.sharding import on_any_mesh
from twistjax._twists.backward import Learnt, learn
from twistjax._twists.method import Method
from twistjax._twists.methods.default import check_method, default_method

_LEAST_ITERATIONS, _LEAST_FOR_TWINS = 3, 2
_FAR_BEHIND = 4.0  # in log-likelihood

# A branch that no run takes, so that even a key used twice leaves the estimate unbiased.
_LEARNING = 2**31 - 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LearningInfo(Summarised):
    """How learning went. Every array has a leading axis over the iterations.

    Each iteration is a run under the twist so far (the first is untwisted), then a backward pass.
    Where learning chose the number of iterations, the three rows are the first two and the last.

    Attributes:
        log_likelihood: Each run's estimate. It shows progress, but is not for use: these runs
            carry on past a failure.
        ess: For each run and time, the effective sample size that decided resampling.
        failed: For each pass and time, whether the fit failed and left that time untwisted.
        n_simulations: For each iteration and time, the draws from the kernel.
        diagnostics: What the method reports of each pass and time, by name. Whatever only a run
            can measure, such as `acceptance`, is that of the run before the pass.
            `smoothing_ess` is the effective number of particles behind each fit.
    """

    log_likelihood: Array
    ess: Array
    failed: Array
    n_simulations: Array
    diagnostics: dict[str, Array]

    _shown = ("log_likelihood", "ess", "failed")


class Evidence(NamedTuple):
    """What learning can say about a later estimate."""

    level: Array  # its last run's log-likelihood
    witness: Array  # the highest of its runs
    is_moving: Array  # it stopped at its bound

    @staticmethod
    def none() -> "Evidence":
        lowest = jnp.full((), -jnp.inf, bits.real())
        return Evidence(lowest, lowest, jnp.array(False))


def paired(twists: Twist, evidence: Evidence) -> tuple[Twist, Evidence]:
    """Two stacked twists as one with a twin. The one whose last run lay higher comes first.

    One that lay far lower has lost a mode, and is dropped.
    """
    level = jnp.where(jnp.isnan(evidence.level), -jnp.inf, evidence.level)
    leader = jnp.argmax(level)
    second = jnp.where(level.min() < level.max() - _FAR_BEHIND, leader, 1 - leader)
    twist, twin = (control.row(twists, i) for i in (leader, second))
    is_moving = evidence.is_moving[leader] & evidence.is_moving[second]
    merged = Evidence(level[leader], evidence.witness.max(), is_moving)
    return dataclasses.replace(twist, _twin=twin._rows), merged


@dataclasses.dataclass(frozen=True)
class Learner:
    """The static settings of learning."""

    method: Method | None
    n_particles: int | None = None
    n_iterations: int | None = None
    is_trial: bool = False

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.n_iterations is not None:
            _checks.count("n_iterations", self.n_iterations)
        if self.n_particles is not None:
            _checks.particle_count("n_learning_particles", self.n_particles)

    @remembering()
    def _learn(
        self, seed: bits.Seed, model: Model, series: Series, state: FilterState | None, least: int
    ) -> tuple[Twist, Learnt]:
        like = state_like(model, series)
        n = self.n_particles or max(512, min(32 * particles.size(like), 2048))
        method = self.method or default_method(model, like)
        method.check_transition(model.transition)
        method = method.settled(like, n)
        method = method.trial() if self.is_trial else method

        seed = bits.child(seed, _LEARNING)
        state = resumed(seed, state, like, n)
        iterations = self.n_iterations or least, self.n_iterations is None
        learnt = learn(seed, model, series, like, method, n, *iterations, state)
        twist = Twist(learnt.rows, method, state_signature(like), series.length, state is not None)
        return twist, learnt

    def __call__(
        self, seed: bits.Seed, model: Model, series: Series, state: FilterState | None = None
    ) -> tuple[Twist, LearningInfo, Array]:
        """The twist, how learning went, and whether a trial was outgrown."""
        twist, learnt = self._learn(seed, model, series, state, _LEAST_ITERATIONS)
        results, report = jax.vmap(summarise)(learnt.runs), dict(learnt.reports)
        info = LearningInfo(
            results.log_likelihood,
            results.ess,
            report.pop("failed"),
            results.n_simulations + report.pop("n_simulations", 0),
            {**results.diagnostics, **report},
        )
        return twist, info, learnt.is_rich & twist._sampler.is_trial

    def after_trial(self, learn: Callable[["Learner"], Any]) -> Any:
        """On the host: `learn(learner)` by the method's trial form, or else again in full.

        The last of its results says whether the trial was outgrown. The others are returned.
        """
        *results, outgrown = learn(dataclasses.replace(self, is_trial=True))
        return learn(self)[:-1] if outgrown else results

    def twin(self, seed: bits.Seed, i: Array, model: Model, series: Series) -> Any:
        """Twist `i` of two, its evidence, and whether a trial was outgrown."""
        seed = bits.child(bits.child(seed, _LEARNING), i)
        twist, learnt = self._learn(seed, model, series, None, _LEAST_FOR_TWINS)
        evidence = Evidence(learnt.level, learnt.witness, learnt.is_moving)
        return twist, evidence, learnt.is_rich & twist._sampler.is_trial

    def twins(self, seed: bits.Seed, model: Model, series: Series) -> tuple[Twist, Evidence]:
        both = jnp.arange(2, dtype=np.int32)
        return paired(*control.each(lambda i: self.twin(seed, i, model, series), both)[:2])

    def twins_on_cores(
        self, seed: bits.Seed, model: Model, series: Series, meanwhile: Callable[[Twist], Any]
    ) -> tuple[Twist, Evidence]:
        """`meanwhile` gets the likely shapes of a twist, so that what uses it can compile too."""

        def task(i: int | None) -> Any:
            inputs = seed, np.int32(i or 0), model, series
            if i is None:
                return meanwhile(
                    _twin.eval_shape(dataclasses.replace(self, is_trial=True), *inputs)[0]
                )
            twist, evidence = self.after_trial(lambda by: _twin(by, *inputs))
            return twist._widened(), evidence

        one, _, other = on_threads(task, [0, None, 1], n_threads(model, series))
        return _paired(*stacked([one, other]))

    def unless_given(
        self, twist: Twist | None, seed: bits.Seed, model: Model, series: Series
    ) -> Twist:
        """The better of two twists, since one may have lost a mode by chance."""
        return (twist or self.twins(seed, model, series)[0])._alone()


_twin = single_core(Learner.twin, static_argnums=0)
_paired = jax.jit(paired)


def check_arguments(model: Model, method: Method | None, twist: Twist | None) -> None:
    check_model(model)
    check_twist(twist)
    if method is not None and twist is not None:
        raise ValueError("Pass `method` or `twist`, not both: a twist knows its own method.")


@functools.partial(jax.jit, static_argnames="learner")
def _learn_twist(
    key: Array, model: Model, series: Series, learner: Learner, state: FilterState | None
) -> tuple[Twist, LearningInfo, Array]:
    return learner(bits.seed_from(key), model, series, state)


@on_any_mesh
def learn_twist(
    key: Array,
    model: Model,
    observations: Any,
    *,
    n_particles: int,
    method: Method | None = None,
    n_iterations: int | None = None,
    missing: Any = None,
    state: FilterState | None = None,
) -> tuple[Twist, LearningInfo]:
    """Learn a twist, by running the filter forwards and fitting log(G·h) backwards, in turns.

    Args:
        key: A JAX random key.
        model: The model.
        observations: As for `particle_filter`.
        n_particles: The particles of each learning run. 256 suits most models, and the twist
            then serves any number. Memory grows with `n_particles` × T.
        method: How the twist is learnt and sampled. None picks by the kernel and the state.
        n_iterations: The number of runs, each followed by a backward pass. By default it is 3, and
            up to 10 while the fit at some time rests on few particles and is still improving.
        missing: A boolean mask over time.
        state: The `state` of a filter's result, to learn a twist for the observations after it.

    Examples:
        >>> model, flow = tj.models.local_level(), tj.datasets.nile()
        >>> twist, info = tj.learn_twist(jax.random.key(0), model, flow, n_particles=256)
        >>> run = tj.particle_filter(jax.random.key(1), model, flow, n_particles=256, twist=twist)
        >>> round(float(run.log_likelihood))
        -639
    """
    check_model(model)
    if state is not None:
        check_state(state)
    learner = Learner(method, _checks.particle_count("n_particles", n_particles), n_iterations)
    series = prepared(model, observations, missing, start=first_time(state))
    if not is_on_cpu(model, series, key, state):
        return _learn_twist(key, model, series, learner, state)[:2]
    twist, info = learner.after_trial(lambda by: _learn_twist(key, model, series, by, state))
    return twist._widened(), info
