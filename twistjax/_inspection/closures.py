"""What a model's functions close over."""

import contextlib
import functools
import types
from collections.abc import Iterator
from typing import Any

_DEPTH = 6
_LONGEST = 1000  # a longer list holds numbers, and not arrays


def _inside(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        inner = [value.__globals__.get(name) for name in _names(value.__code__)]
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
