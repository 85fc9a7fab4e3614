"""A whole fit: search, climb, compare the starts, and judge the result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from twistjax._fitting.chart import Chart
from twistjax._fitting.climb import Peak, climb
from twistjax._fitting.diagnosis import flatness, wall
from twistjax._fitting.fit import Fit, doubted
from twistjax._fitting.hills import Hill, disagreement, is_near, merged
from twistjax._fitting.intervals import likelihood_intervals
from twistjax._fitting.matrices import conditional
from twistjax._fitting.search import search
from twistjax._fitting.surface import TOLERANCE, Kind, Rng, Surface
from twistjax._numerics import bits
from twistjax._numerics.particles import PyTree
from twistjax._status import Status

_TOO_ROUGH = 2.0  # the sd of a rough run, for a climb on them to be of use
_MOST_RESTARTS = 2  # from a higher point along a ridge


def array(a: Any, dtype: Any = None) -> jax.Array:
    """Converted on the host, where that compiles nothing."""
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(a, dtype or bits.real()))


@dataclasses.dataclass
class Fitter:
    surface: Surface
    params: PyTree
    n_rounds: int
    show: Callable[[float], Any]
    seeks_intervals: bool
    rows: list[tuple[int, bool, float, np.ndarray]] = dataclasses.field(default_factory=list)

    def note(self, start: int, z: np.ndarray, level: float, twisted: bool = False) -> None:
        self.rows.append((start, twisted, level, self.surface.chart.space.values(z)))
        self.show(level)

    def hill(self, start: int, z: np.ndarray, level: float = np.inf) -> Hill:
        """One that has not been climbed."""
        chart = Chart.at(self.surface.chart.space, z)
        w = chart.inside(chart.coordinates(z))
        return Hill(Peak(self.surface.replace(chart=chart), w, level), [start])

    def _climbed(
        self, rng: Rng, kind: Kind, hill: Hill, leader: Peak | None = None, slack: float = 0.0
    ) -> Peak:
        def note(on: Surface, w: np.ndarray, level: float) -> bool:
            z = on.chart.position(w)
            self.note(hill.starts[0], z, level, twisted=on.kind >= Kind.SHARED)
            return leader is not None and level < leader.level and is_near(z, leader)

        surface, is_final = hill.peak.surface.replace(kind=kind), kind != Kind.ROUGH
        n_rounds = self.n_rounds if is_final else (self.n_rounds + 1) // 2
        w, covariance, bend = hill.peak.w, hill.peak.covariance, hill.peak.bend
        if is_final:
            surface = surface.without_twist(rng, w) or surface
        return climb(surface, rng, w, covariance, n_rounds, note, is_final, slack, bend)

    def searched(self, rng: Rng, starts: np.ndarray) -> list[Hill]:
        """Where the starts lead without a twist, best first."""
        walkers = search(self.surface, rng, starts, self.note)
        hills = [self.hill(i, walker.best, walker.score) for i, walker in walkers.items()]
        first = hills[0].peak
        runs = first.surface.replace(kind=Kind.ROUGH)(rng, [first.w] * 6)
        if runs.min() > -np.inf and runs.std(ddof=1) < _TOO_ROUGH:
            # The log of a run is biased in step with its variance, which hides smaller gains.
            rough = functools.partial(self._climbed, rng, Kind.ROUGH, slack=2 * runs.var(ddof=1))
            return merged(rng, hills, rough)
        levels = [hill.peak.surface.apart(rng, [hill.peak.w] * 2).max() for hill in hills]
        order = np.argsort(np.negative(levels), kind="stable")
        return [hills[i]._replace(peak=hills[i].peak._replace(level=levels[i])) for i in order]

    def fit(self, rng: Rng, hills: list[Hill]) -> tuple[Fit, Peak]:
        hills = merged(rng, hills, functools.partial(self._climbed, rng, Kind.SHARED))
        (peak, backers), flat = hills[0], None
        for left in range(_MOST_RESTARTS, -1, -1):
            flat = flatness(rng, peak) if peak.settled else None
            if flat is None or flat.higher is None:
                break
            peak, flat = peak._replace(w=flat.higher, settled=False), None
            if left:
                peak = self._climbed(rng, peak.surface.kind, Hill(peak, backers))

        chart = peak.surface.chart
        space, names = chart.space, np.array(chart.space.labels)
        value = peak.surface.measure(rng, peak.w, 32)
        own, is_peaked = np.full((len(names), len(names)), np.nan), np.zeros(len(names), bool)
        doubts = int(value.doubts) if value.status == Status.OK else 0
        reasons = []
        if peak.level == -np.inf:
            reasons.append("No start led to a finite likelihood.")
        elif len(peak.failures) and (edge := wall(rng, peak)) is not None:
            pairs = zip(names, chart.values(edge), strict=True)
            place = ", ".join(f"{name} = {x:.4g}" for name, x in pairs)
            reasons.append(
                f"The likelihood is zero or NaN right beside the estimate, at {place}. Give "
                "`bounds` that exclude that."
            )
        elif flat is None:
            reasons.append("The search had not settled. Pass this fit as `starts` to continue it.")
        else:
            jacobian, values = chart.jacobian(peak.w), chart.values(peak.w)
            # Every share depends on a ratio that vanishes, but only one is then at its bound.
            at_bound = (jacobian[:, peak.at_bound] != 0).any(1)
            at_bound &= ~space.is_share | (values < 1e-3)
            is_flat = (jacobian[:, flat.moving] != 0).any(1) & ~at_bound
            if at_bound.any():
                reasons.append(
                    f"The likelihood is highest at a bound of {', '.join(names[at_bound])}."
                )
            if is_flat.any():
                reasons.append(
                    f"The likelihood is flat along a ridge in {', '.join(names[is_flat])}."
                )
            covariance = conditional(peak.covariance, peak.at_bound | flat.held)
            own = jacobian @ covariance @ jacobian.T
            known = ~(at_bound | is_flat) & (np.diag(own) > 0)
            own = np.where(np.outer(known, known), own, np.nan)
            is_peaked = ~(is_flat | space.is_share)  # a share cannot be held alone
        if peak.noise > 2 * TOLERANCE:
            reasons.append(
                f"Likelihoods scatter by {peak.noise:.2g}, which is too noisy. Raise `n_particles`."
            )
        if value.status != Status.OK and peak.level > -np.inf:
            reasons.append("Some runs fail at the estimate. `check()` tells where.")
        reasons += doubted(doubts) + disagreement([Hill(peak, backers), *hills[1:]])
        reason, intervals = " ".join(reasons), {}
        if self.seeks_intervals and value.reliable and is_peaked.any():
            peaks, top = [peak, *(hill.peak for hill in hills[1:])], float(value.log_likelihood)
            intervals = likelihood_intervals(rng, peaks, top, names[is_peaked].tolist())

        start, twisted, level, path = map(np.array, zip(*self.rows, strict=True))
        trace = {
            "start": array(start, np.int32),
            "twisted": array(twisted, bool),
            "log_likelihood": array(level),
            "params": jax.tree.map(array, space.unflatten(path, self.params)),
        }
        rivals = [hill.peak.z for hill in hills[1:] for _ in hill.starts]
        with np.errstate(all="ignore"):
            params = space.params(peak.z, self.params)
        fit = Fit(
            params=jax.device_put(params),
            log_likelihood=array(value.log_likelihood),
            standard_error=array(value.standard_error),
            params_se=jax.tree.map(array, space.unflatten(np.sqrt(np.diag(own)), self.params)),
            covariance=array(own),
            converged=array(not reason, bool),
            status=array(value.status, np.int32),
            failed_at=array(value.failed_at, np.int32),
            trace=trace,
            reason=reason,
            _space=space,
            _rivals=np.reshape(rivals + [peak.z] * (len(backers) - 1), (-1, len(peak.w))),
            _doubts=doubts,
        )
        return fit._with_intervals(jax.tree.map(array, intervals)), peak
