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

from twistjax._data.arrays import DISTORTION, X64, rounds_together
from twistjax._inspection.inputs import BLURRED, MatchedInputs
from twistjax._inspection.traces import Traces
from twistjax._numerics import bits
from twistjax._tracing import on_numpy
from twistjax._tracing.examination import STATE, Examination, Value, by_case
from twistjax._tracing.program import Node

_EXACT = 2**24  # float32 holds every whole number up to here
_LARGEST_TERM = 0.02 / np.finfo(np.float32).eps  # log k! at about k = 19,000
# Our own models keep the small changes to a large count in an entry of their own.
_READY_MADE = os.path.join(os.path.dirname(os.path.dirname(__file__)), "models", "")
_COUNT = "count"  # a source: the value comes from a draw of whole numbers
_ROUNDED = "rounded"  # a source: float32 has spoilt the differences between the value's rows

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
_BLURS = (
    "`{function}` depends on small differences between large numbers in {line}, but {blurred} "
    "too close together for float32, which keeps 7 digits. Subtract an origin first, such as the "
    "first value, or {x64}."
)
_WRAPS = (
    "`{function}` overflows int32 in {line}, so the result wraps round. Make one operand a float, "
    "or {x64}."
)


class _Finding(NamedTuple):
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
    return None


def _blurs(node: Node, values: list[Value]) -> bool:
    """Whether it turns integers into floats that are too close together."""
    if node.name != "convert_element_type" or (whole := values[0].data) is None:
        return False
    if (node.inputs[0].aval.dtype, node.outputs[0].aval.dtype) != (np.int32, np.float32):
        return False
    rows = whole[0] if len(whole) == 1 else whole  # or else they are times
    return rounds_together(rows, rows.astype(np.float32))


def _magnifies(node: Node, values: list[Value]) -> bool:
    """Whether its result often turns on the last digits of an operand."""
    arrays: list[Any] = [value.data for value in values]
    if node.inputs[0].aval.dtype != np.float32 or any(a is None for a in arrays):
        return False
    a, b = (on_numpy.ranked(a, node.outputs[0].aval.ndim) for a in (arrays[0], arrays[-1]))
    if node.name in ("add", "sub"):
        scale = a + b if node.name == "add" else a - b
    elif node.name in ("sin", "cos", "tan", "rem"):
        scale = b if node.name == "rem" else 1
    else:
        return False
    return bool(np.mean((a != 0) & (np.spacing(abs(a)) > DISTORTION * np.abs(scale))) > 1 / 4)


def _watch(
    harmless: str,
    blurred: set[Hashable],
    examination: Examination,
    node: Node,
    values: list[Value],
    output: Value,
) -> Value:
    if node.form == "draw":
        output = _drawn(node, values, output)
    if node.name == "convert_element_type" and node.inputs[0].aval.dtype == np.int32:
        examination.consult(*values)
    if _blurs(node, values):
        return output._replace(sources=output.sources | {_ROUNDED})
    if blurred & output.sources and _magnifies(node, values):
        examination.consult(*values)
        return examination.flag(output, np.ones(1, bool), (_BLURS, node.line))
    if (suspicion := _suspicion(node, values, output)) and suspicion[0] != harmless:
        examination.consult(*values)
        if np.any(suspicion[1]):
            return examination.flag(output, suspicion[1], (suspicion[0], node.line))
    return output


def _examine(traces: Traces, inputs: Any) -> tuple[list[_Finding], set[Hashable]]:
    sources = [("params", i) for i in sorted(inputs.matched.blurred)]
    blurred = " or ".join(map(inputs.name, sources))
    blurred = f"the values of {blurred} are" if blurred else "its integers are"
    in_kernels, in_potential = (
        functools.partial(_watch, harmless, {_ROUNDED, *sources})
        for harmless in (_CANCELS, _STALLS)
    )
    examination, findings = Examination(in_kernels), []
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(traces.like)]

    def report(function: str, output: Value, entry: str | None = None) -> None:
        marks = by_case(output.marks)
        for mark in [] if marks is None else np.unique(marks[marks > 0]):
            template, line = examination.fault(mark)
            if template == _STALLS and (entry is None or line.startswith(_READY_MADE)):
                continue
            words = {"function": function, "line": line, "entry": entry, "blurred": blurred}
            rows = marks == mark if function == "log_potential" else None
            findings.append(_Finding(template.format(**words, x64=X64), rows))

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
    if "log_potential" in traces.programs:
        examination.watch = in_potential
        report("log_potential", traces.run(examination, "log_potential", inputs, state)[0])
    return findings, examination.consulted | {BLURRED}


def _magnitude(a: np.ndarray) -> Any:
    """Enough of a value to tell when it has become large. It may be a log."""
    if a.dtype == bool:
        return a.tobytes()
    size = float(np.fmax.reduce(np.abs(a), None, initial=0))
    return math.frexp(size)[1], round(min(size, 50))


def check_precision(
    traces: Traces, inputs: MatchedInputs, is_absent: Callable[[], np.ndarray]
) -> None:
    if bits.real() != np.float32 or not traces.programs:
        return
    for message, rows in traces.remembered(_examine, inputs, _magnitude):
        if rows is None or np.any(rows & ~is_absent()):
            raise ValueError(message)
