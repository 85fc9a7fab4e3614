"""`sweep`: likelihoods over a stack of parameters, on one device or many."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from twistjax import _checks
from twistjax._filter.twist import Twist
from twistjax._inspection import check_against
from twistjax._likelihood.estimate import Estimate, estimated
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.learn import check_arguments
from twistjax._model import Model, as_array
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._observations import as_series
from twistjax._programs.progress import chunks
from twistjax._programs.workers import Workers, n_threads
from twistjax._status import Checked
from twistjax._tracing.examination import on_host
from twistjax._tracing.sharding import on_any_mesh
from twistjax._twists.method import Method


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Checked):
    """The fields of an `Estimate`, each with one entry for each point.

    Attributes:
        log_likelihood: The log of each point's unbiased estimate.
        standard_error: Its Monte Carlo error.
        reliable: Whether that means much.
        status: Each point's `Status`.
        failed_at: The time of each point's failure, or −1.
    """

    log_likelihood: Array
    standard_error: Array
    reliable: Array
    status: Array
    failed_at: Array

    _shown = ("log_likelihood", "standard_error", "reliable", "status")


def grid(**axes: ArrayLike) -> dict[str, Array]:
    """Every combination of the given values, stacked for `sweep`. The last name varies fastest.

    Examples:
        >>> tj.grid(a=[1, 2], b=[3, 4, 5])["a"].tolist()
        [1, 1, 1, 2, 2, 2]
    """
    arrays = {name: as_array(f"`{name}`", values) for name, values in axes.items()}
    if not arrays or any(a.ndim == 0 for a in arrays.values()):
        raise ValueError("Give `grid` a list of values for each name: grid(rho=[0.8, 0.9]).")
    indices = np.indices([len(a) for a in arrays.values()])
    return {name: a[i.ravel()] for (name, a), i in zip(arrays.items(), indices, strict=True)}


def _stacked(base: PyTree, given: PyTree, name: str = "params") -> PyTree:
    """`given` as arrays, after checking that its rows can stand in for parts of `base`."""
    if isinstance(base, dict) and hasattr(given, "columns"):
        given = dict(given.items())
    if isinstance(base, dict) and isinstance(given, dict):
        if unknown := [key for key in given if key not in base]:
            raise ValueError(f"`{name}` names {unknown}, but the model's has only {list(base)}.")
        return {key: _stacked(base[key], given[key], f"{name}[{key!r}]") for key in given}

    def leaf(one: Array, rows: Any) -> Array:
        rows = as_array(f"`{name}`", rows)
        if rows.ndim == 0 or rows.shape[1:] != one.shape:
            raise ValueError(
                f"`{name}` must stack values of shape {one.shape} on a leading axis, but has "
                f"shape {rows.shape}."
            )
        return rows.astype(one.dtype) if jnp.issubdtype(one.dtype, jnp.floating) else rows

    if isinstance(base, dict):
        raise TypeError(f"`{name}` must be a dict or a table, not {type(given).__name__}.")
    return jax.tree.map(leaf, base, given)


def _overlay(base: PyTree, row: PyTree) -> PyTree:
    if not isinstance(base, dict):
        return row
    return {key: _overlay(value, row[key]) if key in row else value for key, value in base.items()}


def _at_point(model: Model, params: PyTree, i: int) -> Model:
    """The model at one point, whose values stay known under `jit` if they were."""
    row = jax.tree.map(lambda a: a[i] if (known := on_host(a)) is None else known[i], params)
    leaves = jax.tree.leaves(_overlay(model.params, row))
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


@functools.partial(jax.jit, static_argnames="common")
def _seed(words: Array, i: Array, common: bool) -> bits.Seed:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return bits.seed_from(key if common else jax.random.fold_in(key, i))


def _kept(fit: Estimate) -> Sweep:
    return Sweep(*(getattr(fit, field.name) for field in dataclasses.fields(Sweep)))


@dataclasses.dataclass(frozen=True)
class _Blocks:
    """Points in blocks of shape (batch, devices). Every device runs the same code on its column."""

    estimator: Estimator
    common: bool
    batch_size: int
    mesh: Mesh | None

    @property
    def size(self) -> int:
        return self.batch_size * (self.mesh.size if self.mesh else 1)

    def indices(self, start: Any, n_points: int) -> Any:
        """The points of one block, with −1 for padding."""
        index = start + np.arange(self.size, dtype=np.int32).reshape(self.batch_size, -1)
        return (index + 1) * (index < n_points) - 1

    def _point(self, shared: Any, i: Array, row: PyTree) -> Sweep:
        words, model, series, twist = shared
        moved = model.replace(params=_overlay(model.params, row))
        return _kept(estimated(self.estimator, moved, series, _seed(words, i, self.common), twist))

    @functools.partial(jax.jit, static_argnums=0)
    def _column(self, shared: Any, index: Array, rows: PyTree) -> Sweep:
        def padding(i: Array, row: PyTree) -> Sweep:
            code = jnp.zeros((), np.int32)
            return Sweep(jnp.zeros(()), jnp.zeros(()), jnp.array(False), code, code)

        point, column = (
            functools.partial(self._point, shared),
            control.row((index, rows), np.s_[:, 0]),
        )
        results = control.each(lambda p: lax.cond(p[0] >= 0, point, padding, *p), column)
        return control.row(results, np.s_[:, None])

    def in_graph(self, shared: Any, params: PyTree, n_points: int) -> Sweep:
        run = self._column
        if self.mesh is not None:
            split = PartitionSpec(None, self.mesh.axis_names)
            run = jax.shard_map(
                run,
                mesh=self.mesh,
                in_specs=(PartitionSpec(), split, split),
                out_specs=split,
                check_vma=False,
            )

        def block(start: Array) -> Sweep:
            index = self.indices(start, n_points)
            return run(shared, index, control.row(params, index))

        results = lax.map(block, np.arange(0, n_points, self.size, dtype=np.int32))
        return jax.tree.map(lambda a: a.reshape(-1)[:n_points], results)

    def on_host(self, shared: Any, params: PyTree, n_points: int, progress: bool) -> Sweep:
        """Each device gets a one-device program, since XLA rounds a split one differently."""
        workers, params = Workers.of(self.mesh, n_threads(*shared[1:3])), jax.device_get(params)
        copies = workers.copies(shared)
        alone, on_cpu = dataclasses.replace(self, mesh=None), workers.local[0].platform == "cpu"

        def point(worker: Workers, i: int) -> Sweep:
            words, model, series, twist = copies[worker.local[0]]
            row = worker.copies(control.row(params, i))[worker.local[0]]
            moved = jax.tree.unflatten(
                jax.tree.structure(model), jax.tree.leaves(_overlay(model.params, row))
            )
            seed = _seed(words, np.int32(i), self.common)
            fit = estimated(self.estimator, moved, series, seed, twist)
            return jax.tree.map(np.ravel, jax.device_get(_kept(fit)))

        def batch(worker: Workers, start: int) -> Sweep:
            index = alone.indices(start, n_points)
            results = alone._column(copies[worker.local[0]], index, control.row(params, index))
            return jax.tree.map(np.ravel, jax.device_get(results))

        task, stride = (point, 1) if on_cpu else (batch, self.batch_size)
        parts = []
        for start, length in chunks(n_points, self.size, "point", progress):
            parts += workers.map(task, range(start, start + length, stride))
        return jax.tree.map(lambda *a: jnp.asarray(np.concatenate(a)[:n_points]), *parts)


@on_any_mesh
def sweep(
    key: Array,
    model: Model,
    observations: Any,
    params: PyTree,
    *,
    method: Method | None = None,
    twist: Twist | None = None,
    missing: Any = None,
    common_random_numbers: bool = False,
    batch_size: int = 32,
    mesh: Mesh | None = None,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Run `estimate` at each row of `params`. A point that fails leaves the others alone.

    Point i uses `jax.random.fold_in(key, i)`, and its result does not depend on the other points
    or on the number of devices.

    Args:
        key: A JAX random key.
        model: The model.
        observations: As for `particle_filter`.
        params: A PyTree like `model.params`, stacked on a leading axis. A dict may name only the
            entries that vary. See `grid`.
        method: How a twist is learnt at each point.
        twist: One twist for all points, in place of `method`.
        missing: A boolean mask over time.
        common_random_numbers: Use `key` itself at every point. That makes differences between
            close points less noisy, as far as resampling allows.
        batch_size: The points that each accelerator takes at once. It bounds the working memory.
        mesh: A `jax.sharding.Mesh` whose devices share the points. With several processes, each
            makes the same call and gets the whole result.
        progress: Show a progress bar, when called outside `jit`.
        **options: The other keywords of `estimate`.

    Examples:
        >>> points = tj.grid(step_variance=[100.0, 1500.0, 10000.0])
        >>> fits = tj.sweep(jax.random.key(0), tj.models.local_level(), tj.datasets.nile(), points)
        >>> int(fits.log_likelihood.argmax())
        1
    """
    check_arguments(model, method, twist)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    params = _stacked(model.params, params)
    lengths = {len(a) for a in jax.tree.leaves(params)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"Every entry of `params` needs the same number of rows, at least 1, but they have "
            f"{sorted(lengths)}. Use tj.grid for all combinations."
        )
    blocks = _Blocks(
        Estimator(method, **options),
        bool(common_random_numbers),
        _checks.count("batch_size", batch_size),
        mesh and Mesh(mesh.devices, mesh.axis_names),
    )
    series = as_series(observations, missing)
    for end in (0, -1):  # a grid has its extremes there
        check_against(_at_point(model, params, end), series)
    shared = bits.key_words(key), model, series, twist
    if control.is_traced((shared, params)):
        return blocks.in_graph(shared, params, *lengths)
    return blocks.on_host(shared, params, lengths.pop(), progress and jax.process_index() == 0)
