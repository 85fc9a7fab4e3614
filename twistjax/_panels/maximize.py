"""`maximize` on a panel: iterated filtering to the right region, then Newton steps on an arrow."""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from twistjax import _checks
from twistjax._checks import listed
from twistjax._fitting import starts as starting
from twistjax._fitting.fit import Fit, doubted, params_from
from twistjax._free import free_space
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.verdict import Verdict
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._panels.arrow import Arrow, covariance_of
from twistjax._panels.climb import Peak, climb, goal_of
from twistjax._panels.coordinates import Coordinates, coordinates_of
from twistjax._panels.likelihood import total
from twistjax._panels.panel import Panel
from twistjax._panels.search import search
from twistjax._panels.surface import Rng, Surface
from twistjax._panels.units import Units
from twistjax._programs.checkpoint import checkpointed
from twistjax._programs.progress import counter
from twistjax._space import Bounds, Space, named_leaves
from twistjax._status import Status
from twistjax._twists.method import Method

_FIRST_SD = 0.15  # a guess at what one unit can tell, in units of the scales
_REACH, _FREE_REACH = 1.5, 1e3  # of a stencil or a step: in a logarithm, and in scales otherwise
_TOLERANCE, _MOST_RUNS = 0.07, 128  # for the log-likelihood at a maximum; the runs are a unit's
_TOO_NOISY = 5.0  # goals' worth of log-likelihood lost to noise


class _Step(NamedTuple):
    start: int
    z: np.ndarray
    log_likelihood: float
    twisted: bool


@dataclasses.dataclass
class Fitter:
    params: PyTree
    coordinates: Coordinates
    surface: Surface
    rng: Rng
    starts: np.ndarray
    earlier: Fit | None
    n_rounds: int
    bar: Any

    @functools.cached_property
    def scales(self) -> np.ndarray:
        return self.coordinates.space.scales(self.starts[0])

    @functools.cached_property
    def reach(self) -> np.ndarray:
        return np.where(self.coordinates.space.is_logarithmic, _REACH, _FREE_REACH * self.scales)

    def measure(self, peak: Peak) -> Verdict:
        """By fresh runs, with a row for each unit. The noisy ones get the most."""
        sds = np.sqrt(peak.whole_variances)
        n_runs = np.clip(sds * sds.sum() / _TOLERANCE**2, 1, _MOST_RUNS)
        return self.surface.verdicts(self.rng, peak.z, peak.anchors, n_runs)

    def _first_sds(self, z: np.ndarray) -> np.ndarray:
        space, shared = self.coordinates.space, self.coordinates.shared
        sds = _FIRST_SD * np.maximum(space.scales(z), 0.3 * self.scales)
        sds[shared] /= len(self.surface.names) ** 0.5
        if self.earlier is not None:
            before = dict(zip(self.earlier.names, np.diag(self.earlier.covariance), strict=True))
            for (entry, own), (_, guess) in zip(space.parts(z), space.parts(sds), strict=True):
                alone = Space((entry,))
                variances = [before.get(label, np.nan) for label in alone.labels]
                known = np.sqrt(np.linalg.pinv(alone.jacobian(own)) ** 2 @ variances)
                guess[:] = np.where(known > 0, known, guess)
        return sds

    def fit(self) -> tuple[Fit, Peak, np.ndarray]:
        """And where its climb ended, with the covariance of that position."""
        coordinates, surface, steps = self.coordinates, self.surface, list[_Step]()
        space, best, z = coordinates.space, 0, self.starts[0]

        def note(start: int, z: np.ndarray, level: float) -> None:
            steps.append(_Step(start, z, level, surface.is_twisted))
            self.bar.set_postfix_str(f"log-likelihood {level:.2f}", refresh=False)

        if self.earlier is None or self.earlier.status != Status.OK:
            best, z = search(surface, self.rng, coordinates, self.starts, note)
        own = [coordinates.own(unit) for unit in surface.names]
        peak = Peak.at(self.rng, z, Arrow.of(coordinates.shared, own, self._first_sds(z)))
        peak = climb(
            surface, self.rng, peak, self.reach, self.n_rounds, functools.partial(note, best)
        )
        assert peak.last is not None
        each, spread = self.measure(peak), covariance_of(peak.arrow, peak.last, len(z))
        covariance, unknown = _on_their_own_scale(space, peak.z, spread, self._unknown(peak))
        reason, verdict = self._reason(peak, each, np.array(space.labels)[unknown]), total(each)
        starts, path, levels, twisted = map(np.array, zip(*steps, strict=True))
        values = space.unflatten(np.array([space.values(z) for z in path]), self.params)
        trace = {"start": starts, "params": values, "log_likelihood": levels, "twisted": twisted}
        if self.earlier is not None and self.earlier._space == space:
            trace = jax.tree.map(lambda *a: np.concatenate(a), self.earlier.trace, trace)
        fit = Fit(
            params=space.params(peak.z, self.params),
            log_likelihood=verdict.log_likelihood,
            standard_error=verdict.standard_error,
            params_se=space.unflatten(np.sqrt(np.diag(covariance)), self.params),
            covariance=covariance,  # type: ignore[arg-type]
            converged=np.bool_(not reason),  # type: ignore[arg-type]
            status=verdict.status,
            failed_at=verdict.failed_at,
            trace=trace,
            reason=reason,
            _space=space,
            _rivals=np.zeros((0, len(z))),
            _kinds=coordinates.kinds,
            _doubts=int(verdict.doubts) if verdict.status == Status.OK else 0,
        )
        return control.as_arrays(fit._with_intervals({})), peak, spread

    def _unknown(self, peak: Peak) -> np.ndarray:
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

    def _reason(self, peak: Peak, each: Verdict, unknown: np.ndarray) -> str:
        assert peak.last is not None and peak.found is not None
        names, reasons = self.surface.names, []
        if failed := np.flatnonzero(each.status).tolist():
            first, others = failed[0], [names[u] for u in failed[1:]]
            return (
                f"Unit {names[first]!r} is {Status(each.status[first]).name} at time "
                f"{each.failed_at[first]}"
                + f", and {listed(others)} failed too" * bool(others)
                + ". The other units are fitted. Call tj.estimate(...).check() for the cause."
            )
        if not peak.settled:
            reasons.append(
                f"The search had not settled after {self.n_rounds} rounds. Go on with starts=fit."
            )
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


def _overlaid(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, Mapping)):
        return changes
    return base | {key: _overlaid(base.get(key), value) for key, value in changes.items()}


def _given(panel: Panel, space: Space, starts: Any) -> np.ndarray:
    """Each row of `starts`, laid over the panel's `params`."""
    starts = dict(starts.items()) if hasattr(starts, "columns") else starts
    columns = jax.tree.map(np.asarray, starts, is_leaf=lambda node: isinstance(node, list | tuple))
    lengths = {a.shape[:1] for a in jax.tree.leaves(columns)}
    if not isinstance(starts, Mapping) or len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "`starts` must be an earlier fit, or a dict such as {'r': [0.1, 0.3]} whose entries "
            "have the same number of rows, one for each start."
        )
    before, rows = named_leaves(panel.params), []
    for i in range(*lengths.pop()):
        params = panel.replace(params=_overlaid(panel.params, control.row(columns, i))).params
        after, held = named_leaves(params), before.keys() - set(space.names)
        if moved := [n for n in held if not np.array_equal(after[n], before[n], equal_nan=True)]:
            raise ValueError(
                f"`starts` gives other values for {listed(sorted(moved))}, which is not free. Free "
                "it, or set it in the panel's `params`."
            )
        rows.append(starting.position(space, params))
    return np.array(rows)


@contextlib.contextmanager
def fitting(
    key: Array,
    panel: Panel,
    observations: Any,
    also_free: list[str],
    call: tuple[str, dict[str, Any]],
    /,
    *,
    bounds: Bounds | None,
    fixed: Collection[str],
    free: Collection[str] | None,
    starts: PyTree,
    n_starts: int,
    method: Method | None,
    missing: Any,
    n_particles: int | None,
    max_rounds: int,
    mesh: Mesh | None,
    checkpoint: Any,
    progress: bool,
) -> Iterator[Fitter]:
    """Check the arguments. `call` is the name of the public function, and its own settings."""
    earlier = starts if isinstance(starts, Fit) else None
    before = earlier._space if earlier else None
    space = free_space(panel, observations, missing, free, fixed, bounds, before, also_free)
    coordinates = coordinates_of(panel, space)
    units = Units.of(panel, observations, missing, coordinates.is_free)
    if units.is_traced(words := bits.key_words(key), starts):
        raise TypeError(
            "`maximize` and `profile` decide each step in Python, so they cannot run under jit, "
            "vmap or grad. Call them outside: they compile their own inner loops."
        )
    _checks.count("n_starts", n_starts), _checks.count("max_rounds", max_rounds)
    estimator, workers = Estimator(method, n_particles), units.workers(mesh)
    rng, params = np.random.default_rng(np.asarray(words).tolist()), units.panel.params
    if earlier is not None:
        first = starting.position(space, params_from(earlier, space, params))[None]
    elif starts is None:
        first = starting.around(rng, space, params, n_starts)
    else:
        first = _given(units.panel, space, starts)
    settings = call[1] | {
        "shared": sorted(panel.shared),
        "free": space.names,
        "bounds": space,
        "starts": (first, earlier and earlier.covariance),
        "method": method,
        "n_particles": n_particles,
        "max_rounds": max_rounds,
    }
    with (
        checkpointed(
            checkpoint, call[0], key, units.models(), units.series, workers, **settings
        ) as journal,
        counter("runs", progress and jax.process_index() == 0) as bar,
    ):
        surface = Surface(units, coordinates, estimator, workers, journal, bar.update)
        yield Fitter(params, coordinates, surface, rng, first, earlier, max_rounds, bar)


def maximize_panel(key: Array, panel: Panel, observations: Any, **options: Any) -> Fit:
    with fitting(key, panel, observations, [], ("maximize", {}), **options) as fitter:
        return fitter.fit()[0]
