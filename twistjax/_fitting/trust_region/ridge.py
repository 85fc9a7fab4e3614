"""Following a ridge: the maxima while one coordinate is held, each from those found before."""

from typing import Any

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.trust_region.climb import Peak, climb
from twistjax._fitting.trust_region.matrices import conditional, root_of
from twistjax._fitting.trust_region.objective import Objective
from twistjax._fitting.trust_region.search import search

_FARTHEST = 5.0  # that a ridge is followed in a straight line, in sds or in the last step's lengths
_BESIDE, _WIDER = (-0.6, 0, 0.6), 1.2  # the region of a twist, in sds: along a ridge, and across it
_SHARES = np.array([1, 0.6, 0.3])  # of a step, to try
_FAR_BELOW = 20.0  # the summit, for its curvature to be no guide


class Ridge:
    """Through a `summit`, by predictor and corrector. t is its coordinate `k`.

    A maximum more than `depth` below the summit may lie on another ridge, and guides no later one.
    """

    def __init__(self, summit: Peak, k: int, depth: float = np.inf):
        self.summit, self.k, self.start = summit, k, float(summit.w[k])
        self.floor = summit.level - depth
        self.known, self._plans = [summit.w], summit.objective.plans
        self.sd = 1.0 if summit.covariance is None else float(np.sqrt(summit.covariance[k, k]))

    def _guesses(self, t: float) -> np.ndarray:
        """The two nearest maxima, the line through them, and the summit's tangent and bend."""
        k, summit = self.k, self.summit
        aim = np.sign(t) * 1e9 if np.isinf(t) else t
        nearest, *others = sorted(self.known, key=lambda w: abs(w[k] - aim))
        guesses = [nearest]
        for other in [w for w in others if w[k] != nearest[k]][:1]:
            share = np.clip((t - nearest[k]) / (other[k] - nearest[k]), -_FARTHEST, _FARTHEST)
            guesses += [nearest + share * (other - nearest), other]
        if summit.covariance is not None:
            sds = np.clip((t - self.start) / self.sd, -_FARTHEST, _FARTHEST)
            step = sds * summit.covariance[k] / self.sd
            guesses += [summit.w + step, summit.w + summit.bend(step)]
        return np.delete(guesses, k, 1)

    def _predicted(self, t: float) -> np.ndarray:
        """The guesses from the line and from the bend, with t."""
        guesses = self._guesses(t)
        return np.insert(guesses[[min(1, len(guesses) - 1), -1]], self.k, t, 1)

    def _covariance(self) -> np.ndarray:
        """Of the other coordinates, while t is held."""
        held = np.arange(len(self.summit.w)) == self.k
        return conditional(self.summit.covariance, held)[np.ix_(~held, ~held)]

    def _followed(self, rng: Rng, objective: Objective, t: float) -> Objective:
        """With one twist for the guesses at t, the climb from them, and any t close by."""
        objective = objective.replace(plans=self._plans)
        if not objective.is_twisted:
            return objective
        used = self._predicted(t)
        around = np.concatenate([self._predicted(t + way * self.sd) for way in _BESIDE])
        if self.summit.covariance is not None and len(self.summit.w) > 1:
            axes = (
                _WIDER * len(used.T) ** 0.5 * np.insert(root_of(self._covariance()).T, self.k, 0, 1)
            )
            around = np.concatenate([around + step for step in (*axes, *-axes)])
        objective = objective.near(rng, *map(objective.chart.inside, (used, around)))
        self._plans = objective.plans
        return objective

    def within_reach(self, rng: Rng, t: float, objective: Objective) -> float:
        """t, or a shorter step towards it, whose guess lies above the floor.

        As in any continuation, a climb from a guess far off a bent ridge costs more than two steps.
        """
        start = min((w[self.k] for w in self.known), key=lambda known: abs(known - t))
        ts, chart = start + (t - start) * _SHARES, self.summit.objective.chart
        guesses = [chart.inside(self._predicted(own)) for own in ts]
        values = objective.replace(plans=self._plans)(rng, np.concatenate(guesses))
        is_near = values.reshape(len(ts), -1).max(1) > self.floor
        return t if is_near[0] else float(ts[is_near.argmax() if is_near.any() else -1])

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
        cut = self._followed(rng, objective or summit.objective, t).replace(chart=chart)
        values = cut(rng, guesses := chart.inside(self._guesses(t)))
        w, covariance = guesses[values.argmax()], None
        if values.max() == -np.inf and len(w) and enough is None:
            z = search(cut, rng, chart.position(w)[None])[0].best
            w = chart.inside(chart.coordinates(z))
        elif values.max() > summit.level - _FAR_BELOW and summit.covariance is not None:
            covariance = self._covariance()

        def is_enough(_: Any, __: Any, level: float) -> bool:
            return enough is not None and level > enough

        slack = slack if enough is None else 2 * summit.noise
        peak = climb(cut, rng, w, covariance, n_rounds, is_enough, slack=slack)
        if peak.level > self.floor and np.isfinite(t):
            self.known.append(summit.objective.chart.coordinates(peak.z))
        return peak
