"""Covariates that are known at their own times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from twistjax import _notes
from twistjax._arrays import as_real
from twistjax._numerics.bits import real
from twistjax._numerics.particles import PyTree

_SHORT = 2048  # up to this many times, comparing with all is faster than bisection


def interpolate(s: ArrayLike, times: ArrayLike, values: PyTree) -> PyTree:
    """A covariate at time `s`, on the straight line between its two nearest `times`.

    It never extrapolates. An `s` outside `times`, or `times` that do not increase, raise an error.
    Where only a run can tell, the value is NaN, so that the run is INVALID.

    Args:
        s: The time, such as the clock of `substeps`, or an array of times.
        times: The increasing times at which the covariate is known.
        values: An array with a row for each of `times`, or a dict or tuple of such arrays.

    Examples:
        >>> float(tj.interpolate(1950.25, [1950, 1951], [1000, 1040]))
        1010.0
    """
    with jax.ensure_compile_time_eval():  # so that a table in a closure is checked at once
        at, knots = as_real(s), as_real(times)
        if knots.ndim != 1 or len(knots) < 2:
            raise ValueError(f"`times` must list two times or more, but has shape {knots.shape}.")
        increasing = jnp.all(knots[1:] > knots[:-1])
        slack = 4 * jnp.finfo(real()).eps * jnp.maximum(abs(knots[0]), abs(knots[-1]))
        inside = (at >= knots[0] - slack) & (at <= knots[-1] + slack)  # a clock is rounded
    if _surely_not(increasing):
        raise ValueError(
            f"`times` must increase, also when rounded to {knots.dtype}. Sort them, and count them "
            "from a recent origin."
        )
    if _surely_not(inside):
        first, last = np.asarray(knots)[[0, -1]]
        raise ValueError(
            f"`interpolate` was asked for time {np.asarray(at)[~np.asarray(inside)][0]:g}, but "
            f"`times` run from {first:g} to {last:g}. Extend the covariate."
        )
    _notes.note("`interpolate` got `times` from {} that do not increase", knots[0], increasing)
    _notes.note("`interpolate` was asked for time {}, outside its `times`", at, inside)
    method = "compare_all" if len(knots) <= _SHORT else "scan"
    i = jnp.clip(jnp.searchsorted(knots, at, side="right", method=method), 1, len(knots) - 1)
    share = jnp.clip((at - knots[i - 1]) / (knots[i] - knots[i - 1]), 0, 1)

    def read(column: Any) -> Array:
        column = as_real(column)
        if column.shape[:1] != knots.shape:
            raise ValueError(
                f"`values` must have a row for each of the {len(knots)} `times`, but has shape "
                f"{column.shape}."
            )
        axes = range(at.ndim, at.ndim + column.ndim - 1)
        w, valid = jnp.expand_dims(share, axes), jnp.expand_dims(inside & increasing, axes)
        return jnp.where(valid, column[i - 1] + w * (column[i] - column[i - 1]), jnp.nan)

    return jax.tree.map(read, values, is_leaf=lambda node: isinstance(node, list))


def _surely_not(holds: Array) -> bool:
    return not isinstance(holds, jax.core.Tracer) and not np.all(np.asarray(holds))
