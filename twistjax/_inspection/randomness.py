"""Random numbers from NumPy or Python, which tracing draws once and bakes in as constants."""

import pickle
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from twistjax._inspection.closures import reachable
from twistjax._tracing.fingerprint import fingerprint
from twistjax._tracing.program import Program

_RETRACES = 12  # a draw of a rare event often repeats its value
_MEND = "Draw from the `key` of a simulator, with jax.random or tj.random."


class HostDrawError(TypeError):
    """A model's function gives other constants each time that it is traced."""


def _is_generator(value: Any) -> bool:
    return (
        isinstance(value, np.random.Generator | np.random.RandomState)
        or type(value) is random.Random
    )


class HostDraws:
    """Watches the generators that some functions can reach, from before they are first traced."""

    def __init__(self, *functions: Any):
        self._generators = list(filter(_is_generator, reachable(*functions)))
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
            if fingerprint(program) != fingerprint(trace()):
                raise HostDrawError(
                    f"`{name}` uses NumPy's or Python's random numbers, or some other value that "
                    "changes from call to call. JAX would draw it once, and share it among all "
                    f"particles and times. {_MEND}"
                )
        return program
