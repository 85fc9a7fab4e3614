"""`predict`: the hidden past and the future, with the parameters' uncertainty in them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax import _checks
from twistjax._compiled import program
from twistjax._data.observations import Series
from twistjax._filter.result import run_twisted, summarise
from twistjax._filter.settings import Settings
from twistjax._filter.twist import Twist
from twistjax._inspection import check_moves, prepared
from twistjax._inspection.traces import traces_of
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.learn import check_arguments
from twistjax._likelihood.sweep import _stacked
from twistjax._model import Model
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.resampling import categorical
from twistjax._posteriors.importance_result import ImportanceSample
from twistjax._posteriors.result import Posterior
from twistjax._programs.loops import Loops, drive
from twistjax._programs.progress import counter
from twistjax._programs.workers import is_on_cpu
from twistjax._space import named_leaves, with_leaves
from twistjax._states.forecast import Observe, blanked
from twistjax._status import Checked, Status
from twistjax._tracing.sharding import on_any_mesh
from twistjax._twists.method import Method
from twistjax._twists.methods.bootstrap import Bootstrap
from twistjax.models._parts import Observed

# A path is biased by about the variance of the likelihood behind it. Runs are pooled until that is
# small, by the pilots' measure and by their own agreement.
_TOLERANCE, _LEAST_ESS, _MOST_RUNS = 0.5, 1.5, 64
_MOST_UNSETTLED = 0.05  # of the paths


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction(Checked):
    """Equally weighted paths, each from its own runs of the filter at its own parameters.

    Attributes:
        states: With leading axes (n_paths, T + n_steps). Floats are NaN in a path that failed.
        observations: A new observation of each of those states, or None without `observe`. The
            first T replicate the data, and the others forecast them.
        params: The entries of `params` that vary, with a leading axis of n_paths.
        n_observed: T, which is the `t` of the first step into the future.
        reliable: Whether the runs were precise enough. If not, raise `n_particles`.
        status: A `Status`: the worst of any path.
        failed_at: The time at which that path failed, or −1.
    """

    states: PyTree
    observations: PyTree
    params: PyTree
    n_observed: Array
    reliable: Array
    status: Array
    failed_at: Array

    _shown = ("states", "n_observed", "reliable", "status", "failed_at")


class _Path(NamedTuple):
    states: PyTree
    observations: PyTree
    status: Any
    failed_at: Any


@program("settings", "n_steps", "observe")
def _path(
    seed: bits.Seed,
    model: Model,
    series: Series,
    twist: Twist | None,
    settings: Settings,
    n_steps: int,
    observe: Observe | None,
) -> tuple[_Path, Any, Any]:
    """One particle's ancestors and future; the run's log-likelihood; and a spare uniform."""
    filtering, choosing, moving, looking, spare = bits.children(seed, 5)
    run, like = (
        run_twisted(filtering, model, series, twist, settings),
        traces_of(model, series).like,
    )
    result, clouds = summarise(run), run.records.cloud
    assert clouds is not None

    def key(seed: bits.Seed, t: Array) -> Array:
        return jax.random.wrap_key_data(bits.child(seed, t), impl="threefry2x32")

    def back(index: Array, row: Any) -> tuple[Array, PyTree]:
        x, ancestors = row
        return ancestors[index], jax.tree.map(lambda a: a[..., index], x)

    def forward(x: PyTree, t: Array) -> tuple[PyTree, PyTree]:
        x = particles.cast(model.transition(key(moving, t), model.params, x, t), like)
        return x, x

    last = categorical(choosing, jnp.exp(run.log_weights), 1)[0]
    states = lax.scan(back, last, (clouds.particles, clouds.ancestors), reverse=True)[1]
    ts, ys = jnp.arange(series.length + n_steps, dtype=np.int32), None
    if n_steps:
        future = lax.scan(forward, control.row(states, -1), ts[series.length :])[1]
        states = jax.tree.map(lambda *a: jnp.concatenate(a), states, future)
    if observe is not None:
        ys = jax.vmap(lambda x, t: observe(key(looking, t), model.params, x, t))(states, ts)

    is_sound = result.status == Status.OK.value
    broken = particles.has_nan(jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (states, ys)))
    states, ys = jax.tree.map(lambda a: blanked(a, ~is_sound), (states, ys))
    path = _Path(
        states,
        ys,
        jnp.where(is_sound, Status.INVALID.value * broken.any(), result.status).astype(np.int32),
        jnp.where(is_sound & broken.any(), ts[broken.argmax()], result.failed_at),
    )
    return path, result.log_likelihood, bits.uniform(spare)


class _Pool(NamedTuple):
    """Runs at one draw of the parameters, and the path of one that was picked by its likelihood."""

    n: Any
    path: _Path
    log_total: Any
    log_squares: Any


def _at(model: Model, rows: dict[str, Any], i: Any) -> Model:
    leaves = jax.tree.leaves(with_leaves(model.params, control.row(rows, i)))
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


def _central(xp: Any, rows: dict[str, Any]) -> Any:
    table = xp.concatenate([a.reshape(len(a), -1).astype(bits.real()) for a in rows.values()], 1)
    gaps = abs(table - xp.median(table, 0)[None])
    return xp.argmin(((gaps / (gaps.mean(0)[None] + 1e-30)) ** 2).sum(1))


@dataclasses.dataclass(frozen=True)
class _Predictor:
    estimator: Estimator
    n_paths: int
    n_steps: int
    observe: Observe | None
    tick: Any = None

    def __call__(
        self, loops: Loops, model: Model, series: Series, seed: bits.Seed, rows: Any, twist: Any
    ) -> tuple[_Path, Any]:
        """The paths, and whether each one's runs settled."""
        xp, centre = loops.xp, _at(model, rows, _central(loops.xp, rows))
        tuning = self.estimator.tune(loops, centre, series, seed, twist, _TOLERANCE, self.n_paths)
        needed = xp.expm1(xp.minimum(tuning.pilots.variance, 30)) / _TOLERANCE**2
        settings = dataclasses.replace(self.estimator.settings(None), history=True)

        def is_settled(pool: _Pool) -> Any:
            return (pool.n >= needed) & (2 * pool.log_total - pool.log_squares > np.log(_LEAST_ESS))

        def path(twist: Twist | None, i: Any) -> tuple[_Path, Any]:
            own = bits.child(bits.child(seed, 0), i)
            inputs = _at(model, rows, i), series, twist, settings, self.n_steps, self.observe

            def turn(pool: _Pool) -> _Pool:
                new, value, u = jax.tree.map(xp.asarray, _path(bits.child(own, pool.n), *inputs))
                total = xp.logaddexp(pool.log_total, value)
                kept = loops.select(xp.log(u) > value - total, pool.path, new)
                return _Pool(pool.n + 1, kept, total, xp.logaddexp(pool.log_squares, 2 * value))

            def goes_on(pool: _Pool) -> Any:
                return ~is_settled(pool) & (pool.n < _MOST_RUNS) & ~xp.isnan(pool.log_total)

            blank = jax.tree.map(
                lambda a: np.zeros(a.shape, a.dtype), _path.shapes(own, *inputs)[0]
            )
            lowest = np.array(-np.inf, bits.real())
            pool = loops.repeat(goes_on, turn, _Pool(np.int32(0), blank, lowest, lowest))
            if self.tick:
                self.tick()
            return pool.path, is_settled(pool)

        def under(twist: Twist | None) -> tuple[_Path, Any]:
            return loops.each(lambda i: path(twist, i), self.n_paths)

        learnt = tuning.twist
        is_plain = isinstance(learnt._sampler, Bootstrap) or learnt._is_idle
        is_plain = False if is_plain is None else is_plain
        return loops.branch(is_plain, lambda: under(None), lambda: under(learnt._alone()))


def _rows(params: PyTree, samples: Any) -> PyTree:
    """The entries that vary, with one leading axis."""
    if isinstance(samples, Posterior):
        rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), samples.samples)
    elif isinstance(samples, ImportanceSample):
        rows = samples.samples
    elif isinstance(samples, Checked):
        raise TypeError(
            f"`samples` must come from tj.posterior or tj.pmmh, or be stacked as for tj.sweep, not "
            f"be a {type(samples).__name__}. For one set of values, use tj.smooth and tj.forecast."
        )
    else:
        rows = _stacked(params, samples, "samples")
    known, given = named_leaves(params), named_leaves(rows)
    if wrong := [n for n, a in given.items() if n not in known or a.shape[1:] != known[n].shape]:
        raise ValueError(f"`samples` are of another model: its `params` have no such {wrong}.")
    if len(lengths := {len(a) for a in given.values()}) != 1 or 0 in lengths:
        raise ValueError(
            f"Every entry of `samples` needs the same number of rows, at least 1, but they have "
            f"{sorted(lengths)}."
        )
    return rows


@on_any_mesh
def predict(
    key: Array,
    model: Model,
    observations: Any,
    samples: Any,
    *,
    n_paths: int,
    n_steps: int = 0,
    observe: Observe | None = None,
    method: Method | None = None,
    twist: Twist | None = None,
    missing: Any = None,
    n_particles: int | None = None,
    progress: bool = True,
) -> Prediction:
    """Draw the hidden past and the future, each path under its own draw of the parameters.

    Each path has its own runs of the filter, so no two share an ancestor. One run is picked by its
    likelihood and one particle by its weight, as in Andrieu, Doucet and Holenstein (2010).

    Args:
        key: A JAX random key.
        model: The model. It supplies the entries of `params` that `samples` leave out, and its
            covariates must reach as far as the forecast.
        observations: As for `particle_filter`.
        samples: The result of `posterior` or `pmmh`, or draws stacked like a sweep's points.
        n_paths: The number of paths. They take the draws evenly, in their order.
        n_steps: The number of times after the last observation.
        observe: `observe(key, params, x, t)` draws one observation. The ready-made models have
            their own.
        method: How a twist is learnt, at a central draw, if plain runs are not enough.
        twist: A twist to use, in place of `method`.
        missing: A boolean mask over time.
        n_particles: The particles of each run: by default 256, or 1,024 beyond 200 observations.
        progress: Show progress, when called outside `jit`.

    Examples:
        >>> model, flow = tj.models.local_level(), tj.datasets.nile()
        >>> draws = {"step_variance": [800.0, 1500.0, 3000.0]}
        >>> tj.predict(jax.random.key(0), model, flow, draws, n_paths=30, n_steps=5).states.shape
        (30, 105)
    """
    check_arguments(model, method, twist)
    if observe is not None:
        _checks.function("observe", observe, "observe(key, params, x, t)")
    elif isinstance(model.log_potential, Observed):
        observe = model.log_potential.observe
    n_paths, n_steps = _checks.count("n_paths", n_paths), _checks.count("n_steps", n_steps, least=0)
    seed, series = bits.seed_from(key), prepared(model, observations, missing)
    length, like = series.length + n_steps, traces_of(model, series).like
    _checks.fits("The paths", n_paths * length * particles.size(like), "Use fewer paths.")
    check_moves(model, 0, length, observe)

    xp = jnp if control.is_traced((seed, model, series, samples)) else np
    rows = jax.tree.map(xp.asarray, _rows(model.params, samples))
    n = len(jax.tree.leaves(rows)[0])
    # One draw from each of `n_paths` equal stretches of the rows.
    whole, part = (a.astype(np.int32) for a in np.divmod(np.arange(n_paths) * n, n_paths))
    u = xp.asarray(_uniforms(seed, n_paths))
    rows = control.row(
        rows, whole + (part + xp.minimum((u * n).astype(np.int32), n - 1)) // n_paths
    )

    if n_particles is None:
        n_particles = 256 if series.length <= 200 else 1024
    named = named_leaves(rows)
    is_shown = progress and is_on_cpu(model, series, seed, named, twist)
    with counter("paths", is_shown) as bar:
        predictor = _Predictor(
            Estimator(method, n_particles), n_paths, n_steps, observe, is_shown and bar.update
        )
        paths, is_settled = drive(predictor, model, series, seed, named, twist)
    worst = paths.status.argmax()
    status, is_precise = paths.status[worst], (~is_settled).mean() <= _MOST_UNSETTLED
    result = Prediction(
        paths.states,
        paths.observations,
        rows,
        np.int32(series.length),  # type: ignore[arg-type]
        is_precise & (status == Status.OK.value),
        status,
        paths.failed_at[worst],
    )
    return control.as_arrays(result)


@functools.partial(jax.jit, static_argnames="n")
def _uniforms(seed: bits.Seed, n: int) -> Array:
    return bits.uniform(bits.child(seed, 1), (n,))
