"""JAX's context managers, which a new thread does not inherit."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax._src import config, core


def tracing_context() -> Hashable:
    """All the settings on which a trace may depend."""
    return config.trace_context()


def is_tracing() -> bool:
    return not core.trace_state_clean()


def without_mesh() -> AbstractContextManager[Any]:
    """To set no mesh where none is set would count as a new context, and so compile again."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


def captured() -> Callable[[], AbstractContextManager[None]]:
    """A context manager that gives another thread the settings of this one."""
    states = [s for s in config.config._value_holders.values() if isinstance(s, config.State)]
    values = [state.get_local() for state in states]

    @contextlib.contextmanager
    def inherited() -> Iterator[None]:
        before = [state.swap_local(value) for state, value in zip(states, values, strict=True)]
        try:
            yield
        finally:
            for state, value in zip(states, before, strict=True):
                state.set_local(value)

    return inherited
