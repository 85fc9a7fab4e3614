"""Random numbers from NumPy or Python, which tracing draws once and bakes in as constants."""

import contextlib
import functools
import pickle
import random
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from twistjax import _checks
from twistjax._tracing.constants import summary
from twistjax._tracing.program import Program

_RETRACES = 12  # a draw of a rare event often repeats its value
_DEPTH = 6
_MEND = "Draw from the `key` of a simulator, with jax.random or tj.random."


class HostDrawError(TypeError):
    """A model's function gives other constants each time that it is traced."""


def _generators(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    """Those that a function can reach by name, through the user's own code."""
    if id(value) in seen or depth < 0:
        return
    seen.add(id(value))
    inner: list[Any] = []
    if (
        isinstance(value, np.random.Generator | np.random.RandomState)
        or type(value) is random.Random
    ):
        yield value
    elif isinstance(value, types.FunctionType):
        inner = [value.__globals__.get(name) for name in value.__code__.co_names]
        inner += value.__defaults__ or ()
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                inner.append(cell.cell_contents)
    elif isinstance(value, functools.partial):
        inner = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        inner = [value.__func__, value.__self__]
    elif callable(value) and not isinstance(value, type):
        inner = list(getattr(value, "__dict__", {}).values())
    for each in inner:
        yield from _generators(each, depth - 1, seen)


class HostDraws:
    """Watches the generators that some functions can reach, from before they are first traced."""

    def __init__(self, *functions: Any):
        seen: set[int] = set()
        self._generators = [each for f in functions for each in _generators(f, _DEPTH, seen)]
        self._before = self._states()

    def _states(self) -> bytes:
        return pickle.dumps(
            (self._generators, random.getstate(), np.random.get_state(legacy=False))
        )

    @property
    def drew(self) -> bool:
        return self._states() != self._before

    def steady(self, name: str, trace: Callable[[], Program]) -> Program:
        """`trace()`, which must give the same constants every time, as a fixed seed does."""
        program = trace()
        for _ in range(_RETRACES if self.drew else 1):
            if summary(program) != summary(trace()):
                raise HostDrawError(
                    f"`{name}` uses NumPy's or Python's random numbers, or some other value that "
                    "changes from call to call. JAX would draw it once, and share it among all "
                    f"particles and times. {_MEND}"
                )
        return program


def warn_of_host_draws() -> None:
    _checks.warn(
        "The model draws NumPy's or Python's random numbers. JAX draws them once, and shares them "
        f"among all particles and times. {_MEND}"
    )
