"""`sweep`: likelihoods over a stack of parameters, on one device or many."""

import dataclasses
import functools
import numbers
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from twistjax import _checks
from twistjax._compiled import program
from twistjax._data.observations import Series, read
from twistjax._data.sources import as_array
from twistjax._inspection import check_against, on_timeline
from twistjax._inspection.covariates import check_may_vary
from twistjax._likelihood import cells
from twistjax._likelihood.estimate import checked_tolerance
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.learn import check_arguments
from twistjax._likelihood.looks import Look
from twistjax._likelihood.survey import Survey
from twistjax._likelihood.swept import OneModel, OnePanel, for_every_unit, moved
from twistjax._likelihood.verdict import Verdict, reasons
from twistjax._model import Model
from twistjax._names import paths_of, spelt
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._panels.likelihood import total
from twistjax._panels.panel import Panel
from twistjax._programs.blocks import map_in_blocks
from twistjax._programs.checkpoint import NOT_UNDER_JIT, checkpointed
from twistjax._programs.progress import counter
from twistjax._programs.scheduler import Scheduler
from twistjax._programs.workers import Workers, stacked
from twistjax._status import Checked
from twistjax._tracing.examination import on_host
from twistjax._tracing.sharding import on_any_mesh
from twistjax._twists.method import Method
from twistjax._twists.methods.bootstrap import Bootstrap

Swept = OneModel | OnePanel

_ANY = 1e15  # a tolerance that the fewest runs meet
_FIRST_LOOK = 2**31 - 16  # a branch of a point's seed that no answer takes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Checked):
    """The fields of an `Estimate`, each with one entry for each point.

    Attributes:
        log_likelihood: The log of each point's unbiased estimate.
        standard_error: Its Monte Carlo error.
        reliable: Whether that means much. If not, `reason` says why.
        status: Each point's `Status`.
        failed_at: The time of each point's failure, or −1.
        stopped_early: Whether the point was found to lie more than `within` below the best, and so
            was not taken to `tolerance`.
    """

    log_likelihood: Array
    standard_error: Array
    reliable: Array
    status: Array
    failed_at: Array
    stopped_early: Any = None
    _doubts: Any = None
    _shortfall: Any = None

    _shown = ("log_likelihood", "standard_error", "reliable", "stopped_early", "status")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stopped no point."""
        vars(self).update({"stopped_early": np.zeros_like(state["reliable"])} | state)

    @property
    def reason(self) -> str:
        """Why points that did not stop early are not `reliable`, and what to try; or ""."""
        if self._doubts is None or control.is_traced(self):
            return ""
        asked = ~np.asarray(self.stopped_early)
        fields = self.status, self._doubts, self._shortfall
        return reasons(*(np.asarray(a)[asked] for a in fields)) if asked.any() else ""


_LIKE = Sweep(*[0] * len(dataclasses.fields(Sweep)))  # type: ignore[arg-type]


def _kept(verdict: Verdict, is_stopped: Any = np.False_) -> Sweep:
    return Sweep(*verdict[:5], is_stopped, verdict.doubts, verdict.shortfall)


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


def _row(rows: PyTree, i: Any) -> PyTree:
    """Its values stay known under `jit` if they were."""
    return jax.tree.map(lambda a: a[i] if (known := on_host(a)) is None else known[i, ...], rows)


@functools.partial(jax.jit, static_argnames="common")
def _seed(words: Array, i: Array, common: bool) -> bits.Seed:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return bits.seed_from(key if common else jax.random.fold_in(key, i))


@dataclasses.dataclass(frozen=True)
class _Job:
    estimator: Estimator
    common: bool
    batch_size: int
    mesh: Mesh | None

    def point(
        self, swept: Swept, words: Array, i: Any, row: PyTree, tolerance: Any = None
    ) -> Sweep:
        """By itself, with its own twists."""
        params, seed = _overlay(swept.params, row), _seed(words, i, self.common)
        return _kept(swept.estimated(self.estimator, params, seed, swept.twist, tolerance)[0])

    def in_graph(
        self, swept: Swept, words: Array, rows: PyTree, tolerance: Any, within: Any
    ) -> Sweep:
        """No twist is shared here, since which points share one would decide the shapes."""
        each = functools.partial(map_in_blocks, batch_size=self.batch_size, mesh=self.mesh)
        if within is None:
            return each(lambda i, row: self.point(swept, words, i, row, tolerance), rows)

        def first(i: Array, row: PyTree) -> tuple[Any, Any]:
            seed = bits.child(_seed(words, i, self.common), _FIRST_LOOK)
            params = _overlay(swept.params, row)
            verdict, twist = swept.estimated(self.estimator, params, seed, swept.twist, None)
            return Look.of_replicates(verdict).bounds(jnp), None if swept.twist else twist

        def second(i: Array, own: Any) -> Sweep:
            row, twist, is_stopped = own
            params, seed = _overlay(swept.params, row), _seed(words, i, self.common)
            wanted = jnp.where(is_stopped, _ANY, tolerance)
            verdict, _ = swept.estimated(self.estimator, params, seed, twist or swept.twist, wanted)
            return _kept(verdict, is_stopped)

        (lower, upper), twists = lax.stop_gradient(each(first, lax.stop_gradient(rows)))
        return each(second, (rows, twists, upper < lower.max() - within))

    def apart(self, swept: OneModel, words: Any, rows: PyTree, scheduler: Scheduler) -> Sweep:
        """Each device gets a one-device program, since XLA rounds a split one differently."""
        copies, n_points = scheduler.workers.copies((swept, words)), len(jax.tree.leaves(rows)[0])
        width = 1 if scheduler.is_on_cpu else min(self.batch_size, n_points)

        def task(worker: Workers, block: int) -> Sweep:
            (own, words), start = copies[worker.local[0]], block * width
            if scheduler.is_on_cpu:
                result = self.point(own, words, np.int32(start), _row(rows, start))
            else:
                index = np.minimum(np.arange(start, start + width, dtype=np.int32), n_points - 1)
                result = _side_by_side(self, *own, words, index, _row(rows, index))
            return jax.tree.map(np.ravel, jax.device_get(result))

        parts = scheduler.map(
            f"points by {width}", "answers", task, range(-(-n_points // width)), _LIKE
        )
        return jax.tree.map(lambda *a: np.concatenate(a)[:n_points], *parts)

    def together(
        self,
        swept: Swept,
        words: Any,
        rows: PyTree,
        tolerance: Any,
        within: Any,
        scheduler: Scheduler,
    ) -> Sweep:
        def at(i: int, unit: int) -> tuple[Model, Series, bits.Seed]:
            seed = _seed(words, np.int32(i), self.common)
            return swept.unit(unit, _overlay(swept.params, _row(rows, i)), seed)

        places = cells.coordinates(rows)
        each, stopped = Survey(
            self.estimator, at, places, swept.twists, tolerance, within, scheduler
        )()
        totals = [
            total(control.row(each, i), None if is_stopped else tolerance)
            for i, is_stopped in enumerate(stopped)
        ]
        return _kept(stacked(totals), stopped)


@program("job", one_core=False)
def _side_by_side(
    job: _Job, model: Model, series: Series, twist: Any, words: Array, index: Array, rows: PyTree
) -> Sweep:
    return jax.vmap(functools.partial(job.point, OneModel(model, series, twist), words))(
        index, rows
    )


def _checked_rows(model: Model | Panel, params: PyTree) -> PyTree:
    given = for_every_unit(model, params) if isinstance(model, Panel) else params
    rows = _stacked(model.params, given)
    lengths = {len(a) for a in jax.tree.leaves(rows)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"Every entry of `params` needs the same number of rows, at least 1, but they have "
            f"{sorted(lengths)}. Use tj.grid for all combinations."
        )
    return rows


def _swept(
    model: Model | Panel, observations: Any, missing: Any, rows: PyTree, twist: Any
) -> Swept:
    """After checking the first point; and a model's last, since a grid has its extremes there."""
    if isinstance(model, Panel):
        never = jax.tree.map(lambda _: False, model.params)
        varies = _overlay(never, jax.tree.map(lambda _: True, rows))
        first = moved(model, _overlay(model.params, _row(rows, 0)))
        return OnePanel(first, observations, missing, varies, twist)
    reading = read(observations, missing)
    model = on_timeline(model, reading)
    check_may_vary(model, [*map(spelt, paths_of(rows))])
    for end in (0, -1):
        check_against(moved(model, _overlay(model.params, _row(rows, end))), reading.series)
    return OneModel(model, reading.series, twist)


def _checked_within(within: Any, tolerance: Any) -> Any:
    if within is None:
        return None
    if tolerance is None:
        raise ValueError("`within` says which points get `tolerance`. Pass that too, such as 0.1.")
    if isinstance(within, jax.core.Tracer) and within.shape == ():
        return jnp.where(within >= 0, within, np.inf)
    within = within.item() if getattr(within, "shape", None) == () else within
    if isinstance(within, bool) or not isinstance(within, numbers.Real):
        raise TypeError(f"`within` must be a number, such as 3, not {within!r}.")
    if not float(within) >= 0:
        raise ValueError(
            f"`within` is a fall in log-likelihood, such as 3, so it cannot be {within}."
        )
    return float(within)


@on_any_mesh
def sweep(
    key: Array,
    model: Model | Panel,
    observations: Any,
    params: PyTree,
    *,
    tolerance: float | None = None,
    within: float | None = None,
    method: Method | None = None,
    twist: Any = None,
    missing: Any = None,
    common_random_numbers: bool = False,
    batch_size: int = 32,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Estimate the likelihood at each row of `params`. A point that fails leaves the others alone.

    Outside `jit`, neighbours share a twist where it serves them. Each point's estimate comes from
    fresh runs, seeded by `jax.random.fold_in(key, i)`, and is unbiased. No result depends on the
    number of devices.

    Args:
        key: A JAX random key.
        model: The model, or a `Panel`. Then every result is that of its total.
        observations: As for `estimate`.
        params: A PyTree like `model.params`, stacked on a leading axis. A dict may name only the
            entries that vary. See `grid`. In a panel, one stack for a unit-specific entry serves
            every unit.
        tolerance: The standard error to reach, as for `estimate`. Without it a point has 8 runs.
        within: Reach `tolerance` only where the log-likelihood may lie within this of the best.
            The other points stop early, with larger standard errors.
        method: How twists are learnt.
        twist: One twist for all points, in place of `method`. For a panel, that of an estimate.
        missing: A boolean mask over time.
        common_random_numbers: Use `key` itself at every point. That makes differences between
            close points less noisy, as far as resampling allows.
        batch_size: The points that each accelerator takes at once. It bounds the working memory.
        mesh: A `jax.sharding.Mesh` whose devices share the points. With several processes, each
            makes the same call and gets the whole result.
        checkpoint: A file in which progress is saved. The same call goes on from it, and gives the
            result of an unbroken one. Not under `jit`.
        progress: Show a progress bar, when called outside `jit`.
        **options: The other keywords of `estimate`. Given `n_particles` and no `tolerance`, each
            point is `estimate` with its key, whatever the other points are.

    Examples:
        >>> points = tj.grid(step_variance=[10.0, 1500.0, 100000.0])
        >>> model, flow = tj.models.local_level(), tj.datasets.nile()
        >>> fits = tj.sweep(jax.random.key(0), model, flow, points, tolerance=0.1, within=3)
        >>> int(fits.log_likelihood.argmax()), fits.stopped_early.tolist()
        (1, [True, False, True])
    """
    if not isinstance(model, Panel):
        check_arguments(model, method, twist)
    elif method is not None and twist is not None:
        raise ValueError("Pass `method` or `twist`, not both: a twist knows its own method.")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    tolerance, rows = checked_tolerance(tolerance), _checked_rows(model, params)
    within, words = _checked_within(within, tolerance), bits.key_words(key)
    job = _Job(
        Estimator(method, **options, is_brief=True),
        bool(common_random_numbers),
        _checks.count("batch_size", batch_size),
        mesh and Mesh(mesh.devices, mesh.axis_names),
    )
    swept = _swept(model, observations, missing, rows, twist)
    if swept.is_traced() or control.is_traced((words, rows, tolerance, within)):
        if checkpoint is not None:
            raise TypeError(NOT_UNDER_JIT)
        fits = job.in_graph(swept, words, rows, tolerance, within)
        return fits._without_derivatives(fits.log_likelihood, "standard_error")

    swept, words, rows = jax.device_get((swept, words, rows))
    workers, (models, series) = swept.workers(job.mesh), swept.whole()
    settings = {"params": rows, "tolerance": tolerance, "within": within, "twist": swept.twist}
    settings |= {"common_random_numbers": job.common, **vars(job.estimator)}
    with (
        checkpointed(checkpoint, "sweep", key, models, series, workers, **settings) as journal,
        counter("tasks", progress and jax.process_index() == 0) as bar,
    ):
        scheduler = Scheduler(workers, journal, bar)
        is_fixed = job.estimator.n_particles or twist or isinstance(method, Bootstrap)
        if (
            isinstance(swept, OneModel)
            and tolerance is None
            and (is_fixed or not scheduler.is_on_cpu)
        ):
            return control.as_arrays(job.apart(swept, words, rows, scheduler))
        return control.as_arrays(job.together(swept, words, rows, tolerance, within, scheduler))
