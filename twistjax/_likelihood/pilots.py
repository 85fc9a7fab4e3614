"""Pilot runs, which measure the variance of a run. No estimate is made from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._numerics import bits
from twistjax._programs.loops import Loops
from twistjax._programs.runs import STRETCHES, Runs

MOST_PILOTS = 64

LOW_VARIANCE = 1.0  # above which a few pilots say little, and runs pool badly

HOPELESS = 1e4  # a variance, for runs that all failed
_SIGMAS = 3.0  # on each side of a comparison, of a spread that errs high


class Pilots(NamedTuple):
    n: Any  # a float
    level: Any  # the log of their mean likelihood
    variance: Any  # of one run's log-likelihood
    log_likelihoods: Any  # of each stretch, in the first `n` rows

    @staticmethod
    def none() -> "Pilots":
        values = 0, -np.inf, HOPELESS, np.zeros((MOST_PILOTS, STRETCHES))
        return Pilots(*(np.array(value, bits.real()) for value in values))

    @staticmethod
    def of(stretches: Any, by_stretch: bool) -> "Pilots":
        return _measured(np, np.float64(len(stretches)), stretches.astype(float), by_stretch)

    def needed(self, xp: Any, tolerance: Any) -> Any:
        """The runs that this standard error takes, allowing for the error of the variance.

        However loose it is, they must be enough to show their own error, as `judge` asks.
        """
        variance = xp.minimum(self.variance, 30)
        # Noisy runs are skewed, and so their variance is harder to tell.
        margin = 1.1 * (1 + (6 + 24 * xp.minimum(variance, LOW_VARIANCE)) / xp.maximum(self.n, 1))
        return margin * xp.maximum(xp.expm1(variance) / tolerance**2, xp.expm1(2 * variance))

    def wanted(self, xp: Any, tolerance: Any, may_grow: bool = False) -> Any:
        """The pilots that this standard error is worth: more, the more runs depend on them.

        Noisy runs are not worth measuring if their particles `may_grow`.
        """
        needed = self.needed(xp, tolerance)
        wanted = xp.maximum(xp.sqrt(8 * xp.maximum(needed, 2)), needed / 4)
        return xp.where(may_grow & (self.variance > LOW_VARIANCE), 4, wanted)

    def contradict(self, other: "Pilots", slack: float) -> bool:
        """Whether the two, of one point, differ by more than their noise explains."""
        error = np.sqrt(self.variance / self.n + other.variance / other.n)
        allowed = 2 * _SIGMAS * error + self.variance + other.variance + slack
        return bool(abs(self.level - other.level) > allowed)

    def error(self, xp: Any, rival: "Pilots") -> Any:
        """The mean squared error of a run. Lying far below an unbiased rival counts as error."""
        gap = rival.level - 1 - 3 * xp.sqrt(rival.variance) - self.level
        return self.variance + xp.clip(xp.nan_to_num(gap), 0, 100) ** 2


def _variance(xp: Any, values: Any, used: Any) -> Any:
    """Over the first axis, of the entries that are `used`."""
    count = used.astype(values.dtype).sum(0, keepdims=True)
    deviations = values - xp.where(used, values, 0).sum(0, keepdims=True) / xp.maximum(count, 1)
    return (xp.where(used, deviations, 0) ** 2).sum(0) / xp.maximum(count[0] - 1, 1)


def _measured(xp: Any, n: Any, stretches: Any, by_stretch: bool) -> Pilots:
    done = xp.arange(len(stretches), dtype=stretches.dtype) < n
    alive = done & xp.isfinite(stretches).all(1)
    base = stretches[xp.argmax(alive)]
    changes = xp.where(alive[:, None], stretches - base[None], 0)
    totals = xp.where(alive, changes.sum(1), -np.inf)
    ratios = xp.exp(totals - totals.max())
    mean = ratios.sum() / n
    # The ratios see runs that died, and the logs see a tail that the ratios have not yet met.
    variance = xp.maximum(
        xp.log1p(_variance(xp, ratios / mean, done)), _variance(xp, totals, alive)
    )
    if by_stretch:
        variance = xp.maximum(variance, _variance(xp, changes, alive[:, None]).sum())
    level = xp.where(alive.any(), base.sum() + totals.max() + xp.log(mean), -np.inf)
    return Pilots(n, level, xp.where(alive.any(), variance, HOPELESS), stretches)


def run_pilots(
    loops: Loops,
    run: Callable[[Any, int], Runs],
    size: int,
    wanted: Callable[[Pilots], Any],
    by_stretch: bool,
    start: Pilots | None = None,
) -> Pilots:
    """`run(first, size)`, again and again, until there are as many as those so far make `wanted`.

    A plain run's stretches are nearly independent, so `by_stretch` two runs tell its variance.
    """
    xp, rounds = loops.xp, np.arange(MOST_PILOTS) // size * size

    def turn(so_far: Pilots) -> Pilots:
        new = run(so_far.n.astype(np.int32), size).log_likelihoods
        is_new = (rounds.astype(new.dtype) == so_far.n)[:, None]
        stretches = xp.where(is_new, xp.tile(new, (MOST_PILOTS // size, 1)), so_far.log_likelihoods)
        return _measured(xp, so_far.n + size, stretches, by_stretch)

    def goes_on(so_far: Pilots) -> Any:
        return so_far.n < xp.where(so_far.n == 0, 1, xp.minimum(wanted(so_far), MOST_PILOTS))

    return loops.repeat(goes_on, turn, start or Pilots.none())


class Bounds(NamedTuple):
    """What a few runs say of a log-likelihood. Fields may have axes, and the last is over units."""

    n: Any
    level: Any
    variance: Any
    spread: Any  # a variance that is seldom too low, even from two runs; inf if they failed

    @staticmethod
    def of_replicates(level: Any, replicates: Any) -> "Bounds":
        """With twice their variance for a spread, since they are few."""
        variance = replicates.var(ddof=1) if len(replicates) >= 4 else np.inf
        return Bounds(float(len(replicates)), level, variance, 2 * variance)

    def of_the_total(self, xp: Any = np) -> tuple[Any, Any]:
        """Below and above it. A noisy log-likelihood is low by half its variance."""
        level, spread = (xp.atleast_1d(a).sum(-1) for a in (self.level, self.spread))
        error = _SIGMAS * xp.sqrt(xp.atleast_1d(self.spread / self.n).sum(-1))
        is_known = xp.isfinite(level) & xp.isfinite(spread)
        return (
            xp.where(is_known, level - error, -np.inf),
            xp.where(is_known, level + error + spread / 2, np.inf),
        )
