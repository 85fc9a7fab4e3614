"""Running a program on the host, for many cases at once, to see whether a fault reaches its result.

Nothing is compiled. Values may be unknown, and so is whatever depends on them. A watcher *marks*
the entries that it finds at fault. Marks spread with the data, and vanish where a `where` or a
branch discards them.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twistjax._tracing import on_numpy
from twistjax._tracing.program import Node, Program

# A mark is a level plus the number of its fault, so that the larger of two is the worse.
MAYBE, SOMEWHERE, SURE = 1 << 20, 2 << 20, 3 << 20  # SOMEWHERE: in some entry of this array

TIME, STATE = "time", "state"  # sources that the rules know of

_LARGEST = 4_000_000  # numbers in one value, over all cases
_BUDGET = 20_000  # operations, after which loops skip to their end


class Value(NamedTuple):
    """Arrays with a leading axis over the cases, of length 1 if they share it."""

    data: np.ndarray | None = None
    marks: np.ndarray | None = None
    sources: frozenset[Hashable] = frozenset()


def on_host(value: Any) -> np.ndarray | None:
    """The numbers of an array, unless it is traced, holds keys or lives on other machines."""
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return None
    is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)
    return None if is_key else np.asarray(value)


def shared(value: Any, *sources: Hashable) -> Value:
    data = on_host(value)
    return Value(None if data is None else data[None], None, frozenset(sources))


def _worst(*marks: np.ndarray | None) -> np.ndarray | None:
    present = [m for m in marks if m is not None]
    rank = max((m.ndim - 1 for m in present), default=0)
    ranked = [on_numpy.ranked(m, rank) for m in present]
    return functools.reduce(np.maximum, ranked) if ranked else None


def _at_most(level: int, marks: Any) -> Any:
    return None if marks is None else np.minimum(marks, level + marks % MAYBE)


def _picked(marks: Any) -> Any:
    """Marks of which only some entries go on."""
    return None if marks is None else np.where(marks < SURE, _at_most(MAYBE, marks), marks)


def by_case(marks: np.ndarray | None) -> np.ndarray | None:
    """The worst mark of each case, where the whole array counts."""
    if marks is None:
        return None
    worst = marks.reshape(len(marks), -1).max(1)
    return np.where(worst >= SOMEWHERE, SURE + worst % MAYBE, worst)


def worst_of(values: Sequence[Value]) -> np.ndarray | None:
    return _worst(*(by_case(value.marks) for value in values))


def _filled(value: Value, var: Any) -> np.ndarray:
    return np.zeros((1, *var.aval.shape), np.int32) if value.marks is None else value.marks


def _fitted(value: Value, var: Any) -> Value:
    """In the shape and type of `var`."""

    def spread(a: Any, dtype: Any) -> np.ndarray:
        a = on_numpy.ranked(np.asarray(a).astype(dtype, copy=False), var.aval.ndim)
        shape = len(a), *var.aval.shape
        return a if a.shape == shape else np.broadcast_to(a, shape)

    data, marks, sources = value
    data = None if data is None else spread(data, var.aval.dtype)
    marks = None if marks is None or not marks.any() else spread(marks, np.int32)
    return Value(data, marks if marks is None or marks.size else None, sources)


Watcher = Callable[["Examination", Node, list[Value], Value], Value]


class Examination:
    """`watch(examination, node, inputs, output)` sees each operation, and returns its output.

    Attributes:
        faults: What the watcher has flagged, by number.
        consulted: The sources whose values have had a say.
    """

    def __init__(self, watch: Watcher):
        self.watch = watch
        self.faults: dict[Hashable, int] = {}
        self.consulted: set[Hashable] = set()
        self._spent = 0.0

    def flag(self, value: Value, where: np.ndarray, fault: Hashable, level: int = SURE) -> Value:
        mark = level + self.faults.setdefault(fault, len(self.faults))
        return value._replace(marks=_worst(value.marks, np.where(where, mark, 0)))

    def fault(self, mark: int) -> Any:
        return list(self.faults)[mark % MAYBE]

    def consult(self, *values: Value) -> None:
        self.consulted.update(*(value.sources for value in values))

    def run(self, program: Program, args: Sequence[Value]) -> list[Value]:
        self._spent = 0
        with np.errstate(all="ignore"):
            return self._through(program, args)

    def _through(self, program: Program, args: Sequence[Value]) -> list[Value]:
        return program.evaluate(args, self._rule, shared)

    def _rule(self, node: Node, values: list[Value]) -> list[Value]:
        if node.bodies:
            self._spent += 1
            outputs = getattr(self, f"_{node.form}")(node, values)
        else:
            sources = frozenset().union(*(value.sources for value in values))
            outputs = [v._replace(sources=sources) for v in self._plain(node, values)]
            if len(outputs) == 1:
                outputs = [self.watch(self, node, values, _fitted(outputs[0], node.outputs[0]))]
        return list(map(_fitted, outputs, node.outputs))

    def _plain(self, node: Node, values: list[Value]) -> list[Value]:
        arrays: list[Any] = [value.data for value in values]
        held = [a for value in values for a in value[:2] if a is not None]
        size = max((math.prod(var.aval.shape) for var in node.outputs), default=0)
        size *= max(map(len, held), default=1)
        self._spent += 1 + bool(held) * size / 5000
        known, name = all(a is not None for a in arrays), node.name
        if size > _LARGEST or (values and not held):
            return self._smeared(node, values, MAYBE)
        if name == "select_n":
            return [self._chosen(values[0], values[1:], node.outputs[0])]
        if name in on_numpy.ELEMENTWISE or node.form == "draw":
            data = on_numpy.elementwise(node.eqn, *arrays) if known else None
            return [Value(data, self._combined(node, values))]
        if name in on_numpy.MOVING:
            return self._moved(node, values)
        if name in on_numpy.READS | on_numpy.WRITES:
            return [(self._read if name in on_numpy.READS else self._written)(node, values)]
        if name in on_numpy.MIXING:
            data = on_numpy.MIXING[name](node.eqn, *arrays) if known else None
            return [self._smeared(node, values, SOMEWHERE)[0]._replace(data=data)]
        return self._smeared(node, values, SOMEWHERE)

    def _smeared(self, node: Node, values: Sequence[Value], level: int) -> list[Value]:
        """Unknown outputs, any entry of which may come from any entry of the inputs."""
        marks = worst_of(values)
        sources = frozenset().union(*(value.sources for value in values))
        return [Value(None, _at_most(level, marks), sources)] * len(node.outputs)

    def _combined(self, node: Node, values: list[Value]) -> np.ndarray | None:
        marks = _worst(*(value.marks for value in values))
        if marks is None or node.name not in ("mul", "and", "or"):
            return marks
        # A factor of 0 discards the other, as False does in `and` and True in `or`.
        marks = on_numpy.ranked(marks, node.outputs[0].aval.ndim)
        for value in values:
            is_constant = value.data is not None and not value.sources
            is_switch = node.name != "mul" or TIME in value.sources or is_constant
            if value.data is not None:
                self.consult(value)
                idle = (value.data == (node.name == "or")) & (value.marks is None)
                idle = on_numpy.ranked(idle, marks.ndim - 1)
                # A parameter that happens to be 0 will not stay so in a fit.
                marks = np.where(idle, 0 if is_switch else _at_most(MAYBE, marks), marks)
                marks = _picked(marks) if idle.any() else marks
            elif value.marks is None and (
                node.name != "mul" or (is_switch and STATE not in value.sources)
            ):
                marks = _at_most(MAYBE, marks)
        return marks

    def _chosen(self, which: Value, cases: Sequence[Value], var: Any) -> Value:
        sources = which.sources.union(*(case.sources for case in cases))
        marks, data = None, None
        if any(case.marks is not None for case in cases):
            self.consult(which)
        if which.data is None:
            # An infinity or a NaN is a guard on the other case, not a stand-in for it.
            real = [c for c in cases if c.data is None or np.isfinite(c.data).any()] or cases
            each = [_filled(case, var) for case in real if case.marks is not None]
            marks = _at_most(SURE if len(each) == len(real) else MAYBE, _worst(*each))
        elif which.data.size:
            index = on_numpy.ranked(which.data.astype(int), var.aval.ndim).clip(0, len(cases) - 1)
            low, high = index.min(), index.max()
            taken = cases[low : high + 1]
            if all(case.data is not None for case in taken):
                data = _select(index - low, [case.data for case in taken])
            if any(case.marks is not None for case in taken):
                marks = _select(index - low, [_filled(case, var) for case in taken])
                marks = _picked(marks) if low < high and var.aval.size > 1 else marks
        return Value(data, _worst(marks, which.marks), sources)

    def _moved(self, node: Node, values: list[Value]) -> list[Value]:
        def moved(arrays: list[Any]) -> list[Any]:
            if any(a is None for a in arrays):
                return [None] * len(node.outputs)
            answer = on_numpy.MOVING[node.name](node.eqn, *arrays)
            return answer if isinstance(answer, list) else [answer]

        marks = [value.marks for value in values]
        if any(m is not None for m in marks):
            marks = list(map(_filled, values, node.inputs))
        if node.name in on_numpy.PICKING and node.outputs[0].aval.size < node.inputs[0].aval.size:
            marks = list(map(_picked, marks))
        return list(map(Value, moved([value.data for value in values]), moved(marks)))

    def _read(self, node: Node, values: list[Value]) -> Value:
        table, *indices = values
        at, outside = on_numpy.places(node.eqn, [index.data for index in indices])
        by_index = worst_of(indices)
        if node.name == "gather" and math.prod(node.inputs[1].aval.shape[:-1]) > 1:
            by_index = _at_most(SOMEWHERE, by_index)
        if not at:
            return Value(None, _worst(_at_most(MAYBE, by_case(table.marks)), by_index))
        data, marks = (a if a is None else on_numpy.read(a, at) for a in table[:2])
        if data is not None and (fill := on_numpy.filling(node.eqn)) is not None:
            data = np.where(outside, fill, data)
        if marks is not None:
            self.consult(*indices)
        return Value(data, _worst(_picked(marks), by_index))

    def _written(self, node: Node, values: list[Value]) -> Value:
        (table, index, new), adds = values, node.name == "scatter-add"
        at, outside = on_numpy.places(node.eqn, [index.data])
        if not at or outside.any():
            return self._smeared(node, values, MAYBE)[0]
        data = marks = None
        if table.data is not None and new.data is not None:
            data = on_numpy.write(table.data, at, new.data, np.add if adds else None)
        if table.marks is not None or new.marks is not None:
            old, added = _filled(table, node.inputs[0]), _filled(new, node.inputs[2])
            marks = on_numpy.write(old, at, added, np.maximum if adds else None)
        return Value(data, _worst(marks, _at_most(SOMEWHERE, by_case(index.marks))))

    def _call(self, node: Node, values: list[Value]) -> list[Value]:
        return self._through(node.bodies[0], values)

    def _cond(self, node: Node, values: list[Value]) -> list[Value]:
        branches = zip(*(self._through(body, values[1:]) for body in node.bodies), strict=True)
        return [self._chosen(values[0], *pair) for pair in zip(branches, node.outputs, strict=True)]

    def _scan(self, node: Node, values: list[Value]) -> list[Value]:
        constants, carry, rows = node.grouped(values)
        order = range(node.params["length"])[:: -1 if node.params["reverse"] else 1]
        turns: dict[int, list[Value]] = {}
        for i in order:
            if self._spent > _BUDGET and i != order[-1]:
                i, carry = order[-1], [value._replace(data=None) for value in carry]
            row = [_row(value, i) for value in rows]
            outputs = self._through(node.bodies[0], [*constants, *carry, *row])
            carry, turns[i] = outputs[: len(carry)], outputs[len(carry) :]
            if i == order[-1]:
                break
        stacked = []
        for j, var in enumerate(node.bodies[0].outputs[len(carry) :]):
            column = [turns[i][j] for i in sorted(turns)]
            whole = self._smeared(node, column, MAYBE)[0]
            if len(column) == len(order) > 0:
                data = _stack([value.data for value in column])
                marks = None if whole.marks is None else _stack([_filled(v, var) for v in column])
                whole = Value(data, marks, whole.sources)
            stacked.append(whole)
        return [*carry, *stacked]

    def _while(self, node: Node, values: list[Value]) -> list[Value]:
        (for_test, for_body, carry), (test, body) = node.grouped(values), node.bodies
        while self._spent <= _BUDGET:
            (going,) = self._through(test, [*for_test, *carry])
            if going.data is not None and not going.data.any():
                self.consult(going)
                return [
                    value._replace(marks=_worst(value.marks, by_case(going.marks)))
                    for value in carry
                ]
            pairs = zip(carry, self._through(body, [*for_body, *carry]), strict=True)
            carry = [self._chosen(going, *both) for both in zip(pairs, node.outputs, strict=True)]
            carry = list(map(_fitted, carry, node.outputs))
            if going.data is None:
                return carry
            self.consult(going)
        return [value._replace(data=None) for value in carry]


def _row(value: Value, i: int) -> Value:
    data, marks = (a if a is None else a[:, i] for a in value[:2])
    return Value(data, marks, value.sources)


def _select(index: np.ndarray, cases: list[Any]) -> np.ndarray:
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = np.where(index == i, case, chosen)
    return chosen


def _stack(arrays: list[Any]) -> np.ndarray | None:
    return None if any(a is None for a in arrays) else np.stack(on_numpy.aligned(arrays), 1)
