"""Repeat, branch and for-each, in two ways. Each algorithm is written once against them.

On the host they are Python loops and threads, which compile only what is reached, and the
arithmetic between programs is NumPy's. Under `jit` they are `lax`'s.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._compiled import program
from twistjax._data.observations import Series
from twistjax._model import Model
from twistjax._numerics import control
from twistjax._numerics.devices import is_accelerated
from twistjax._programs.workers import is_on_host, n_threads, on_threads, stacked

T = TypeVar("T")

_ABREAST = 32  # runs at once on an accelerator


@dataclasses.dataclass(frozen=True)
class OnHost:
    n_threads: int

    xp: ClassVar[Any] = np

    def repeat(self, goes_on: Callable[[T], Any], turn: Callable[[T], T], state: T) -> T:
        while goes_on(state):
            state = turn(state)
        return state

    def branch(self, condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        return yes() if condition else no()

    def select(self, condition: Any, yes: T, no: T) -> T:
        return yes if condition else no

    def each(self, f: Callable[[Any], T], n: Any, most: int | None = None) -> T:
        """`f(0)` … `f(n − 1)`, stacked. If `n` may be traced, `most` bounds it."""
        return stacked(on_threads(f, list(np.arange(n, dtype=np.int32)), self.n_threads))


@dataclasses.dataclass(frozen=True)
class InGraph:
    xp: ClassVar[Any] = jnp

    def repeat(self, goes_on: Callable[[T], Any], turn: Callable[[T], T], state: T) -> T:
        return lax.while_loop(goes_on, turn, state)

    def branch(self, condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        if isinstance(condition, bool):
            return yes() if condition else no()
        return lax.cond(condition, yes, no)

    def select(self, condition: Any, yes: T, no: T) -> T:
        return control.select(condition, yes, no)

    def each(self, f: Callable[[Any], T], n: Any, most: int | None = None) -> T:
        """There are `most` rows, and those from `n` on mean nothing. It can be differentiated."""
        if most is None:
            return control.each(f, jnp.arange(n, dtype=np.int32))
        width = _ABREAST if is_accelerated() else 1
        block = jax.jit(lambda indices: control.each(f, indices))

        @jax.checkpoint  # or else a gradient would keep room for the history of every row
        def if_needed(indices: Array) -> T:
            def nothing(indices: Array) -> T:
                return jax.tree.map(jnp.zeros_like, block.eval_shape(indices))

            return lax.cond(control.for_any_member(indices[0] < n), block, nothing, indices)

        indices = jnp.arange(most + -most % width, dtype=np.int32).reshape(-1, width)
        rows = lax.map(if_needed, indices)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:most], rows)


Loops = OnHost | InGraph


@program("algorithm", one_core=False)
def _in_graph(algorithm: Callable[..., T], model: Model, series: Series, others: Any) -> T:
    return algorithm(InGraph(), model, series, *others)


def drive(algorithm: Callable[..., T], model: Model, series: Series, *others: Any) -> T:
    """`algorithm(loops, model, series, *others)`, by the loops that suit. It must be hashable."""
    if not is_on_host(model, series, *others):
        return _in_graph(algorithm, model, series, others)
    with np.errstate(all="ignore"):
        return algorithm(OnHost(n_threads(model, series)), model, series, *others)
