"""Running a filter inside a user's sharded program.

JAX tracks how each value is laid out over a mesh, and wants a loop's state to keep its layout. A
filter's loops, and a user's own, start from constants. So the tracking is paused around them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax._src.config import _check_vma
from jax.sharding import PartitionSpec

F = TypeVar("F", bound=Callable[..., Any])


def _varying(a: Any) -> frozenset[Any]:
    kind = jax.typeof(a)
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma


def _spread(axes: frozenset[Any], tree: Any) -> Any:
    def leaf(a: Any) -> Any:
        more = isinstance(a, jax.core.Tracer) and tuple(axes - _varying(a))
        return lax.pcast(a, more, to="varying") if more else a

    return jax.tree.map(leaf, tree)


@jax.custom_jvp
def _undifferentiable(result: Any) -> Any:
    return result


@_undifferentiable.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError("To differentiate a filter inside jax.shard_map, pass it `check_vma=False`.")


def on_any_mesh(f: F) -> F:
    """For a public function, under `shard_map` or under `vmap` over an explicitly sharded axis."""

    @functools.wraps(f)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty:
            return f(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        tracers = [a for a in leaves if isinstance(a, jax.core.Tracer)]

        def call(tracers: list[Any]) -> Any:
            new = iter(tracers)
            given = [next(new) if isinstance(a, jax.core.Tracer) else a for a in leaves]
            args, kwargs = jax.tree.unflatten(structure, given)
            return f(*args, **kwargs)

        if jax.sharding.get_abstract_mesh().manual_axes and _check_vma.value:
            axes = frozenset().union(*map(_varying, tracers))
            with _check_vma(False):
                result = f(*args, **kwargs)
            return _spread(axes, _undifferentiable(result))
        meshes = [mesh for a in tracers if (mesh := jax.typeof(a).sharding.mesh).explicit_axes]
        if not meshes:
            return f(*args, **kwargs)
        with jax.sharding.use_abstract_mesh(meshes[0]):
            return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(tracers)

    return cast(F, wrapped)
