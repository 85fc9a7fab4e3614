"""Where a search begins."""

import math

import jax
import numpy as np

from twistjax._fitting.job import Rng
from twistjax._likelihood.rows import by_leaf, checked_rows
from twistjax._model import Model
from twistjax._numerics import control
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Panel
from twistjax._panels.units import moved
from twistjax._space import Entry, Space, named_leaves

_INSIDE = 1e-3  # how far a start on a bound is moved off it
_SCATTER = 0.7  # of the starts around the first, in units of the scales


def _inside(entry: Entry, x: np.ndarray) -> np.ndarray:
    """The position of `x`, after moving it off any bound that it lies on."""
    given = x
    if entry.simplex and (x == 0).any():
        x = np.where(x == 0, _INSIDE / x.shape[-1] / 2, x)
    elif not entry.simplex:
        low, high = entry.bounds
        nudge = _INSIDE * np.where(np.isfinite(high - low), high - low, np.maximum(abs(x), 1))
        on_low, on_high = (x.astype(np.float32) == end.astype(np.float32) for end in (low, high))
        x = np.where(
            on_low & (x <= low), low + nudge, np.where(on_high & (x >= high), high - nudge, x)
        )
    with np.errstate(all="ignore"):
        z = entry.position(x)
    if not np.isfinite(z).all():
        rule = "positive with a sum of 1" if entry.simplex else "finite and inside `bounds`"
        raise ValueError(f"A start has {entry.name!r} at {given}, but it must be {rule}.")
    return z


def position(space: Space, params: PyTree) -> np.ndarray:
    leaves = named_leaves(params)
    return np.concatenate([_inside(e, np.asarray(leaves[e.name], float)) for e in space.entries])


def around(rng: Rng, space: Space, params: PyTree, n: int) -> np.ndarray:
    """`params`, and others scattered about it. Each number keeps its sign."""
    z = position(space, params)
    noise = _SCATTER * rng.normal(size=(n, len(z))) * (np.arange(n) > 0)[:, None]
    return np.where(space.is_logarithmic | (z == 0), z + noise, z * np.exp(noise / math.sqrt(2)))


def given(space: Space, model: Model | Panel, starts: PyTree) -> np.ndarray:
    """Each row of `starts`, laid over the model's `params`."""
    rows = jax.device_get(by_leaf(model.params, checked_rows(model, starts, "starts")))
    names, base = zip(*named_leaves(model.params).items(), strict=True)
    for i, values in rows.items():
        is_same = all(np.array_equal(row, base[i], equal_nan=True) for row in values)
        if names[i] not in space.names and not is_same:
            raise ValueError(
                f"`starts` gives other values for {names[i]!r}, which is not free. Free it, or set "
                "it in the model's `params`."
            )
    each = range(len(jax.tree.leaves(rows)[0]))
    return np.array([position(space, moved(model.params, control.row(rows, i))) for i in each])
