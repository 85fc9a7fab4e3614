"""A panel's maxima while one coordinate is held: the points of a profile."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from twistjax._fitting.crossing import Maxima
from twistjax._likelihood.verdict import Verdict
from twistjax._panels.climb import Peak, climb, distances
from twistjax._panels.likelihood import total
from twistjax._panels.maximize import Fitter, fitting
from twistjax._space import Space

_FARTHEST = 5.0  # in sds, that the ridge is followed in a straight line


def _holding(fitter: Fitter, k: int) -> Maxima:
    """Each search starts from the nearest one before it, moved as the fit's covariance predicts."""
    fit, summit, covariance = fitter.fit()
    start, sd = float(summit.z[k]), math.sqrt(covariance[k, k]) or fitter.scales[k]
    top = float(fit.log_likelihood)
    peaks = {start: summit._replace(arrow=summit.arrow.holding(k))}

    def at(t: float) -> tuple[Peak, Verdict]:
        near = min(peaks, key=lambda other: abs(other - np.clip(t, -1e9, 1e9)))
        before, sds = peaks[near], np.clip((t - near) / sd, -_FARTHEST, _FARTHEST)
        z = before.z + np.clip(sds * covariance[k] / sd, -fitter.reach, fitter.reach)
        z[k] = t
        change = np.clip(z, -1e9, 1e9) - np.clip(before.z, -1e9, 1e9)  # a bound is at infinity
        drifts = before.drifts + distances(summit.arrow, change, fitter.reach)
        peak = before._replace(z=z, drifts=drifts)
        peak = climb(fitter.surface, fitter.rng, peak, fitter.reach, fitter.n_rounds, top=top)
        verdict = total(fitter.measure(peak))
        if math.isfinite(t + verdict.log_likelihood):
            peaks[t] = peak
        return peak, verdict

    return Maxima(fit, summit, start, sd, False, at)


@contextlib.contextmanager
def panel_maxima(*inputs: Any, **options: Any) -> Iterator[tuple[Space, Callable[[int], Maxima]]]:
    """The free entries, and a function that fits them and then holds one coordinate."""
    with fitting(*inputs, **options) as fitter:
        yield fitter.coordinates.space, functools.partial(_holding, fitter)
