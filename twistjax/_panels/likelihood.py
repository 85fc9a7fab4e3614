"""A panel's likelihood: the product of its units' independent, unbiased estimates.

`tune` learns and measures each unit once. `likelihood_at` then serves any `params` nearby.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from twistjax._checks import listed
from twistjax._data.observations import Series
from twistjax._filter.twist import Twist, check_twist
from twistjax._likelihood import sizing
from twistjax._likelihood.estimate import Estimate, as_estimate, estimated
from twistjax._likelihood.estimator import Estimator, Tuning
from twistjax._likelihood.learn import Evidence
from twistjax._likelihood.pilots import CALM, Pilots
from twistjax._likelihood.verdict import LENIENCE, Doubt, Verdict
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Name, Panel
from twistjax._panels.units import ByGroup, Units
from twistjax._programs.loops import Loops, OnHost
from twistjax._programs.progress import counter
from twistjax._programs.workers import Workers

_LEAST_SHARE = 0.1  # of an equal one, or a hopeless unit would drive all the others to their cap
_PASSES = 4  # of handing on the error that units with the fewest runs cannot use


@dataclasses.dataclass(frozen=True)
class _Tune:
    estimator: Estimator
    n_uses: float
    n_units: int
    may_grow: bool

    def __call__(
        self, loops: Loops, model: Model, series: Series, seed: Any, twist: Any, tolerance: Any
    ) -> tuple[Tuning, Any, Any]:
        """And, as in `Tuned`, the cost and the scale of its runs."""
        estimator, inputs, scale = self.estimator, (loops, model, series, seed), None
        tuning = estimator.tune(*inputs, twist, tolerance, self.n_uses, self.n_units)
        if tolerance is None:
            return tuning, None, None
        if self.may_grow and isinstance(loops, OnHost):
            estimator, tuning = sizing.grown(
                estimator, loops, model, series, seed, tuning, tolerance, self.n_units
            )
            scale = np.float32(estimator.scale)

        def cost(twist: Twist | None) -> Callable[[], Any]:
            return lambda: np.float32(estimator.cost(model, series, twist))

        is_idle = False if tuning.twist._is_idle is None else tuning.twist._is_idle
        share = 1.0 if series.end is None else series.end.astype(np.float32) / series.length
        return tuning, share * loops.branch(is_idle, cost(None), cost(tuning.twist)), scale


@dataclasses.dataclass(frozen=True)
class _Answer:
    estimator: Estimator
    n_runs: int | None

    def __call__(
        self,
        loops: Loops,
        model: Model,
        series: Series,
        seed: Any,
        tuning: Tuning,
        tolerance: Any,
        scale: Any,
    ) -> Verdict:
        estimator, n, most = self.estimator, self.n_runs, None
        if scale is not None:
            estimator = dataclasses.replace(estimator, scale=float(scale))
        if n is None and scale is not None and tolerance is not None:
            n = sizing.n_runs(estimator, model, series, tuning, tolerance)
        elif n is None:
            n, most = estimator.n_runs(loops, model, series, tuning, tolerance)
        else:
            estimator = dataclasses.replace(
                estimator, n_replicates=math.gcd(n, estimator.n_replicates)
            )
        return estimator.answer(loops, model, series, seed, tuning, n, most)[0]


class Tuned(NamedTuple):
    """How to run each unit's filter."""

    units: Units
    estimator: Estimator
    tunings: ByGroup
    costs: ByGroup  # of a run, if there is a tolerance to share out
    scales: ByGroup  # of the numbers of particles, if they may grow


def _seeds(units: Units, seed: bits.Seed) -> Any:
    """By the order of the names, so that the order in which units are given changes nothing."""
    ranks = {name: i for i, name in enumerate(sorted(units.names))}
    seeds = _children(seed, np.array([ranks[name] for name in units.names], np.int32))
    return seeds if control.is_traced(seeds) else np.asarray(seeds)


_children = jax.jit(jax.vmap(bits.child, (None, 0)))


def _for_each(units: Units, values: Any) -> ByGroup:
    return [None] * len(units.groups) if values is None else units.split(values)


def tune(
    estimator: Estimator,
    units: Units,
    seed: bits.Seed,
    params: PyTree = None,
    *,
    twists: Mapping[Name, Twist] | None = None,
    tolerance: Any = None,
    n_uses: float = 1,
    may_grow: bool = False,
    **how: Any,
) -> Tuned:
    """As `Estimator.tune`, for every unit at `params`. The `tolerance` is that of the total.

    If they `may_grow`, noisy units get more particles, and the result then serves only outside
    `jit`. `how` holds the `workers` and `tick` of `Units.map`.
    """
    n = len(units.names)
    if isinstance(tolerance, float):
        longest = max(series.length for series in units.series.values())
        estimator = estimator.suited_to(tolerance / math.sqrt(n), longest)
    shares = None if tolerance is None else tolerance * np.full(n, n**-0.5, bits.real())
    done = units.map(
        _Tune(estimator, n_uses, max(len(group.names) for group in units.groups), may_grow),
        params,
        units.split(_seeds(units, seed)),
        _for_each(units, None) if twists is None else units.stacked(twists),
        _for_each(units, shares),
        **how,
    )
    tunings, costs, scales = map(list, zip(*done, strict=True))
    tunings = tunings if tolerance is None else _moderated(units, tunings)
    return Tuned(units, estimator, tunings, costs, scales)


def _moderated(units: Units, tunings: list[Tuning]) -> list[Tuning]:
    """Among many units, some have calm pilots by chance, and would get far too few runs. So a low
    variance is raised, as if by one more pilot that showed the panel's median."""
    pilots: Pilots = units.joined([tuning.pilots for tuning in tunings])
    xp = control.library(pilots)
    shortfall = xp.maximum(xp.minimum(xp.median(pilots.variance), CALM) - pilots.variance, 0)
    variances = units.split(pilots.variance + shortfall / pilots.n)
    return [
        tuning._replace(pilots=tuning.pilots._replace(variance=variance))
        for tuning, variance in zip(tunings, variances, strict=True)
    ]


def _shares(tuned: Tuned, tolerance: Any) -> Any:
    """Each unit's tolerance, for the least work in all (Neyman, 1934)."""
    join = tuned.units.joined
    pilots: Pilots = join([tuning.pilots for tuning in tuned.tunings])
    xp = control.library(pilots, tolerance)
    # A unit that no run survives has no error to lower, and must not use up the others' share.
    variances = (
        xp.where(pilots.level > -np.inf, pilots.needed(xp, tolerance), 0) * tolerance**2 + 1e-12
    )
    weights, most = (
        xp.sqrt(variances) * xp.sqrt(join(tuned.costs)),
        variances / tuned.estimator.n_replicates,
    )
    weights = xp.maximum(weights / weights.mean(), _LEAST_SHARE)
    is_full = xp.zeros(len(weights), bool)
    for _ in range(_PASSES):
        left = tolerance**2 - xp.where(is_full, most, 0).sum()
        shares = weights * left / xp.maximum(xp.where(is_full, 0, weights).sum(), 1e-12)
        shares = xp.where(is_full, 2 * most, shares)
        is_full |= shares > most
    return xp.sqrt(shares)


def verdicts(
    tuned: Tuned, params: PyTree, seed: bits.Seed, tolerance: Any, n_runs: int | None, **how: Any
) -> Verdict:
    """With a row for each unit."""
    units = tuned.units
    shares = None if tolerance is None else _shares(tuned, tolerance)
    inputs = units.split(_seeds(units, seed)), tuned.tunings, _for_each(units, shares), tuned.scales
    return units.joined(units.map(_Answer(tuned.estimator, n_runs), params, *inputs, **how))


def total(each: Verdict, tolerance: Any = None) -> Verdict:
    """Log-likelihoods add, and so do their variances. A failure is that of the worst unit."""
    xp = control.library(each, tolerance)
    worst, error = xp.argmax(each.status), xp.sqrt((each.standard_error**2).sum())
    shortfall = 0 * error if tolerance is None else (error / tolerance) ** 2
    found = [(each.doubts & kind.value > 0).any() * kind.value for kind in Doubt]
    doubts = functools.reduce(
        operator.or_, found, (shortfall > LENIENCE**2) * Doubt.IMPRECISE.value
    )
    return Verdict(
        each.log_likelihood.sum(),
        error,
        each.reliable.all() & (doubts == 0),
        each.status[worst],
        each.failed_at[worst],
        each.replicates.sum(0),
        xp.asarray(doubts, np.int32),
        shortfall,
    )


def likelihood_at(
    tuned: Tuned,
    params: PyTree,
    seed: bits.Seed,
    *,
    tolerance: Any = None,
    n_runs: int | None = None,
    workers: Workers | None = None,
) -> tuple[Verdict, Verdict]:
    """The panel's likelihood at other `params`, from fresh runs under the twists already learnt.

    It is unbiased at any `params`, and only less precise far from where it was tuned. Under `jit`
    and `grad` it is one loop over each group's units. So a sweep or a sampler needs only:

        units = Units.of(panel, observations, missing)
        tuned = tune(Estimator(method), units, seed, centre, tolerance=0.3, n_uses=n_points)
        verdict, _ = likelihood_at(tuned, params, other_seed, n_runs=1)

    Args:
        tuned: From `tune`.
        params: Shaped and typed as `panel.params`.
        seed: New for each call.
        tolerance: For the total, by the variances that `tune` measured. That needs a tolerance too.
        n_runs: Of each unit, in place of `tolerance`. One run gives no standard error. Without
            either, each unit has as many as `estimate` would give it.
        workers: Who shares the units: by default the cores. Inside `Workers.map`, pass the worker.

    Returns:
        The verdict on the total, and those on the units, in the order of `tuned.units.names`.
    """

    def elsewhere(
        tuning: Tuning,
    ) -> Tuning:  # the levels that learning saw are not those of `params`
        lowest = np.full(len(tuning.pilots.n), -np.inf, bits.real())
        return tuning._replace(evidence=Evidence(lowest, lowest, tuning.evidence.is_improving))

    tuned = tuned._replace(tunings=list(map(elsewhere, tuned.tunings)))
    each = verdicts(tuned, params, seed, None if n_runs else tolerance, n_runs, workers=workers)
    return total(each, tolerance), each


def checked_twists(twists: Any, units: Units) -> dict[Name, Twist] | None:
    if twists is None:
        return None
    if not isinstance(twists, Mapping):
        raise TypeError(
            "For a panel, `twist` must be the `twist` of an earlier estimate of it, which has one "
            f"for each unit, not a {type(twists).__name__}."
        )
    if absent := [name for name in units.names if twists.get(name) is None]:
        raise ValueError(f"`twist` has none for {listed(absent)}.")
    for group in units.groups:
        for name in group.names:
            check_twist(twists[name])
            is_alike = control.same_structure(twists[name], twists[group.names[0]])
            if not is_alike or twists[name]._length != units.series[name].length:
                raise ValueError(
                    f"`twist[{name!r}]` was not learnt for this panel and these lengths of data. "
                    "Pass the `twist` of an earlier estimate of the panel."
                )
    own = {name: twists[name] for name in units.names}
    return own if control.is_traced(own) else jax.device_get(own)


def estimate_panel(
    estimator: Estimator,
    panel: Panel,
    observations: Any,
    seed: bits.Seed,
    twists: Any,
    tolerance: Any,
    missing: Any,
    mesh: Any,
    progress: bool,
) -> Estimate:
    if estimator.method is not None and twists is not None:
        raise ValueError("Pass `method` or `twist`, not both: a twist knows its own method.")
    units = Units.of(panel, observations, missing)
    twists = checked_twists(twists, units)
    if isinstance(tolerance, jax.Array):
        tolerance = lax.stop_gradient(tolerance)
    is_traced = units.is_traced(seed, twists, tolerance)
    if mesh is not None and is_traced:
        raise TypeError("`mesh` shares the units out from Python, so it cannot be used under jit.")
    workers = None if mesh is None else units.workers(mesh)
    is_shown = progress and not is_traced and jax.process_index() == 0
    with counter("units", is_shown, "learning", len(units.names)) as bar:
        tuned = tune(
            estimator,
            units,
            seed,
            twists=twists,
            tolerance=tolerance,
            may_grow=True,
            workers=workers,
            tick=bar.update,
        )
    with counter("units", is_shown, "running", len(units.names)) as bar:
        each = verdicts(tuned, None, seed, tolerance, None, workers=workers, tick=bar.update)

    learnt = units.unstacked([tuning.twist for tuning in tuned.tunings])
    seeds, models = _seeds(units, seed), units.models()

    def of_unit(i: int, name: Name) -> Estimate:
        def blame(t: int) -> str | None:
            inputs = control.as_arrays((models[name], units.series[name], seeds[i], learnt[name]))
            return vars(estimated(tuned.estimator, *inputs))["_blame"](t)

        return as_estimate(control.row(each, i), learnt[name])._with_post_mortem(blame)

    results = {name: of_unit(i, name) for i, name in enumerate(units.names)}
    results = {name: results[name] for name in panel._layout.units}
    fields = total(each, tolerance)._asdict()
    fields |= {f"_{name}": fields.pop(name) for name in ("doubts", "shortfall")}
    twisted = [result.twisted for result in results.values()]
    fields["twisted"] = jnp.stack(twisted).any() if is_traced else np.any(twisted)
    twist: Any = {name: result.twist for name, result in results.items()}
    return Estimate(**control.as_arrays(fields), twist=twist, units=results)
