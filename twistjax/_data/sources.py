"""`params` as arrays, and what each has lost of the table or the numbers that it came from."""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jax import Array, lax

from twistjax._data.arrays import by_name, concrete, filled, narrowed, rounds_together, unmasked
from twistjax._data.static import Static, is_static
from twistjax._data.tables import Axis, Level, Table, as_frame, as_table
from twistjax._numerics.particles import PyTree
from twistjax._tracing.examination import on_host


class Source(NamedTuple):
    """Plain data, so that it can be hashed as part of a PyTree's structure, and pickled."""

    levels: tuple[tuple[Any, ...], ...]  # each one's axis, name, type, bytes and zone
    is_blurred: bool  # float32 has spoilt the differences between its rows
    is_replaced: bool = False  # other values have come since, without labels

    def __repr__(self) -> str:
        return f"Source(labels {hash(self.levels):x})"

    def axis(self, i: int) -> Axis:
        return tuple(
            Level(name, np.frombuffer(data, dtype), zone)
            for axis, name, dtype, data, zone in self.levels
            if axis == i
        )


Sources = tuple[tuple[str, Source], ...]  # by the name of the leaf

# By the array's id, so that an entry keeps its dates when it is handed to another model.
_sources: dict[int, Source] = {}


def _table(name: str, value: Any) -> Table:
    try:
        return as_table(name, value)
    except TypeError:
        if as_frame(value) is not None or nw.dependencies.is_into_series(value):
            raise
        if np.asarray(value).dtype.kind in "OSUmM":
            raise TypeError(
                f"{name} must be a number or an array of numbers, not {type(value).__name__}. "
                "Convert dates and text into numbers."
            ) from None
        return Table(jnp.asarray(value), ())  # complex numbers, or one of JAX's own types


def _strong(value: Array) -> Array:
    """Strongly typed, so that new values do not recompile."""
    return lax.convert_element_type(value, value.dtype) if jax.typeof(value).weak_type else value


def as_array(name: str, value: Any) -> Array:
    """Numbers that need no labels, such as the points of a sweep."""
    is_ready = isinstance(value, jax.Array)
    return _strong(value if is_ready else unmasked(name, _table(name, value).values))


def _entry(name: str, value: Any) -> Array:
    if isinstance(value, jax.Array):
        return _strong(value)
    table = _table(name, value)
    if isinstance(table.values, jax.Array):
        return _strong(table.values)
    exact = filled(table.values)
    array = concrete(rounded := narrowed(name, exact))
    levels = tuple(
        (i, level.name, level.labels.dtype.str, level.labels.tobytes(), level.zone)
        for i, axis in enumerate(table.axes)
        for level in axis
    )
    if any(source := Source(levels, rounds_together(exact, rounded))):
        _sources[id(array)] = source
        weakref.finalize(array, _sources.pop, id(array))
    return array


def named(params: PyTree) -> dict[str, Any]:
    """The leaves, by their names in a message."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(params)}


def _name(path: Any) -> str:
    return f"`params{jax.tree_util.keystr(path)}`"


def as_arrays(params: PyTree) -> PyTree:
    def is_numbers(node: Any) -> bool:
        return type(node) in (list, tuple) and all(isinstance(v, float) for v in node)

    def leaf(path: Any, value: Any) -> Any:
        if is_numbers(value):  # it stays a list, but is checked as a whole
            whole = unmasked(_name(path), np.ma.array(value, float))
            return type(value)(map(concrete, np.asarray(whole)))
        return Static(value) if is_static(value) else _entry(_name(path), value)

    return jax.tree.map_with_path(leaf, by_name(params), is_leaf=is_numbers)


def _is_unchanged(old: Any, new: Any) -> bool:
    """As far as is known, since a traced value has only a shape."""
    a, b = on_host(old), on_host(new)
    if a is None or b is None:
        return np.shape(old) == np.shape(new)
    return np.array_equal(a, b, equal_nan=True)


def sources_of(params: PyTree, old_params: PyTree = None, old_sources: Sources = ()) -> Sources:
    """Of arrays from `as_arrays`. One that has no labels takes those of the entry it replaces."""
    if not old_sources and not any(id(leaf) in _sources for leaf in jax.tree.leaves(params)):
        return ()
    found, before, old = {}, named(old_params), dict(old_sources)
    for name, leaf in named(params).items():
        source = _sources.get(id(leaf), Source((), False))
        if name in old and (leaf is before[name] or not source.levels):
            is_same = _is_unchanged(before[name], leaf)
            source = old[name] if is_same else Source(old[name].levels, source.is_blurred, True)
        if source.levels or source.is_blurred:
            found[name] = source
    return tuple(found.items())
