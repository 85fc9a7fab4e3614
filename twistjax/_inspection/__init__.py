"""Checks of a model against its data. They run on the host, and add nothing to compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from twistjax import _checks
from twistjax._data.continuation import continued
from twistjax._data.observations import Series
from twistjax._inspection.precision import check_precision
from twistjax._inspection.randomness import warn_of_host_draws
from twistjax._inspection.reads import check_reads
from twistjax._inspection.traces import Inputs, Traces, traces_of
from twistjax._model import Model
from twistjax._numerics import control
from twistjax._numerics.particles import PyTree
from twistjax._tracing.examination import on_host
from twistjax._tracing.keys import Obstacle

_FEW_TIMES = 3
_WIDE = 5  # numbers in one observation, for each time


def prepared(
    model: Model, observations: Any, missing: Any = None, *, start: Any = 0, state: Any = None
) -> Series:
    """The observations of the times from `start` on, after checking the model against them.

    A filter's `state` sets `start`, and the observations are matched to the labels that it recalls.
    Call it outside the library's own `jit`, where values are still known. Any may be traced.
    """
    start, past = (start, None) if state is None else (state.t, state._labels)
    series, _ = continued(observations, missing, past, start)
    check_against(model, series, start)
    return series


def check_against(model: Model, series: Series, start: Any = 0) -> None:
    traces = traces_of(model, series)
    if series.end is not None:
        series = Series(*control.row(series[:2], slice(series.end)))
    inputs = Inputs(model, series, start, series.length)
    if inputs.start == 0:
        _check_time_is_first(series, traces.like)
    _check(traces, inputs, lambda: _known_absent(series))


def check_moves(model: Model, start: Any, length: int, observe: Any = None) -> None:
    """Check the kernels and `observe`, for `length` times from `start`. Time 0 is `initial`'s."""
    inputs = Inputs(model, None, start, length)
    _check(traces_of(model, None, observe), inputs, lambda: np.zeros(length, bool))


def _check(traces: Traces, inputs: Inputs, is_absent: Callable[[], np.ndarray]) -> None:
    if traces.draws_on_host:
        warn_of_host_draws()
    if traces.tied_draws:
        _checks.warn(
            f"One key makes several draws, at {' and '.join(traces.tied_draws)}. They are not "
            f"independent, and cannot be steered. {Obstacle.TIED.mend}"
        )
    check_reads(traces, inputs, is_absent)
    check_precision(traces, inputs, is_absent)


def _known_absent(series: Series) -> np.ndarray:
    """As `absent`, but on the host. A traced time counts as observed."""
    missing, empty = on_host(series.missing), np.ones(series.length, bool)
    for a in map(on_host, jax.tree.leaves(series.values)):
        empty &= a is not None and np.isnan(a).reshape(series.length, -1).all(1)
    return empty if missing is None else empty | missing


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
