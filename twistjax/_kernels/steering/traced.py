"""A simulator's program, and which of its draws can be steered."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._kernels.base import Site
from twistjax._kernels.steering.laws import LAWS, Law
from twistjax._numerics import bits, keys
from twistjax._numerics.particles import PyTree
from twistjax._tracing.contexts import tracing_context
from twistjax._tracing.interpreter import Interpreter, n_slots
from twistjax._tracing.keys import Obstacle, obstacles
from twistjax._tracing.program import Node, Program, trace
from twistjax._tracing.smoothing import Smoothing

T = TypeVar("T")

# (the law, the slot, the arguments, memory) -> (what the simulator receives, memory)
OneDraw = Callable[[Law, Any, list[Array], Any], tuple[Array, Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    program: Program
    like: PyTree  # the state that it returns
    impl: Any  # of its keys
    draws: dict[Node, Obstacle | None]

    @property
    def steered(self) -> frozenset[Node]:
        return frozenset(node for node, obstacle in self.draws.items() if obstacle is None)

    @property
    def n_slots(self) -> int:
        return sum(n_slots(node, self.steered) for node in self.program.nodes)

    def arguments(self, seed: bits.Seed, site: Site, x: PyTree) -> list[Any]:
        key = jax.random.wrap_key_data(seed, impl=self.impl)
        return jax.tree.leaves((key, site.params, x, jnp.asarray(site.t, np.int32)))

    def state(self, outputs: list[Any]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.like), outputs)

    def run(
        self,
        seed: bits.Seed,
        site: Site,
        x: PyTree,
        one: OneDraw,
        memory: Any,
        smooth: bool = False,
    ) -> tuple[PyTree, Any]:
        """Move one particle, with `one` in charge of each steered number."""

        def handler(node: Node, slot: Any, _: Array, args: list[Any], memory: Any) -> Any:
            law, out = LAWS[node.params["kind"]], node.outputs[0].aval
            args = [jnp.asarray(a).astype(bits.real()).ravel() for a in args]

            def each(memory: Any, inputs: Any) -> tuple[Any, Array]:
                return one(law, inputs[0], inputs[1], memory)[::-1]

            if out.size == 1:
                memory, value = each(memory, (slot, [a[0] for a in args]))
            else:  # in turn, so that each can make up for those before
                slots = slot + jnp.arange(out.size, dtype=np.int32)
                memory, value = lax.scan(each, memory, (slots, args))
            value = value.reshape(out.shape)
            is_float = jnp.issubdtype(out.dtype, jnp.floating)
            return value if smooth and not is_float else cast(value, out.dtype), memory

        steered = self.steered
        machine = (
            Smoothing(self.program, steered, handler) if smooth else Interpreter(steered, handler)
        )
        outputs, memory = machine.run(self.program, self.arguments(seed, site, x), memory)
        return self.state(outputs), memory


def cast(value: Array, dtype: Any) -> Array:
    """An invalid Poisson draw of JAX's is −1, since it is an integer."""
    is_integer = jnp.issubdtype(dtype, jnp.integer)
    return (jnp.where(jnp.isnan(value), -1, value) if is_integer else value).astype(dtype)


_KNOWN: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("known")


@contextlib.contextmanager
def remembering(store: dict[Any, Any] | None = None) -> Iterator[None]:
    """Trace each simulator once within this block, or once for as long as `store` is kept."""
    known = _KNOWN.get(None) if store is None else store
    token = _KNOWN.set({} if known is None else known)
    try:
        yield
    finally:
        _KNOWN.reset(token)


def _remembered(work: Callable[..., T]) -> Callable[[Callable[..., Any], Site], T]:
    """`work(f, params, x, t)` on shapes, done once for each within `remembering`."""

    def described(a: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a))

    @functools.wraps(work)
    def look_up(f: Callable[..., Any], site: Site) -> T:
        inputs = jax.tree.map(described, (site.params, site.before, np.int32(0)))
        known = _KNOWN.get(None)
        known = {} if known is None else known
        name = work, f, tracing_context(), jax.tree.structure(inputs), *jax.tree.leaves(inputs)
        if name not in known:
            known[name] = work(f, *inputs)
        return known[name]

    return look_up


@_remembered
def traced(f: Callable[..., Any], *inputs: Any) -> Traced:
    def with_keys(impl: Any) -> Traced:
        key = jax.eval_shape(lambda: jax.random.wrap_key_data(jnp.zeros(2, np.uint32), impl=impl))
        program, like = trace(f, key, *inputs)
        return Traced(program, like, impl, obstacles(program))

    return keys.with_fastest(with_keys)


@_remembered
def fault(f: Callable[..., Any], params: PyTree, before: PyTree, t: Any) -> str | None:
    """The error, if the simulator holds something that cannot be traced or smoothed."""

    def at_the_mean(law: Law, slot: Any, args: list[Array], memory: None) -> tuple[Array, None]:
        return law.output(law.leaning(jnp.zeros(()), *args).mean), None

    try:
        simulator = traced(f, Site(params, t, before))

        def run(params: PyTree, x: PyTree, t: Array) -> PyTree:
            seed, site = jnp.zeros(2, np.uint32), Site(params, t, before)
            return simulator.run(seed, site, x, at_the_mean, None, smooth=True)

        jax.eval_shape(run, params, before, t)
    except Exception as error:  # the function has run plainly, so the fault is not the user's
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return None
