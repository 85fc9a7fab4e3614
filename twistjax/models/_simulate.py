"""Data from a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twistjax import _checks
from twistjax._compiled import program
from twistjax._inspection import check_moves
from twistjax._model import Model, check_model, state_like
from twistjax._numerics import control, particles
from twistjax.models._parts import Observed


def simulate(
    key: Array,
    model: Model,
    length: int,
    observe: Callable[[Array, Any, Any, Any], Any] | None = None,
) -> tuple[Any, Any]:
    """Draw `(states, observations)` for `length` times.

    Args:
        key: A JAX random key.
        model: The model.
        length: The number of times, T.
        observe: `observe(key, params, x, t)` draws one observation. The ready-made models have
            their own.

    Examples:
        >>> states, counts = tj.models.simulate(jax.random.key(0), tj.models.ricker(), 100)
        >>> counts.shape
        (100,)
    """
    check_model(model)
    if observe is None:
        if not isinstance(model.log_potential, Observed):
            raise TypeError("Pass `observe`: a log-potential does not say how to draw from it.")
        observe = model.log_potential.observe
    length = _checks.count("length", length)
    model = check_moves(model, 0, length, observe)
    return _simulate(key, model, length, observe)


@program("length", "observe")
def _simulate(key: Array, model: Model, length: int, observe: Any) -> tuple[Any, Any]:
    times, like = jnp.arange(length, dtype=jnp.int32), state_like(model)
    moves, looks = jax.random.split(key, (2, length))

    def step(x: Any, t: Array) -> tuple[Any, Any]:
        x = model.transition(moves[t], model.params, x, t)
        return x, x

    first = particles.cast(model.initial(moves[0], model.params, None, times[0]), like)
    states = control.prepend(first, lax.scan(step, first, times[1:])[1])
    return states, jax.vmap(observe, (0, None, 0, 0))(looks, model.params, states, times)
