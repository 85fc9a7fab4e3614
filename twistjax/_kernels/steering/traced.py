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
from jax import Array

from twistjax._data.static import as_given
from twistjax._kernels.base import Site
from twistjax._kernels.steering.laws import BOOST, LAWS
from twistjax._numerics import bits, devices, keys
from twistjax._numerics.particles import PyTree
from twistjax._tracing.contexts import tracing_context
from twistjax._tracing.interpreter import n_slots
from twistjax._tracing.keys import Obstacle, obstacles, takes_a_key
from twistjax._tracing.program import Node, Program, trace
from twistjax._tracing.smoothing import Smoothing

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    program: Program
    like: PyTree  # the state that it returns
    impl: Any  # of its keys
    draws: dict[Node, Obstacle | None]

    @functools.cached_property
    def steered(self) -> frozenset[Node]:
        return frozenset(node for node, obstacle in self.draws.items() if obstacle is None)

    @property
    def n_slots(self) -> int:
        return sum(n_slots(node, self.steered) for node in self.program.nodes)

    @functools.cached_property
    def least_chance(self) -> float:
        """Of a rare event in each count that it draws; 0 if it draws none."""
        counts = {node for node in self.steered if LAWS[node.params["kind"]].is_count}
        n = sum(n_slots(node, counts) for node in self.program.nodes)
        return BOOST / n if n else 0.0

    @functools.cached_property
    def uses_key(self) -> bool:
        """Whether any randomness is left once the steered draws are replaced."""
        return any(takes_a_key(node) for node in self.program.walk() if node not in self.steered)

    def arguments(self, seed: bits.Seed, site: Site, x: PyTree) -> list[Any]:
        key = jax.random.wrap_key_data(seed, impl=self.impl)
        return jax.tree.leaves((key, site.params, x, jnp.asarray(site.t, np.int32)))

    def state(self, outputs: list[Any]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.like), outputs)


def reals(values: list[Any]) -> list[Array]:
    return [jnp.asarray(a).astype(bits.real()) for a in values]


def cast(value: Array, draw: Node) -> Array:
    """In the draw's type. JAX's invalid Poisson draw is −1, and its uniform is never 1."""
    dtype = draw.outputs[0].aval.dtype
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.where(jnp.isnan(value), np.array(-1).astype(dtype), value.astype(dtype))
    if draw.params["kind"] == "uniform":
        return jnp.minimum(value.astype(dtype), 1 - jnp.finfo(dtype).epsneg)
    return value.astype(dtype)


_KNOWN: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("known")


@contextlib.contextmanager
def remembering(store: dict[Any, Any] | None = None) -> Iterator[None]:
    """Trace each simulator once within this block, or once for as long as `store` is kept.

    All is traced under the same settings, so that one trace serves every program.
    """
    known = _KNOWN.get(None) if store is None else store
    token = _KNOWN.set({} if known is None else known)
    try:
        with devices.tracing():
            yield
    finally:
        _KNOWN.reset(token)


def remembered(work: Callable[..., T]) -> Callable[[Callable[..., Any], Site], T]:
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


@remembered
def traced(f: Callable[..., Any], *inputs: Any) -> Traced:
    def with_keys(impl: Any) -> Traced:
        key = jax.eval_shape(lambda: jax.random.wrap_key_data(jnp.zeros(2, np.uint32), impl=impl))
        program, like = trace(lambda key, p, *rest: f(key, as_given(p), *rest), key, *inputs)
        return Traced(program, like, impl, obstacles(program))

    return keys.with_fastest(with_keys)


@remembered
def fault(f: Callable[..., Any], params: PyTree, before: PyTree, t: Any) -> str | None:
    """The error, if the simulator holds something that cannot be traced or differentiated."""

    def run(params: PyTree, x: PyTree, t: Array) -> PyTree:
        def moved(nudge: Array) -> list[Any]:
            def at_the_mean(node: Node, slot: Any, _: Array, args: list[Any], memory: None) -> Any:
                law, out = LAWS[node.params["kind"]], node.outputs[0].aval
                value = law.output(law.moments(*reals(args)).mean + jnp.full(out.shape, nudge))
                is_float = jnp.issubdtype(out.dtype, jnp.floating)
                return value.astype(out.dtype) if is_float else value, None

            args = simulator.arguments(jnp.zeros(2, np.uint32), Site(params, t, before), x)
            machine = Smoothing(simulator.program, simulator.steered, at_the_mean)
            return machine.run(simulator.program, args, None)[0]

        return jax.jvp(moved, [jnp.zeros(())], [jnp.ones(())])[0]

    try:
        simulator = traced(f, Site(params, t, before))
        jax.eval_shape(run, params, before, t)
    except Exception as error:  # the function has run plainly, so the fault is not the user's
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return None
