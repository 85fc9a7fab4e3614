"""Following a ridge: the maxima while one coordinate is held, each from those found before."""

from typing import Any

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.trust_region.climb import Peak, climb
from twistjax._fitting.trust_region.matrices import conditional
from twistjax._fitting.trust_region.objective import Objective
from twistjax._fitting.trust_region.search import search

_FARTHEST = 5.0  # that a ridge is followed in a straight line, in sds or in the last step's lengths
_FAR_BELOW = 20.0  # the summit, for its curvature to be no guide


class Ridge:
    """Through a `summit`, by predictor and corrector. t is its coordinate `k`."""

    def __init__(self, summit: Peak, k: int):
        self.summit, self.k, self.start = summit, k, float(summit.w[k])
        self.known = [summit.w]
        self.sd = 1.0 if summit.covariance is None else float(np.sqrt(summit.covariance[k, k]))

    def _guesses(self, t: float) -> np.ndarray:
        """The nearest maximum; on along the line from the next; and along the summit's bend."""
        k, summit = self.k, self.summit
        aim = np.sign(t) * 1e9 if np.isinf(t) else t
        nearest, *others = sorted(self.known, key=lambda w: abs(w[k] - aim))
        guesses = [nearest]
        for other in [w for w in others if w[k] != nearest[k]][:1]:
            share = np.clip((t - nearest[k]) / (other[k] - nearest[k]), -_FARTHEST, _FARTHEST)
            guesses.append(nearest + share * (other - nearest))
        if summit.covariance is not None:
            sds = np.clip((t - self.start) / self.sd, -_FARTHEST, _FARTHEST)
            step = sds * summit.covariance[k] / self.sd
            guesses += [summit.w + step, summit.w + summit.bend(step)]
        return np.delete(guesses, k, 1)

    def at(
        self,
        rng: Rng,
        t: float,
        n_rounds: int,
        enough: float | None = None,
        slack: float = 0.0,
        objective: Objective | None = None,
    ) -> Peak:
        """The maximum at t, to within `slack`. It is enough to reach the level `enough`.

        The runs are the summit's, unless another `objective` is given.
        """
        summit, chart = self.summit, self.summit.objective.chart.holding(self.k, t)
        cut, guesses = (
            (objective or summit.objective).replace(chart=chart),
            chart.inside(self._guesses(t)),
        )
        values = cut.apart(rng, guesses)
        w, covariance = guesses[values.argmax()], None
        if values.max() == -np.inf and len(w) and enough is None:
            z = search(cut, rng, chart.position(w)[None])[0].best
            w = chart.inside(chart.coordinates(z))
        elif values.max() > summit.level - _FAR_BELOW and summit.covariance is not None:
            held = np.arange(len(w) + 1) == self.k
            covariance = conditional(summit.covariance, held)[np.ix_(~held, ~held)]

        def is_enough(_: Any, __: Any, level: float) -> bool:
            return enough is not None and level > enough

        slack = slack if enough is None else 2 * summit.noise
        peak = climb(cut, rng, w, covariance, n_rounds, is_enough, slack=slack)
        if peak.level > -np.inf and np.isfinite(t):
            self.known.append(summit.objective.chart.coordinates(peak.z))
        return peak
