"""Independent tasks, shared among threads, devices and processes."""

import contextvars
import dataclasses
import os
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from twistjax import _compiled
from twistjax._data.observations import Series
from twistjax._inspection.traces import traces_of
from twistjax._model import Model
from twistjax._numerics import control
from twistjax._tracing import contexts

T = TypeVar("T")

_CAP = "TWISTJAX_THREADS"
_DECLINED = object()


def n_threads(model: Model, series: Series) -> int:
    """The cores that this process may use, or fewer if the environment says so."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    cap = os.environ.get(_CAP) or str(cores)
    if not cap.isdecimal() or int(cap) < 1:
        raise ValueError(f"The variable {_CAP} must be a whole number from 1 up, not {cap!r}.")
    return min(cores, int(cap)) if traces_of(model, series).is_thread_safe else 1


def is_on_cpu(model: Model, series: Series, *others: Any) -> bool:
    """Whether Python is in charge of these inputs, and they can be shared among CPU threads."""
    if control.is_traced((model, series, others)) or traces_of(model, series).captures_tracers:
        return False
    if jax.config.values["jax_disable_jit"]:
        return False
    return jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty


def _awaited(future: Future[Any]) -> Any:
    """In short waits, since an endless one can sleep through Ctrl-C."""
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()


def on_threads(f: Callable[[Any], T], tasks: Sequence[Any], most: int) -> list[T]:
    """`f(task)` for each task. XLA runs one program on one core, but frees Python meanwhile."""
    size = min(most, len(tasks))
    if size <= 1 or _compiled.abandoned.get():  # in a worker, every core is busy already
        return [jax.block_until_ready(f(task)) for task in tasks]
    inherited, wanted, given_up = contexts.captured(), contexts.tracing_context(), threading.Event()

    def work(task: Any) -> Any:
        _compiled.abandoned.set(given_up)
        with inherited():
            if contexts.tracing_context() != wanted:  # a context of the user's own making
                return _DECLINED
            return jax.block_until_ready(f(task))

    pool = ThreadPoolExecutor(size, "twistjax")
    try:
        futures = [pool.submit(contextvars.copy_context().run, work, task) for task in tasks]
        results = list(map(_awaited, futures))
    finally:  # after Ctrl-C or an error, each worker stops at its next program
        given_up.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return [f(task) if r is _DECLINED else r for task, r in zip(tasks, results, strict=True)]


def stacked(trees: list[T]) -> T:
    """On the host, where it compiles nothing."""
    return jax.tree.map(lambda *a: np.stack([*map(np.asarray, a)]), *trees)


@dataclasses.dataclass(frozen=True)
class Workers:
    """Every process makes the same calls, and gets the same results whatever the devices."""

    devices: tuple[Any, ...]
    n_threads: int

    @staticmethod
    def of(mesh: Mesh | None, n_threads: int) -> "Workers":
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
        with contexts.without_mesh():
            devices = tuple(mesh.devices.flat) if mesh else tuple(jax.numpy.zeros(()).devices())
        local = Workers(devices, 1).local
        if not local:
            raise ValueError("`mesh` has no device of this process. Use every process's devices.")
        on_cpu = local[0].platform == "cpu"
        return Workers(devices, n_threads if on_cpu else len(local))

    @property
    def local(self) -> list[Any]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    def copies(self, tree: T) -> dict[Any, T]:
        """On each local device. With only one, it stays unplaced, and shares compiled code."""
        tree = jax.device_get(tree)
        if jax.device_count() == 1:
            return {self.local[0]: jax.device_put(tree)}
        return {device: jax.device_put(tree, device) for device in self.local}

    def map(self, f: Callable[["Workers", Any], T], tasks: Sequence[Any]) -> list[T]:
        """`f(worker, task)` for each task, where `worker` is one thread on one device."""
        local = self.local
        places = {i: self.devices[i % len(self.devices)] for i in range(len(tasks))}
        mine = [i for i, device in places.items() if device in local]
        with contexts.without_mesh():
            results = on_threads(
                lambda i: f(Workers((places[i],), 1), tasks[i]), mine, self.n_threads
            )
        done = dict(zip(mine, results, strict=True))
        if len(local) < len(self.devices):
            done = _from_all_processes(done)
        return [done[i] for i in places]


def _from_all_processes(mine: dict[int, T]) -> dict[int, T]:
    data = np.frombuffer(pickle.dumps(mine), np.uint8)
    with contexts.without_mesh():
        longest = int(multihost_utils.process_allgather(np.int32(len(data))).max())
        room = 1 << longest.bit_length()  # each new size compiles
        rows = multihost_utils.process_allgather(np.pad(data, (0, room - len(data))))
    return {i: result for row in rows for i, result in pickle.loads(row.tobytes()).items()}
