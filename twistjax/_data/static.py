"""The leaves of `params` that are not numbers, such as a network's activations."""

import dataclasses
import numbers
from typing import Any

import jax

from twistjax._data.arrays import dated
from twistjax._data.tables import as_frame
from twistjax._numerics.particles import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """An entry of `params` that is part of the PyTree's structure, and so is never traced.

    A model wraps each leaf that is neither an array nor a number in one, and its functions get the
    value itself. Wrap a number that Python must see, such as a flag. A new value compiles again.

    Args:
        value: Anything. The wrapper passes on calls, comparisons and attributes.
    """

    value: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        return getattr(self.value, name)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static):
            return bool(self.value == other)
        a, b = self.value, other.value
        return a is b or (type(a) is type(b) and _is_hashable(a) and bool(a == b))

    def __hash__(self) -> int:
        return hash(self.value) if _is_hashable(self.value) else id(self.value)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def is_static(leaf: Any) -> bool:
    """Dates are not: they are data, in a form that the user must convert."""
    if isinstance(leaf, type | str):
        return True
    is_array = hasattr(leaf, "__array__") or isinstance(leaf, jax.Array | range)
    if is_array or isinstance(leaf, numbers.Number):
        return False
    return callable(leaf) or (dated(leaf) is None and as_frame(leaf) is None)


def _is_wrapped(node: Any) -> bool:
    return isinstance(node, Static)


def statics(params: PyTree) -> list[Any]:
    return [a.value for a in jax.tree.leaves(params, _is_wrapped) if _is_wrapped(a)]


def as_given(params: PyTree) -> PyTree:
    """As the user's functions take them."""
    if not statics(params):
        return params
    return jax.tree.map(lambda a: a.value if _is_wrapped(a) else a, params, is_leaf=_is_wrapped)
