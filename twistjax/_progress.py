"""One bar for a whole call, driven from Python so that no host callback enters compiled code."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
from tqdm import tqdm

_DELAY = 1.0  # seconds, before which a call shows nothing

_bar: contextvars.ContextVar[tqdm | None] = contextvars.ContextVar("bar", default=None)
_is_counted = contextvars.ContextVar("is_counted", default=False)


@contextlib.contextmanager
def shown(show: bool, unit: str = "tasks") -> Iterator[None]:
    """The work within, on any thread, reports to a bar."""
    is_shown = show and jax.process_index() == 0
    with tqdm(total=0, unit=f" {unit}", disable=not is_shown, delay=_DELAY, miniters=0) as bar:
        token = _bar.set(bar if is_shown else None)
        try:
            yield
        finally:
            _bar.reset(token)


def expect(label: str, n: int) -> None:
    """Add a stage of `n` steps to the total."""
    if (bar := _bar.get()) is not None:
        bar.set_description(label, refresh=False)
        bar.total += n


def advance(n: int = 1) -> None:
    if (bar := _bar.get()) is not None:
        bar.update(n)


def remark(text: str) -> None:
    if (bar := _bar.get()) is not None:
        bar.set_postfix_str(text, refresh=False)


def counted(label: str, f: Callable[[Any], Any], n: int) -> Callable[[Any], Any]:
    """`f`, whose `n` calls move the bar. Stages within them do not, unless `n` is 1."""
    if _bar.get() is None or _is_counted.get():
        return f
    expect(label, n)

    def task(argument: Any) -> Any:
        token = _is_counted.set(n > 1)
        try:
            result = f(argument)
        finally:
            _is_counted.reset(token)
        advance()
        return result

    return task


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Say so on the bar, if it takes long."""
    if (bar := _bar.get()) is None:
        yield
        return
    timer = threading.Timer(
        _DELAY, lambda: (bar.set_postfix_str("compiling", False), bar.update(0))
    )
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        remark("")
