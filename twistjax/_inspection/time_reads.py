"""Which tables of `params` a model reads by time, as told from shapes alone.

Each axis of each value is traced back to the axes of `params` that run along it. So in
`(X @ beta)[t]` the axis that `t` indexes is the first of X, and none of beta's.
"""

import math
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._data import covariates
from twistjax._inspection.traces import Traces
from twistjax._numerics.particles import PyTree
from twistjax._tracing import on_numpy
from twistjax._tracing.program import Node, Program

IRREGULAR = math.inf  # the pace of a value that depends on time, but not along a line

_Axis = frozenset[Any]  # of triples (leaf, axis, length), and of these two:
_POSITIONS, _MASK = "arange(n)", "arange(n) compared with the time"
_NONE: _Axis = frozenset()

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_KEEP_PACE = {
    *on_numpy.MOVING,
    *("convert_element_type", "copy", "stop_gradient", "floor", "ceil", "round"),
    *("min", "max", "clamp"),
}


class TimeRead(NamedTuple):
    """How a model reads one table. If it does so in several ways, indexing comes first."""

    axis: int
    length: int  # of that axis
    interpolated: bool  # as times or as values; or else it is indexed
    pace: float  # rows for each time: 1 in u[t - 1], 7 in u[7 * t + i], IRREGULAR in u[t % 12]


class Lookup(NamedTuple):
    """One operation that reads a table by time."""

    node: Node
    along: int  # the axis of the operation's own operand
    leaf: int | None  # None for a table that a function closes over
    read: TimeRead


class Timing(NamedTuple):
    lookups: list[Lookup]
    paces: dict[Node, float]  # of the results of operations
    summed: set[tuple[int, int]]  # the leaves and axes over which there is a sum, mean or the like


_timings: weakref.WeakKeyDictionary[Traces, Timing] = weakref.WeakKeyDictionary()


def timing_of(traces: Traces, params: PyTree) -> Timing:
    if traces not in _timings:
        shapes, reader = [np.shape(a) for a in jax.tree.leaves(params)], _Reader()
        tables = [_table(leaf, shape) for leaf, shape in enumerate(shapes)]
        for program in traces.programs.values():
            others = [_plain(var.aval.ndim) for var in program.inputs[len(tables) + 1 :]]
            reader.through(program, [*tables, _Lineage((), pace=1), *others])
        _timings[traces] = Timing(list(reader.found), reader.paces, reader.summed)
    return _timings[traces]


def time_reads(traces: Traces, params: PyTree) -> list[TimeRead | None]:
    """For each leaf of `params`, how it is read by time, or None if it is not.

    `traces` is `traces_of(model, series)`. Nothing is compiled, and `params` may be traced.
    """
    lookups = timing_of(traces, params).lookups

    def read(leaf: int) -> TimeRead | None:
        ways = [lookup.read for lookup in lookups if lookup.leaf == leaf]
        if not ways:
            return None
        first = min(ways, key=lambda way: (way.interpolated, way.axis))
        return first._replace(pace=_common(way.pace for way in ways if way[:3] == first[:3]))

    return [read(leaf) for leaf in range(len(jax.tree.leaves(params)))]


class _Lineage(NamedTuple):
    axes: tuple[_Axis, ...]
    pace: float = 0  # how much it grows with each time
    number: float | None = None  # if it is a constant scalar
    paces: tuple[float, ...] = ()  # of each entry along the last axis, in an index of several axes


def _plain(ndim: int) -> _Lineage:
    return _Lineage((_NONE,) * ndim)


def _table(leaf: int | None, shape: tuple[int, ...]) -> _Lineage:
    return _Lineage(tuple(frozenset([(leaf, *axis)]) for axis in enumerate(shape)))


def _constant(value: Any) -> _Lineage:
    is_number = np.ndim(value) == 0 and isinstance(value, int | float | np.number | np.ndarray)
    return (
        _Lineage((), number=float(np.real(value))) if is_number else _table(None, np.shape(value))
    )


def _common(paces: Iterable[float]) -> float:
    distinct = set(paces) - {0}
    return IRREGULAR if len(distinct) > 1 else max(distinct, default=0)


def _either(*values: _Lineage, by: _Lineage | None = None) -> _Lineage:
    """One of several values, as chosen `by` another."""
    axes = tuple(_NONE.union(*each) for each in zip(*(v.axes for v in values), strict=True))
    pace = _common(v.pace for v in values) or (IRREGULAR if by and by.pace else 0)
    return _Lineage(axes, pace)


def _pace(node: Node, values: Sequence[_Lineage]) -> float:
    paces = [value.pace for value in values]
    if not any(paces) or node.form == "draw":  # a state is no clock, even if time sets its law
        return 0
    if node.name == "select_n":
        return _common(paces[1:]) or IRREGULAR
    if IRREGULAR in paces:
        return IRREGULAR
    if node.name in ("add", "sub"):
        return paces[0] + paces[1] * (1 if node.name == "add" else -1)
    if node.name == "mul" and (factor := values[0].number or values[1].number):
        return sum(paces) * factor
    if node.name == "div" and values[1].number:
        return paces[0] / values[1].number
    return _common(paces) if node.name in _KEEP_PACE else IRREGULAR


def _is_interpolating(node: Node) -> bool:
    call = node.library_call or node.eqn
    return call.params.get("name") == "_interp" or covariates.__file__ in node.origins


def _without(axes: Sequence[_Axis], dropped: Sequence[int]) -> list[_Axis]:
    return [axis for i, axis in enumerate(axes) if i not in dropped]


def _reshaped(axes: Sequence[_Axis], old: Sequence[int], new: Sequence[int]) -> list[_Axis]:
    """An axis takes after those whose strides overlap its own."""

    def spans(shape: Sequence[int]) -> list[tuple[int, int]]:
        return [(math.prod(shape[:i]), math.prod(shape[: i + 1])) for i in range(len(shape))]

    olds = list(zip(axes, spans(old), strict=True))
    return [
        _NONE.union(*(axis for axis, (a, b) in olds if max(a, low) < min(b, high)))
        for low, high in spans(new)
    ]


class _Reader:
    def __init__(self) -> None:
        self.found: set[Lookup] = set()
        self.paces: dict[Node, float] = {}
        self.summed: set[tuple[int, int]] = set()

    def through(self, program: Program, values: Sequence[_Lineage]) -> list[_Lineage]:
        return program.evaluate(values, self._rule, _constant)

    def _note(self, node: Node, along: int, axis: _Axis, interpolated: bool, pace: float) -> None:
        size = node.inputs[0].aval.shape[along] if node.name in on_numpy.READS else 0
        for leaf, i, length in axis - {_POSITIONS, _MASK}:
            if length > 1 or size <= 1:  # or else it was only broadcast
                repeats = size // length if 0 < length < size and size % length == 0 else 1
                read = TimeRead(i, length, interpolated, pace / repeats)
                self.found.add(Lookup(node, along, leaf, read))

    def _rule(self, node: Node, values: list[_Lineage]) -> list[_Lineage]:
        if node.form == "call":
            return self.through(node.bodies[0], values)
        if node.form == "cond":
            branches = zip(*(self.through(body, values[1:]) for body in node.bodies), strict=True)
            return [_either(*each, by=values[0]) for each in branches]
        if node.form == "scan":
            constants, carry, rows = node.grouped(values)
            turns = _NONE.union(*(row.axes[0] for row in rows))
            rows = [_Lineage(row.axes[1:], row.pace) for row in rows]
            carry, stacked = self._settled(node.bodies[0], constants, carry, rows)
            return carry + [_Lineage((turns, *row.axes), row.pace) for row in stacked]
        if node.form == "while":
            (for_test, for_body, carry), (test, body) = node.grouped(values), node.bodies
            carry = self._settled(body, for_body, carry, [])[0]
            (going,) = self.through(test, for_test + carry)
            return self._settled(body, for_body, [_either(c, by=going) for c in carry], [])[0]
        pace = self.paces[node] = _pace(node, values)
        number = values[0].number if node.name == "convert_element_type" else None
        paces = tuple(value.pace for value in values) if node.name == "concatenate" else ()
        return [
            _Lineage(tuple(self._axes(node, values, var.aval.shape)), pace, number, paces)
            for var in node.outputs
        ]

    def _settled(
        self, body: Program, before: list[_Lineage], carry: list[_Lineage], after: list[_Lineage]
    ) -> tuple[list[_Lineage], list[_Lineage]]:
        while True:
            outputs = self.through(body, before + carry + after)
            merged = list(map(_either, carry, outputs))
            if merged == carry:
                return carry, outputs[len(carry) :]
            carry = merged

    def _axes(self, node: Node, values: list[_Lineage], shape: tuple[int, ...]) -> list[_Axis]:
        name, p, first = node.name, node.params, values[0].axes if values else ()
        if name in on_numpy.READS:
            return self._read(node, values, len(shape))
        if name == "iota":
            return [frozenset([_POSITIONS] * (i == p["dimension"])) for i in range(len(shape))]
        if name == "broadcast_in_dim":
            kept = dict(zip(p["broadcast_dimensions"], first, strict=True))
            return [kept.get(i, _NONE) for i in range(len(shape))]
        if name == "reshape":
            return _reshaped(first, node.inputs[0].aval.shape, shape)
        if name == "transpose":
            return [first[i] for i in p["permutation"]]
        if name in ("squeeze", "unstack"):
            return _without(first, p["dimensions"] if name == "squeeze" else [p["axis"]])
        if name == "stack":
            axes = _either(*values).axes
            return [*axes[: p["axis"]], _NONE, *axes[p["axis"] :]]
        if name.startswith(("reduce_", "arg")) and "axes" in p:
            self._sum_over(node, [first[i] for i in p["axes"]])
            return _without(first, p["axes"])
        if name == "dot_general":
            (a, b), (summed, batch) = (v.axes for v in values), p["dimension_numbers"]
            self._sum_over(node, [a[i] | b[j] for i, j in zip(*summed, strict=True)])
            free = _without(a, [*summed[0], *batch[0]]) + _without(b, [*summed[1], *batch[1]])
            return [a[i] | b[j] for i, j in zip(*batch, strict=True)] + free
        if name in ("conv_general_dilated", "dynamic_update_slice") or name.startswith("scatter"):
            return list(first)
        # Most operations work entry by entry, or else keep each axis in its place.
        axes = _either(_plain(len(shape)), *(v for v in values if len(v.axes) == len(shape))).axes
        if name in _COMPARISONS and any(value.pace for value in values):
            return [axis | {_MASK} if axis == {_POSITIONS} else axis for axis in axes]
        return list(axes)

    def _sum_over(self, node: Node, axes: list[_Axis]) -> None:
        for axis in axes:
            self.summed.update(origin[:2] for origin in axis - {_POSITIONS, _MASK})
            if _MASK in axis:  # `u @ (arange(n) == t)` is another way to write `u[t]`
                self._note(node, 0, axis, False, IRREGULAR)

    def _read(self, node: Node, values: list[_Lineage], ndim: int) -> list[_Axis]:
        table, *indices = values
        numbers = node.params.get("dimension_numbers")
        indexed = numbers.start_index_map if numbers else range(len(indices))
        paces = [index.pace for index in indices]
        if numbers and len(paces := list(indices[0].paces)) != len(indexed):
            paces = [indices[0].pace] * len(indexed)
        axes = list(table.axes)
        interpolated = any(axes) and _is_interpolating(node)
        for i, pace in zip(indexed, paces, strict=True):
            if pace or (interpolated and i == 0):
                self._note(node, i, axes[i], interpolated, pace)
                axes[i] = _NONE
        if not numbers:
            return axes
        window = _without(axes, [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims])
        batch = list(indices[0].axes[:-1])
        for i, axis in enumerate(batch):  # u[arange(n) - 1] is still u, row after row
            if _POSITIONS in axis:
                batch[i] = axis.union(*(axes[j] for j in indexed))
        return [(window if i in numbers.offset_dims else batch).pop(0) for i in range(ndim)]
