"""`program`: `jit` for the functions that take a model, with a cache that is bounded and fresh.

`jit` alone would keep each model's code for ever, until the process ran out of memory mappings. It
would also miss a change in the data that a model's functions close over.
"""

import collections
import contextvars
import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from twistjax import _lockstep, _progress
from twistjax._inspection.traces import traces_of
from twistjax._kernels.steering.traced import remembering
from twistjax._numerics.devices import is_accelerated
from twistjax._tracing.contexts import is_tracing
from twistjax._tracing.cost import cost
from twistjax._tracing.size import footprint

_KEPT = 64  # programs, of up to about 600 mappings each. Linux allows 65,530.
_KEPT_MODELS = 30

# Whole runs are shared among threads. XLA would split their loops, and lose time handing them over.
_ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

# Set in a worker whose caller may give up on it.
abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "abandoned", default=None
)


class _Entry:
    """One function, for one model and one set of static arguments."""

    def __init__(
        self, f: Callable[..., Any], static: dict[str, Any], simulators: Any, one_core: bool
    ):
        def traced(dynamic: dict[str, Any]) -> Any:
            with remembering(simulators):
                return f(**static, **dynamic)

        traced.__name__ = f.__name__
        self.nested = jax.jit(traced)
        alone = jax.jit(traced, compiler_options=_ON_ONE_CORE) if one_core else self.nested
        self._jitted: dict[Any, Any] = {None: alone}
        self._lock, self._compiled, self._measures = threading.RLock(), set[Any](), dict[Any, Any]()
        self.is_begun = False

    def measured(self, measure: Callable[[Any], Any], inputs: Any) -> Any:
        """`measure(jaxpr)`, for inputs of these shapes."""
        key = measure, *map(np.shape, jax.tree.leaves(inputs))
        if key not in self._measures:
            with self._lock:
                if key not in self._measures:
                    self._measures[key] = measure(self.nested.trace(inputs).jaxpr)
        return self._measures[key]

    def footprint(self, inputs: Any) -> int:
        return self.measured(footprint, inputs)

    def compile(self, inputs: Any) -> None:
        with self._lock:
            self._jitted[None].lower(inputs).compile()

    def launch(self, inputs: Any, axes: tuple[int | None, ...] | None = None) -> Any:
        """Under `vmap`, if there are `axes` for the leaves."""
        if axes not in self._jitted:
            in_axes = jax.tree.unflatten(jax.tree.structure(inputs), axes or ())
            self._jitted[axes] = jax.jit(jax.vmap(self.nested, (in_axes,)))
        if axes not in self._compiled:
            self.is_begun = True
            with self._lock, _progress.compiling():  # or else each thread compiles its own copy
                if axes not in self._compiled:
                    result = self._jitted[axes](inputs)
                    self._compiled.add(axes)
                    return result
        return self._jitted[axes](inputs)


_entries: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_LOCK = threading.Lock()


def _make_room(traces: Any) -> None:
    """For one more program of the model that has these traces."""
    while len(_entries) >= _KEPT or len({traces, *(key[1] for key in _entries)}) > _KEPT_MODELS:
        _entries.popitem(last=False)


class Program:
    """`f` has an argument `model`, and may have `series` and `observe`."""

    def __init__(self, f: Callable[..., Any], static: tuple[str, ...], one_core: bool):
        self._f, self._static, self._one_core = f, static, one_core
        self._signature = inspect.signature(f)
        functools.update_wrapper(self, f, updated=())

    def _entry(self, *args: Any, **kwargs: Any) -> tuple[_Entry, dict[str, Any]]:
        bound = self._signature.bind(*args, **kwargs)
        bound.apply_defaults()
        given = bound.arguments
        traces = traces_of(given["model"], given.get("series"), given.get("observe"))
        static = {name: given.pop(name) for name in self._static}
        if traces.captures_tracers:
            return _Entry(self._f, static, {}, self._one_core), given
        key = self, traces, jax.tree.structure(given), is_accelerated(), *static.values()
        with _LOCK:
            entry = _entries.pop(key, None)
            if entry is None:
                entry = _Entry(self._f, static, traces.simulators, self._one_core)
                _make_room(traces)
            _entries[key] = entry
        return entry, given

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if (event := abandoned.get()) and event.is_set():
            raise KeyboardInterrupt
        entry, dynamic = self._entry(*args, **kwargs)
        if is_tracing():
            return entry.nested(dynamic)
        member = _lockstep.member.get()
        return member.call(entry, dynamic) if member else entry.launch(dynamic)

    def is_new(self, *args: Any, **kwargs: Any) -> bool:
        """True once, if this is asked before the program is first launched."""
        if is_tracing() or is_accelerated():
            return False
        entry = self._entry(*args, **kwargs)[0]
        was_begun, entry.is_begun = entry.is_begun, True
        return not was_begun

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Without running it. Arrays may be given by their shapes."""
        entry, dynamic = self._entry(*args, **kwargs)
        entry.compile(dynamic)

    def shapes(self, *args: Any, **kwargs: Any) -> Any:
        entry, dynamic = self._entry(*args, **kwargs)
        return entry.nested.eval_shape(dynamic)

    def measured(self, measure: Callable[[Any], Any], *args: Any, **kwargs: Any) -> Any:
        entry, dynamic = self._entry(*args, **kwargs)
        return entry.measured(measure, dynamic)

    def cost(self, *args: Any, **kwargs: Any) -> float:
        return self.measured(cost, *args, **kwargs)


def program(*static: str, one_core: bool = True) -> Callable[[Callable[..., Any]], Program]:
    return lambda f: Program(f, static, one_core)
