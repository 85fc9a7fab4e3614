"""A call's journal, kept in a file.

The file is an `.npz` archive without pickles. "header" is JSON: the format number, the versions of
twistjax and JAX, a fingerprint of each input of the call, and the type and shape of each task's
arrays. "data" is their bytes, end to end.
"""

import contextlib
import importlib.metadata
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from twistjax import _checks, _stored
from twistjax._data.observations import Series
from twistjax._inspection.traces import programs_in_full
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._programs.journal import Journal, Results
from twistjax._programs.workers import Workers
from twistjax._tracing.fingerprint import fingerprint

FORMAT = 2
NOT_UNDER_JIT = "`checkpoint` writes a file, so it cannot be used under jit, vmap or grad."


@contextlib.contextmanager
def checkpointed(
    path: Any,
    call: str,
    key: Array,
    units: Mapping[Any, tuple[Model, Series]],
    workers: Workers,
    settings: Mapping[str, Any],
) -> Iterator[Journal]:
    """The journal at `path`, which is saved now and then, and on leaving. None keeps nothing.

    `settings` are all else that decides the result, under the names that the user knows. Of the
    processes of `workers`, only the first needs the file.
    """
    if path is None:
        yield Journal()
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a file, not {type(path).__name__}.")
    inputs = {
        "precision (jax_enable_x64)": str(bits.real()),
        "`key`": bits.key_words(key),
        "model (its functions)": {name: _functions_of(*unit) for name, unit in units.items()},
        "model (its `params`)": {name: unit[0].params for name, unit in units.items()},
        "data (`observations` or `missing`)": {name: unit[1] for name, unit in units.items()},
        **{f"`{name}`": value for name, value in settings.items()},
    }
    file = _File(Path(path).expanduser().resolve(), call, inputs)
    is_writer = workers.devices[0].process_index == jax.process_index()

    def load(_: Any) -> Results | Exception:
        try:
            return file.load()
        except (OSError, ValueError) as error:  # for every process to raise, or the rest would wait
            return error

    (results,) = workers.map(load, [0])
    if isinstance(results, Exception):
        raise results
    journal = Journal(results, file.write if is_writer else None)
    try:
        yield journal
    finally:
        journal.save()


def _functions_of(model: Model, series: Series) -> Any:
    """What the model's functions compute, with the values that they close over."""
    kinds = [type(kernel).__name__ for kernel in (model.initial, model.transition)]
    return kinds, programs_in_full(model, series) or model


class _File:
    def __init__(self, path: Path, call: str, inputs: dict[str, Any]):
        self.path, self.call = path, call
        self.inputs = {name: fingerprint(value) for name, value in inputs.items()}
        self.versions = f"twistjax {importlib.metadata.version('twistjax')}, JAX {jax.__version__}"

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
        is_old, stored = header["twistjax_checkpoint"] == 1, header["inputs"]
        names = _stored.comparable(self.inputs, stored) if is_old else self.inputs | stored
        if others := [name for name in names if stored.get(name) != self.inputs.get(name)]:
            raise self._refusal(f"comes from a call that differs in: {', '.join(others)}")
        if is_old:
            return self._upgraded(results)
        if header["versions"] != self.versions:
            _checks.warn(
                f"The checkpoint {self.path} was saved by {header['versions']}. Its runs are used "
                "where this version asks for the same ones, and the others are done again."
            )
        return results

    def _upgraded(self, old: Results) -> Results:
        results = _stored.sweep_answers(old) if self.call == "sweep" else {}
        kept = shutil.copy(self.path, f"{self.path}.format1")
        _checks.warn(
            f"The checkpoint {self.path} is of an earlier format. "
            + "Its answers are kept. " * bool(results)
            + f"Runs that name no point are done again. The old file is now {kept}."
        )
        self.write(results)
        return results

    def write(self, results: Results) -> None:
        """Whenever the process dies, the path holds a whole file, the old or the new."""
        tasks = {name: [(a.dtype.name, a.shape) for a in own] for name, own in results.items()}
        header = {"twistjax_checkpoint": FORMAT, "call": self.call, "inputs": self.inputs}
        text = json.dumps(header | {"versions": self.versions, "tasks": tasks}).encode()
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
