"""Checks of settings, each naming the argument and the mend."""

import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any

MAX_PARTICLES = 2**24  # float32 counts exactly up to here
MAX_ARRAY = 2**31 - 1  # random counters and indices have 32 bits


class ModelWarning(UserWarning):
    """Input that might be meant, but is more often a mistake."""


_NOT_THE_USER = "twistjax", "jax", "contextlib"  # the last is in every decorated call


def warn(message: str) -> None:
    """A `ModelWarning` that points at the first caller outside the library and JAX."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USER:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ModelWarning, stacklevel=level)


def listed(names: Iterable[Any], most: int = 5) -> str:
    """A few names for a message, and the number of the rest."""
    words = [repr(name) for name in names]
    return ", ".join(words[:most]) + f" and {len(words) - most:,} more" * (len(words) > most)


def count(name: str, value: Any, least: int = 1, most: int = MAX_ARRAY) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(
            f"`{name}` must be a Python integer, not {type(value).__name__}. It sets the size of "
            "arrays, so under jit it must be static."
        )
    if not least <= int(value) <= most:
        raise ValueError(f"`{name}` must be from {least} to {most:,}, not {value}.")
    return int(value)


def particle_count(name: str, value: Any) -> int:
    return count(name, value, most=MAX_PARTICLES)


def fraction(name: str, value: Any, *, zero: bool = False) -> float:
    """A number in (0, 1], or in [0, 1] if `zero` is allowed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a Python number, not {type(value).__name__}.")
    if not (0 < float(value) <= 1 or (zero and value == 0)):
        raise ValueError(f"`{name}` must lie in {'[' if zero else '('}0, 1], not {value}.")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def function(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function {signature}, not {type(value).__name__}.")


def fits(what: str, size: int, mend: str) -> None:
    if size > MAX_ARRAY:
        raise ValueError(f"{what} would hold {size:,} numbers; the limit is {MAX_ARRAY:,}. {mend}")
