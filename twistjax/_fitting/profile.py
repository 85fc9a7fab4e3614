"""`profile`: the likelihood of one parameter, with the others refitted, and its interval."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from twistjax import _checks
from twistjax._fitting.climb import Peak
from twistjax._fitting.fit import STATIC, Fit
from twistjax._fitting.fitter import array
from twistjax._fitting.hills import is_near
from twistjax._fitting.interval import Maxima, Point, cutoff, end, onward, root
from twistjax._fitting.maximize import DEFAULTS, fitting, refuse_tracers
from twistjax._fitting.ridge import Ridge
from twistjax._free import one_number
from twistjax._likelihood.verdict import Verdict
from twistjax._model import Model, check_model
from twistjax._names import labels
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Panel
from twistjax._panels.ridge import panel_maxima
from twistjax._space import Entry, Space
from twistjax._status import Checked
from twistjax._table import is_one_result, table

_MOST_STEPS = 8  # to each side, where no values are given


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile(Checked):
    """The maximum over the other free entries, at each value of one. It prints as a table.

    Attributes:
        values: The values that were given, or else those that were chosen.
        log_likelihood: At each, from fresh runs.
        standard_error: Its Monte Carlo error.
        params: The free entries at each, stacked as for `sweep`.
        converged: Whether each search settled.
        status: Each value's `Status`.
        failed_at: The time of each value's failure, or −1.
        interval: `(low, high)`, widened for Monte Carlo error. An end that lies past the values
            given is −inf or inf.
        fit: The `Fit` with this parameter free too.
        name: The parameter.
        level: The interval's confidence.
        reason: What is in doubt about the interval, or "".
    """

    values: Array
    log_likelihood: Array
    standard_error: Array
    params: PyTree
    converged: Array
    status: Array
    failed_at: Array
    interval: tuple[Array, Array]
    fit: Fit
    name: str = dataclasses.field(metadata=STATIC)
    level: float = dataclasses.field(metadata=STATIC)
    reason: str = dataclasses.field(metadata=STATIC)

    _shown = ("log_likelihood", "standard_error", "converged", "status")

    def __repr__(self) -> str:
        if not is_one_result(self.status, ndim=1):
            return super().__repr__()
        columns = self.values, self.log_likelihood, self.standard_error, self.converged
        rows = [
            (f"{value:.6g}", f"{height:.3f}", f"{error:.2g}", str(converged))
            for value, height, error, converged in zip(*map(np.asarray, columns), strict=True)
        ]
        low, high = self.interval
        lines = [
            f"{100 * self.level:g}% interval: {low:.6g} to {high:.6g}",
            *[self.reason] * bool(self.reason),
            *table([(self.name, "log_likelihood", "standard_error", "converged"), *rows]),
        ]
        return "\n  ".join(["Profile", *lines])


class _Top(NamedTuple):
    """The maximum at one value."""

    t: float
    peak: Peak
    value: Verdict | Fit

    @property
    def point(self) -> Point:
        error = math.hypot(self.value.standard_error, self.peak.shortfall)
        return Point(self.t, float(self.value.log_likelihood), error, self.peak.settled)


class _Profiler:
    """Works outwards from the fit, so that each search begins near its answer."""

    def __init__(self, ridge: Maxima, level: float):
        self.ridge, self.summit = ridge, _Top(ridge.start, ridge.summit, ridge.fit)
        self.quantile = NormalDist().inv_cdf((1 + level) / 2)

    def at(self, t: float) -> _Top:
        return _Top(t, *self.ridge.at(t))

    def given(self, ts: list[float]) -> list[_Top]:
        tops = {t: self.at(t) for t in sorted(set(ts), key=lambda t: abs(t - self.ridge.start))}
        return [tops[t] for t in ts]

    def chosen(self, bounds: list[float | None]) -> list[_Top]:
        """About an sd apart, until the profile has fallen past the cutoff, or meets a bound."""
        tops, top = [self.summit], self.summit.point
        if not math.isfinite(top.log_likelihood):
            return tops

        def is_outside(point: Point) -> bool:
            return root(top, point) > cutoff(top, point, self.quantile)

        tops += map(self.at, self.ridge.rivals)
        inside = sorted(each.point for each in tops if not is_outside(each.point))
        for way, bound, last in zip((-1, 1), bounds, (inside[0], inside[-1]), strict=True):
            for left in range(_MOST_STEPS, -1, -1):
                t = top.t + way * onward(top, last, self.ridge.sd, root(top, last) + 0.8)
                if bound is not None and (way * t > way * bound or not left):
                    t = bound
                tops.append(self.at(t))
                last = tops[-1].point
                if t == bound or is_outside(last):
                    break
        return sorted(tops, key=lambda top: top.t)

    def interval(
        self, tops: list[_Top], bounds: list[float | None]
    ) -> tuple[list[float | None], list[str]]:
        """The ends as coordinates, and any doubts about them."""
        points, fitted, reasons = [top.point for top in tops], self.summit.point, []
        finite = [point for point in (fitted, *points) if math.isfinite(point.log_likelihood)]
        if not finite:
            return [np.nan, np.nan], ["No value has a finite likelihood."]
        # The best of many noisy points is too high, so one replaces the fit only if clearly better.
        best = max(
            finite, key=lambda p: p.log_likelihood - (p is not fitted) * (0.05 + 4 * p.error)
        )
        if best is not fitted:
            reasons.append(
                "A value beats `fit`, so that is not the maximum. Fit again from `params`."
            )
        elif not fitted.settled:
            reasons.append("The search for the maximum had not settled.")

        ends = []
        for way, word, bound in zip((-1, 1), ("lowest", "highest"), bounds, strict=True):
            side = [point for point in points[::way] if way * point.t > way * best.t]
            t, firm = end(best, side, self.quantile, self.ridge.sd, lambda t: self.at(t).point)
            if t is None and points[::way][-1].t == bound:
                t = bound
            if t is None:
                reasons.append(
                    f"The interval runs past the {word} of `values`. Give a wider range."
                )
            if not firm:
                reasons.append(f"The search at the interval's {word} end had not settled.")
            ends.append(t)
        return ends, reasons


@contextlib.contextmanager
def _maxima(*inputs: Any, **options: Any) -> Iterator[tuple[Space, Callable[[int], Maxima]]]:
    """The free entries, and a function that fits them and then holds one coordinate."""
    with fitting(*inputs, **options) as (fitter, rng, run):

        def holding(k: int) -> Maxima:
            fit, summit = run()
            ridge, chart = Ridge(summit, k), summit.surface.chart
            rivals = [z for z in np.unique(fit._rivals, axis=0) if not is_near(z, summit)]
            ridge.known += [chart.inside(chart.coordinates(z)) for z in rivals]
            ts = tuple(float(w[k]) for w in ridge.known[1:])

            def at(t: float) -> tuple[Peak, Verdict]:
                peak = ridge.at(rng, t, fitter.n_rounds)
                return peak, peak.surface.measure(rng, peak.w, 8)

            return Maxima(fit, summit, ridge.start, ridge.sd, chart.linear[k], at, ts)

        yield fitter.surface.chart.space, holding


def _coordinate(space: Space, name: str) -> tuple[int, Entry]:
    """Which coordinate `name` is, and that coordinate as an entry of its own."""
    direction = space.directions()[space.labels.index(name)]
    if any(entry.simplex and name in labels(entry.name, entry.shape) for entry in space.entries):
        raise ValueError(
            f"{name!r} is a share of a simplex, which cannot be held alone. Write it as a "
            "parameter in (0, 1), and the other shares as a simplex of the rest."
        )
    k = int(direction.argmax())
    low, high = np.concatenate([[e.low, e.high] for e in space.entries], 1)[:, k].tolist()
    return k, Entry(name, (), (low,), (high,))


def _checked_values(values: Any, entry: Entry) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"`values` must be a list of finite numbers, not {values}.")
    (low,), (high,) = entry.low, entry.high
    for bound in (low, high):  # which float32 may have rounded a value past
        values = np.where(values.astype(np.float32) == np.float32(bound), bound, values)
    if values.min() < low or values.max() > high:
        raise ValueError(f"`values` must lie within the bounds of {entry.name!r}, {low} to {high}.")
    return values


def profile(
    key: Array,
    model: Model | Panel,
    observations: Any,
    name: str,
    values: ArrayLike | None = None,
    *,
    level: float = 0.95,
    **options: Any,
) -> Profile:
    """Maximise over the other free entries at each value of one, and give its interval.

    The interval holds the values whose profile lies within χ²₁(level) / 2 of the maximum. A fit
    with `name` free finds that maximum, and a few more points find each end, so `values` need only
    reach past the ends. Like `maximize`, this cannot run under `jit`.

    Args:
        key: A JAX random key.
        model: The model, or a `Panel`.
        observations: As for `particle_filter`.
        name: One number of `params`, such as "rho", "noise.sd" or "beta[2]".
        values: Its values. They may lie on a bound. By default they are chosen to span the
            interval.
        level: The interval's confidence.
        **options: The keywords of `maximize`. `starts=fit` saves searching again, and a `mesh`
            shares the runs among its devices.
    """
    if not isinstance(model, Panel):
        check_model(model)
    if _checks.fraction("level", level) == 1:
        raise ValueError("`level` must lie in (0, 1), not 1.")
    refuse_tracers(values)
    leaf, label = one_number(model, name)
    given = None if values is None else np.asarray(values, float)
    call = "profile", {"name": name, "values": given, "level": float(level)}
    maxima, options = panel_maxima if isinstance(model, Panel) else _maxima, DEFAULTS | options
    with maxima(key, model, observations, [leaf], call, **options) as (space, holding):
        k, entry = _coordinate(space, label)
        given = None if given is None else _checked_values(given, entry)
        ridge = holding(k)
        fit, is_linear = ridge.fit, ridge.is_linear

        @np.errstate(all="ignore")
        def coordinate(value: float) -> float:
            return float(value) if is_linear else entry.position(np.array(value)).item()

        @np.errstate(all="ignore")
        def value_at(t: float) -> float:
            return t if is_linear else entry.value(np.array([t])).item()

        bounds = [coordinate(x) if math.isfinite(x) else None for x in (*entry.low, *entry.high)]
        profiler = _Profiler(ridge, level)
        tops = (
            profiler.chosen(bounds) if given is None else profiler.given([*map(coordinate, given)])
        )
        ends, reasons = profiler.interval(sorted(tops, key=lambda top: top.t), bounds)

    if reasons:
        _checks.warn(f"The profile of {name!r} is in doubt. {' '.join(reasons)}")
    low, high = (
        array(way * np.inf if t is None else value_at(t))
        for way, t in zip((-1, 1), ends, strict=True)
    )
    path = np.array([space.values(top.peak.z) for top in tops])
    return Profile(
        values=array([value_at(top.t) for top in tops] if given is None else given),
        log_likelihood=array([top.value.log_likelihood for top in tops]),
        standard_error=array([top.value.standard_error for top in tops]),
        params=jax.tree.map(array, space.unflatten(path, model.params)),
        converged=array([top.peak.settled for top in tops], bool),
        status=array([top.value.status for top in tops], np.int32),
        failed_at=array([top.value.failed_at for top in tops], np.int32),
        interval=(low, high),
        fit=fit,
        name=name,
        level=float(level),
        reason=" ".join(reasons),
    )
