"""`maximize`: a model fitted in one call."""

import contextlib
import os
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from twistjax import _checks
from twistjax._fitting import starts as starting
from twistjax._fitting.fit import Fit, params_from
from twistjax._fitting.job import Fitting
from twistjax._fitting.newton.fitter import PanelFitter
from twistjax._fitting.trust_region.fitter import Fitter
from twistjax._free import free_space
from twistjax._likelihood.estimate import check_arguments
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.likelihood import Likelihood
from twistjax._likelihood.points import Part, parts_of, varying_in
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Panel
from twistjax._panels.units import Units
from twistjax._space import Bounds
from twistjax._twists.method import Method

_STARTS = 4
_ROUNDS = 30
_MOST_FREE = 64  # in a unit: a quadratic in more has too many coefficients to fit


def refuse_tracers(is_traced: bool) -> None:
    if is_traced:
        raise TypeError(
            "`maximize` and `profile` decide each step in Python, so they cannot run under jit, "
            "vmap or grad. Call them outside: they compile their own inner loops."
        )


def _check_size(part: Part, where: str) -> None:
    if len(part.places) > _MOST_FREE:
        largest = max(part.space.entries, key=lambda entry: len(entry.low))
        raise ValueError(
            f"{len(part.places):,} numbers are free{where}, {len(largest.low):,} of them in "
            f"{largest.name!r}, and the limit is {_MOST_FREE}. Name covariates in `fixed`, or the "
            "parameters in `free`."
        )


@contextlib.contextmanager
def fitting(
    key: Array,
    model: Model | Panel,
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
) -> Iterator[PanelFitter | Fitter]:
    """Check the arguments. `call` is the name of the public function, and its own settings."""
    check_arguments(model, method, None)
    refuse_tracers(control.is_traced((words := bits.key_words(key), model, starts)))
    earlier = starts if isinstance(starts, Fit) else None
    before = earlier._space if earlier else None
    space = free_space(model, observations, missing, free, fixed, bounds, before, also_free)
    units = Units.of(model, observations, missing, varying_in(space, model.params))
    refuse_tracers(units.is_traced())
    for name, part in zip(units.names, parts := parts_of(units, space), strict=True):
        _check_size(part, f" in unit {name!r}" * units.is_panel)
    _checks.count("n_starts", n_starts), _checks.count("max_rounds", max_rounds)
    rng, params = np.random.default_rng(np.asarray(words).tolist()), units.whole.params
    if earlier is not None:
        first = starting.position(space, params_from(earlier, space, params))[None]
    elif starts is None:
        first = starting.around(rng, space, params, n_starts)
    else:
        first = starting.given(space, model, starts)
    settings = call[1] | {
        "shared": sorted(model.shared) if isinstance(model, Panel) else None,
        "free": space.names,
        "bounds": space,
        "starts": (first, earlier and (earlier.covariance, earlier._rivals)),
        "method": method,
        "n_particles": n_particles,
        "max_rounds": max_rounds,
    }
    inputs = key, units, Estimator(method, n_particles), mesh, progress, checkpoint, settings
    with Likelihood.opened(call[0], *inputs) as likelihood:
        job = Fitting(likelihood, space, parts, params, rng, first, earlier, max_rounds)
        yield PanelFitter(job) if units.is_panel else Fitter(job)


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
    with fitting(key, model, observations, [], ("maximize", {}), **options) as fitter:
        return fitter.fit()
