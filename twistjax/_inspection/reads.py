"""Reads past the end of a table, where JAX would silently give the nearest entry."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from twistjax import _checks
from twistjax._inspection.traces import Inputs, Traces
from twistjax._tracing import on_numpy
from twistjax._tracing.constants import programs_in
from twistjax._tracing.examination import MAYBE, STATE, SURE, TIME, Examination, Value, worst_of
from twistjax._tracing.program import Node


class _Finding(NamedTuple):
    function: str
    fault: str
    times: np.ndarray
    is_sure: bool


def _table(inputs: Inputs, node: Node, table: Value) -> str:
    names = sorted(inputs.name(source) for source in table.sources if isinstance(source, tuple))
    if STATE in table.sources:
        names = ["the state"]
    what = " or ".join(names) or "a table"
    return f"past the end of {what}, of shape {node.inputs[0].aval.shape}, in {node.line}"


def _examine(traces: Traces, inputs: Inputs) -> tuple[list[_Finding], set[Hashable]]:
    def watch(examination: Examination, node: Node, values: list[Value], output: Value) -> Value:
        if node.name in on_numpy.READS:
            examination.consult(*values[1:])
            outside = on_numpy.places(node.eqn, [index.data for index in values[1:]])[1]
            if outside.any() and on_numpy.is_unguarded(node.eqn):
                level = SURE if on_numpy.filling(node.eqn) is None else MAYBE
                return examination.flag(output, outside, _table(inputs, node, values[0]), level)
        elif id(node.eqn) in wraps and (negative := values[0].data) is not None:
            # A lag before the first row. An index that is always or often negative is meant.
            early = negative.reshape(len(negative), -1).sum(1)
            ends = early[-1] == 0 or function == "initial"  # which has no later time to tell by
            if TIME in output.sources and early[0] > 0 and ends and np.all(np.diff(early) <= 0):
                fault = f"before the start of a table, and so from its end, in {node.line}"
                return examination.flag(output, negative, fault, MAYBE)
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
                fault = examination.fault(mark)
                findings.append(_Finding(function, fault, times[marks == mark], mark >= SURE))
    return findings, examination.consulted


def check_reads(traces: Traces, inputs: Inputs, is_absent: Callable[[], np.ndarray]) -> None:
    """`is_absent()` tells which times have no observation, as far as is known."""
    for function, fault, times, is_sure in traces.remembered(_examine, inputs, np.ndarray.tobytes):
        start = inputs.start or 0  # it is known, or there would be no finding
        seen = start + np.flatnonzero(~is_absent())
        if function == "log_potential":
            times = np.intersect1d(times, seen)
        if len(times) == 0:
            continue
        message = (
            f"At t = {times[0]}, `{function}` reads {fault}. JAX would give some other entry, and "
            f"no error. Give it a row for every time up to {start + inputs.length - 1}, or "
            "bound the index with jnp.clip if that is meant."
        )
        # After the last observation, a wrong move leaves the likelihood right.
        if is_sure and times[0] <= seen.max(initial=-1):
            raise ValueError(message)
        _checks.warn(message)
