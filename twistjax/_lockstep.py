"""Tasks in lockstep, so that an accelerator takes all their calls of a program in one launch.

Each task is plain sequential Python, on a thread of its own. One that calls a program waits. Once
every task is waiting or done, the calls that are alike are stacked, and run under `vmap`.
"""

import contextvars
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

MEMORY = 4 * 2**30  # bytes for one launch


def padded(n: int, footprint: float) -> int:
    """The width of the launches for `n` items. Each width compiles, so it is a power of 4."""
    width = 1
    while width < n and 4 * width * footprint <= MEMORY:
        width *= 4
    return width


class Launcher(Protocol):
    def footprint(self, inputs: Any) -> int: ...

    def launch(self, inputs: Any, axes: tuple[int | None, ...] | None = None) -> Any:
        """Under `vmap`, if there are `axes` for the leaves."""


class _Call(NamedTuple):
    order: tuple[int, ...]
    program: Launcher
    inputs: Any
    device: Any
    result: Future[Any]

    @property
    def kind(self) -> tuple[Any, ...]:
        leaves = jax.tree.leaves(self.inputs)
        types = (bool(a) if _is_flag(a) else (np.shape(a), jnp.result_type(a)) for a in leaves)
        return self.program, self.device, *types


def _is_flag(a: Any) -> bool:
    """It is kept out of the batch, or else a branch on it would run both ways."""
    return np.ndim(a) == 0 and jnp.result_type(a) == np.bool_


def _launched(calls: list[_Call], width: int) -> Any:
    first = calls[0]
    with jax.default_device(first.device):
        if width == 1:
            return first.program.launch(first.inputs)
        rows = [call.inputs for call in calls] + [first.inputs] * (width - len(calls))
        stack = jax.tree.map(lambda *a: a[0] if _is_flag(a[0]) else np.stack(a), *rows)
        axes = tuple(None if _is_flag(a) else 0 for a in jax.tree.leaves(first.inputs))
        return first.program.launch(stack, axes)


def _serve(calls: list[_Call]) -> None:
    kinds = dict[Hashable, list[_Call]]()
    for call in sorted(calls, key=lambda call: call.order):
        kinds.setdefault(call.kind, []).append(call)
    launches = []  # all begin before any is awaited, since they may be on several devices
    for alike in kinds.values():
        width = padded(len(alike), alike[0].program.footprint(alike[0].inputs))
        for start in range(0, len(alike), width):
            launches.append((own := alike[start : start + width], width, _launched(own, width)))
    for own, width, outputs in launches:
        outputs = outputs if width == 1 else jax.device_get(outputs)
        for i, call in enumerate(own):
            row = outputs if width == 1 else jax.tree.map(lambda a, i=i: a[i, ...], outputs)
            call.result.set_result(row)


class _Team:
    def __init__(self) -> None:
        self.lock, self.n_running, self.waiting = threading.Lock(), 1, list[_Call]()

    def pause(self, *calls: _Call) -> None:
        """The last task to pause serves them all."""
        with self.lock:
            self.waiting += calls
            self.n_running -= 1
            if self.n_running > 0:
                return
            due, self.waiting = self.waiting, []
            self.n_running += len(due)
        try:
            _serve(due)
        except BaseException as error:
            for call in due:
                if not call.result.done():
                    call.result.set_exception(error)


class Member(NamedTuple):
    team: _Team
    order: tuple[int, ...]

    def call(self, program: Launcher, inputs: Any) -> Any:
        device = jax.config.values["jax_default_device"]
        self.team.pause(call := _Call(self.order, program, inputs, device, Future()))
        return call.result.result()


member: contextvars.ContextVar[Member | None] = contextvars.ContextVar("member", default=None)


def joined(f: Callable[[int], Any], n: int) -> Callable[[int], Any]:
    """`f`, for `n` threads that must all call it, each with its number, while this one waits."""
    team, order = member.get() or Member(_Team(), ())
    unfinished = set(range(n))
    with team.lock:
        team.n_running += n - 1

    def task(i: int) -> Any:
        member.set(Member(team, (*order, i)))
        try:
            return f(i)
        finally:
            with team.lock:
                unfinished.remove(i)
                is_last = not unfinished
            if not is_last:  # whose turn goes back to the thread that waits
                team.pause()

    return task
