"""Where a sampler starts, and the way back from its positions to `params`."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from twistjax._fitting.fit import Fit, params_from
from twistjax._numerics.particles import PyTree
from twistjax._space import Bounds, Space, named_leaves, with_leaves


def begun(
    params: PyTree,
    start: Fit | None,
    fixed: Collection[str],
    free: Collection[str] | None,
    bounds: Bounds | None,
) -> tuple[Space, PyTree]:
    """The space that a sampler's arguments name, and the `params` at which it starts."""
    if not isinstance(start, Fit | None):
        raise TypeError(
            f"`start` must be the result of tj.maximize, not {type(start).__name__}. To start "
            "elsewhere, set the model's `params`."
        )
    space = Space.of(params, fixed, free, bounds, start._space if start else None)
    return space, params if start is None else params_from(start, space, params)


def samples_at(space: Space, positions: Any, params: PyTree) -> PyTree:
    """The free entries of `params`, with the leading axes of `positions`."""
    rows, old = positions.reshape(-1, positions.shape[-1]), named_leaves(params)

    def values(entry: Any, part: Any) -> Any:
        if isinstance(part, jax.Array):
            return jax.vmap(entry.value)(part)
        distinct, index = np.unique(part, axis=0, return_inverse=True)
        with np.errstate(all="ignore"):
            return np.array([*map(entry.value, distinct)])[index.ravel()]

    new = {
        entry.name: values(entry, part.T)
        .reshape(*positions.shape[:-1], *entry.shape)
        .astype(old[entry.name].dtype)
        for entry, part in space.parts(rows.T)
    }
    return space.only_free(with_leaves(params, new))
