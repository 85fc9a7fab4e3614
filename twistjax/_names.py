"""Names for the entries of `params`, in `free`, `fixed`, `bounds`, `shared` and `profile`.

A name spells a path from the root, such as "noise.sd", and covers the leaves below it. A key may
itself hold dots, so a name is never split. It is looked up among the spellings of all the paths.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from twistjax._checks import listed
from twistjax._numerics.particles import PyTree

Path = tuple[str, ...]


def path_of(keys: Sequence[Any]) -> Path:
    """From JAX's keys. A tree that is one leaf calls it "params"."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys) or ("params",)


def paths_of(tree: PyTree) -> list[Path]:
    return [path_of(keys) for keys, _ in jax.tree.leaves_with_path(tree)]


def spelt(path: Path) -> str:
    return ".".join(path)


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each number in an array, such as "beta[2]"."""
    return [f"{name}{list(index)}" if shape else name for index in np.ndindex(shape)]


class Names:
    """What each name means among some leaves, which are known by their numbers.

    Each argument has a path for every leaf. A panel's leaves have two: that in a unit's model,
    which is alike in all the units, and then that in the panel's `params`, with the unit's name.
    """

    def __init__(self, *routes: Sequence[Path]):
        self._kinds = dict.fromkeys(map(spelt, routes[0]))
        # By name, the leaves below each path that it spells. Narrower names come later.
        self._meanings: dict[str, dict[tuple[int, Path], list[int]]] = {}
        for route, paths in enumerate(routes):
            for depth in range(1, max(map(len, paths), default=0) + 1):
                for leaf, path in enumerate(paths):
                    if len(path) >= depth:
                        meanings = self._meanings.setdefault(spelt(path[:depth]), {})
                        meanings.setdefault((route, path[:depth]), []).append(leaf)

    def __contains__(self, name: str) -> bool:
        return name in self._meanings

    def _meaning(self, argument: str, name: str) -> tuple[Path, list[int]]:
        ((_, path), leaves), *others = self._meanings[name].items()
        for (_, other), own in others:
            if own != leaves:
                first, second = ("params" + "".join(f"[{k!r}]" for k in p) for p in (path, other))
                raise ValueError(
                    f"`{argument}` names {name!r}, which could mean {first} or {second}"
                    + ", in every unit or in the unit of that name" * (path == other)
                    + ". Rename one of them."
                )
        return path, leaves

    def _known(self, argument: str, names: str | Iterable[str]) -> list[str]:
        """From the widest to the narrowest."""
        given = dict.fromkeys([names] if isinstance(names, str) else names)
        if unknown := [name for name in given if name not in self]:
            raise ValueError(
                f"`{argument}` names {unknown}, but `params` has {listed(self._kinds, 50)}."
            )
        return [name for name in self._meanings if name in given]

    def paths(self, argument: str, names: Collection[str]) -> list[Path]:
        return [self._meaning(argument, name)[0] for name in self._known(argument, names)]

    def leaves(self, argument: str, names: Iterable[str]) -> Mapping[int, str]:
        """Those that the `names` cover, each with the narrowest name that does."""
        known = self._known(argument, names)
        return {leaf: name for name in known for leaf in self._meaning(argument, name)[1]}
