"""Reads outside a table, where JAX would silently give some other entry."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from twistjax._data.matching import BY_POSITION, Arrangement
from twistjax._inspection.inputs import ARRANGED, MatchedInputs
from twistjax._inspection.time_reads import IRREGULAR, Lookup, timing_of
from twistjax._inspection.traces import Traces
from twistjax._tracing import on_numpy
from twistjax._tracing.constants import programs_in
from twistjax._tracing.examination import MAYBE, STATE, SURE, TIME, Examination, Value, worst_of
from twistjax._tracing.program import Node

_NEGATIVE = "negative"  # a source: an index that JAX has counted from the end


class _Finding(NamedTuple):
    function: str
    fault: str
    times: np.ndarray


def _past_the_end(inputs: MatchedInputs, node: Node, table: Value) -> str:
    names = sorted(inputs.name(source) for source in table.sources if isinstance(source, tuple))
    if STATE in table.sources:
        names = ["the state"]
    return (
        f"past the end of {' or '.join(names) or 'a table'}, of shape {node.inputs[0].aval.shape}, "
        f"in {node.line}. JAX would give some other entry, and no error. Give it a row for every "
        "time, or bound the index with jnp.clip if that is meant."
    )


def _before_the_start(node: Node) -> str:
    return (
        f"before the start of a table, and so from its end, in {node.line}. Pad the table, or "
        "write jnp.maximum(i, 0) for its first row, or i % len(table) if it is a cycle."
    )


def _is_lag(index: Value, pace: float, function: str) -> bool:
    """Whether a negative index runs off the start. One that is always or often so is meant."""
    assert index.data is not None
    early = (index.data < 0).reshape(len(index.data), -1).sum(1)
    if TIME not in index.sources or early[0] == 0 or np.any(np.diff(early) > 0):
        return False
    counts_from_the_end = len(early) > 2 and index.data[-1].max() == -1  # as in u[t - T]
    is_rising = 0 < pace < IRREGULAR and not counts_from_the_end
    return is_rising or early[-1] == 0 or function == "initial"


def _rows_read(lookup: Lookup, indices: list[Value], times: np.ndarray) -> np.ndarray | None:
    """As times, so that they are negative before the first observation."""
    eqn, along = lookup.node.eqn, lookup.along
    if lookup.node.name == "dynamic_slice":
        start = indices[along].data
    else:
        part = eqn.params["dimension_numbers"].start_index_map.index(along)
        start = None if indices[0].data is None else indices[0].data[..., part]
    if start is None:
        return None
    rows, length = start.reshape(len(start), -1), eqn.invars[0].aval.shape[along]
    if any(_NEGATIVE in index.sources for index in indices):
        rows = np.where(2 * (rows - times[:, None]) >= length, rows - length, rows)
    # A shorter axis than the table's, as of its differences, draws on later rows too.
    width = eqn.params["slice_sizes"][along] + max(lookup.read.length - length, 0)
    return (rows[..., None] + np.arange(width)).reshape(len(rows), -1)


def _lacking(name: str, arrangement: Arrangement, t: int, node: Node) -> str:
    i, times = t - arrangement.first, arrangement.times
    if 0 <= i < len(times):
        what = str(_text(times[i]))
    else:
        what = (
            f"the time before {_text(times[0])}" if i < 0 else f"the time after {_text(times[-1])}"
        )
    return (
        f"{name} in {node.line}. It is matched to the observations by its labels, which run from "
        f"{arrangement.span}, but it lacks {what}. Add the rows, or {BY_POSITION}."
    )


def _text(time: np.ndarray) -> str:
    return str(np.datetime_as_string(time, "auto")) if time.dtype.kind == "M" else str(time)


def _examine(traces: Traces, inputs: Any) -> tuple[list[_Finding], set[Hashable]]:
    timing, arrangements = timing_of(traces, inputs.params), inputs.matched.arrangements
    dated = [lookup for lookup in timing.lookups if lookup.leaf in arrangements]

    def by_label(lookups: list[Lookup], indices: list[Value], output: Value) -> Value:
        """A lag finds the earlier rows of a dated table, so only those that it lacks are faults."""
        assert times is not None
        examination.consult(*indices)
        for lookup in lookups:
            assert lookup.leaf is not None
            rows, arrangement = _rows_read(lookup, indices, times), arrangements[lookup.leaf]
            if rows is None:
                continue
            is_padded = lookup.node.inputs[0].aval.shape[lookup.along] > lookup.read.length
            if (
                lacks := arrangement.lacks(rows) & ~(is_padded & (rows >= lookup.read.length))
            ).any():
                name = inputs.name(("params", lookup.leaf))
                fault = _lacking(name, arrangement, rows[lacks][0], lookup.node)
                output = examination.flag(output, np.asarray(lacks.any(1)), fault)
        return output

    def watch(examination: Examination, node: Node, values: list[Value], output: Value) -> Value:
        if node.name in on_numpy.READS:
            examination.consult(*values[1:])
            own = [lookup for lookup in timing.lookups if lookup.node is node]
            labelled = [lookup for lookup in own if lookup in dated and times is not None]
            if not on_numpy.is_unguarded(node.eqn):  # a guard cannot tell where moved rows end
                labelled = [each for each in labelled if arrangements[each.leaf].moves]
            if labelled:
                is_whole = len(labelled) == len(own)
                output = by_label(
                    labelled, values[1:], output._replace(marks=None) if is_whole else output
                )
                if is_whole and output.marks is not None:
                    return output
            outside = on_numpy.places(node.eqn, [index.data for index in values[1:]])[1]
            if outside.any() and on_numpy.is_unguarded(node.eqn):
                level = SURE if on_numpy.filling(node.eqn) is None else MAYBE
                return examination.flag(
                    output, outside, _past_the_end(inputs, node, values[0]), level
                )
        elif id(node.eqn) in wraps and (negative := values[0].data) is not None and negative.any():
            output = output._replace(sources=output.sources | {_NEGATIVE})
            if values[1].data is not None and _is_lag(values[1], timing.paces[node], function):
                return examination.flag(output, negative, _before_the_start(node), MAYBE)
        return output

    examination, findings = Examination(watch), []
    for function, program in traces.programs.items():
        times = inputs.times(function)
        if times is not None and len(times) == 0:
            continue
        if not any(node.name in on_numpy.READS for node in program.walk()):
            continue
        bodies = [[node.eqn for node in each.nodes] for each in programs_in(program)]
        wraps = {id(eqn) for eqns in bodies for eqn in on_numpy.index_wraps(eqns)}
        marks = worst_of(traces.run(examination, function, inputs))
        if marks is not None and times is not None:
            examination.consulted.add(TIME)
            marks = np.broadcast_to(marks, times.shape)
            for mark in np.unique(marks[marks > 0])[::-1]:
                findings.append(_Finding(function, examination.fault(mark), times[marks == mark]))
    return findings, examination.consulted | {ARRANGED}


def check_reads(
    traces: Traces, inputs: MatchedInputs, is_absent: Callable[[], np.ndarray], gives_states: bool
) -> None:
    """`is_absent()` tells which times have no observation, as far as is known."""
    for function, fault, times in traces.remembered(_examine, inputs, np.ndarray.tobytes):
        start = inputs.start or 0  # it is known, or there would be no finding
        seen = start + np.flatnonzero(~is_absent())
        if function == "log_potential":
            times = np.intersect1d(times, seen)
        elif not gives_states:  # after the last observation, a wrong move changes no likelihood
            times = times[times <= seen.max(initial=-1)]
        if len(times):
            raise ValueError(f"At t = {times[0]}, `{function}` reads {fault}")
