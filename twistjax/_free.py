"""Which entries of `params` a call lets vary, and within what bounds, for a model or a panel."""

import collections
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax

from twistjax._checks import listed
from twistjax._inspection import matched
from twistjax._inspection.covariates import check_may_vary
from twistjax._inspection.time_reads import IRREGULAR, TimeRead, time_reads
from twistjax._inspection.traces import traces_of
from twistjax._model import Model
from twistjax._names import Names, labels, paths_of, spelt
from twistjax._panels.panel import Panel
from twistjax._panels.units import Units
from twistjax._space import Bounds, Entry, Space


def _names_in(model: Model | Panel) -> tuple[Names, list[str]]:
    """And each leaf's full name, by which results know it."""
    paths = paths_of(model.params)
    full = list(map(spelt, paths))
    if twice := [name for name, count in collections.Counter(full).items() if count > 1]:
        raise ValueError(
            f"Two entries of `params` are both called {twice[0]!r}, so that name could mean "
            "either. Rename one of them."
        )
    return Names(model._paths_in_units(), paths) if isinstance(model, Panel) else Names(paths), full


def _reads(
    model: Model | Panel, observations: Any, missing: Any
) -> Iterator[tuple[int, TimeRead, int]]:
    """Each leaf that is read by time, how it is read, and the number of times: for every unit."""
    with warnings.catch_warnings():  # the call itself reads the data too, and warns then
        warnings.simplefilter("ignore")
        if isinstance(model, Panel):
            data = Units.of(model, observations, missing).series
            units = [(model.model(u), data[u], own) for u, own in model._leaves_by_unit().items()]
        else:
            numbers = list(range(len(jax.tree.leaves(model.params))))
            units = [(*matched(model, observations, missing), numbers)]
    for unit, series, numbers in units:
        reads = time_reads(traces_of(unit, series), unit.params)
        n_times = int(series.end or series.length)
        yield from ((i, read, n_times) for i, read in zip(numbers, reads, strict=True) if read)


def _covariates(
    model: Model | Panel, observations: Any, missing: Any, unnamed: set[int], full: list[str]
) -> set[int]:
    """Those of the `unnamed` leaves that are data, since each time reads a row of its own.

    Any other table that is read by time may be data or parameters, and only the user can tell.
    """
    leaves, data, unclear = jax.tree.leaves(model.params), set[int](), set[int]()
    if not any(leaves[i].ndim for i in unnamed):
        return data
    for i, read, n_times in _reads(model, observations, missing):
        keeps_up = read.interpolated or 1 <= abs(read.pace) < IRREGULAR
        (data if keeps_up and read.length >= n_times else unclear).add(i)
    if names := [full[i] for i in sorted(unclear & unnamed)]:
        raise ValueError(
            f"The model reads {listed(names)} by time, but not a new row at every time. Such a "
            "table may be data, like a census, or parameters, like seasonal effects. Name data in "
            "`fixed`, or else name all the parameters in `free`."
        )
    return data


def free_space(
    model: Model | Panel,
    observations: Any,
    missing: Any = None,
    free: Collection[str] | None = None,
    fixed: Collection[str] = (),
    bounds: Bounds | None = None,
    earlier: Space | None = None,
    also_free: Collection[str] = (),
) -> Space:
    """The space that a call's arguments name. What they leave unsaid comes from an `earlier` one.

    In a panel, "tau" means every unit's and "tau.London" one unit's. The entries of the space have
    the full names of the leaves of `model.params`, as does `also_free`. A table that is read by
    time is never freed by default: `fixed` says nothing of the entries that it leaves out.
    """
    (names, full), leaves = _names_in(model), jax.tree.leaves(model.params)
    numbers = {name: i for i, name in enumerate(full)}

    def recalled(argument: str, own: Collection[str]) -> dict[int, str]:
        """A full name is never in doubt. Any other is from a fit of another model."""
        others = names.leaves(argument, [name for name in own if name not in numbers])
        return {**others, **{numbers[name]: name for name in own if name in numbers}}

    held = names.leaves("fixed", fixed)
    if free is not None and held:
        raise ValueError("Pass `free` or `fixed`, not both: each names what the other leaves.")
    if free is not None:
        chosen = set(names.leaves("free", free))
    elif earlier and not held:
        chosen = set(recalled("free", earlier.names))
    else:
        chosen = set(range(len(leaves))).difference(held)
        wanted = {*also_free, *(earlier.names if earlier else ())}
        unnamed = {i for i in chosen if full[i] not in wanted}
        chosen -= _covariates(model, observations, missing, unnamed, full) & unnamed
    chosen.update(numbers[name] for name in also_free)
    if isinstance(model, Model):
        check_may_vary(model, [full[i] for i in chosen])

    if bounds is None:
        bounds = {e.name: e.bounds for e in earlier.entries if e.name in names} if earlier else {}
        bounded: Mapping[int, str] = recalled("bounds", bounds)
    elif isinstance(bounds, Mapping):
        bounded = names.leaves("bounds", bounds)
    else:
        raise TypeError(f'`bounds` must be a dict such as {{"sd": (0, None)}}, not {bounds!r}.')
    entries = [
        Entry.of(full[i], leaves[i], bounds[bounded[i]] if i in bounded else (None, None))
        for i in sorted(chosen)
    ]
    if not any(entry.low for entry in entries):
        raise ValueError("Nothing can vary: `params` is empty, or none of it is free.")
    return Space(tuple(entry for entry in entries if entry.low))


def one_number(model: Model | Panel, name: str) -> tuple[str, str]:
    """The full names of the leaf and of the number in it that `name`, such as "beta[2]", means."""
    (names, full), leaves = _names_in(model), jax.tree.leaves(model.params)
    stem = str(name).rpartition("[")[0]
    if name in names and stem in names:
        raise ValueError(f"`name` is {name!r}, which could mean an entry or part of {stem!r}.")
    stem = stem if stem in names else name
    if stem not in names:
        raise ValueError(f"`name` is {name!r}, but `params` has {listed(full, 30)}.")
    i, *others = names.leaves("name", [stem])
    options, label = labels(full[i], leaves[i].shape), full[i] + name.removeprefix(stem)
    if others or label not in options:
        raise ValueError(f"`name` must be one number, such as {options[0]!r}, not {name!r}.")
    return full[i], label
