"""A panel's maxima while one coordinate is held: the points of a profile."""

import math

import numpy as np

from twistjax._fitting.fit import Fit
from twistjax._fitting.interval import Top
from twistjax._panels.climb import Peak, climb
from twistjax._panels.likelihood import total
from twistjax._panels.maximize import Fitter

_FARTHEST = 5.0  # in sds, that the ridge is followed in a straight line
_SLACK = 0.02  # of a value's fall: one far past the interval's end need not be found as sharply


class Ridge:
    """Each search starts from the nearest one before it, moved as the fit's covariance predicts."""

    is_linear = False  # `t` is always the position

    def __init__(self, fitter: Fitter, fit: Fit, peak: Peak, covariance: np.ndarray, k: int):
        self._fitter, self._k = fitter, k
        self.summit = _top(peak, k, fit)
        self.sd = math.sqrt(covariance[k, k]) or min(fitter.reach[k], fitter.scales[k])
        self._slopes = covariance[k] / self.sd**2
        self._peaks = {self.summit.t: peak._replace(arrow=peak.arrow.holding(k))}

    def at(self, t: float) -> Top:
        fitter, near = self._fitter, min(self._peaks, key=lambda other: abs(other - t))
        before, sds = self._peaks[near], min(abs(t - near) / self.sd, _FARTHEST)
        change = self._slopes * math.copysign(sds * self.sd, t - near)
        z = before.z + np.clip(change, -fitter.reach, fitter.reach)
        z[self._k] = t
        peak = before._replace(z=z, drifts=before.drifts + sds)
        fall = min(abs(t - self.summit.t) / self.sd, 2 * _FARTHEST) ** 2 / 2
        slack = _SLACK * max(fall - 4, 0) * math.isfinite(t)
        peak = climb(fitter.surface, fitter.rng, peak, fitter.reach, fitter.n_rounds, slack=slack)
        verdict = total(fitter.measure(peak))
        if math.isfinite(t + verdict.log_likelihood):
            self._peaks[t] = peak
        return _top(peak, self._k, verdict)


def _top(peak: Peak, k: int, value: object) -> Top:
    assert peak.last is not None
    return Top(float(peak.z[k]), peak.z, value, peak.last.shortfall, peak.settled)
