"""Pooling independent runs, and judging whether their standard error can be trusted."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from twistjax._likelihood.learn import EarlierRuns
from twistjax._numerics import control
from twistjax._programs.runs import Runs
from twistjax._status import Status

# Beyond these, the runs that matter most are too rare to have been seen.
LEAST_RUNS = 4
LEAST_ESS = 3.0

_REFUTING = 5.0  # an unbiased estimate lies this far above the truth with a chance under e⁻⁵
LENIENCE = 1.25  # for a standard error over its tolerance, since it is an estimate too


class Doubt(enum.IntFlag):
    FEW = enum.auto()
    SCATTERED = enum.auto()
    COLLAPSED = enum.auto()
    DIVIDED = enum.auto()
    REFUTED = enum.auto()
    UNSETTLED = enum.auto()
    IMPRECISE = enum.auto()


ADVICE = {
    Doubt.FEW: f"There are fewer than {LEAST_RUNS} runs. Raise `n_replicates`.",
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
        "An earlier run found a far higher likelihood, so the twists have missed a mode. Raise "
        "`n_learning_particles`, or use tj.Tilt(min_defence=0.5)."
    ),
    Doubt.UNSETTLED: "Learning was still improving when it stopped. Raise `n_iterations`.",
    Doubt.IMPRECISE: (
        "The standard error is above `tolerance`, which would take about {shortfall:,.2g} times "
        "the work. Raise `n_particles` by that factor, or loosen `tolerance`."
    ),
}


def reasons(status: Any, doubts: Any, shortfall: Any) -> str:
    """All the advice for an estimate, or for a batch of them. It is "" under `jit`."""
    if control.is_traced(doubts):
        return ""
    failed = np.asarray(status) != Status.OK
    doubts, most = np.where(failed, 0, doubts), np.nan_to_num(shortfall).max()
    found = [a.format(shortfall=most) for kind, a in ADVICE.items() if np.any(doubts & kind.value)]
    return " ".join(["A run failed. `check()` tells where."] * int(failed.any()) + found)


class Verdict(NamedTuple):
    log_likelihood: Any
    standard_error: Any
    reliable: Any
    status: Any
    failed_at: Any
    replicates: Any
    doubts: Any
    shortfall: Any  # the work that the tolerance takes, over the work done


def _least_by_chance(xp: Any, n: Any) -> Any:
    """Once in 10⁴, `n` runs show so small a share of a variance (Wilson and Hilferty, 1931)."""
    spread = 2 / (9 * xp.maximum(n - 1, 1))
    return xp.maximum((1 - spread - 3.7 * xp.sqrt(spread)) ** 3, 0.01)


def _flags(xp: Any, found: dict[Doubt, Any]) -> Any:
    return sum(xp.asarray(holds).astype(np.int32) * kind.value for kind, holds in found.items())


def judge(
    xp: Any,
    runs: Runs,
    n: Any,
    n_replicates: int,
    n_particles: Any,
    evidence: EarlierRuns,
) -> Verdict:
    """Pool the first `n` runs, a multiple of `n_replicates`. They take turns with two twists."""
    fixed = (lambda a: a) if xp is np else lax.stop_gradient
    stretches = runs.log_likelihoods.astype(float)
    index, real = xp.arange(len(stretches), dtype=np.int32), stretches.dtype
    used, n = index < n, xp.asarray(n).astype(real)
    codes = xp.where(used, runs.status, -1)
    alive, is_invalid = codes == Status.OK.value, codes == Status.INVALID.value
    status = xp.where(alive.any(), Status.OK.value, Status.IMPOSSIBLE.value)
    status = xp.where(is_invalid.any(), Status.INVALID.value, status).astype(np.int32)

    def mean(values: Any, where: Any = used) -> Any:
        where = where.reshape(-1, *[1] * (values.ndim - 1))
        return xp.where(where, values, 0).sum(0) / xp.maximum(where.astype(real).sum(), 1)

    def variance(values: Any, where: Any = used) -> Any:
        count = where.astype(real).sum()
        squares = (values - mean(values, where)[None]) ** 2
        return mean(squares, where) * count / xp.maximum(count - 1, 1)

    # Runs are compared through their stretches, since a large total rounds their scatter away.
    base = xp.where(alive.any(), fixed(stretches[xp.argmax(alive)]), 0)
    changes = xp.where(alive[:, None], stretches - base[None], 0)
    totals = xp.where(alive, changes.sum(1), -np.inf)
    peak = xp.where(alive.any(), fixed(totals).max(), 0)
    ratios = xp.exp(totals - peak) * xp.where(is_invalid, np.nan, 1)
    log_likelihood = base.sum() + (peak + xp.log(mean(ratios)))

    groups = totals.reshape(-1, n_replicates)
    tops = xp.where(xp.isfinite(groups).any(0), fixed(groups).max(0), 0)
    sums = xp.exp(groups - tops[None]).sum(0) * (n_replicates / n)
    replicates = base.sum() + (tops + xp.log(sums))
    replicates = xp.where(is_invalid.reshape(groups.shape).any(0), np.nan, replicates)

    ratios, changes = fixed(ratios / mean(ratios)), fixed(changes)
    # n − 3, not n − 1, gives the sd of Student's t, which allows for the error in the sum itself.
    scatter = mean((ratios - 1) ** 2) / xp.maximum(n - 3, 1)
    first, second = (used & (index % 2 == k) for k in (0, 1))
    gap = xp.where(n < 4, 0, abs(mean(ratios, first) - mean(ratios, second)) / 2)
    explained = xp.sqrt((variance(ratios, first) + variance(ratios, second)) / (2 * n))
    unseen = 1 / (n * n_particles)  # what an event too rare for any particle could hide
    known = (status == Status.OK.value) & (n > 1)
    standard_error = xp.where(known, xp.sqrt(xp.maximum(scatter, gap**2) + unseen**2), np.nan)

    # Judging by the totals alone would pass just those runs whose error is too small by chance.
    # Stretches give many more degrees of freedom, but overstate the scatter of a sharp twist.
    whole = xp.maximum(variance(changes.sum(1), alive), xp.log1p(variance(ratios)))
    summed = variance(changes, alive).sum() / 3
    limit = xp.log(xp.maximum(n, 8)) / 2
    is_quiet = (whole <= limit * _least_by_chance(xp, n)) | (xp.maximum(whole, summed) <= limit)
    rounding = 4 * np.finfo(runs.log_likelihoods.dtype).eps * abs(log_likelihood)
    found = {
        Doubt.FEW: n < LEAST_RUNS,
        Doubt.SCATTERED: ~is_quiet,
        Doubt.COLLAPSED: mean(runs.least_ess).min() < LEAST_ESS,
        Doubt.DIVIDED: gap > 6 * explained + 0.005,
        Doubt.REFUTED: evidence.highest > log_likelihood + _REFUTING + rounding,
        Doubt.UNSETTLED: evidence.is_improving,
    }
    doubts = _flags(xp, found)

    first_invalid = xp.where(is_invalid, runs.failed_at, np.iinfo(np.int32).max).min()
    failed_at = xp.where(is_invalid.any(), first_invalid, xp.where(used, runs.failed_at, -1).max())
    return Verdict(
        log_likelihood,
        standard_error,
        known & (doubts == 0),
        status,
        xp.where(status == Status.OK.value, -1, failed_at),
        replicates,
        xp.asarray(doubts),
        0 * n,
    )


def total(each: Verdict, tolerance: Any = None) -> Verdict:
    """Of units, which are on the first axis. A failure is that of the worst."""
    xp = control.library(each, tolerance)
    worst, error = xp.argmax(each.status), xp.sqrt((each.standard_error**2).sum())
    shortfall = xp.zeros_like(error) if tolerance is None else (error / tolerance) ** 2
    is_imprecise = xp.isfinite(error) & ~(shortfall <= LENIENCE**2)
    found = {kind: (each.doubts & kind.value > 0).any() for kind in Doubt}
    doubts = _flags(xp, found | {Doubt.IMPRECISE: is_imprecise})
    return Verdict(
        each.log_likelihood.sum(),
        error,
        each.reliable.all() & (doubts == 0),
        each.status[worst],
        each.failed_at[worst],
        each.replicates.sum(0),
        xp.asarray(doubts, np.int32),
        shortfall,
    )
