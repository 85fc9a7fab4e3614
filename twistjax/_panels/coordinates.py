"""A panel's free entries as one position, and which of its coordinates each unit depends on."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import numpy as np

from twistjax._checks import listed
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Name, Panel
from twistjax._space import Bounds, Entry, Space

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


def _prefixes(tree: PyTree) -> list[list[str]]:
    """For each leaf, the names that cover it, up to its own. A key may itself hold dots."""
    return [
        [jax.tree_util.keystr(path[: i + 1], simple=True, separator=".") for i in range(len(path))]
        or ["params"]
        for path, _ in jax.tree.leaves_with_path(tree)
    ]


def coordinates_of(
    panel: Panel,
    fixed: Collection[str],
    free: Collection[str] | None,
    bounds: Bounds | None,
    earlier: Space | None = None,
    also_free: Collection[str] = (),
) -> Coordinates:
    """As `Space.of`. A name such as "tau" means every unit's, and "tau.London" one unit's."""
    leaves, structure = jax.tree.flatten(panel.params)
    numbers, exact = jax.tree.unflatten(structure, range(len(leaves))), _prefixes(panel.params)
    held_by = {unit: panel._leaves(unit, numbers) for unit in sorted(panel.models)}
    general: dict[int, list[str]] = {}
    for unit, own in held_by.items():
        general.update(zip(own, _prefixes(panel.model(unit).params), strict=True))
    # From the widest name to the narrowest, so that the last one given decides.
    covers = [general[i] + [n for n in exact[i] if n not in general[i]] for i in range(len(leaves))]

    def covered(argument: str, names: Collection[str]) -> list[int]:
        names = {names} if isinstance(names, str) else set(names)
        if unknown := sorted(names.difference(*covers), key=str):
            kinds = dict.fromkeys(own[-1] for own in general.values())
            raise ValueError(f"`{argument}` names {unknown}, but `params` has {listed(kinds, 50)}.")
        return [i for i, own in enumerate(covers) if not names.isdisjoint(own)]

    held = covered("fixed", fixed)
    if free is not None and held:
        raise ValueError("Pass `free` or `fixed`, not both: each names what the other leaves.")
    if free is None and not held and earlier:
        free = earlier.names
    chosen = set(range(len(leaves))).difference(held) if free is None else covered("free", free)
    if bounds is None:
        bounds = {entry.name: entry.bounds for entry in earlier.entries} if earlier else {}
    if not isinstance(bounds, Mapping):
        raise TypeError(f'`bounds` must be a dict such as {{"sd": (0, None)}}, not {bounds!r}.')
    covered("bounds", bounds)

    entries, places, size = {}, {}, 0
    for i in sorted({*chosen, *covered("name", also_free)}):
        name, given = exact[i][-1], [bounds[n] for n in covers[i] if n in bounds]
        entry = Entry.of(name, leaves[i], {name: given[-1]} if given else {})
        if entry.low:
            entries[i], places[i] = entry, range(size, size := size + len(entry.low))
    if not entries:
        raise ValueError("Nothing can vary: `params` is empty, or none of it is free.")

    def part(unit: Name) -> Part:
        own = {j: i for j, i in enumerate(held_by[unit]) if i in entries}
        named = [dataclasses.replace(entries[i], name=general[i][-1]) for i in own.values()]
        at = np.array([place for i in own.values() for place in places[i]], int)
        if len(at) > _MOST_FREE:
            largest = max(named, key=lambda entry: len(entry.low))
            raise ValueError(
                f"{len(at):,} numbers are free in unit {unit!r}, {len(largest.low):,} of them in "
                f"{largest.name!r}, and the limit for one unit is {_MOST_FREE}. Name covariates in "
                "`fixed`, or the parameters in `free`."
            )
        return Part(Space(tuple(named)), list(own), at)

    shared = [
        place
        for i in entries
        if not set(panel.shared).isdisjoint(general[i])
        for place in places[i]
    ]
    return Coordinates(
        Space(tuple(entries.values())),
        {unit: part(unit) for unit in held_by},
        np.array(shared, int),
        jax.tree.map(lambda i: i in entries, numbers),
        tuple(general[i][-1] for i in entries),
    )
