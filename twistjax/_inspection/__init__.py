"""Checks of a model against its data. They run on the host, and add nothing to compiled code."""

from typing import Any

import jax

from twistjax import _checks
from twistjax._inspection.traces import traces_of
from twistjax._model import Model
from twistjax._numerics.particles import PyTree
from twistjax._observations import Series, as_series

_FEW_TIMES = 3
_WIDE = 5  # numbers in one observation, for each time


def prepared(model: Model, observations: Any, missing: Any = None, *, start: Any = 0) -> Series:
    """The observations of the times from `start` on, after checking the model against them.

    Call it outside the library's own `jit`, where values are still known. Any may be traced.
    """
    series = as_series(observations, missing)
    traces = traces_of(model, series)
    if not isinstance(start, jax.core.Tracer) and start == 0:
        _check_time_is_first(series, traces.like)
    return series


def check_moves(model: Model, start: Any, length: int) -> None:
    """Check the kernels alone, for the `length` times from `start` on. Time 0 is `initial`'s."""
    traces_of(model, None)


def _check_time_is_first(series: Series, like: PyTree) -> None:
    if series.length > _FEW_TIMES:
        return
    of_state = {size for a in jax.tree.leaves(like) for size in a.shape}
    for a in jax.tree.leaves(series.values):
        if any(size >= _WIDE * series.length and size not in of_state for size in a.shape[1:]):
            _checks.warn(
                f"`observations` has shape {a.shape}, which is read as {series.length} time(s), "
                "since time is the first axis. If time runs along the rows, transpose it."
            )
