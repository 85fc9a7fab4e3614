"""What a model's functions close over."""

import contextlib
import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

_DEPTH = 6
_LIBRARIES = "jax", "numpy", "pandas", "scipy", "twistjax"  # whose globals hold no user's data
_LONGEST = 1000  # a longer list holds numbers, and not arrays


def _inside(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        is_users = value.__globals__.get("__name__", "").partition(".")[0] not in _LIBRARIES
        inner = [value.__globals__.get(name) for name in _names(value.__code__) if is_users]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                inner.append(cell.cell_contents)
        return [*inner, *(value.__defaults__ or ()), getattr(value, "__wrapped__", None)]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, dict | list | tuple) and len(value) <= _LONGEST:
        return list(value.values() if isinstance(value, dict) else value)
    if isinstance(value, type | types.ModuleType):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _names(code: types.CodeType) -> list[str]:
    inner = [c for c in code.co_consts if isinstance(c, types.CodeType)]
    return [*code.co_names, *(name for c in inner for name in _names(c))]


def reachable(*functions: Any) -> Iterator[Any]:
    """All that they can reach by name, through the user's own code."""
    seen, level = dict[int, Any](), list(functions)
    for _ in range(_DEPTH + 1):
        level = [v for v in {id(v): v for v in level}.values() if id(v) not in seen]
        seen |= {id(value): value for value in level}
        yield from level
        level = [inner for value in level for inner in _inside(value)]


def snapshot(*functions: Any) -> list[Any]:
    """It changes if anything that they can reach is replaced, or is changed in place."""

    def state(value: Any) -> Any:
        value = value.to_numpy() if hasattr(type(value), "iloc") else value
        if isinstance(value, np.ndarray | np.generic):
            return value.shape, zlib.crc32(value.tobytes())
        is_long_list = isinstance(value, list) and len(value) > _LONGEST
        return repr(value) if is_long_list or isinstance(value, int | float | str) else _Same(value)

    return list(map(state, reachable(*functions)))


class _Same:
    """Equal only for the very same object, which it keeps, so that no other takes its address."""

    def __init__(self, value: Any):
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
