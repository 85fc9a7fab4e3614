"""A whole fit: search, climb, compare the starts, and judge the result."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twistjax._fitting.climb import MOST_NOISE, Peak
from twistjax._fitting.fit import Fit
from twistjax._fitting.probes import (
    Summit,
    ascend,
    inverse,
    is_near,
    is_walled,
    levels,
    same_hill,
)
from twistjax._fitting.ridge import are_joined, explore, widened
from twistjax._fitting.search import polished, search
from twistjax._fitting.surface import Rng, Surface
from twistjax._numerics import bits
from twistjax._numerics.particles import PyTree
from twistjax._status import Status

Ends = dict[int, np.ndarray]  # the position that each start has reached

_FAR_BEHIND = 20.0  # in log-likelihood, for a start to be given up
_RULED_OUT = 3.0  # for a lower peak


class Value(NamedTuple):
    log_likelihood: float
    standard_error: float
    scatter: float  # of the runs' logs
    status: int
    failed_at: int


def measure(surface: Surface, rng: Rng, w: np.ndarray, n: int) -> Value:
    """The likelihood from `n` fresh runs under each of two twists."""
    increments = np.concatenate(
        [surface.increments(rng, surface.learn(rng, w), [w] * n) for _ in range(2)]
    )
    runs, times = increments.sum(1), np.argmin(np.isfinite(increments), 1)
    if np.isnan(runs).any():
        return Value(np.nan, np.nan, np.nan, Status.INVALID.value, times[np.isnan(runs)].min())
    if runs.max() == -np.inf:
        return Value(-np.inf, np.nan, np.nan, Status.IMPOSSIBLE.value, times.max())
    ratios = np.exp(runs - runs.max())
    error = ratios.std(ddof=3) / ratios.mean() / math.sqrt(len(runs))
    scatter = runs[runs > -np.inf].std()
    error = math.hypot(error, 1 / (len(runs) * surface.effort.n_particles))  # as in `estimate`
    return Value(runs.max() + math.log(ratios.mean()), error, scatter, Status.OK.value, -1)


@dataclasses.dataclass
class Fitter:
    surface: Surface
    params: PyTree
    n_rounds: int
    show: Callable[[float], Any]
    rows: list[tuple[int, bool, float, np.ndarray]] = dataclasses.field(default_factory=list)

    def note(self, start: int, z: np.ndarray, level: float, twisted: bool = False) -> None:
        self.rows.append((start, twisted, level, self.surface.space.values(z)))
        self.show(level)

    def searched(self, rng: Rng, starts: np.ndarray) -> tuple[Ends, np.ndarray | None]:
        """Where the starts lead with no twist, best first, and a guess at the covariance."""
        walkers = search(self.surface, rng, starts, self.note)
        ends, leader = {i: walker.best for i, walker in walkers.items()}, next(iter(walkers))
        note = functools.partial(self.note, leader)
        if peak := polished(self.surface, rng, walkers[leader], self.n_rounds, note):
            ends[leader] = peak.w
        if len(ends) > 1:
            values = levels(self.surface, rng, list(ends.values()))
            order = np.array(list(ends))[np.argsort(-values, kind="stable")]
            ends = {i: ends[i] for i in order.tolist()}
        return ends, peak.covariance if peak and next(iter(ends)) == leader else None

    def _compared(
        self, rng: Rng, ends: Ends, covariance: np.ndarray | None
    ) -> tuple[Summit, list[np.ndarray], str]:
        """The highest summit, where the other starts ended, and any doubt that they raise."""

        def ascended(i: int, leader: Peak | None) -> Summit:
            def note(z: np.ndarray, level: float) -> bool:
                self.note(i, z, level, twisted=True)
                return leader is not None and is_near(z, leader)

            guess = None if leader else covariance
            return ascend(self.surface, rng, ends[i], guess, self.n_rounds, note)

        first, *others = ends
        best = ascended(first, None)
        if best.peak.level == -np.inf:
            return best, [], ""
        self.surface = self.surface.replace(effort=best.peak.effort)
        apart = [i for i in others if not same_hill(self.surface, rng, ends[i], best.peak)]
        hills = [(best, [first, *(i for i in others if i not in apart)])]
        for i in apart:
            leader, backers = hills[0]
            level = levels(self.surface, rng, [ends[i]])[0]
            if level < leader.peak.level - _FAR_BEHIND and 2 * len(backers) > len(ends):
                continue
            summit = ascended(i, leader.peak)
            if summit.peak.level == -np.inf:
                continue
            ends = {**ends, i: summit.peak.w}
            for k, (other, members) in enumerate(hills):
                below, higher = sorted([summit, other], key=lambda s: s.peak.level)
                if is_near(summit.peak.w, other.peak):
                    higher = other if not summit.peak.settled else higher
                elif not (
                    same_hill(self.surface, rng, below.peak.w, higher.peak)
                    or are_joined(self.surface, rng, below.peak, higher.peak, self.n_rounds)
                ):
                    continue
                hills[k] = higher, [*members, i]
                break
            else:
                hills.append((summit, [i]))
            hills.sort(key=lambda hill: -hill[0].peak.level)

        (best, backers), *lower = hills
        doubt, total = "", sum(len(members) for _, members in hills)
        gap = best.peak.level - lower[0][0].peak.level if lower else np.inf
        if gap < _RULED_OUT or 2 * len(backers) <= total:
            doubt = (
                f"The starts disagree: {len(backers)} of {total} reached this peak, and another "
                f"peak is {gap:.2g} lower. See `trace`, and try more starts."
            )
        return (
            best,
            [ends[i] for _, members in lower for i in members] + [best.peak.w] * (len(backers) - 1),
            doubt,
        )

    def fit(self, rng: Rng, ends: Ends, covariance: np.ndarray | None) -> tuple[Fit, Peak]:
        (peak, level_ways), rivals, dispute = self._compared(rng, ends, covariance)
        surface = self.surface = self.surface.replace(effort=peak.effort)
        space, names = surface.space, np.array(surface.space.labels)
        value = measure(surface, rng, peak.w, 16)
        own = np.full((len(names), len(names)), np.nan)
        if peak.level == -np.inf:
            reasons = ["No start led to a finite likelihood."]
        else:
            directions, jacobian = space.directions(), space.jacobian(peak.w)
            at_bound = (level_ways & space.has_bound).any(1) & ~level_ways.all(1)
            held = (directions[level_ways.any(1) & (abs(directions).sum(1) == 1)] != 0).any(0)
            ridge = explore(surface, rng, peak, held, self.n_rounds * peak.settled)
            flat = ~at_bound & (
                level_ways.any(1) | (abs(directions) @ (ridge.flat_shares > 0.5) > 0)
            )
            covariance = np.zeros_like(peak.covariance)
            kept = np.ix_(~held, ~held)
            covariance[kept] = inverse(inverse(peak.covariance)[kept])
            known = ~(at_bound | flat)
            own = widened(jacobian @ covariance @ jacobian.T, surface, peak, ridge)
            own = np.where(np.outer(known, known), own, np.nan)
            peak = peak._replace(walled=peak.walled or is_walled(surface, rng, peak))
            reasons = _reasons(peak, value, names[at_bound], names[flat])
        if value.status != Status.OK and peak.level > -np.inf:
            reasons.append("Some runs fail at the estimate. `check()` tells where.")
        reason = " ".join([*reasons, dispute]).strip()

        def array(a: Any) -> jax.Array:
            return jnp.asarray(a, bits.real())

        start, twisted, level, values = map(np.array, zip(*self.rows, strict=True))
        trace = {
            "start": start.astype(np.int32),
            "twisted": twisted,
            "log_likelihood": level,
            "params": space.unflatten(values, self.params),
        }
        fit = Fit(
            params=space.params(array(peak.w), self.params),
            log_likelihood=array(value.log_likelihood),
            standard_error=array(value.standard_error),
            params_se=jax.tree.map(array, space.unflatten(np.sqrt(np.diag(own)), self.params)),
            covariance=array(own),
            converged=jnp.array(not reason),
            status=jnp.array(value.status, np.int32),
            failed_at=jnp.array(value.failed_at, np.int32),
            trace=jax.tree.map(jnp.asarray, trace),
            reason=reason,
            _space=space,
            _rivals=np.reshape(rivals, (-1, len(peak.w))),
        )
        return fit, peak


def _reasons(peak: Peak, value: Value, at_bound: np.ndarray, flat: np.ndarray) -> list[str]:
    reasons = []
    if len(at_bound):
        reasons.append(f"The likelihood is highest at a bound of {', '.join(at_bound)}.")
    if len(flat):
        reasons.append(f"The likelihood is flat along a ridge in {', '.join(flat)}.")
    if peak.walled:
        reasons.append(
            "The likelihood is zero or NaN right beside the estimate, as at a bound. Give `bounds`."
        )
    if value.scatter > 1.5 * MOST_NOISE:
        reasons.append(
            f"Runs scatter by {value.scatter:.2g}, which is too noisy. Raise `n_particles`."
        )
    if not peak.settled:
        reasons.append("The search had not settled. Pass this fit as `starts` to continue it.")
    return reasons
