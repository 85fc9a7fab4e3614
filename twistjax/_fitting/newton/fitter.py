"""`maximize` on a panel: iterated filtering to the right region, then Newton steps on an arrow."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from twistjax import _progress
from twistjax._checks import listed
from twistjax._fitting.crossing import Maxima
from twistjax._fitting.fit import Fit, doubted
from twistjax._fitting.job import Fitting
from twistjax._fitting.newton.arrow import Arrow, covariance_of
from twistjax._fitting.newton.climb import PanelPeak, climb, goal_of
from twistjax._fitting.newton.objective import PanelObjective
from twistjax._fitting.newton.search import search
from twistjax._likelihood.points import varying_in
from twistjax._likelihood.verdict import Verdict, total
from twistjax._names import Names, spelt
from twistjax._numerics import control
from twistjax._panels.panel import Panel
from twistjax._space import Space
from twistjax._status import Status

_FIRST_SD = 0.15  # a guess at what one unit can tell, in units of the scales
_REACH, _FREE_REACH = 1.5, 1e3  # of a stencil or a step: in a logarithm, and in scales otherwise
_TOLERANCE, _MOST_RUNS = 0.07, 128  # for the log-likelihood at a maximum; the runs are a unit's
_TOO_NOISY = 5.0  # goals' worth of log-likelihood lost to noise
_FARTHEST = 5.0  # in sds, that a profile's ridge is followed in a straight line


class _Step(NamedTuple):
    start: int
    z: np.ndarray
    log_likelihood: float
    twisted: bool


class PanelFitter:
    def __init__(self, job: Fitting):
        self.job, self.objective = job, PanelObjective(job.likelihood, job.parts)
        space, panel = job.space, job.likelihood.run.units.whole
        assert isinstance(panel, Panel)
        paths, leaves = panel._paths_in_units(), varying_in(space, job.params)
        self.kinds = tuple(spelt(paths[i]) for i in leaves)  # each entry's name without its unit's
        is_shared = np.isin(leaves, list(Names(paths).leaves("shared", panel.shared)))
        self.shared = np.flatnonzero(is_shared.repeat([len(e.low) for e in space.entries]))
        self.own = [np.setdiff1d(part.places, self.shared) for part in job.parts]
        self.scales = space.scales(job.starts[0])
        self.reach = np.where(space.is_logarithmic, _REACH, _FREE_REACH * self.scales)

    def fit(self) -> Fit:
        return self._whole()[0]

    def holding(self, k: int) -> Maxima:
        """Fit, and then hold one coordinate. Each search starts from the nearest one before it,
        moved as the fit's covariance predicts."""
        fit, summit, covariance = self._whole()
        start, sd = float(summit.z[k]), math.sqrt(covariance[k, k]) or self.scales[k]
        top = float(fit.log_likelihood)
        peaks = {start: summit._replace(arrow=summit.arrow.holding(k))}

        def at(t: float) -> tuple[PanelPeak, Verdict]:
            near = min(peaks, key=lambda other: abs(other - np.clip(t, -1e9, 1e9)))
            before, sds = peaks[near], np.clip((t - near) / sd, -_FARTHEST, _FARTHEST)
            z = before.z + np.clip(sds * covariance[k] / sd, -self.reach, self.reach)
            z[k] = t
            inputs = self.job.rng, before._replace(z=z), self.reach, self.job.n_rounds
            verdict = total(self.measure(peak := climb(self.objective, *inputs, top=top)))
            if math.isfinite(t + verdict.log_likelihood):
                peaks[t] = peak
            return peak, verdict

        return Maxima(fit, summit, start, sd, False, at)

    def measure(self, peak: PanelPeak) -> Verdict:
        """By fresh runs, with a row for each unit. The noisy ones get the most."""
        sds = np.sqrt(peak.whole_variances)
        n_runs = np.clip(sds * sds.sum() / _TOLERANCE**2, 1, _MOST_RUNS)
        return self.objective.verdicts(self.job.rng, peak.z, n_runs)

    def _first_sds(self, z: np.ndarray) -> np.ndarray:
        space, shared = self.job.space, self.shared
        sds = _FIRST_SD * np.maximum(space.scales(z), 0.3 * self.scales)
        sds[shared] /= len(self.objective.names) ** 0.5
        if self.job.earlier is not None:
            before = dict(
                zip(self.job.earlier.names, np.diag(self.job.earlier.covariance), strict=True)
            )
            for (entry, own), (_, guess) in zip(space.parts(z), space.parts(sds), strict=True):
                alone = Space((entry,))
                variances = [before.get(label, np.nan) for label in alone.labels]
                known = np.sqrt(np.linalg.pinv(alone.jacobian(own)) ** 2 @ variances)
                guess[:] = np.where(known > 0, known, guess)
        return sds

    def _whole(self) -> tuple[Fit, PanelPeak, np.ndarray]:
        """The fit, and where its climb ended, with the covariance of that position."""
        objective, steps = self.objective, list[_Step]()
        space, best, z = self.job.space, 0, self.job.starts[0]

        def note(start: int, z: np.ndarray, level: float) -> None:
            steps.append(_Step(start, z, level, objective.is_twisted))
            _progress.remark(f"log-likelihood {level:.2f}")

        if self.job.earlier is None or self.job.earlier.status != Status.OK:
            best, z = search(
                objective, self.job.rng, space, self.shared, self.own, self.job.starts, note
            )
        peak = PanelPeak.at(z, Arrow.of(self.shared, self.own, self._first_sds(z)))
        peak = climb(
            objective,
            self.job.rng,
            peak,
            self.reach,
            self.job.n_rounds,
            functools.partial(note, best),
        )
        assert peak.last is not None
        each, spread = self.measure(peak), covariance_of(peak.arrow, peak.last, len(z))
        covariance, unknown = _on_their_own_scale(space, peak.z, spread, self._unknown(peak))
        reason, verdict = self._reason(peak, each, np.array(space.labels)[unknown]), total(each)
        starts, path, levels, twisted = map(np.array, zip(*steps, strict=True))
        values = space.unflatten(np.array([space.values(z) for z in path]), self.job.params)
        trace = {"start": starts, "params": values, "log_likelihood": levels, "twisted": twisted}
        if self.job.earlier is not None and self.job.earlier._space == space:
            trace = jax.tree.map(lambda *a: np.concatenate(a), self.job.earlier.trace, trace)
        fit = Fit(
            params=space.params(peak.z, self.job.params),
            log_likelihood=verdict.log_likelihood,
            standard_error=verdict.standard_error,
            params_se=space.unflatten(np.sqrt(np.diag(covariance)), self.job.params),
            covariance=covariance,  # type: ignore[arg-type]
            converged=np.bool_(not reason),  # type: ignore[arg-type]
            status=verdict.status,
            failed_at=verdict.failed_at,
            trace=trace,
            reason=reason,
            _space=space,
            _rivals=np.zeros((0, len(z))),
            _kinds=self.kinds,
            _doubts=int(verdict.doubts) if verdict.status == Status.OK else 0,
        )
        return control.as_arrays(fit._with_intervals({})), peak, spread

    def _unknown(self, peak: PanelPeak) -> np.ndarray:
        """The coordinates that are flat, or nearly so and still rising towards a bound."""
        assert peak.last is not None and peak.found is not None
        unknown, k = np.full(len(peak.z), not peak.settled), len(peak.arrow.shared)
        border = peak.last.border
        slopes, curvatures = border.vectors @ border.slopes, border.vectors**2 @ border.values
        rises = [abs(slopes) > curvatures / 2, *(unit.rises[k:] for unit in peak.found)]
        blocks = zip(
            (peak.arrow.shared, *peak.arrow.own), (border, *peak.last.blocks), rises, strict=True
        )
        for places, block, rising in blocks:
            half = self.reach[places] / 2
            is_long = abs(block.axes) > half[:, None]
            is_weak = np.diag(block.axes @ block.inverse @ block.axes.T) > half**2
            unknown[places] |= block.is_flat | (is_weak & (is_long & rising).any(1))
        return unknown

    def _reason(self, peak: PanelPeak, each: Verdict, unknown: np.ndarray) -> str:
        assert peak.last is not None and peak.found is not None
        names, reasons = self.objective.names, []
        if failed := np.flatnonzero(each.status).tolist():
            first, others = failed[0], [names[u] for u in failed[1:]]
            return (
                f"Unit {names[first]!r} is {Status(each.status[first]).name} at time "
                f"{each.failed_at[first]}"
                + f", and {listed(others)} failed too" * bool(others)
                + ". The other units are fitted. Call tj.estimate(...).check() for the cause."
            )
        if not peak.settled:
            n = self.job.n_rounds
            reasons.append(f"The search had not settled after {n} rounds. Go on with starts=fit.")
            if rough := [n for n, unit in zip(names, peak.found, strict=True) if unit.is_rough]:
                reasons.append(f"Runs fail close by in {listed(rough)}. Give `bounds`.")
        elif len(unknown):
            reasons.append(
                f"The likelihood is flat, or highest at a bound, in {listed(unknown.tolist())}."
            )
        if peak.shortfall > _TOO_NOISY * goal_of(peak.arrow):
            reasons.append(
                f"Runs are so noisy that the maximum may be {peak.shortfall:.2g} higher. "
                "Raise `n_particles`."
            )
        if doubtful := [names[u] for u in np.flatnonzero(each.doubts)]:
            reasons += doubted(int(total(each).doubts), f"the estimate in {listed(doubtful)}")
        return " ".join(reasons)


def _on_their_own_scale(
    space: Space, z: np.ndarray, covariance: np.ndarray, unknown: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the values, and which of them are unknown. The Jacobian is in blocks."""
    blocks = [(Space((entry,)).jacobian(z[at]), at) for entry, at in space.parts(np.arange(len(z)))]
    for _ in range(2):
        covariance = np.concatenate([block @ covariance[at] for block, at in blocks]).T
    unknown = np.concatenate([(block != 0) @ unknown[at] | ~block.any(1) for block, at in blocks])
    return np.where(unknown | unknown[:, None], np.nan, covariance), unknown
