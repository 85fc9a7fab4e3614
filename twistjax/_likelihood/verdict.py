"""Pooling independent runs, and judging whether their standard error can be trusted."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._likelihood.learn import Evidence
from twistjax._numerics.weights import long_sum, weigh
from twistjax._status import Status, status_of

# Beyond these, the runs that matter most are too rare to have been seen.
_LEAST_REPLICATES = 4
_LARGEST_SCATTER = 1.0
_LEAST_ESS = 3.0

_SMALL_SCATTER = 0.15
_STRETCHES = 8
_REFUTING = 5.0  # an unbiased estimate lies this far above the truth with a chance under e⁻⁵


class Doubt(enum.IntFlag):
    FEW = enum.auto()
    SCATTERED = enum.auto()
    COLLAPSED = enum.auto()
    DIVIDED = enum.auto()
    REFUTED = enum.auto()
    UNSETTLED = enum.auto()


ADVICE = {
    Doubt.FEW: f"There are fewer than {_LEAST_REPLICATES} runs. Raise `n_replicates`.",
    Doubt.SCATTERED: "The runs scatter too widely to show their own error. Raise `n_particles`.",
    Doubt.COLLAPSED: (
        "At some time a few particles hold all the weight. Look for an outlier with "
        "tj.plot.log_increments, or raise `n_particles`."
    ),
    Doubt.DIVIDED: (
        "Two twists that were learnt apart disagree, so one has missed a mode. Raise "
        "`n_learning_particles`."
    ),
    Doubt.REFUTED: (
        "A learning run found a far higher likelihood, so the twists have missed a mode. Raise "
        "`n_learning_particles`, or use tj.Tilt(min_defence=0.5)."
    ),
    Doubt.UNSETTLED: "Learning was still improving when it stopped. Raise `n_iterations`.",
}


class Runs(NamedTuple):
    """What is kept of a run, or of several on a leading axis. They take turns with two twists."""

    log_increments: Array
    status: Array
    failed_at: Array
    ess: Array


class Verdict(NamedTuple):
    log_likelihood: Array
    standard_error: Array
    reliable: Array
    status: Array
    failed_at: Array
    replicates: Array
    doubts: Array


def _is_calm(increments: Array) -> Array:
    """Whether the runs' logs scatter little.

    Judging by the totals alone would pass just those runs whose standard error is too small by
    chance. Stretches of time give many more degrees of freedom, but overstate a tiny scatter.
    """
    n, length = increments.shape
    padded = jnp.pad(increments, ((0, 0), (0, -length % _STRETCHES)))
    stretches, ddof = padded.reshape(n, _STRETCHES, -1).sum(2), min(n - 1, 1)
    whole, summed = stretches.sum(1).std(ddof=ddof), jnp.sqrt(stretches.var(0, ddof=ddof).sum())
    return (whole <= _SMALL_SCATTER) | (jnp.maximum(summed / 1.5, whole) <= _LARGEST_SCATTER)


def _between_twists(ratios: Array) -> tuple[Array, Array]:
    """Half the gap between the two twists' means, and what their own scatter would explain."""
    first, second = ratios[::2], ratios[1::2]
    if len(second) < 2:
        return jnp.zeros(()), jnp.zeros(())
    variances = (a.var(ddof=1) / len(a) for a in (first, second))
    return jnp.abs(first.mean() - second.mean()) / 2, jnp.sqrt(sum(variances)) / 2


def judge(runs: Runs, n_particles: int, evidence: Evidence) -> Verdict:
    increments, (n, length) = runs.log_increments, runs.log_increments.shape
    # Runs are compared through their increments, since a large total rounds their scatter away.
    best = lax.stop_gradient(increments[jnp.argmin(runs.status)])
    base = jnp.where(jnp.isfinite(best), best, 0)
    shares = weigh(long_sum(increments - base[None]))
    log_likelihood = long_sum(base) + (shares.log_total - math.log(n))
    status = status_of(log_likelihood)

    ratios = n * lax.stop_gradient(shares.linear)
    # n − 3, not n − 1, gives the sd of Student's t, which allows for the error in the sum itself.
    scatter = jnp.sum((ratios - 1) ** 2) / (n * max(n - 3, 1))
    gap, explained = _between_twists(ratios)
    unseen = 1 / (n * n_particles)  # what an event too rare for any particle could hide
    known = (status == Status.OK.value) & (n > 1)
    standard_error = jnp.where(known, jnp.sqrt(jnp.maximum(scatter, gap**2) + unseen**2), jnp.nan)

    rounding = 4 * jnp.finfo(base.dtype).eps * jnp.abs(log_likelihood)
    found = {
        Doubt.FEW: n < _LEAST_REPLICATES,
        Doubt.SCATTERED: ~_is_calm(increments - base[None]),
        Doubt.COLLAPSED: runs.ess.mean(0).min() < _LEAST_ESS,
        Doubt.DIVIDED: gap > 6 * explained + 0.005,
        Doubt.REFUTED: evidence.witness > log_likelihood + _REFUTING + rounding,
        Doubt.UNSETTLED: evidence.is_moving,
    }
    doubts = sum(jnp.asarray(holds).astype(np.int32) * kind.value for kind, holds in found.items())

    first_invalid = jnp.where(runs.status == Status.INVALID.value, runs.failed_at, length).min()
    failed_at = jnp.where(status == Status.INVALID.value, first_invalid, runs.failed_at.max())
    return Verdict(
        log_likelihood,
        standard_error,
        known & (doubts == 0),
        status,
        jnp.where(status == Status.OK.value, -1, failed_at),
        long_sum(increments),
        jnp.asarray(doubts),
    )
