"""A journal of finished tasks, kept in a file, so that a call that was killed can go on.

A call is a function of its inputs and its key. So it goes on by starting again, and reading each
result that the journal holds in place of computing it.

The file is an `.npz` archive without pickles. "header" is JSON: the format number, a fingerprint of
each input, and the type and shape of each task's arrays. "data" is their bytes, end to end.
"""

import contextlib
import json
import math
import os
import shutil
import threading
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from twistjax import _checks, _stored
from twistjax._data.observations import Series
from twistjax._inspection.traces import programs_in_full
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._programs.workers import Workers
from twistjax._tracing.fingerprint import fingerprint

T = TypeVar("T")
Results = dict[str, list[np.ndarray]]

FORMAT = 2
NOT_UNDER_JIT = "`checkpoint` writes a file, so it cannot be used under jit, vmap or grad."

_LEAST_PAUSE = 1.0  # seconds between saves
_MOST_SHARE = 0.02  # of the time, for saving a large journal


class Journal:
    """Results by task. `Journal()` keeps nothing. Threads may share one.

    A task's name is a string, a Python integer or a tuple of them, and is used once in a call. A
    result is a PyTree of arrays, and comes back with NumPy leaves. Only the leaves are stored, so
    `like` is any tree of the same structure; by default the result is one array.
    """

    def __init__(self, results: Results | None = None, write: Any = None):
        self._results, self._write = results, write
        self._lock, self._due, self._is_saved = threading.Lock(), 0.0, True

    def recall(self, name: Any, compute: Callable[[], T], like: Any = 0) -> T:
        """`compute()`, unless it has been done before."""
        if not self._holds(name):
            return self._keep(name, compute())
        return self._read(name, like)

    def map(
        self,
        name: Any,
        workers: Workers,
        f: Callable[[Workers, Any], T],
        tasks: Sequence[Any],
        like: Any = 0,
    ) -> list[T]:
        """`workers.map(f, tasks)`, of which only those run that have not been done before.

        Each task is a name too. `like` may be a function of it.
        """
        left = [task for task in tasks if not self._holds((name, task))]
        new = workers.map(lambda worker, task: self._keep((name, task), f(worker, task)), left)
        # Again, for those that other processes did.
        done = {task: self._keep((name, task), r) for task, r in zip(left, new, strict=True)}
        return [
            done[task]
            if task in done
            else self._read((name, task), like(task) if callable(like) else like)
            for task in tasks
        ]

    def _holds(self, name: Any) -> bool:
        return self._results is not None and _text(name) in self._results

    def _read(self, name: Any, like: Any) -> Any:
        assert self._results is not None
        leaves = [a.copy() for a in self._results[_text(name)]]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _keep(self, name: Any, result: T) -> T:
        result = jax.tree.map(np.asarray, result)
        if self._results is not None and not self._holds(name):
            with self._lock:
                self._results[_text(name)] = [a.copy() for a in jax.tree.leaves(result)]
                self._is_saved = False
            self._save(only_if_due=True)
        return result

    def _save(self, only_if_due: bool = False) -> None:
        with self._lock:
            start = time.monotonic()
            if self._write is None or self._is_saved or (only_if_due and start < self._due):
                return
            try:
                self._write(self._results)
                self._is_saved = True
            except OSError as error:  # a full disk must not cost the work itself
                _checks.warn(f"`checkpoint` could not be saved, but the work goes on: {error}.")
            self._due = start + max(_LEAST_PAUSE, (time.monotonic() - start) / _MOST_SHARE)


@contextlib.contextmanager
def checkpointed(
    path: Any,
    call: str,
    key: Array,
    model: Model | Mapping[Any, Model],
    series: Series | Mapping[Any, Series],
    workers: Workers | None = None,
    **settings: Any,
) -> Iterator[Journal]:
    """The journal at `path`, which is saved now and then, and on leaving. None keeps nothing.

    `settings` are all else that decides the result, under the names that the user knows. A panel
    gives its models and series by unit. Of the processes of `workers`, only the first needs the
    file.
    """
    if path is None:
        yield Journal()
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a file, not {type(path).__name__}.")
    units: Any = {0: (model, series)}
    if isinstance(model, Mapping) and isinstance(series, Mapping):
        units = {name: (model[name], series[name]) for name in model}
    if control.is_traced((key, list(units.values()), settings)):
        raise TypeError(NOT_UNDER_JIT)
    inputs = {
        "precision (jax_enable_x64)": str(bits.real()),
        "`key`": bits.key_words(key),
        "model (its functions)": {name: _functions_of(*unit) for name, unit in units.items()},
        "model (its `params`)": {name: unit[0].params for name, unit in units.items()},
        "data (`observations` or `missing`)": {name: unit[1] for name, unit in units.items()},
        **{f"`{name}`": value for name, value in settings.items()},
    }
    file = _File(Path(path).expanduser().resolve(), call, inputs)
    first = workers.devices[0].process_index if workers else jax.process_index()
    is_writer = first == jax.process_index()

    def load(*_: Any) -> Results | Exception:
        try:
            return file.load()
        except (OSError, ValueError) as error:  # for every process to raise, or the rest would wait
            return error

    results = workers.map(load, [0])[0] if workers else load()
    if isinstance(results, Exception):
        raise results
    journal = Journal(results, file.write if is_writer else None)
    try:
        yield journal
    finally:
        journal._save()


def _functions_of(model: Model, series: Series) -> Any:
    """What the model's functions compute, with the values that they close over."""
    kinds = [type(kernel).__name__ for kernel in (model.initial, model.transition)]
    return kinds, programs_in_full(model, series) or model


def _text(name: Any) -> str:
    return json.dumps(name, default=int)


class _File:
    def __init__(self, path: Path, call: str, inputs: dict[str, Any]):
        self.path, self.call = path, call
        self.inputs = {name: fingerprint(value) for name, value in inputs.items()}

    def _refusal(self, why: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {why}. It is left as it is. To start afresh, delete it or "
            "give another path."
        )

    def load(self) -> Results:
        """A new file is written at once, so that a bad path fails before the work begins."""
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.write({})
        try:
            with zipfile.ZipFile(self.path) as archive:
                header = json.loads(_member(archive, "header"))
                is_known = header["twistjax_checkpoint"] in (1, FORMAT)
                results = _unpacked(header["tasks"], _member(archive, "data")) if is_known else {}
        except (PermissionError, IsADirectoryError):
            raise
        except Exception as error:  # damage can take any form
            raise self._refusal("is damaged, or is not a checkpoint of twistjax") from error
        if not is_known:
            number = header["twistjax_checkpoint"]
            raise self._refusal(f"has format {number}, but this version reads up to {FORMAT}")
        if header["call"] != self.call:
            raise self._refusal(f"comes from `{header['call']}`, not `{self.call}`")
        stored = header["inputs"]
        if others := [n for n in self.inputs | stored if stored.get(n) != self.inputs.get(n)]:
            raise self._refusal(f"comes from a call that differs in: {', '.join(others)}")
        if header["twistjax_checkpoint"] == 1 and self.call == "sweep":
            return self._upgraded(results)
        return results

    def _upgraded(self, old: Results) -> Results:
        results = _stored.sweep_journal(old)
        if len(results) < len(old):
            kept = shutil.copy(self.path, f"{self.path}.format1")
            _checks.warn(
                f"The checkpoint {self.path} is of an earlier format. Its answers are kept, and "
                f"its pilot runs are done again. The old file is now {kept}."
            )
            self.write(results)
        return results

    def write(self, results: Results) -> None:
        """Whenever the process dies, the path holds a whole file, the old or the new."""
        tasks = {name: [(a.dtype.name, a.shape) for a in own] for name, own in results.items()}
        header = {"twistjax_checkpoint": FORMAT, "call": self.call, "inputs": self.inputs}
        text = json.dumps(header | {"tasks": tasks}).encode()
        data = b"".join(a.tobytes() for own in results.values() for a in own)
        draft = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex[:8]}.tmp")
        try:
            with open(draft, "wb") as file:
                np.savez(file, header=np.frombuffer(text, "u1"), data=np.frombuffer(data, "u1"))
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False).tobytes()


def _unpacked(tasks: dict[str, Any], data: bytes) -> Results:
    results: Results = {name: [] for name in tasks}
    offset = 0
    for name, arrays in tasks.items():
        for dtype, shape in arrays:
            results[name].append(
                np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
            )
            offset += results[name][-1].nbytes
    return results
