"""A panel with its data, checked, and padded so that its units share compiled programs."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from twistjax import _checks
from twistjax._checks import listed
from twistjax._compiled import program
from twistjax._data.matching import Arrangement
from twistjax._data.observations import Reading, Series, read
from twistjax._inspection import check_against, known_absent, on_timeline
from twistjax._inspection.traces import Inputs, traces_of
from twistjax._model import Model, matched_of
from twistjax._numerics import control
from twistjax._numerics.particles import PyTree
from twistjax._panels.alike import stands_in
from twistjax._panels.panel import Name, Panel
from twistjax._panels.tables import check_one_step, masks_by_unit, observations_by_unit
from twistjax._programs.loops import InGraph, OnHost
from twistjax._programs.workers import Workers, is_on_cpu, n_threads
from twistjax._tracing.examination import on_host
from twistjax._tracing.fingerprint import fingerprint

T = TypeVar("T")
ByGroup = list[Any]  # for each group, a tree whose leaves have a leading axis over its units

# Runs skip padding, but backward passes do not. Where short units would waste more times than this
# on it, a second length costs less to compile.
_MOST_WASTE, _SHORT = 20_000, 1 / 8
_MANY_GROUPS = 12  # beyond which their programs no longer all stay in the cache


class Group(NamedTuple):
    """Units that share their programs."""

    names: list[Name]
    structure: Any  # of the model whose functions stand for them all
    shapes: list[tuple[int, ...]]  # of its leaves, with padding

    def model(self, leaves: list[Any]) -> Model:
        return jax.tree.unflatten(self.structure, map(_lengthened, leaves, self.shapes))


def _known(tree: T) -> T:
    """With NumPy leaves where their values are known, so that handling them compiles nothing."""
    return jax.tree.map(lambda a: a if (b := on_host(a)) is None else b, tree)


def _lengthened(a: Any, shape: tuple[int, ...]) -> Any:
    """By repeats of the last row."""
    if a.shape == shape:
        return a
    return control.library(a).concatenate([a, a[-1:].repeat(shape[0] - len(a), 0)])


def _padded(series: Series, length: int) -> Series:
    values, missing = jax.tree.map(lambda a: _lengthened(a, (length, *a.shape[1:])), series[:2])
    return Series(values, missing | (np.arange(length) >= series.length), np.int32(series.length))


def _trimmed(series: Series) -> Series:
    """Without the missing times at its end, such as those that fill out a wide table."""
    seen = np.flatnonzero(~known_absent(series))
    if not len(seen):
        _checks.warn("Every observation is missing, so the likelihood is 1.")
    return control.row(series, slice(seen.max(initial=0) + 1))


class _Faults:
    """Names the unit in an error, and gives each warning once, with all the units that it is of."""

    def __init__(self) -> None:
        self._warned: dict[tuple[type[Warning], str], list[Name]] = {}

    @contextlib.contextmanager
    def of(self, unit: Name) -> Iterator[None]:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                yield
        except Exception as error:
            if type(error) in (TypeError, ValueError):
                raise type(error)(f"In unit {unit!r}: {error}") from error
            error.add_note(f"This was in unit {unit!r}.")
            raise
        for kind in dict.fromkeys((w.category, str(w.message)) for w in caught):
            self._warned.setdefault(kind, []).append(unit)

    def warn(self) -> None:
        for (category, message), units in self._warned.items():
            if issubclass(category, _checks.ModelWarning):
                _checks.warn(f"In unit{'s' * (len(units) > 1)} {listed(units)}: {message}")
            else:
                warnings.warn(message, category, stacklevel=2)


def _law(model: Model, series: Series) -> Any:
    """What the transition is, and the numbers that it reads, as far as they are known."""
    program = traces_of(model, series).programs.get("transition")
    used = {id(var) for node in program.nodes for var in node.inputs} if program else set()
    pairs = zip(jax.tree.leaves(model), program.inputs if program else (), strict=False)
    return fingerprint([program, [on_host(a) for a, var in pairs if id(var) in used]])


def _check_steps(
    readings: Mapping[Name, Reading], models: Mapping[Name, Model], is_one_table: bool
) -> None:
    """Units have one step if they share a table, or if they move alike in one step."""
    lines = {name: reading.line for name, reading in readings.items() if reading.line}
    check_one_step(lines, lambda u: None if is_one_table else _law(models[u], readings[u].series))


def _kind(model: Model, series: Series, varies: list[bool]) -> Any:
    """What units must have in common, if they are to share programs."""
    leaves = jax.tree.leaves(model)
    return (
        type(model.initial),
        type(model.transition),
        jax.tree.structure((model.params, series.values)),
        *(
            (a.dtype, a.ndim, a.shape if is_free or not a.size else a.shape[1:])
            for a, is_free in zip(leaves, varies, strict=True)
        ),
        *((a.dtype, a.shape[1:]) for a in jax.tree.leaves(series.values)),
    )


def _by_length(names: list[Name], series: Mapping[Name, Series]) -> Iterator[list[Name]]:
    longest = max(series[name].length for name in names)
    short = {name: None for name in names if series[name].length < _SHORT * longest}
    if len(short) * longest > _MOST_WASTE:
        yield from _by_length(list(short), series)
        names = [name for name in names if name not in short]
    yield names


def _join(
    groups: list[Group], name: Name, model: Model, series: Series, longest: list[tuple[int, ...]]
) -> None:
    """Add the unit to the first group whose programs serve it, or else to a new one."""
    leaves, structure = jax.tree.flatten(model)
    own, length = traces_of(model, series), int(series.end or series.length)
    inputs = Inputs(model, control.row(series._replace(end=None), slice(length)), 0, length)

    def serves(group: Group) -> bool:
        if any(a.shape > shape for a, shape in zip(leaves, group.shapes, strict=True)):
            return False
        try:
            return stands_in(traces_of(group.model(leaves), series), own, inputs)
        except Exception:  # the functions need tables of just their own lengths
            return False

    shapes = [a.shape for a in leaves]
    exact = Group([], structure, shapes)
    same = (group for group in groups if group[1:] == exact[1:])
    others = filter(serves, [*groups, Group([], structure, longest)])
    group = next(same, None) or next(others, exact)
    if not group.names:
        groups.append(group)
    group.names.append(name)


@dataclasses.dataclass(frozen=True)
class Units:
    """What every call on a panel begins with. `names` gives the order of all per-unit arrays."""

    panel: Panel
    groups: list[Group]
    series: dict[Name, Series]
    arrangements: dict[Name, Mapping[int, Arrangement]]  # of each unit's dated covariates

    @staticmethod
    def of(panel: Panel, observations: Any, missing: Any = None, varies: PyTree = None) -> "Units":
        """`varies` is shaped as `panel.params`, and is True for leaves that must not be padded."""
        panel, faults = _known(panel), _Faults()
        models = dict(sorted(panel.models.items()))
        data, masks = observations_by_unit(observations, models), masks_by_unit(missing, models)
        varies = varies or jax.tree.map(lambda _: False, panel.params)
        readings, series, kinds = {}, {}, dict[Any, list[Name]]()
        for name in models:
            with faults.of(name):
                reading = read(data[name], masks[name])
                series[name] = _trimmed(_known(reading.series))
                readings[name] = reading = reading._replace(series=series[name])
                models[name] = on_timeline(models[name], reading)
            kind = _kind(models[name], series[name], panel._leaves(name, varies))
            kinds.setdefault(kind, []).append(name)
        is_by_unit = isinstance(observations, Mapping) and len(observations.keys() & models) > 0
        _check_steps(readings, models, not is_by_unit)

        groups = []
        for names in (names for kind in kinds.values() for names in _by_length(kind, series)):
            lengths, own = {series[name].length for name in names}, list[Group]()
            leaves = zip(*(jax.tree.leaves(models[name]) for name in names), strict=True)
            longest = [max(a.shape for a in column) for column in leaves]
            for name in names:
                if len(lengths) > 1:
                    series[name] = _padded(series[name], max(lengths))
                with faults.of(name):
                    check_against(models[name], series[name])
                    _join(own, name, models[name], series[name], longest)
            groups += own
        faults.warn()
        if len(groups) > _MANY_GROUPS:
            _checks.warn(
                f"The units need {len(groups):,} sets of compiled programs, which will be slow. "
                f"Those of {listed(group.names[0] for group in groups)} all differ. Keep each "
                "unit's numbers in its `params`, not in closures, and only index its tables."
            )
        arrangements = {name: matched_of(model).arrangements for name, model in models.items()}
        return Units(panel, groups, series, arrangements)

    @functools.cached_property
    def names(self) -> list[Name]:
        return [name for group in self.groups for name in group.names]

    @functools.cached_property
    def _groups(self) -> dict[Name, Group]:
        return {name: group for group in self.groups for name in group.names}

    def model(self, name: Name, params: PyTree) -> Model:
        """Matched and padded, at `params`, which must be shaped and typed as the panel's."""
        leaves = self.panel._leaves(name, params)
        for i, arrangement in self.arrangements[name].items():
            leaves[i] = arrangement.applied(leaves[i])
        return self._groups[name].model(leaves)

    def models(self, params: PyTree = None) -> dict[Name, Model]:
        params = self.panel.params if params is None else _known(params)
        return {name: self.model(name, params) for name in self.names}

    @functools.cached_property
    def _leaders(self) -> list[tuple[Model, Series]]:
        """The first unit of each group."""
        firsts = (group.names[0] for group in self.groups)
        return [(self.model(name, self.panel.params), self.series[name]) for name in firsts]

    def is_on_cpu(self, *others: Any) -> bool:
        """Whether Python is in charge of the panel, its data and these other inputs."""
        others = self.panel, self.series, *others
        return all(is_on_cpu(*unit) for unit in self._leaders) and not control.is_traced(others)

    def is_traced(self, *others: Any) -> bool:
        captures = any(traces_of(*unit).captures_tracers for unit in self._leaders)
        return captures or control.is_traced((self.panel, self.series, others))

    def workers(self, mesh: Any = None) -> Workers:
        return Workers.of(mesh, min(n_threads(*unit) for unit in self._leaders))

    def spread(self, workers: Workers) -> Workers:
        """Those who share the units. If there are too few, threads share each one's runs."""
        is_few = len(workers.devices) == 1 and len(self.names) < workers.n_threads
        return dataclasses.replace(workers, n_threads=1) if is_few else workers

    def stacked(self, values: Mapping[Name, Any] | Collection[Any]) -> ByGroup:
        """From a tree for each unit: by name, or in the order of `names`."""
        rows = values if isinstance(values, Mapping) else dict(zip(self.names, values, strict=True))
        return [
            jax.tree.map(
                lambda *a: control.library(*a).stack(a), *(rows[name] for name in group.names)
            )
            for group in self.groups
        ]

    def unstacked(self, trees: ByGroup) -> dict[Name, Any]:
        return {
            name: control.row(tree, i)
            for group, tree in zip(self.groups, trees, strict=True)
            for i, name in enumerate(group.names)
        }

    def joined(self, trees: ByGroup) -> Any:
        """One tree, if the groups' are alike."""
        return jax.tree.map(lambda *a: control.library(*a).concatenate(a), *trees)

    def split(self, array: Any) -> ByGroup:
        """An array with a row for each unit."""
        ends = np.cumsum([len(group.names) for group in self.groups])
        return control.library(array).split(array, ends[:-1])

    def map(
        self,
        algorithm: Callable[..., Any],
        params: PyTree,
        *others: ByGroup,
        workers: Workers | None = None,
        tick: Callable[[], Any] = lambda: None,
    ) -> ByGroup:
        """`algorithm(loops, model, series, *others)` for each unit, as `drive` runs it for one."""
        models = self.models(params)
        if self.is_traced(params, others) or not (workers or self.is_on_cpu()):
            rows = zip(self.stacked(models), self.stacked(self.series), *others, strict=True)
            pairs = zip(self._leaders, rows, strict=True)
            return [_in_graph(algorithm, *leader, own) for leader, own in pairs]

        arguments, workers = [self.unstacked(trees) for trees in others], workers or self.workers()
        loops, workers = OnHost(workers.n_threads), self.spread(workers)

        def task(worker: Workers, name: Name) -> Any:
            (inputs,) = worker.copies((models[name], self.series[name])).values()
            with np.errstate(all="ignore"):
                result = algorithm(loops, *inputs, *(rows[name] for rows in arguments))
            tick()
            return jax.tree.map(np.asarray, result)

        return self.stacked(workers.map(task, self.names))


@program("algorithm", one_core=False)
def _in_graph(algorithm: Callable[..., Any], model: Model, series: Series, rows: Any) -> Any:
    """`model` and `series` are those of any one unit, and only tell the programs apart."""
    return jax.lax.map(lambda own: algorithm(InGraph(), *own), rows)
