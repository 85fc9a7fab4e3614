"""A map over rows inside one program, in bounded memory and over a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from twistjax._numerics import control
from twistjax._numerics.devices import is_accelerated

T = TypeVar("T")


def map_in_blocks(f: Callable[[Array, Any], T], rows: Any, batch_size: int, mesh: Mesh | None) -> T:
    """`f(i, row)` for each row. A CPU takes one at a time, and an accelerator `batch_size`."""
    n_rows, n_devices = len(jax.tree.leaves(rows)[0]), mesh.size if mesh else 1
    width = min(batch_size, -(-n_rows // n_devices)) if is_accelerated() else 1
    size = width * n_devices

    def on_one_device(index: Array, own: Any) -> T:
        return control.each(lambda pair: f(*pair), (index, own))

    run: Callable[..., T] = on_one_device
    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        run = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)

    def block(start: Array) -> T:
        index = jnp.minimum(start + np.arange(size, dtype=np.int32), n_rows - 1)
        return run(index, jax.tree.map(lambda a: jnp.asarray(a)[index], rows))

    results = lax.map(block, np.arange(0, n_rows, size, dtype=np.int32))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n_rows], results)
