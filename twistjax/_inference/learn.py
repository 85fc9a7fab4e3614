"""`learn_twist`, and how the other functions come by a twist."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from twistjax import _checks
from twistjax._filter.result import summarise
from twistjax._filter.state import FilterState, check_state, resumed
from twistjax._filter.twist import Twist, check_twist, state_signature
from twistjax._learning.backward import learn
from twistjax._learning.method import Method
from twistjax._methods.default import check_method, default_method
from twistjax._model import Model, check_model, state_like
from twistjax._numerics import bits, particles
from twistjax._observations import Series, as_series
from twistjax._status import Summarised

N_ITERATIONS = 3

# A branch that no run takes, so that even a key used twice leaves the estimate unbiased.
_LEARNING = 2**31 - 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LearningInfo(Summarised):
    """How learning went. Every array has a leading axis over the iterations.

    Each iteration is a run under the twist so far (the first is untwisted), then a backward pass.

    Attributes:
        log_likelihood: Each run's estimate. It shows progress, but is not for use: these runs
            carry on past a failure.
        ess: For each run and time, the effective sample size that decided resampling.
        failed: For each pass and time, whether the fit failed and left that time untwisted.
        n_simulations: For each iteration and time, the draws from the kernel.
        diagnostics: What the method reports of each pass and time, by name. Whatever only a run
            can measure, such as `acceptance`, is that of the run before the pass.
    """

    log_likelihood: Array
    ess: Array
    failed: Array
    n_simulations: Array
    diagnostics: dict[str, Array]

    _shown = ("log_likelihood", "ess", "failed")


@dataclasses.dataclass(frozen=True)
class Learner:
    """The static settings of learning."""

    method: Method | None
    n_particles: int | None = None
    n_iterations: int = N_ITERATIONS

    def __post_init__(self) -> None:
        check_method(self.method)
        _checks.count("n_iterations", self.n_iterations)
        if self.n_particles is not None:
            _checks.particle_count("n_learning_particles", self.n_particles)

    def __call__(
        self, seed: bits.Seed, model: Model, series: Series, state: FilterState | None = None
    ) -> tuple[Twist, LearningInfo]:
        like = state_like(model, series)
        size = particles.size(like)
        n = self.n_particles or max(256, min(32 * size, 2048))
        method = self.method or default_method(model.transition, size)
        method.check_transition(model.transition)
        method = method.settled(like, n)

        seed = bits.child(seed, _LEARNING)
        state = resumed(seed, state, like, n)
        rows, runs, report = learn(seed, model, series, like, method, n, self.n_iterations, state)
        results = jax.vmap(summarise)(runs)
        info = LearningInfo(
            results.log_likelihood,
            results.ess,
            report.pop("failed"),
            results.n_simulations + report.pop("n_simulations", 0),
            {**results.diagnostics, **report},
        )
        return Twist(rows, method, state_signature(like), series.length, state is not None), info

    def unless_given(
        self, twist: Twist | None, seed: bits.Seed, model: Model, series: Series
    ) -> Twist:
        return self(seed, model, series)[0] if twist is None else twist


def check_arguments(model: Model, method: Method | None, twist: Twist | None) -> None:
    check_model(model)
    check_twist(twist)
    if method is not None and twist is not None:
        raise ValueError("Pass `method` or `twist`, not both: a twist knows its own method.")


@functools.partial(jax.jit, static_argnames="learner")
def _learn_twist(
    key: Array, model: Model, series: Series, learner: Learner, state: FilterState | None
) -> tuple[Twist, LearningInfo]:
    return learner(bits.seed_from(key), model, series, state)


def learn_twist(
    key: Array,
    model: Model,
    observations: Any,
    *,
    n_particles: int,
    method: Method | None = None,
    n_iterations: int = N_ITERATIONS,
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
        n_iterations: The number of runs, each followed by a backward pass.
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
    return _learn_twist(key, model, as_series(observations, missing), learner, state)
