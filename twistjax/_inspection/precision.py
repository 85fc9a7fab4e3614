"""Arithmetic in a user's functions that is too much for 32 bits.

The state is not known before the filter runs, so a typical first state stands in at all times.
"""

import functools
import math
import os
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax import _checks
from twistjax._data.arrays import X64, rounds_together
from twistjax._inspection.traces import Inputs, Traces
from twistjax._numerics import bits
from twistjax._tracing import on_numpy
from twistjax._tracing.examination import STATE, Examination, Value, Watcher, by_case
from twistjax._tracing.program import Node

_EXACT = 2**24  # float32 holds every whole number up to here
_MOST_TRIALS = 1e7  # for which `tj.random.binomial` states its accuracy
_LARGEST_TERM = 0.02 / np.finfo(np.float32).eps  # log k! at about k = 19,000
# Our own models keep the small changes to a large count in an entry of their own.
_READY_MADE = os.path.join(os.path.dirname(os.path.dirname(__file__)), "models", "")
_COUNT = "count"  # a source: the value comes from a draw of whole numbers

_TYPICAL: dict[str, Callable[..., Any]] = {
    "normal": lambda: np.zeros(1),
    "uniform": lambda: np.full(1, 0.5),
    "gamma": lambda shape: shape,
    "loggamma": np.log,
    "poisson": np.round,
    "binomial": lambda n, p: np.round(n * p),
    "bernoulli": lambda p: p > 0.5,
}

_CANCELS = (
    "`log_potential` takes gammaln of a large number in {line}. In float32 its terms cancel, and "
    "the log-likelihood can be far off. Use tj.logpmf, which holds up for large counts, or {x64}."
)
_STALLS = (
    "{entry} starts past 2^24 = 16,777,216, where float32 cannot count in ones, so `transition` "
    "loses small changes to it in {line}. Keep it as an integer, keep its change since the start "
    "in its place, or {x64}."
)
_TRIALS = (
    "`{function}` draws a binomial with `n` above 10^7 in {line}, which is past the accuracy of "
    "float32. Draw a Poisson if the chance is small, split `n` into parts, or {x64}."
)
_BLURS = (
    "`{function}` turns integers into float32 in {line}, and they are too close together for its "
    "7 digits. Subtract an origin, such as the first value, before that, or {x64}."
)
_WRAPS = (
    "`{function}` overflows int32 in {line}, so the result wraps round. Make one operand a float, "
    "or {x64}."
)


class _Finding(NamedTuple):
    template: str
    message: str
    rows: np.ndarray | None  # of the observations, if it matters only there


def _drawn(node: Node, values: list[Value], output: Value) -> Value:
    kind, arrays = node.params["kind"], [value.data for value in values[1:]]
    if kind in _TYPICAL and all(a is not None for a in arrays):
        output = output._replace(data=_TYPICAL[kind](*arrays))
    return _as_count(output) if kind in ("poisson", "binomial", "bernoulli") else output


def _as_count(value: Value) -> Value:
    return value._replace(sources=value.sources | {_COUNT})


def _stalls(big: Value, change: Value, rank: int) -> Any:
    """Where a large part of the state takes a change that may be lost."""
    if big.data is None or STATE not in big.sources:
        return np.False_
    size = on_numpy.ranked(np.abs(big.data), rank)
    if _COUNT in change.sources or change.data is None:
        return (size > _EXACT) & (_COUNT in change.sources)
    step = on_numpy.ranked(np.abs(change.data), rank)
    return (size > _EXACT) & (step >= 0.5) & (step < 10 * np.spacing(size))


def _suspicion(node: Node, values: list[Value], output: Value) -> tuple[str, Any] | None:
    """If this kind of operation can go wrong: the message, and where it does."""
    name, result = node.name, node.outputs[0].aval
    arrays: list[Any] = [value.data for value in values]
    known = output.data is not None
    if result.dtype == np.int32 and name in ("add", "sub", "mul", "integer_pow"):
        exact: Any = known and on_numpy.elementwise(node.eqn, *(a.astype(float) for a in arrays))
        return _WRAPS, known and np.abs(exact) > 2**31
    if result.dtype != np.float32:
        return None
    if name in ("add", "sub", "scatter-add") and STATE in output.sources:
        if name == "scatter-add":
            at = on_numpy.places(node.eqn, [arrays[1]])[0]
            held = on_numpy.read(arrays[0], at) if at and arrays[0] is not None else None
            lost = _stalls(values[0]._replace(data=held), values[2], node.inputs[2].aval.ndim)
            return _STALLS, np.reshape(np.any(lost), 1)
        a, b = values
        return _STALLS, _stalls(a, b, result.ndim) | _stalls(b, a, result.ndim)
    if node.form == "draw" and node.params["kind"] in ("poisson", "binomial"):
        return _STALLS, output.data is not None and output.data > _EXACT
    if name == "lgamma":
        size = np.zeros(1) if output.data is None else np.abs(output.data)
        return _CANCELS, (size > _LARGEST_TERM) & (size < np.inf)
    if name == "convert_element_type" and node.inputs[0].aval.dtype == np.int32:
        rows = arrays[0][0] if known and len(arrays[0]) == 1 else arrays[0]  # or else times
        return _BLURS, np.array([known and rounds_together(rows, rows.astype(np.float32))])
    return None


def _watch(
    harmless: set[str], examination: Examination, node: Node, values: list[Value], output: Value
) -> Value:
    if node.form == "draw":
        output = _drawn(node, values, output)
    if (suspicion := _suspicion(node, values, output)) and suspicion[0] not in harmless:
        examination.consult(*values)
        if np.any(suspicion[1]):
            return examination.flag(output, suspicion[1], (suspicion[0], node.line))
    return output


def _watch_trials(
    examination: Examination, node: Node, values: list[Value], output: Value
) -> Value:
    if node.form != "draw":
        return output
    output = _drawn(node, values, output)
    if _is_binomial(node) and not node.line.startswith(_READY_MADE):
        examination.consult(n := values[1])
        if n.data is not None and np.any(n.data > _MOST_TRIALS):
            return examination.flag(output, n.data > _MOST_TRIALS, (_TRIALS, node.line))
    return output


def _is_binomial(node: Node) -> bool:
    return node.form == "draw" and node.params["kind"] == "binomial"


def _examine(traces: Traces, inputs: Inputs) -> tuple[list[_Finding], set[Hashable]]:
    watchers = (functools.partial(_watch, {harmless}) for harmless in (_CANCELS, _STALLS))
    findings, consulted = _followed(traces, inputs, *watchers)
    # A value keeps one mark, so binomials get their own pass. A stall has the same cause.
    draws = any(_is_binomial(node) for p in traces.programs.values() for node in p.walk())
    if draws and not any(finding.template == _STALLS for finding in findings):
        more, also = _followed(traces, inputs, _watch_trials, None)
        return findings + more, consulted | also
    return findings, consulted


def _followed(
    traces: Traces, inputs: Inputs, in_kernels: Watcher, in_potential: Watcher | None
) -> tuple[list[_Finding], set[Hashable]]:
    examination, findings = Examination(in_kernels), []
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(traces.like)]

    def report(function: str, output: Value, entry: str | None = None) -> None:
        marks = by_case(output.marks)
        for mark in [] if marks is None else np.unique(marks[marks > 0]):
            template, line = examination.fault(mark)
            if template == _STALLS and (entry is None or line.startswith(_READY_MADE)):
                continue
            message = template.format(function=function, line=line, entry=entry, x64=X64)
            findings.append(
                _Finding(template, message, marks == mark if function == "log_potential" else None)
            )

    first = traces.run(examination, "initial", inputs.at_the_start(), [])[-len(paths) :]
    state = [Value(a.data, None, a.sources - {_COUNT} | {STATE}) for a in first]
    for output in first:
        report("initial", output)
    times = inputs.times("transition")
    if times is None or len(times):
        moved = traces.run(examination, "transition", inputs, state)[-len(paths) :]
        for path, before, after in zip(paths, state, moved, strict=True):
            is_large = before.data is not None and np.any(np.abs(before.data) > _EXACT)
            entry = f"The state's entry {path}" if path else "The state"
            report("transition", after, entry if is_large else None)
    if "observe" in traces.programs and in_potential is None:
        for output in traces.run(examination, "observe", inputs, state):
            report("observe", output)
    if "log_potential" in traces.programs and in_potential is not None:
        examination.watch = in_potential
        report("log_potential", traces.run(examination, "log_potential", inputs, state)[0])
    return findings, examination.consulted


def _magnitude(a: np.ndarray) -> Any:
    """Enough of a value to tell when it has become large. It may be a log."""
    size = float(np.fmax.reduce(np.abs(a), None, initial=0))
    return math.frexp(size)[1], round(min(size, 50)), size > _MOST_TRIALS


def check_precision(traces: Traces, inputs: Inputs, is_absent: Callable[[], np.ndarray]) -> None:
    if bits.real() != np.float32 or not traces.programs:
        return
    findings = traces.remembered(_examine, inputs, _magnitude)
    messages = [m for _, m, rows in findings if rows is None or np.any(rows & ~is_absent())]
    for message in dict.fromkeys(messages):
        _checks.warn(message)
