"""What a sweep varies, with its data: a model, which is one unit, or a panel of several."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from twistjax._data.observations import Series
from twistjax._filter.twist import Twist
from twistjax._inspection.traces import traces_of
from twistjax._likelihood.estimate import estimated
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.verdict import Verdict
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._panels import likelihood
from twistjax._panels.panel import Name, Panel
from twistjax._panels.units import Units
from twistjax._programs.workers import Workers, n_threads


def moved(model: Any, params: PyTree) -> Any:
    """A model or a panel at `params`, whose leaves are taken as they are."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(params))


class OneModel(NamedTuple):
    model: Model
    series: Series
    twist: Twist | None

    @property
    def params(self) -> PyTree:
        return self.model.params

    @property
    def twists(self) -> list[Twist | None]:
        return [self.twist]

    def is_traced(self) -> bool:
        return control.is_traced(self) or traces_of(self.model, self.series).captures_tracers

    def workers(self, mesh: Mesh | None) -> Workers:
        return Workers.of(mesh, n_threads(self.model, self.series))

    def whole(self) -> tuple[Any, Any]:
        """The models and their series, for a checkpoint."""
        return self.model, self.series

    def unit(self, i: int, params: PyTree, seed: bits.Seed) -> tuple[Model, Series, bits.Seed]:
        return moved(self.model, params), self.series, seed

    def estimated(
        self, estimator: Estimator, params: PyTree, seed: bits.Seed, twist: Any, tolerance: Any
    ) -> tuple[Verdict, Any]:
        """And the twist, which is learnt if it is None."""
        fit = estimated(estimator, *self.unit(0, params, seed), twist, tolerance)
        fields = {name: getattr(fit, name) for name in Verdict._fields[:6]}
        return Verdict(**fields, doubts=fit._doubts, shortfall=fit._shortfall), fit.twist


class OnePanel:
    """With the members of `OneModel`."""

    def __init__(self, panel: Panel, observations: Any, missing: Any, varies: PyTree, twist: Any):
        self.units = Units.of(panel, observations, missing, varies)
        self.params = self.units.panel.params
        self.twist = likelihood.checked_twists(twist, self.units)
        self.twists = [self.twist[name] if self.twist else None for name in self.units.names]

    def is_traced(self) -> bool:
        return self.units.is_traced(self.twist)

    def workers(self, mesh: Mesh | None) -> Workers:
        return self.units.workers(mesh)

    def whole(self) -> tuple[Any, Any]:
        return self.units.models(), self.units.series

    def unit(self, i: int, params: PyTree, seed: bits.Seed) -> tuple[Model, Series, bits.Seed]:
        name = self.units.names[i]
        return self.units.model(name, params), self.units.series[name], bits.child(seed, i)

    def estimated(
        self, estimator: Estimator, params: PyTree, seed: bits.Seed, twist: Any, tolerance: Any
    ) -> tuple[Verdict, dict[Name, Twist]]:
        units = self.units
        tuned = likelihood.tune(estimator, units, seed, params, twists=twist, tolerance=tolerance)
        each = likelihood.verdicts(tuned, params, seed, tolerance, None)
        return likelihood.total(each, tolerance), units.unstacked([t.twist for t in tuned.tunings])


def for_every_unit(panel: Panel, given: Any) -> Any:
    """A unit-specific entry that is given one list of values takes them in every unit."""
    paths = {
        p[:-1]
        for unit, own in zip(panel._layout.units, panel._layout.paths, strict=True)
        for p in own
        if p[-1] == unit
    }

    def spread(base: Any, given: Any, path: tuple[Any, ...]) -> Any:
        given = dict(given.items()) if hasattr(given, "columns") else given
        if not isinstance(base, dict):
            return given
        if not isinstance(given, Mapping):
            return dict.fromkeys(base, given) if path in paths else given
        return {key: spread(base.get(key), value, (*path, key)) for key, value in given.items()}

    return spread(panel.params, given, ())
