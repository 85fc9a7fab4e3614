"""Running a program with what it makes of its normal draws held fixed, and not the draws.

A value stays random while the code shows that it is normal or lognormal, as `drift + scale @ noise`
and `x * exp(noise)` are. It is held when it is used in any other way, and at the end of each turn
of a loop. What is computed from it afterwards moves with the parameters.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from twistjax._tracing.flow import Flow
from twistjax._tracing.interpreter import Handler, Interpreter, Values, n_slots
from twistjax._tracing.normals import Density, Lognormal, Normal, Random, normal_of
from twistjax._tracing.program import Node, Program
from twistjax._tracing.smoothing import REARRANGEMENTS

MOST_CORRELATED = 64  # numbers in one value. Their density may cost each particle the cube of that.

_ALL = slice(None)
# For each linear operation, the inputs that are added up. A product is linear in any one factor.
_SUMS = {
    **REARRANGEMENTS,
    **dict.fromkeys(("add", "sub", "neg", "convert_element_type", "reduce_sum", "cumsum"), _ALL),
    **dict.fromkeys(("scatter", "scatter-add"), slice(0, 3, 2)),
}
_PRODUCTS = {"mul": _ALL, "dot_general": _ALL, "div": slice(1)}
# These send each entry to one place at most, if they do not broadcast it.
_ARITHMETIC = {"add", "sub", "mul", "div"}
_CARRYING = {"neg", "convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "transpose"}
_CARRYING |= {"rev", "copy", "slice", "unstack", "split"}
_JOINING = {"concatenate", "stack", "pad", "select_n"}

Place = tuple[Node, int]  # an output of a node


class Held(NamedTuple):
    """Where a program's values are held."""

    anywhere: set[Place]  # in those entries that have a density
    surely: set[Place]  # in all their entries, unless none is random
    sharing: set[Place]  # those that share noise, so that one may move to keep another fixed


def _are_apart(var: Any, users: list[Any]) -> bool:
    """Whether they only cut pieces from it, which do not overlap."""
    uses = np.zeros(var.aval.shape, int)
    for node in users:
        if node is None or node.name != "slice":
            return False
        uses[*map(slice, node.params["start_indices"], node.params["limit_indices"])] += 1
    return bool(uses.max(initial=0) <= 1)


def _users(program: Program) -> dict[int, list[Node | None]]:
    """By the id of each value. None stands for the program's caller."""
    users = collections.defaultdict[int, list[Node | None]](list)
    for node in (*program.nodes, None):
        for var in node.inputs if node else program.outputs:
            users[id(var)].append(node)
    return users


def _may_be_linear(node: Node | None) -> bool:
    return node is None or node.name in (*_SUMS, *_PRODUCTS, "exp", "jit")


def _is_linear_in(node: Node, i: int) -> bool:
    linear = range(len(node.inputs))[(_SUMS | _PRODUCTS).get(node.name, slice(0))]
    return i in linear and node.outputs[0].aval.dtype == node.inputs[i].aval.dtype


def is_affine(program: Program, draws: Collection[Node]) -> bool:
    """Whether its results are affine in these draws."""
    flow = Flow(program, [False] * len(program.inputs), draws.__contains__)
    for node in (node for node in program.walk() if not node.bodies):
        reached = [i for i, flag in enumerate(flow.inputs[node]) if flag]
        is_square = node.name in _PRODUCTS and len(reached) > 1
        if is_square or not all(_is_linear_in(node, i) for i in reached):
            return False
    return True


def _size(node: Node) -> int:
    return sum(var.aval.size for var in node.outputs)


def _keeps_apart(node: Node, a: Normal) -> bool:
    """Whether the entries that it makes of `a` are independent."""
    spreads = node.name in (*_ARITHMETIC, *_CARRYING) and _size(node) > a.value.size
    return not (a.is_correlated or spreads) and node.name in (*_ARITHMETIC, *_CARRYING, *_JOINING)


def _goes_through(node: Node, i: int, a: Random) -> bool:
    """Whether the law of the result is known from that of its input `i`, and is worth knowing."""
    if node.name == "exp":
        return isinstance(a, Normal)
    if not _is_linear_in(node, i):
        return False
    is_one_to_one = node.name not in _JOINING and _size(node) <= a.value.size
    if isinstance(a, Lognormal):
        is_entrywise = node.name in _ARITHMETIC and node.outputs[0].aval.shape == a.value.shape
        return is_entrywise or (is_one_to_one and node.name in _CARRYING)
    is_affordable = _keeps_apart(node, a) or max(_size(node), a.value.size) <= MOST_CORRELATED
    return is_affordable and (a.is_centred or is_one_to_one)


def _plainly(values: Values) -> Values:
    return [a.value if isinstance(a, Random) else a for a in values]


def _linear_part(node: Node, values: Values, changes: dict[int, Any]) -> Values:
    """What these changes of some inputs add to the outputs."""
    summed = range(len(values))[_SUMS.get(node.name, slice(0))]
    others = [jnp.zeros_like(a) if i in summed else a for i, a in enumerate(_plainly(values))]
    return node.bind([changes.get(i, a) for i, a in enumerate(others)])


def _normals(node: Node, values: Values) -> list[Normal]:
    """The outputs of a linear operation, some of whose inputs are normal."""
    random = {i: a for i, a in enumerate(values) if isinstance(a, Normal)}
    part = functools.partial(_linear_part, node, values)
    is_apart = all(_keeps_apart(node, a) for a in random.values())
    if not is_apart:
        scales: Values = [{} for _ in node.outputs]
        loadings = {i: a.correlated().scale for i, a in random.items()}
        for group in {group: None for own in loadings.values() for group in own}:
            rows = jax.vmap(part)({i: own[group] for i, own in loadings.items() if group in own})
            scales = [scale | {group: new} for scale, new in zip(scales, rows, strict=True)]
    elif node.name in _ARITHMETIC and len(random) == 2:
        scales = [jnp.hypot(*(a.scale for a in random.values()))]
    else:
        scales = part({i: a.scale for i, a in random.items()})

    is_pure = node.name in _PRODUCTS or len(random) == len(values[_SUMS[node.name]])
    is_centred = is_pure and all(a.is_centred for a in random.values())
    is_full = all(a.is_full for a in random.values()) and (
        (is_apart and _size(node) == 1 and node.name != "select_n")
        or (is_apart and node.name in (*_CARRYING, "add", "sub", "div"))
        or (is_apart and node.name == "mul" and min(var.aval.size for var in node.inputs) == 1)
    )
    noises = part({i: a.noise for i, a in random.items()})
    fields = zip(node.bind(_plainly(values)), noises, scales, strict=True)
    return [Normal(*each, is_centred, is_full) for each in fields]


def _lognormals(node: Node, values: Values, i: int) -> list[Lognormal]:
    a = values[i]
    if node.name in (*_ARITHMETIC, "neg"):
        is_even = node.name != "mul" or node.inputs[1 - i].aval.size == 1
        exponents = [dataclasses.replace(a.exponent, is_full=a.exponent.is_full and is_even)]
    else:
        exponents = _normals(node, [a.exponent])
    shifts = node.bind([a.shift if j == i else b for j, b in enumerate(values)])
    factors = _linear_part(node, values, {i: a.factor})
    return list(map(Lognormal, node.bind(_plainly(values)), exponents, factors, shifts))


class Holding(Interpreter):
    """Its memory is a log-density. `fixed` gives the value at which to hold one."""

    def __init__(
        self,
        handled: Collection[Node],
        handler: Handler,
        fixed: Callable[[Any], Any] = lax.stop_gradient,
    ):
        super().__init__(handled, handler)
        self.held, self._fixed, self._density = Held(set(), set(), set()), fixed, Density(fixed)
        self._places, self._values = dict[Random, Place](), dict[Random, Any]()

    def run(
        self, program: Program, args: Sequence[Any], memory: Any, slot: Any = 0
    ) -> tuple[Values, Any]:
        """Nothing random leaves it."""
        outer, self._density = self._density, Density(self._fixed)
        outputs, memory = self._inline(program, args, memory, slot)
        outputs, own = self._hold(outputs), self._density
        self._density = outer
        return outputs, memory + jnp.asarray(own.log, memory.dtype)

    def _known(self, values: Sequence[Any]) -> Values:
        return [self._values.get(a, a) if isinstance(a, Random) else a for a in values]

    def _hold(self, values: Sequence[Any]) -> Values:
        random = dict.fromkeys(a for a in self._known(values) if isinstance(a, Random))
        together = [a for a in random if normal_of(a).is_correlated]
        for group in filter(None, [*([a] for a in random if a not in together), together]):
            is_fresh = len(group) == 1 and self._density.is_fresh(group[0])
            self._values.update(zip(group, self._density.hold(group), strict=True))
            for a in filter(self._places.__contains__, group):
                self.held.anywhere.add(place := self._places[a])
                if is_fresh and normal_of(a).is_full:
                    self.held.surely.add(place)
                if normal_of(a).is_correlated:
                    self.held.sharing.add(place)
        return self._known(values)

    def _inline(
        self, program: Program, args: Sequence[Any], memory: Any, slot: Any
    ) -> tuple[Values, Any]:
        users = _users(program)

        def passed_on(a: Any, var: Any) -> Any:
            """A state that is used twice is held. Mere noise may still be part of several."""
            own = users[id(var)]
            if not isinstance(a, Random) or len(own) < 2 or _are_apart(var, own):
                return a
            is_noise = isinstance(a, Normal) and a.is_centred and all(map(_may_be_linear, own))
            if not is_noise or a.value.size > MOST_CORRELATED:
                return self._hold([a])[0]
            shared = normal_of(a).correlated()
            if a in self._places:
                self._places[shared] = self._places[a]
            return shared

        def rule(node: Node, values: Values) -> Values:
            nonlocal memory, slot
            outputs, memory = self._node(node, self._known(values), memory, slot)
            if size := n_slots(node, self.handled):
                slot = slot + size
            for i, a in enumerate(outputs):
                if isinstance(a, Random):
                    self._places.setdefault(a, (node, i))
            return list(map(passed_on, self._known(outputs), node.outputs))

        return program.evaluate(list(map(passed_on, args, program.inputs)), rule), memory

    def _node(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        kept = self._kept(node, values)
        self._hold([a for i, a in enumerate(values) if i not in kept])
        values = self._known(values)
        kept = [i for i in kept if isinstance(values[i], Random)]
        if self.enters(node) or (kept and node.bodies):
            return getattr(self, f"_{node.form}")(node, values, memory, slot)
        if not kept:
            return node.bind(values), memory
        if node.name == "exp":
            (value,) = node.bind(_plainly(values))
            return [
                Lognormal(value, values[0], jnp.ones_like(value), jnp.zeros_like(value))
            ], memory
        if isinstance(values[kept[0]], Lognormal):
            return _lognormals(node, values, kept[0]), memory
        return _normals(node, values), memory

    def _kept(self, node: Node, values: Values) -> list[int]:
        """The inputs that stay random."""
        random = {i: a for i, a in enumerate(values) if isinstance(a, Random)}
        if not random or node.name == "jit":  # any other call has a derivative of its own
            return list(random)
        if node.form == "scan":  # each turn has its own rows of noise
            rows = node.grouped(range(len(values)))[2]
            return [i for i in rows if isinstance(a := values[i], Normal) and not a.is_correlated]
        able = [i for i, a in random.items() if _goes_through(node, i, a)]
        normal = [i for i in able if isinstance(values[i], Normal)]
        return normal if normal and node.name in _SUMS else (normal or able)[:1]

    def _draw(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        (value,), memory = super()._draw(node, values, memory, slot)
        is_normal = node.params["kind"] == "normal" and value.size
        return [Normal(value, value, jnp.ones_like(value)) if is_normal else value], memory

    def _call(self, node: Node, values: Values, memory: Any, slot: Any) -> tuple[Values, Any]:
        return self._inline(node.bodies[0], values, memory, slot)

    def decisive(self, value: Any, var: Any) -> Any:
        self._density.require_same(value)
        return self._fixed(value)


def held_in(program: Program, handled: Collection[Node]) -> Held:
    """Nothing is computed."""

    def handler(node: Node, slot: Any, keys: Any, args: Values, memory: Any) -> Any:
        return jnp.zeros(node.outputs[0].aval.shape, node.outputs[0].aval.dtype), memory

    machine = Holding(handled, handler)
    if any(node.params["kind"] == "normal" for node in handled):
        shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in program.inputs]
        jax.eval_shape(lambda args: machine.run(program, args, jnp.zeros(())), shapes)
    return machine.held
