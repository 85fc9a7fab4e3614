"""The samplers' shared treatment of parameters and shapes."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from twistjax._data.arrays import as_real


def broadcast(shape: int | Sequence[int] | None, *parameters: ArrayLike) -> list[Array]:
    arrays = [as_real(p) for p in parameters]
    shapes = [a.shape for a in arrays]
    if shape is None:
        shape = jnp.broadcast_shapes(*shapes)
    try:
        return [jnp.broadcast_to(a, shape) for a in arrays]
    except ValueError:
        raise ValueError(
            f"Parameters of shapes {shapes} do not broadcast to `shape`={shape}."
        ) from None
