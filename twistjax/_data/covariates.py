"""Covariates that are known at their own times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from twistjax import _notes
from twistjax._data.arrays import as_real, dated
from twistjax._numerics.bits import real
from twistjax._numerics.particles import PyTree

_SHORT = 2048  # up to this many times, comparing with all is faster than bisection
_AT_KNOT = 0.01  # the most of an interval that is put down to a rounded clock


def interpolate(s: ArrayLike, times: ArrayLike, values: PyTree) -> PyTree:
    """A covariate at time `s`, on the straight line between its two nearest `times`.

    It never extrapolates. An `s` outside `times`, or `times` that do not increase, raise an error.
    Where only a run can tell, the value is NaN, so that the run is INVALID. A NaN in `values`
    spoils the lines on either side of it, but not the values at their other ends.

    Args:
        s: The time, such as the clock of `substeps`, or an array of times.
        times: The increasing times at which the covariate is known. They are numbers, in the unit
            of `s`, unless both are arrays of dates or of durations.
        values: An array with a row for each of `times`, or a dict or tuple of such arrays.

    Examples:
        >>> float(tj.interpolate(1950.25, [1950, 1951], [1000, 1040]))
        1010.0
    """
    with jax.ensure_compile_time_eval():  # so that a table in a closure is checked at once
        at, knots = _in_one_unit(s, times)
        if knots.ndim != 1 or len(knots) < 2:
            raise ValueError(f"`times` must list two times or more, but has shape {knots.shape}.")
        # The last row may repeat, which is how a panel pads its units' tables to one length.
        rises, is_last = knots[1:] > knots[:-1], knots == knots[-1]
        increasing = jnp.all(rises | (is_last[1:] & is_last[:-1])) & rises[0]
        slack = 4 * jnp.finfo(real()).eps * jnp.maximum(abs(knots[0]), abs(knots[-1]))
        inside = (at >= knots[0] - slack) & (at <= knots[-1] + slack)  # a clock is rounded
    if _surely_not(rises):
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
    last = rises.sum(dtype=np.int32)
    i = jnp.clip(jnp.searchsorted(knots, at, side="right", method=method), 1, last)
    width = knots[i] - knots[i - 1]
    share = jnp.clip((at - knots[i - 1]) / width, 0, 1)
    at_knot = jnp.minimum(share, 1 - share) <= jnp.minimum(slack / width, _AT_KNOT)

    def read(column: Any) -> Array:
        column = as_real(column, "`values`")
        if column.shape[:1] != knots.shape:
            raise ValueError(
                f"`values` must have a row for each of the {len(knots)} `times`, but has shape "
                f"{column.shape}."
            )
        axes = range(at.ndim, at.ndim + column.ndim - 1)
        w, valid = jnp.expand_dims(share, axes), jnp.expand_dims(inside & increasing, axes)
        valid &= ~jnp.any(abs(column[last] - column[-1]) > 0)
        left, right = column[i - 1], column[i]
        alone = jnp.expand_dims(at_knot, axes) & ~jnp.isfinite(right - left)  # as 0 × NaN is NaN
        base, rise = jnp.where(alone & (w > 0.5), right, left), jnp.where(alone, 0, right - left)
        return jnp.where(valid, base + w * rise, jnp.nan)

    return jax.tree.map(read, values, is_leaf=lambda node: isinstance(node, list))


def _in_one_unit(s: Any, times: Any) -> tuple[Array, Array]:
    at, knots = dated(s), dated(times)
    if at is not None and knots is not None and at.dtype.kind == knots.dtype.kind != "O":
        origin, unit = knots.min(), np.ones((), np.diff(knots).dtype)
        s, times = (at - origin) / unit, (knots - origin) / unit
    return as_real(s, "`s`"), as_real(times, "`times`")


def _surely_not(holds: Array) -> bool:
    return not isinstance(holds, jax.core.Tracer) and not np.all(np.asarray(holds))
