"""A panel's free entries as one position, and which of its coordinates each unit depends on."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from twistjax._names import Names, spelt
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Name, Panel
from twistjax._space import Space, named_leaves

_MOST_FREE = 64  # in one unit, since its curvature takes their square in runs


class Part(NamedTuple):
    """What is free in one unit's model."""

    space: Space  # by the unit's own names
    leaves: list[int]  # of the model, one for each entry
    places: np.ndarray  # of its coordinates in the panel's position


class Coordinates(NamedTuple):
    space: Space  # over `panel.params`
    parts: dict[Name, Part]
    shared: np.ndarray
    is_free: PyTree  # shaped as `panel.params`
    kinds: tuple[str, ...]  # for each entry, its name without the unit's

    def own(self, unit: Name) -> np.ndarray:
        return np.setdiff1d(self.parts[unit].places, self.shared)


def coordinates_of(panel: Panel, space: Space) -> Coordinates:
    numbers = {name: i for i, name in enumerate(named_leaves(panel.params))}
    paths, entries, places = panel._paths_in_units(), {}, {}
    for entry, own in space.parts(np.arange(space.limits.shape[1])):
        entries[numbers[entry.name]], places[numbers[entry.name]] = entry, own

    def part(unit: Name, held: list[int]) -> Part:
        own = {j: i for j, i in enumerate(held) if i in entries}
        named = [dataclasses.replace(entries[i], name=spelt(paths[i])) for i in own.values()]
        at = np.array([place for i in own.values() for place in places[i]], int)
        if len(at) > _MOST_FREE:
            largest = max(named, key=lambda entry: len(entry.low))
            raise ValueError(
                f"{len(at):,} numbers are free in unit {unit!r}, {len(largest.low):,} of them in "
                f"{largest.name!r}, and the limit for one unit is {_MOST_FREE}. Name covariates in "
                "`fixed`, or the parameters in `free`."
            )
        return Part(Space(tuple(named)), list(own), at)

    shared = Names(paths).leaves("shared", panel.shared)
    return Coordinates(
        space,
        {unit: part(unit, held) for unit, held in sorted(panel._leaves_by_unit().items())},
        np.array([place for i in entries if i in shared for place in places[i]], int),
        jax.tree.unflatten(
            jax.tree.structure(panel.params), [i in entries for i in numbers.values()]
        ),
        tuple(spelt(paths[i]) for i in entries),
    )
