"""`maximize`: a model fitted in one call."""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from twistjax import _checks
from twistjax._fitting import starts as starting
from twistjax._fitting.chart import Chart
from twistjax._fitting.climb import Peak
from twistjax._fitting.fit import Fit, params_from
from twistjax._fitting.fitter import Fitter, array
from twistjax._fitting.surface import Rng, Surface
from twistjax._fitting.swarm import acts_later
from twistjax._free import free_space
from twistjax._inspection import matched
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.learn import check_arguments
from twistjax._model import Model, captured_tracers
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._panels.maximize import maximize_panel
from twistjax._panels.panel import Panel
from twistjax._programs.checkpoint import checkpointed
from twistjax._programs.progress import counter
from twistjax._programs.workers import Workers, n_threads
from twistjax._space import Bounds
from twistjax._twists.method import Method

_STARTS = 4
_ROUNDS = 30
_MOST_FREE = 64  # a quadratic in more has too many coefficients to fit


def refuse_tracers(*inputs: Any) -> None:
    if control.is_traced(inputs):
        raise TypeError(
            "`maximize` and `profile` decide each step in Python, so they cannot run under jit, "
            "vmap or grad. Call them outside: they compile their own inner loops."
        )


@contextlib.contextmanager
def fitting(
    key: Array,
    model: Model,
    observations: Any,
    also_free: list[str],
    call: tuple[str, dict[str, Any]],
    /,
    *,
    bounds: Bounds | None = None,
    fixed: Collection[str] = (),
    free: Collection[str] | None = None,
    starts: PyTree = None,
    n_starts: int = _STARTS,
    method: Method | None = None,
    missing: Any = None,
    n_particles: int | None = None,
    max_rounds: int = _ROUNDS,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Iterator[tuple[Fitter, Rng, Any]]:
    """Check the arguments. Gives a fitter, its randomness, and a function that does the fit.

    `call` is the name of the public function, and its own settings.
    """
    check_arguments(model, method, None)
    words, params = bits.key_words(key), model.params  # a fit hands covariates back as given
    model, series = matched(model, observations, missing)
    refuse_tracers(words, model, series, starts, captured_tracers(model, series))
    earlier = starts if isinstance(starts, Fit) else None
    before = earlier._space if earlier else None
    space = free_space(model, observations, missing, free, fixed, bounds, before, also_free)
    if (d := space.limits.shape[1]) > _MOST_FREE:
        largest = max(space.entries, key=lambda entry: len(entry.low))
        raise ValueError(
            f"{d:,} numbers are free, {len(largest.low):,} of them in {largest.name!r}, and the "
            f"limit is {_MOST_FREE}. Name covariates in `fixed`, or the parameters in `free`."
        )
    _checks.count("n_starts", n_starts), _checks.count("max_rounds", max_rounds)
    estimator, workers = Estimator(method, n_particles), Workers.of(mesh, n_threads(model, series))
    rng = np.random.default_rng(np.asarray(words).tolist())
    settings = call[1] | {
        "free": space.names,
        "bounds": space,
        "starts": (earlier.params, earlier.covariance, earlier._rivals) if earlier else starts,
        "n_starts": n_starts,
        "method": method,
        "n_particles": n_particles,
        "max_rounds": max_rounds,
    }
    with (
        checkpointed(checkpoint, call[0], key, model, series, workers, **settings) as journal,
        counter("runs", progress and jax.process_index() == 0) as bar,
    ):
        surface = Surface(
            workers.copies((model, series)),
            estimator,
            workers,
            journal,
            bar.update,
            acts_later(model, series, space),
            Chart.at(space, np.zeros(d)),
        )

        def show(level: float) -> None:
            bar.set_postfix_str(f"log-likelihood {level:.2f}", refresh=False)

        fitter = Fitter(surface, params, max_rounds, show, seeks_intervals=call[0] == "maximize")

        def run() -> tuple[Fit, Peak]:
            if earlier:
                return _continued(fitter, rng, earlier)
            if starts is None:
                first = starting.around(rng, space, model.params, n_starts)
            else:
                first = starting.given(space, params, starts)
            return fitter.fit(rng, fitter.searched(rng, first))

        yield fitter, rng, run


def _continued(fitter: Fitter, rng: Rng, earlier: Fit) -> tuple[Fit, Peak]:
    space = fitter.surface.chart.space
    z = starting.position(space, params_from(earlier, space, fitter.params))
    if earlier.status != 0:
        return fitter.fit(rng, fitter.searched(rng, z[None]))
    same = space == earlier._space
    ends = [z, *(np.asarray(earlier._rivals, float) if same else ())]
    first, *others = (fitter.hill(i, end) for i, end in enumerate(ends))
    if same and np.isfinite(earlier.covariance).all():
        back = np.linalg.pinv(first.peak.surface.chart.jacobian(first.peak.w), 0)
        covariance = back @ np.asarray(earlier.covariance, float) @ back.T
        first = first._replace(peak=first.peak._replace(covariance=covariance))
    fit, peak = fitter.fit(rng, [first, *others])
    if same:
        trace = jax.tree.map(lambda a, b: array(np.r_[a, b], b.dtype), earlier.trace, fit.trace)
        fit = dataclasses.replace(fit, trace=trace)
    return fit, peak


def maximize(
    key: Array,
    model: Model | Panel,
    observations: Any,
    *,
    bounds: Bounds | None = None,
    fixed: Collection[str] = (),
    free: Collection[str] | None = None,
    starts: PyTree = None,
    n_starts: int = _STARTS,
    method: Method | None = None,
    missing: Any = None,
    n_particles: int | None = None,
    max_rounds: int = _ROUNDS,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Fit:
    """Find the maximum of the likelihood, with standard errors and intervals, for any kernel.

    Iterated filtering (Ionides and others, 2015) carries each start to the right region. From the
    best, a trust-region search on a surrogate of the runs follows any ridge to the top, and gives
    the covariance. The result depends on `key` alone. Python decides each step, so this cannot run
    under `jit`.

    Args:
        key: A JAX random key.
        model: The model, or a `Panel`, each of whose units may have up to 64 free numbers.
        observations: As for `particle_filter`.
        bounds: `(low, high)` by name, with None for no bound, or "simplex" for shares that are
            positive and sum to 1 along their last axis. Name a nested entry as "noise.sd".
        fixed: The names of the entries of `params` that keep their values. So does a table that
            has a row for every time, and is read by time, unless `free` names it.
        free: The names of those that vary, in place of `fixed`. They may hold up to 64 numbers.
        starts: Starting points, stacked as for `sweep`. Or an earlier `Fit`, to continue it: its
            `free` and `bounds` then hold unless you give others.
        n_starts: Without `starts`, how many to place at and around `model.params`.
        method: How the twist is learnt and sampled. None picks by the kernel and the state.
        missing: A boolean mask over time.
        n_particles: The particles of each run, as for `estimate`. Where runs are noisy, up to 16
            are pooled at each point.
        max_rounds: The most steps of one climb.
        mesh: A `jax.sharding.Mesh` whose devices share the starts and the runs. With several
            processes, each makes the same call and gets the whole result.
        checkpoint: The path of a file in which progress is saved. The same call goes on from it,
            and gives the result of an unbroken one.
        progress: Show progress.

    Examples:
        >>> positive = {"step_variance": (0, None), "noise_variance": (0, None)}
        >>> model, flow = tj.models.local_level(100.0, 1e5), tj.datasets.nile()
        >>> fit = tj.maximize(jax.random.key(0), model, flow, free=list(positive), bounds=positive)
        >>> round(float(fit.log_likelihood), 1), bool(fit.converged)
        (-639.3, True)
    """
    options: dict[str, Any] = {
        "bounds": bounds,
        "fixed": fixed,
        "free": free,
        "starts": starts,
        "n_starts": n_starts,
        "method": method,
        "missing": missing,
        "n_particles": n_particles,
        "max_rounds": max_rounds,
        "mesh": mesh,
        "checkpoint": checkpoint,
        "progress": progress,
    }
    if isinstance(model, Panel):
        return maximize_panel(key, model, observations, **options)
    with fitting(key, model, observations, [], ("maximize", {}), **options) as (_, _, run):
        return run()[0]


DEFAULTS: dict[str, Any] = dict(maximize.__kwdefaults__ or {})
