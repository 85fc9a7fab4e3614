"""What a few runs say of a point's log-likelihood, and so whether it may be near the best."""

from typing import Any, NamedTuple

import numpy as np

from twistjax._likelihood.pilots import Pilots
from twistjax._likelihood.verdict import Verdict

_SIGMAS = 3.0  # on each side of a comparison, of a spread that errs high


class Look(NamedTuple):
    """Pilots, without their stretches. Fields may have axes, and the last is over units."""

    n: Any
    level: Any
    variance: Any
    spread: Any  # a variance that is seldom too low, even from two runs; inf if they failed

    @staticmethod
    def of(pilots: Pilots) -> "Look":
        stretches = pilots.log_likelihoods[: int(pilots.n)]
        alive = stretches[np.isfinite(stretches).all(1)]
        spread = alive.var(0, ddof=1).sum() if len(alive) > 1 else np.inf
        return Look(*map(np.float64, (*pilots[:3], max(pilots.variance, spread))))

    @staticmethod
    def of_replicates(verdict: Verdict) -> "Look":
        """With twice their variance for a spread, since they are few."""
        n = len(verdict.replicates)
        variance = verdict.replicates.var(ddof=1) if n >= 4 else np.inf
        return Look(float(n), verdict.log_likelihood, variance, 2 * variance)

    def contradicts(self, other: "Look", slack: float) -> bool:
        """Whether two looks at one point differ by more than their noise explains."""
        error = np.sqrt(self.variance / self.n + other.variance / other.n)
        allowed = 2 * _SIGMAS * error + self.variance + other.variance + slack
        return bool(abs(self.level - other.level) > allowed)

    def bounds(self, xp: Any = np) -> tuple[Any, Any]:
        """Below and above the true total. A noisy log-likelihood is low by half its variance."""
        level, spread = (xp.atleast_1d(a).sum(-1) for a in (self.level, self.spread))
        error = _SIGMAS * xp.sqrt(xp.atleast_1d(self.spread / self.n).sum(-1))
        is_known = xp.isfinite(level) & xp.isfinite(spread)
        return (
            xp.where(is_known, level - error, -np.inf),
            xp.where(is_known, level + error + spread / 2, np.inf),
        )
