"""Which entries of `params` a call lets vary, and within what bounds, for a model or a panel."""

import collections
from collections.abc import Collection, Mapping
from typing import Any

import jax

from twistjax._checks import listed
from twistjax._model import Model
from twistjax._names import Names, labels, paths_of, spelt
from twistjax._panels.panel import Panel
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
    the full names of the leaves of `model.params`, as does `also_free`.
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
    chosen = {numbers[name] for name in also_free}
    if free is not None:
        chosen.update(names.leaves("free", free))
    elif earlier and not held:
        chosen.update(recalled("free", earlier.names))
    else:
        chosen.update(set(range(len(leaves))).difference(held))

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
