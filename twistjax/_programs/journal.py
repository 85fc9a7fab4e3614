"""The results of finished tasks, each under a digest of its inputs.

A call is a function of its inputs and its key. So one that was killed goes on by starting again,
and reading each result that the journal holds in place of computing it.
"""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from twistjax import _checks
from twistjax._tracing.fingerprint import fingerprint

T = TypeVar("T")
Results = dict[str, list[np.ndarray]]

_LEAST_PAUSE = 1.0  # seconds between saves
_MOST_SHARE = 0.02  # of the time, for saving a large journal


class Journal:
    """`Journal()` keeps nothing. Threads may share one. A result is a PyTree of arrays."""

    def __init__(self, results: Results | None = None, write: Callable[..., Any] | None = None):
        self.results, self._write = results, write
        self._lock, self._due, self._is_saved = threading.Lock(), 0.0, True

    def name(self, label: str, inputs: Any) -> str:
        return "" if self.results is None else f"{label} {fingerprint(inputs)}"

    def __contains__(self, name: str) -> bool:
        return self.results is not None and name in self.results

    def read(self, name: str, like: Any) -> Any:
        """Only the leaves are stored, so `like` is any tree of the same structure."""
        assert self.results is not None
        return jax.tree.unflatten(jax.tree.structure(like), [a.copy() for a in self.results[name]])

    def keep(self, name: str, result: T) -> T:
        """It comes back with NumPy leaves, as it would be read."""
        result = jax.tree.map(np.asarray, result)
        if self.results is not None and name not in self:
            with self._lock:
                self.results[name] = [a.copy() for a in jax.tree.leaves(result)]
                self._is_saved = False
            self.save(only_if_due=True)
        return result

    def save(self, only_if_due: bool = False) -> None:
        with self._lock:
            start = time.monotonic()
            if self._write is None or self._is_saved or (only_if_due and start < self._due):
                return
            try:
                self._write(self.results)
                self._is_saved = True
            except OSError as error:  # a full disk must not cost the work itself
                _checks.warn(f"`checkpoint` could not be saved, but the work goes on: {error}.")
            self._due = start + max(_LEAST_PAUSE, (time.monotonic() - start) / _MOST_SHARE)
