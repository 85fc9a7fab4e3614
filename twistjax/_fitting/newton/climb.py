"""Rounds of Newton steps on a panel. One round of runs moves every unit's parameters at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.newton.arrow import Arrow, Newton, axes_of, newton
from twistjax._fitting.newton.differences import (
    CURVATURE_NOISE,
    SLOPE_NOISE,
    Differences,
    differences,
    stencil,
)
from twistjax._fitting.newton.objective import PanelObjective, Stencil
from twistjax._likelihood.likelihood import pooled

_WIDTH = 1.2  # of a stencil's axis, in sds: longer ones are less noisy, but less quadratic
_CLEAR = 8.0  # the least curvature along an axis, in sds of its noise
_FEWEST_RUNS, _MOST_RUNS = 2, 32  # at each point
_GOAL, _GOAL_FOR_EACH = 0.05, 0.002  # log-likelihood left to gain; the latter is 0.06 sds a number
_NEAR, _SLACK = 4.0, 0.05  # a fall past any interval's end, and the share of more that is let go
_MISFIT = 2.5  # a ratio of the axes that are called for to those used, for one more round
_OWN_SHARES, _SHARED_SHARES = (1, 0.4, 0), (1, 0.3, 0)  # of a step, to try in turn


class PanelPeak(NamedTuple):
    """Where a climb stands. `variances` and `whole_variances` are by unit."""

    z: np.ndarray
    arrow: Arrow
    variances: np.ndarray  # of a run, as in `Differences`
    whole_variances: np.ndarray
    last: Newton | None = None
    found: list[Differences] | None = None
    settled: bool = False

    @property
    def shortfall(self) -> float:
        return self.last.shortfall if self.last else np.nan

    @staticmethod
    def at(z: np.ndarray, arrow: Arrow) -> "PanelPeak":
        return PanelPeak(z, arrow, *np.zeros((2, len(arrow.own))))


def goal_of(arrow: Arrow) -> float:
    return _GOAL + _GOAL_FOR_EACH * (len(arrow.shared) + sum(map(len, arrow.own)))


def _wanted_variance(arrow: Arrow, goal: float) -> float:
    """Of each value, so that noise costs no more than `goal`, and leaves the curvature clear."""
    weight = sum(map(len, arrow.own)) + len(arrow.shared) * len(arrow.own) ** 0.5
    for_steps = 2 * goal * _WIDTH**2 / (SLOPE_NOISE * max(weight, 1))
    return min(for_steps, (_WIDTH**2 / _CLEAR) ** 2 / CURVATURE_NOISE * goal / goal_of(arrow))


def _widths(variances: np.ndarray) -> tuple[float, np.ndarray]:
    """Of the shared axes and of each unit's own. The former meet the noise of all the units."""

    def width(least: float, variance: Any) -> Any:
        return np.maximum(least, np.sqrt(_CLEAR * np.sqrt(CURVATURE_NOISE * variance)))

    return width(_WIDTH * len(variances) ** 0.25, variances.sum()), width(_WIDTH, variances)


def _stencils(arrow: Arrow, variances: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    """Each unit's axes, over the shared coordinates and then its own."""
    wide, widths = _widths(variances)
    shared, stencils = axes_of(arrow.border, wide, reach[arrow.shared]), []
    for places, block, ridge, width in zip(
        arrow.own, arrow.blocks, arrow.ridges, widths, strict=True
    ):
        along = np.clip(ridge @ shared, -reach[places, None], reach[places, None])
        own = axes_of(block, width, reach[places])
        stencils.append(np.block([[shared, np.zeros_like(along.T)], [along, own]]))
    return stencils


def _misfit(used: np.ndarray, wanted: np.ndarray, k: int) -> float:
    parts = [np.s_[:k, :k], np.s_[k:, k:]]
    ratios = [np.linalg.svd(np.linalg.solve(used[p], wanted[p]))[1] for p in parts if used[p].size]
    return max((max(r.max(), 1 / r.min()) for r in ratios), default=1.0)


def _moved(z: np.ndarray, arrow: Arrow, last: Newton, share: float, own: Any) -> np.ndarray:
    z = z.copy()
    z[arrow.shared] += share * last.shared_step
    for places, ridge, step, part in zip(arrow.own, last.ridges, last.own_steps, own, strict=True):
        z[places] += share * ridge @ last.shared_step + part * step
    return z


def _tried(
    objective: PanelObjective, rng: Rng, peak: PanelPeak, last: Newton, n_runs: np.ndarray
) -> np.ndarray:
    """The end of the longest step that is not clearly worse than a shorter one."""
    arrow, noise = peak.arrow, 2 * peak.variances / n_runs
    for share in _SHARED_SHARES:
        ends = [_moved(peak.z, arrow, last, share, [part] * len(noise)) for part in _OWN_SHARES]
        asked = []
        for own, n in zip(arrow.own, n_runs, strict=True):
            places = np.append(arrow.shared, own)
            offsets = np.array([z[places] - peak.z[places] for z in (*ends, peak.z)])
            asked.append(Stencil(peak.z, places, offsets, n))
        values = np.array([pooled(runs) for runs in objective.runs(rng, asked)])
        after, before = values[:, :-1], values[:, -1]
        chosen = np.argmax(after >= (after.max(1) - 2 * noise**0.5)[:, None], 1)
        alive = before > -np.inf
        gain = (np.take_along_axis(after, chosen[:, None], 1)[alive, 0] - before[alive]).sum()
        if gain > -3 * noise.sum() ** 0.5:
            break
    return _moved(peak.z, arrow, last, share, np.take(_OWN_SHARES, chosen))


def climb(
    objective: PanelObjective,
    rng: Rng,
    peak: PanelPeak,
    reach: np.ndarray,
    n_rounds: int,
    note: Callable[[np.ndarray, float], Any] = lambda z, level: None,
    top: float = -np.inf,
) -> PanelPeak:
    """No step goes past `reach`. A peak far below the `top` of a profile is found less sharply."""
    goal, k = goal_of(peak.arrow), len(peak.arrow.shared)
    wanted, gain = _wanted_variance(peak.arrow, goal), 0.0
    for _ in range(n_rounds):
        # Far from the top, rough values show the way well enough.
        needed = peak.variances / (wanted * max(1, gain / (10 * goal)))
        n_runs = np.ceil(np.clip(needed, _FEWEST_RUNS, _MOST_RUNS)).astype(int)

        expected = peak.variances / n_runs
        stencils = _stencils(peak.arrow, expected, reach)
        asked = [
            Stencil(peak.z, np.append(peak.arrow.shared, own), stencil(len(axes)) @ axes.T, n)
            for own, axes, n in zip(peak.arrow.own, stencils, n_runs, strict=True)
        ]
        objective.prepare(rng, asked)
        runs = objective.runs(rng, asked)
        found = [differences(own, len(axes)) for own, axes in zip(runs, stencils, strict=True)]
        note(peak.z, level := sum(unit.level for unit in found))
        variances, whole = np.array([(unit.variance, unit.whole_variance) for unit in found]).T
        last = newton(peak.arrow, stencils, found, variances / n_runs, reach)

        wide, widths = _widths(expected)
        blocks = [block.precision(width) for block, width in zip(last.blocks, widths, strict=True)]
        arrow = peak.arrow._replace(
            border=last.border.precision(wide), blocks=blocks, ridges=last.ridges
        )
        pairs = zip(stencils, _stencils(arrow, expected, reach), strict=True)
        gain, fall = last.gain, top - level - last.gain if level > -np.inf else 0
        goal = goal_of(arrow) + _SLACK * max(fall - _NEAR, 0)
        wanted = _wanted_variance(arrow, goal)
        is_sharp = np.mean(np.where(n_runs < _MOST_RUNS, variances / n_runs, 0)) <= 2 * wanted
        settled = bool(
            is_sharp
            and gain <= goal + 2 * last.shortfall
            and max(_misfit(*p, k) for p in pairs) < _MISFIT
        )
        peak = PanelPeak(peak.z, arrow, variances, whole, last, found, settled)
        if settled:
            return peak._replace(z=_moved(peak.z, arrow, last, 1, np.ones(len(found))))
        peak = peak._replace(z=_tried(objective, rng, peak, last, n_runs))
    return peak
