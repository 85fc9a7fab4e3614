"""Independent tasks, shared among threads, devices and processes."""

import dataclasses
import os
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Workers:
    """Every process makes the same calls, and gets the same results whatever the devices."""

    devices: tuple[Any, ...]
    n_threads: int

    @staticmethod
    def of(mesh: Mesh | None) -> "Workers":
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
        devices = tuple(mesh.devices.flat) if mesh else tuple(jax.numpy.zeros(()).devices())
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        workers = Workers(devices, cores)
        if not workers.local:
            raise ValueError("`mesh` has no device of this process. Use every process's devices.")
        return dataclasses.replace(workers, n_threads=max(cores, len(workers.local)))

    @property
    def local(self) -> list[Any]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    def map(self, f: Callable[["Workers", Any], T], tasks: Sequence[Any]) -> list[T]:
        """`f(worker, task)` for each task, where `worker` is one thread on one device."""
        local, x64 = self.local, jax.config.read("jax_enable_x64")
        places = {i: self.devices[i % len(self.devices)] for i in range(len(tasks))}
        mine = [i for i, device in places.items() if device in local]

        def work(i: int) -> tuple[int, T]:
            # A new thread does not inherit JAX's context managers.
            with jax.enable_x64(x64), jax.set_mesh(None):
                return i, f(Workers((places[i],), 1), tasks[i])

        if min(self.n_threads, len(mine)) <= 1:
            done = dict(map(work, mine))
        else:
            with ThreadPoolExecutor(self.n_threads) as pool:
                done = dict(pool.map(work, mine))
        if len(local) < len(self.devices):
            done = _from_all_processes(done)
        return [done[i] for i in places]


def _from_all_processes(mine: dict[int, T]) -> dict[int, T]:
    data = np.frombuffer(pickle.dumps(mine), np.uint8)
    with jax.set_mesh(None):
        longest = int(multihost_utils.process_allgather(np.int32(len(data))).max())
        room = 1 << longest.bit_length()  # each new size compiles
        rows = multihost_utils.process_allgather(np.pad(data, (0, room - len(data))))
    return {i: result for row in rows for i, result in pickle.loads(row.tobytes()).items()}
