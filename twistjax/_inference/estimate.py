"""`estimate`: a likelihood with its standard error."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twistjax import _checks
from twistjax._filter.result import run_twisted, summarise
from twistjax._filter.scan import Settings
from twistjax._filter.twist import Twist
from twistjax._inference.learn import N_ITERATIONS, Learner, check_arguments
from twistjax._learning.method import Method
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.weights import long_sum, weigh
from twistjax._observations import Series, as_series
from twistjax._status import Checked, Status, status_of

_REPLICATES = 8

# Beyond these, the runs that matter most are too rare to have been seen.
_LEAST_REPLICATES = 4
_LARGEST_SCATTER = 0.5
_LEAST_ESS = 3.0

_SMALL_SCATTER = 0.15
_STRETCHES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Checked):
    """Independent runs under one twist.

    Attributes:
        log_likelihood: The log of the mean of the runs' likelihoods. That mean is unbiased.
        standard_error: The Monte Carlo error of that log; NaN for one run. It leaves out rounding.
        reliable: Whether the standard error means much. It is false for fewer than 4 runs, if the
            sd of their logs is above about 0.5, or if at some time their mean effective sample size
            is below 3.
        status: A `Status`. IMPOSSIBLE means that every run was; one INVALID run is enough.
        failed_at: The first invalid time, or the last time at which a run died, or −1.
        replicates: Each run's log-likelihood.
        twist: The twist that they shared, for reuse.
    """

    log_likelihood: Array
    standard_error: Array
    reliable: Array
    status: Array
    failed_at: Array
    replicates: Array
    twist: Twist

    _shown = ("log_likelihood", "standard_error", "reliable", "status", "failed_at")


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The static settings of `estimate`."""

    method: Method | None
    n_particles: int | None = None
    n_replicates: int = _REPLICATES
    n_learning_particles: int | None = None
    n_iterations: int = N_ITERATIONS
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

    def __call__(
        self, seed: bits.Seed, model: Model, series: Series, twist: Twist | None
    ) -> Estimate:
        twist = self._learner().unless_given(twist, seed, model, series)
        settings = self._settings(twist._sampler.default_particles)

        def replicate(seed: bits.Seed) -> tuple[Array, ...]:
            run = summarise(run_twisted(seed, model, series, twist, settings))
            return run.log_increments, run.status, run.failed_at, run.ess

        runs = control.each(replicate, bits.children(seed, self.n_replicates))
        return _combine(twist, settings.n_particles, *runs)


def _is_calm(increments: Array) -> Array:
    """Whether the runs' logs scatter little.

    Judging by the totals alone would pass just those runs whose standard error is too small by
    chance. Stretches of time give many more degrees of freedom, but overstate a tiny scatter.
    """
    n, length = increments.shape
    padded = jnp.pad(increments, ((0, 0), (0, -length % _STRETCHES)))
    stretches, ddof = padded.reshape(n, _STRETCHES, -1).sum(2), min(n - 1, 1)
    whole, summed = stretches.sum(1).std(ddof=ddof), jnp.sqrt(stretches.var(0, ddof=ddof).sum())
    return (whole <= _SMALL_SCATTER) | (jnp.maximum(summed, whole / 2) <= _LARGEST_SCATTER)


def _combine(
    twist: Twist, n_particles: int, increments: Array, statuses: Array, failed_at: Array, ess: Array
) -> Estimate:
    n = len(statuses)
    # Runs are compared through their increments, since a large total rounds their scatter away.
    best = lax.stop_gradient(increments[jnp.argmin(statuses)])
    base = jnp.where(jnp.isfinite(best), best, 0)
    differences = long_sum(increments - base[None])
    shares = weigh(differences)
    log_likelihood = long_sum(base) + (shares.log_total - math.log(n))
    status = status_of(log_likelihood)

    spread = jnp.sum((lax.stop_gradient(shares.linear) - 1 / n) ** 2)
    known = (status == Status.OK.value) & (n > 1)
    # n − 3, not n − 1, gives the sd of Student's t, which allows for the error in `spread` itself.
    scatter = spread * (n / max(n - 3, 1))
    unseen = 1 / (n * n_particles)  # what an event too rare for any particle could hide
    standard_error = jnp.where(known, jnp.sqrt(scatter + unseen**2), jnp.nan)
    calm = _is_calm(increments - base[None])
    reliable = known & calm & (ess.mean(0).min() >= _LEAST_ESS) & (n >= _LEAST_REPLICATES)

    first_invalid = jnp.where(
        statuses == Status.INVALID.value, failed_at, increments.shape[1]
    ).min()
    failed_at = jnp.where(status == Status.INVALID.value, first_invalid, failed_at.max())
    failed_at = jnp.where(status == Status.OK.value, -1, failed_at)
    return Estimate(
        log_likelihood, standard_error, reliable, status, failed_at, long_sum(increments), twist
    )


@functools.partial(jax.jit, static_argnames="estimator")
def _estimate(
    key: Array, model: Model, series: Series, twist: Twist | None, estimator: Estimator
) -> Estimate:
    return estimator(bits.seed_from(key), model, series, twist)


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
    n_iterations: int = N_ITERATIONS,
    resampler: str = "systematic",
    threshold: float = 0.5,
) -> Estimate:
    """Estimate the log-likelihood and its standard error, learning a twist unless given one.

    Args:
        key: A JAX random key.
        model: The model.
        observations: As for `particle_filter`.
        n_particles: The particles of each run: by default 1,024, or 256 for `Rejection` and
            `Partial`.
        n_replicates: The number of independent runs.
        method: How the twist is learnt and sampled. None picks by the kernel and the state.
        twist: A twist to use, in place of `method`.
        missing: A boolean mask over time.
        n_learning_particles: The particles of each learning run: by default 32 for each
            coordinate of the state, within 256 to 2,048.
        n_iterations: As for `learn_twist`.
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
    return _estimate(key, model, as_series(observations, missing), twist, estimator)
