"""A jaxpr as a tree of nodes, which looks the same under every version of JAX."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import Literal

from twistjax._numerics import devices
from twistjax._numerics.primitives import established
from twistjax._tracing import marks
from twistjax._tracing.choices import with_choices

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_SAMPLERS = os.path.join(_PACKAGE, "random")
_JAX_SAMPLERS = inspect.unwrap(jax.random.normal).__code__.co_filename
for _part in "_tracing", "random", "logpmf.py", os.path.join("_data", "covariates.py"), "_notes.py":
    source_info_util.register_exclusion(os.path.join(_PACKAGE, _part))  # name our caller's line

# For each primitive that holds code: its form, and the parameters that hold it.
_FORMS = {
    "jit": ("call", "jaxpr"),
    "closed_call": ("call", "call_jaxpr"),
    "custom_jvp_call": ("call", "call_jaxpr"),
    "custom_vjp_call": ("call", "call_jaxpr"),
    "remat2": ("call", "jaxpr"),
    "scan": ("scan", "jaxpr"),
    "cond": ("cond", "branches"),
    "while": ("while", "cond_jaxpr", "body_jaxpr"),
    marks.draw_p.name: ("draw",),
}


@dataclasses.dataclass(eq=False)
class Node:
    """One equation, at one place in the program. A helper that is called twice has two."""

    eqn: Any
    form: str  # "call", "scan", "cond", "while", "draw", or "plain"
    bodies: list["Program"]
    library_call: Any  # the equation by which the user's code entered JAX's, if this is inside

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    @property
    def inputs(self) -> list[Any]:
        return self.eqn.invars

    @property
    def outputs(self) -> list[Any]:
        return self.eqn.outvars

    @property
    def line(self) -> str:
        """Where the user wrote it."""
        return source_info_util.summarize((self.library_call or self.eqn).source_info)

    @property
    def sampler(self) -> str | None:
        """The function of `jax.random` that the user called, if this is part of one."""
        traceback = (self.library_call or self.eqn).source_info.traceback
        frames = traceback.frames if traceback else ()
        names = [f.function_name for f in frames if f.file_name == _JAX_SAMPLERS]
        return next((name for name in names[::-1] if hasattr(jax.random, name)), None)

    @property
    def is_ours(self) -> bool:
        """Whether it is part of a sampler of `tj.random`."""
        return any(origin.startswith(_SAMPLERS) for origin in self.origins)

    @property
    def origins(self) -> list[str]:
        """The files of the calls that led here, and the function of JAX's that it is part of."""
        frames = getattr((self.library_call or self.eqn).source_info.traceback, "frames", ())
        return [*(f.file_name for f in frames), _definition(self.library_call or self.eqn)]

    def bind(self, values: Sequence[Any], **changes: Any) -> list[Any]:
        primitive = self.eqn.primitive
        with source_info_util.user_context(self.eqn.source_info.traceback), self.eqn.ctx.manager:
            answer = primitive.bind(*values, **primitive.get_bind_params(self.params | changes))
        return list(answer) if primitive.multiple_results else [answer]

    def grouped(self, values: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """A loop's inputs in their three groups.

        For a scan these are the constants, the carry and the rows. For a while loop they are the
        test's constants, the body's, and the carry.
        """
        if self.form == "while":
            a, b = self.params["cond_nconsts"], self.params["body_nconsts"]
        elif "num_consts" in self.params:
            a, b = self.params["num_consts"], self.params["num_carry"]
        else:
            a, b, _ = map(len, self.params["ft_in"].unpack())
        return list(values[:a]), list(values[a : a + b]), list(values[a + b :])

    def walk(self) -> Iterator["Node"]:
        yield self
        for body in self.bodies:
            yield from body.walk()

    @property
    def has_open_loops(self) -> bool:
        """Whether it is, or holds, a loop whose turns are not known in advance."""
        return any(node.name == "while" for node in self.walk())


@dataclasses.dataclass(eq=False)
class Program:
    nodes: list[Node]
    inputs: list[Any]
    outputs: list[Any]
    constants: dict[Any, Any]

    @staticmethod
    def of(closed: Any, library_call: Any = None) -> "Program":
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        nodes = [_node(eqn, library_call) for eqn in with_choices(jaxpr)]
        return Program(nodes, list(jaxpr.invars), list(jaxpr.outvars), constants)

    def walk(self) -> Iterator[Node]:
        for node in self.nodes:
            yield from node.walk()

    def evaluate(
        self,
        args: Sequence[Any],
        rule: Callable[[Node, list[Any]], Sequence[Any]],
        constant: Callable[[Any], Any] = lambda value: value,
    ) -> list[Any]:
        """Apply `rule` to each node and its inputs in turn, over values of any kind."""
        values = {var: constant(value) for var, value in self.constants.items()}
        values.update(zip(self.inputs, args, strict=True))

        def read(var: Any) -> Any:
            return constant(var.val) if isinstance(var, Literal) else values[var]

        for node in self.nodes:
            values.update(zip(node.outputs, rule(node, list(map(read, node.inputs))), strict=True))
        return list(map(read, self.outputs))


def _definition(eqn: Any) -> str:
    """As "name at file:line", for a call of a jitted function."""
    is_call = eqn.primitive.name == "jit"
    return (is_call and eqn.params["jaxpr"].jaxpr.debug_info.func_src_info) or ""


def _node(eqn: Any, library_call: Any) -> Node:
    form, *names = _FORMS.get(eqn.primitive.name, ("plain",))
    held = eqn.params["branches"] if form == "cond" else [eqn.params[name] for name in names]
    entered = eqn if os.path.dirname(jax.__file__) + os.sep in _definition(eqn) else None
    bodies = [Program.of(body, library_call or entered) for body in held]
    return Node(eqn, form, bodies, library_call)


def trace(f: Callable[..., Any], *args: Any) -> tuple[Program, Any]:
    """The program of `f` over the leaves of `args`, with draws marked; and its result's shapes."""
    with marks.marking(), established() if marks.IN_FULL.value else devices.tracing():
        closed, shapes = jax.make_jaxpr(lambda *args: f(*args), return_shape=True)(*args)
    return Program.of(closed), shapes
