"""`profile`: the likelihood of one parameter, with the others refitted, and its interval."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from twistjax import _checks
from twistjax._fitting.climb import Peak, ignore
from twistjax._fitting.fit import STATIC, Fit
from twistjax._fitting.fitter import Value, measure
from twistjax._fitting.interval import Point, end
from twistjax._fitting.maximize import fitting, refuse_tracers
from twistjax._fitting.probes import ascend, inverse, levels
from twistjax._fitting.search import search
from twistjax._fitting.surface import Rng, Surface
from twistjax._model import Model, check_model
from twistjax._numerics import bits
from twistjax._numerics.particles import PyTree
from twistjax._space import Entry, Space, labels, named_leaves
from twistjax._status import Checked
from twistjax._table import is_one_result, table

_FARTHEST = 5.0  # in sds, that the ridge is followed in a straight line


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile(Checked):
    """The maximum over the other free entries, at each value of one. It prints as a table.

    Attributes:
        values: The values that were given.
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

    z: float
    peak: Peak
    value: Value

    @property
    def point(self) -> Point:
        error = math.hypot(self.value.standard_error, self.peak.shortfall)
        return Point(self.z, self.value.log_likelihood, error, self.peak.settled)


@dataclasses.dataclass(frozen=True)
class _Ridge:
    """The maxima of a surface while its coordinate `k` is held."""

    k: int
    summit: Peak
    n_rounds: int

    def _cut(self, surface: Surface, z: float) -> Surface:
        origin = np.where(np.arange(len(surface.origin)) == self.k, z, 0)
        return surface.replace(origin=origin, basis=np.delete(surface.basis, self.k, 1))

    def guesses(self, z: float) -> list[np.ndarray]:
        """The other coordinates as the fit's covariance predicts them, and as they are there."""
        w, column = self.summit.w, np.nan_to_num(self.summit.covariance[self.k])
        sd = math.sqrt(column[self.k]) or 1
        sds = np.clip((z - w[self.k]) / sd, -_FARTHEST, _FARTHEST)
        return [np.delete(w + share * sds * column / sd, self.k) for share in (1, 0.5, 0)]

    def top(self, surface: Surface, rng: Rng, z: float, guesses: list[np.ndarray]) -> _Top:
        cut, w, covariance = self._cut(surface, z), guesses[0], None
        if len(w):
            values = levels(cut, rng, guesses)
            w = guesses[values.argmax()]
            if values.max() == -np.inf:
                w = search(cut, rng, w[None], ignore)[0].best
            elif self.summit.level > -np.inf:
                others = np.ix_(*[np.arange(len(w) + 1) != self.k] * 2)
                covariance = inverse(inverse(self.summit.covariance)[others])
        peak = ascend(cut, rng, w, covariance, self.n_rounds).peak
        return _Top(z, peak, measure(cut.replace(effort=peak.effort), rng, peak.w, 8))

    def improved(self, surface: Surface, rng: Rng, top: _Top, neighbours: list[_Top]) -> _Top:
        """Climb again if a neighbour's answer beats this value's own."""
        guesses = [other.peak.w for other in neighbours if other.peak.level > -np.inf]
        if not guesses or not len(top.peak.w):
            return top
        best = levels(self._cut(surface, top.z), rng, guesses).max()
        if best > top.peak.level + 0.05 + 2 * np.nan_to_num(top.peak.noise):
            return max(top, self.top(surface, rng, top.z, guesses), key=lambda t: t.peak.level)
        return top


def _leaf_of(params: PyTree, name: str) -> str:
    leaves = named_leaves(params)
    leaf = name if name in leaves else str(name).rpartition("[")[0]
    if leaf not in leaves:
        raise ValueError(f"`name` is {name!r}, but `params` has {list(leaves)}.")
    if name not in (options := labels(leaf, leaves[leaf].shape)):
        raise ValueError(f"`name` must be one number, such as {options[0]!r}, not {name!r}.")
    return leaf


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
    model: Model,
    observations: Any,
    name: str,
    values: ArrayLike,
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
        model: The model.
        observations: As for `particle_filter`.
        name: One number of `params`, such as "rho", "noise.sd" or "beta[2]".
        values: Its values. They may lie on a bound.
        level: The interval's confidence.
        **options: The keywords of `maximize`. `starts=fit` saves searching again, and a `mesh`
            shares the values among its devices.
    """
    check_model(model)
    if _checks.fraction("level", level) == 1:
        raise ValueError("`level` must lie in (0, 1), not 1.")
    refuse_tracers(values)
    with fitting(key, model, observations, [_leaf_of(model.params, name)], **options) as job:
        fitter, rng, run = job
        space = fitter.surface.space
        k, entry = _coordinate(space, name)
        given = _checked_values(values, entry)
        distinct, order = np.unique(given, return_inverse=True)
        with np.errstate(divide="ignore"):
            zs = [entry.position(np.array(value)).item() for value in distinct]

        fit, summit = run()
        surface, ridge = fitter.surface, _Ridge(k, summit, fitter.n_rounds)
        rngs = rng.spawn(len(zs))
        tops = surface.map(
            lambda on, i: ridge.top(on, rngs[i], zs[i], ridge.guesses(zs[i])), range(len(zs))
        )

        def improved(on: Surface, i: int) -> _Top:
            return ridge.improved(
                on, rngs[i], tops[i], tops[max(i - 1, 0) : i] + tops[i + 1 : i + 2]
            )

        tops = surface.map(improved, range(len(zs)))
        ends, reasons = _interval(surface, rng, ridge, fit, tops, level)

    with np.errstate(over="ignore"):
        low, high = (
            way * np.inf if z is None else entry.value(np.array([z]))
            for way, z in zip((-1, 1), ends, strict=True)
        )
    if reasons:
        _checks.warn(f"The profile of {name!r} is in doubt. {' '.join(reasons)}")

    def column(rows: Any, dtype: Any = None) -> Array:
        return jnp.asarray(np.array(rows)[order], dtype or bits.real())

    positions = [np.insert(top.peak.w, k, top.z) for top in tops]
    return Profile(
        values=column(distinct),
        log_likelihood=column([top.value.log_likelihood for top in tops]),
        standard_error=column([top.value.standard_error for top in tops]),
        params=space.unflatten(column([space.values(z) for z in positions]), model.params),
        converged=column([top.peak.settled for top in tops], bool),
        status=column([top.value.status for top in tops], np.int32),
        failed_at=column([top.value.failed_at for top in tops], np.int32),
        interval=(jnp.asarray(low, bits.real()), jnp.asarray(high, bits.real())),
        fit=fit,
        name=name,
        level=float(level),
        reason=" ".join(reasons),
    )


def _interval(
    surface: Surface, rng: Rng, ridge: _Ridge, fit: Fit, tops: list[_Top], level: float
) -> tuple[list[float | None], list[str]]:
    """The ends on the unbounded scale, and any doubts about them."""
    summit, k, reasons = ridge.summit, ridge.k, []
    value = Value(float(fit.log_likelihood), float(fit.standard_error), np.nan, 0, -1)
    found = [_Top(summit.w[k], summit._replace(w=np.delete(summit.w, k)), value), *tops]
    finite = [top.point for top in found if math.isfinite(top.value.log_likelihood)]
    if not finite:
        return [np.nan, np.nan], ["No value has a finite likelihood."]
    # The best of many noisy points is too high, so one replaces the fit only if clearly better.
    best = max(finite, key=lambda p: p.log_likelihood - (p is not finite[0]) * (0.05 + 4 * p.error))
    if best != found[0].point:
        reasons.append("A value beats `fit`, so that is not the maximum. Fit again from `params`.")
    elif not summit.settled:
        reasons.append("The search for the maximum had not settled.")

    def at(z: float, near: Point) -> Point:
        guess = next(top.peak.w for top in found if top.z == near.z)
        found.append(ridge.top(surface, rng, z, [guess, ridge.guesses(z)[0]]))
        return found[-1].point

    ends = []
    for way, word in ((-1, "lowest"), (1, "highest")):
        side = [top.point for top in tops[::way] if way * top.z > way * best.z]
        z, firm = end(best, side, NormalDist().inv_cdf((1 + level) / 2), at)
        if z is None and tops[::way][-1].z == way * np.inf:
            z = way * np.inf  # the bound itself is inside
        if z is None:
            reasons.append(f"The interval runs past the {word} of `values`. Give a wider range.")
        if not firm:
            reasons.append(f"The search at the interval's {word} end had not settled.")
        ends.append(z)
    return ends, reasons
