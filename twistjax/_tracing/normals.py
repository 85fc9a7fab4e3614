"""Values that are affine in normal draws, or in the exponential of such, and their densities.

To *hold* one is to fix it, and let its density carry the change of its mean and scale. What
`fixed` means is up to the caller: without a derivative, or as it was for another parent.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._numerics import linalg as la

Loadings = dict[object, Array]  # for each group of shared draws, a row of slopes for each draw


@dataclasses.dataclass(eq=False)
class Normal:
    value: Array
    noise: Array  # the value less its mean
    scale: Any  # an sd for each entry if no other has its noise, and `Loadings` otherwise
    is_centred: bool = True  # nothing but noise has been added
    is_full: bool = True  # no entry is without noise of its own, unless all are

    @property
    def is_correlated(self) -> bool:
        return isinstance(self.scale, dict)

    def correlated(self) -> "Normal":
        """In the form in which its noise may be shared."""
        if self.is_correlated:
            return self
        size, shape = self.value.size, self.value.shape
        diagonal = np.eye(size, dtype=bool).reshape(size, *shape)
        return dataclasses.replace(self, scale={object(): jnp.where(diagonal, self.scale[None], 0)})


jax.tree_util.register_dataclass(Normal, ["value", "noise", "scale"], ["is_centred", "is_full"])


@dataclasses.dataclass(eq=False)
class Lognormal:
    """`value` is `shift + factor * exp(exponent)`."""

    value: Array
    exponent: Normal
    factor: Array
    shift: Array


Random = Normal | Lognormal


def normal_of(a: Random) -> Normal:
    return a if isinstance(a, Normal) else a.exponent


class _Spent(NamedTuple):
    """Orthonormal directions of the shared noise, which held values have determined."""

    directions: Loadings
    drawn: Array  # the noise along each
    change: Array  # of that, so that the values stay fixed


def _whitening(rows: Array, negligible: Array) -> Array:
    """T such that T·rows is orthonormal, by Gram–Schmidt, with zeros for rows that add nothing."""
    m, k = rows.shape

    def eliminate(j: Array, both: Array) -> Array:
        length = jnp.linalg.norm(both[j, :k])
        unit = jnp.where(length > negligible[j], both[j] / length, 0)[None]
        index = jnp.arange(m, dtype=np.int32)[:, None]
        reduced = both - (both[:, :k] * unit[:, :k]).sum(1, keepdims=True) * unit
        return jnp.where(index > j, reduced, jnp.where(index == j, unit, both))

    both = jnp.concatenate([rows, jnp.eye(m, dtype=rows.dtype)], 1)
    return lax.fori_loop(np.int32(0), np.int32(m), eliminate, both)[:, k:]


def _norms(loadings: Loadings) -> Array:
    return jnp.sqrt(sum((lax.stop_gradient(a) ** 2).sum(0) for a in loadings.values()))


def _flat(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([a.ravel() for a in arrays])


class Density:
    """The log-density of the values held so far, each given the earlier ones, less a constant."""

    def __init__(self, fixed: Callable[[Any], Any]):
        self.log: Any = 0.0
        self._fixed, self._spent = fixed, list[_Spent]()

    def require_same(self, choice: Array) -> None:
        """Densities that hold different entries, or take different branches, do not compare."""
        self.log += jnp.where(jnp.all(choice == self._fixed(choice)), 0, -jnp.inf)

    def is_fresh(self, a: Random) -> bool:
        """Whether nothing that is held shares its noise."""
        u = normal_of(a)
        return not u.is_correlated or not any(u.scale.keys() & s.directions for s in self._spent)

    def hold(self, values: Sequence[Random]) -> list[Array]:
        """One independent value, or any number of correlated ones. What has no density moves."""
        normals = list(map(normal_of, values))
        aims, finishes = zip(*map(self._aim, values), strict=True)
        if normals[0].is_correlated:
            moved = self._hold_correlated(normals, aims)
        else:
            moved = [self._hold_independent(normals[0], aims[0])]
        return [finish(*pair) for finish, pair in zip(finishes, moved, strict=True)]

    def _aim(self, a: Random) -> tuple[Array, Callable[[Array, Array], Array]]:
        """Where its normal part must lie to fix it; and how to make `a` of that part, once held."""
        fixed = self._fixed
        if isinstance(a, Normal):
            return fixed(a.value), lambda is_held, moved: jnp.where(is_held, fixed(a.value), moved)
        u = fixed(a.exponent.value)
        is_invertible = (a.factor != 0) & jnp.isfinite(a.value * jnp.exp(-u))
        factor = jnp.where(is_invertible, a.factor, 1)
        shifted = (fixed(a.shift) - a.shift) * jnp.exp(-jnp.where(is_invertible, u, 0))
        aim = u + jnp.log((fixed(factor) + jnp.where(is_invertible, shifted, 0)) / factor)

        def finish(is_held: Array, moved: Array) -> Array:
            self.require_same(is_fixed := is_held & is_invertible)
            self.log -= jnp.where(is_fixed, jnp.log(jnp.abs(factor)) + aim, 0).sum()
            moved = a.shift + a.factor * jnp.exp(jnp.where(is_held, u, moved))
            return jnp.where(is_fixed, fixed(a.value), moved)

        return aim, finish

    def _hold_independent(self, a: Normal, aim: Array) -> tuple[Array, Array]:
        self.require_same(is_held := jnp.isfinite(a.value / a.scale))
        sd = jnp.abs(jnp.where(is_held, a.scale, 1))
        standard = jnp.where(is_held, a.noise + (aim - a.value), 0) / sd
        self.log -= jnp.sum(0.5 * standard**2 + jnp.log(sd))
        return is_held, a.value

    def _given_the_past(self, normals: list[Normal]) -> tuple[Array, Array, Loadings, Array]:
        """Their values, noise and loadings as one vector, and the sd below which one has none."""
        value, noise = _flat([a.value for a in normals]), _flat([a.noise for a in normals])
        sizes = {group: len(rows) for a in normals for group, rows in a.scale.items()}

        def rows_of(group: object, a: Normal) -> Array:
            shape = sizes[group], a.value.size
            return a.scale.get(group, jnp.zeros(shape, value.dtype)).reshape(shape)

        loadings = {g: jnp.concatenate([rows_of(g, a) for a in normals], 1) for g in sizes}
        # Rounding in one direction is magnified in the next, so half the digits must be left.
        negligible = 10 * np.sqrt(jnp.finfo(value.dtype).eps).item() * _norms(loadings)
        for directions, drawn, change in self._spent:
            if common := [group for group in directions if group in loadings]:
                along = functools.reduce(
                    jnp.add, (la.dot(directions[group].T, loadings[group]) for group in common)
                )
                value, noise = value + la.dot(change, along), noise - la.dot(drawn, along)
                for group, own in directions.items():
                    loadings[group] = loadings.get(group, 0) - la.dot(own, along)
        return value, noise, loadings, negligible

    def _hold_correlated(
        self, normals: list[Normal], aims: Sequence[Array]
    ) -> list[tuple[Array, Array]]:
        value, noise, loadings, negligible = self._given_the_past(normals)
        rows = jnp.concatenate(list(loadings.values())).T
        whitening = _whitening(lax.stop_gradient(rows), negligible)
        pivots = jnp.diagonal(whitening)
        # Its derivative is that which keeps the whitened rows orthonormal.
        white = la.dot(whitening, rows)
        strain = la.dot(white, white.T)
        strain = 0.5 * (strain - lax.stop_gradient(strain))
        whitening = whitening - la.dot(strain, whitening)
        # If one entry would have to follow the others, it might run away. So the noise is held.
        is_regular = jnp.all((pivots != 0) == (_norms(loadings) > negligible))
        is_held = is_regular & (pivots != 0)
        self.require_same(jnp.append(pivots != 0, is_regular))

        drawn = la.dot(whitening, noise)
        change = la.dot(whitening, jnp.where(is_held, _flat(aims) - value, 0))
        change = jnp.where(is_regular, change, self._fixed(drawn) - drawn)
        stretch = jnp.where(is_held, jnp.diagonal(strain) - jnp.log(pivots), 0)
        self.log -= jnp.sum(0.5 * (drawn + change) ** 2 + stretch)
        directions = {group: la.dot(own, whitening.T) for group, own in loadings.items()}
        self._spent.append(_Spent(directions, drawn, change))

        moved = value + la.dot(rows, la.dot(change, la.dot(whitening, rows)))
        ends = np.cumsum([a.value.size for a in normals])[:-1]
        parts = zip(normals, jnp.split(is_held, ends), jnp.split(moved, ends), strict=True)
        return [
            (flags.reshape(a.value.shape), part.reshape(a.value.shape).astype(a.value.dtype))
            for a, flags, part in parts
        ]
