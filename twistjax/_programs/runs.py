"""The programs that every call shares: a run, plain or twisted, and the backward pass.

Each takes `params`, the data, the seed and the twist as arguments. On the host, their results come
back as NumPy arrays.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._compiled import program
from twistjax._data.observations import Series
from twistjax._filter.result import run_twisted, summarise
from twistjax._filter.settings import Settings
from twistjax._filter.state import FilterState, resumed
from twistjax._filter.twist import Trend, Twist
from twistjax._inspection.traces import traces_of
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import long_sum
from twistjax._programs.workers import in_background, n_threads
from twistjax._tracing import size
from twistjax._tracing.contexts import is_tracing
from twistjax._twists.method import Iteration, Method, Report
from twistjax._twists.pool import ALONE, RegionalPool

T = TypeVar("T")

STRETCHES = 16
_BACKWARD = 2**31 - 4  # the branch of a run's seed that its backward pass takes
_FIRST = Iteration(np.int32(0), np.False_)


class Runs(NamedTuple):
    """What an estimate keeps of a run, or of several on a leading axis.

    Time is cut into stretches: their sums keep more digits than a total, and show more of a run's
    variance.
    """

    log_likelihoods: Array  # of each stretch
    least_ess: Array  # in each stretch
    status: Array
    failed_at: Array


class Outcome(NamedTuple):
    brief: Runs
    log_increments: Array
    report: Report  # for `LearningInfo`, if the settings allow learning
    history: PyTree  # likewise, for the backward pass
    passed_a_failure: Array  # so that it is not an unbiased estimate


def _fetched(tree: T) -> T:
    return tree if is_tracing() else jax.tree.map(np.asarray, tree)


def _specialised(twist: Twist | None, has_modes: Any = False) -> Any:
    if twist is None or is_tracing():
        return twist
    return dataclasses.replace(twist, _sampler=twist._sampler.specialised(twist._rows, has_modes))


def _stretches(a: Array, padding: float) -> Array:
    return jnp.pad(a, (0, -len(a) % STRETCHES), constant_values=padding).reshape(STRETCHES, -1)


def _outcome(
    seed: bits.Seed,
    model: Model,
    series: Series,
    twist: Twist | None,
    settings: Settings,
    state: FilterState | None,
    is_learning: Any,
) -> Outcome:
    run = run_twisted(seed, model, series, twist, settings, state, is_learning)
    result, records = summarise(run, state), run.records
    brief = Runs(
        long_sum(_stretches(result.log_increments, 0)),
        lax.stop_gradient(_stretches(result.ess, np.inf)).min(1),
        result.status,
        result.failed_at,
    )
    report = {"ess": result.ess, "n_simulations": result.n_simulations, **result.diagnostics}
    report, history = (report, records.cloud or run.stages) if settings.can_learn else ({}, None)
    return Outcome(brief, result.log_increments, report, history, records.passed_a_failure.any())


_run = program("settings")(_outcome)


def _on_host(outcome: Outcome) -> Outcome:
    """But for the history, which only another program reads."""
    return _fetched(outcome._replace(history=None))._replace(history=outcome.history)


def run(
    seed: bits.Seed,
    model: Model,
    series: Series,
    twist: Twist | None,
    settings: Settings,
    state: FilterState | None = None,
    is_learning: bool = False,
) -> Outcome:
    """One run, which is plain without a `twist`."""
    inputs = seed, model, series, _specialised(twist), settings, state, np.bool_(is_learning)
    if is_learning and _run.is_new(*inputs) and n_threads(model, series) > 1:
        history, method = _run.shapes(*inputs).history, inputs[3]._sampler
        in_background(_backward.compile, seed, model, series, method, history, _FIRST, state)
    return _on_host(_run(*inputs))


def compile_ahead(model: Model, series: Series, twist: Twist | None, settings: Settings) -> None:
    """Begin to compile a run that will be needed, if there is a core to spare."""
    inputs = np.zeros(2, np.uint32), model, series, _specialised(twist), settings, None, np.False_
    if _run.is_new(*inputs) and n_threads(model, series) > 1:
        in_background(_run.compile, *inputs)


def _axes(model: Model, params: PyTree) -> list[int | None]:
    """For each leaf of `params`: 0 if it has an axis over runs, and None if they share it."""
    pairs = zip(jax.tree.leaves(params), jax.tree.leaves(model), strict=True)
    return [0 if np.ndim(many) > np.ndim(one) else None for many, one in pairs]


def picked(model: Model, params: PyTree, index: Any) -> PyTree:
    """Some of the runs' `params`."""
    leaves, structure = jax.tree.flatten(params)
    pairs = zip(leaves, _axes(model, params), strict=True)
    return jax.tree.unflatten(structure, [a if axis is None else a[index] for a, axis in pairs])


def with_params(model: Model, params: PyTree) -> Model:
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(params))


@program("settings")
def _batch(
    seeds: Array,
    model: Model,
    params: PyTree,
    places: Any,
    series: Series,
    twist: Twist | None,
    settings: Settings,
    is_learning: Any,
) -> Outcome:
    def one(seed: bits.Seed, leaves: list[Array], u: Array) -> Outcome:
        own = with_params(model, leaves), series, twist and twist._at(u)
        return _outcome(seed, *own, settings, None, is_learning)

    return jax.vmap(one, (0, _axes(model, params), 0))(seeds, jax.tree.leaves(params), places)


def batch(
    seeds: Any,
    model: Model,
    params: PyTree,
    places: Any,
    series: Series,
    twist: Twist | None,
    settings: Settings,
    is_learning: bool = False,
) -> Outcome:
    """A run for each seed, at its own `params` and its own place in the twist's region.

    A leaf of `params` that lacks the leading axis is shared. Only learning runs give a history.
    """
    if len(seeds) == 1:
        model, twist = _at_the_first(model, params, places, twist)
        outcome = run(seeds[0], model, series, twist, settings, None, is_learning)
        outcome = outcome if is_learning else outcome._replace(history=None)
        return jax.tree.map(lambda a: a[None], outcome)
    inputs = _for_a_batch(seeds, model, params, places, series, twist, settings, is_learning)
    if is_learning and _batch.is_new(*inputs) and n_threads(model, series) > 1:
        history, method = _batch.shapes(*inputs).history, inputs[5]._sampler
        in_background(
            _pooled.compile, seeds, model, params, places, series, method, history, _FIRST
        )
    outcome = _on_host(_batch(*inputs))
    return outcome if is_learning else outcome._replace(history=None)


def _at_the_first(
    model: Model, params: PyTree, places: Any, twist: Twist | None
) -> tuple[Model, Twist | None]:
    """So that a batch of one is a single run, and needs no program of its own."""
    return with_params(model, picked(model, params, 0)), twist and twist._at(places[0])


def _for_a_batch(
    seeds: Any,
    model: Model,
    params: PyTree,
    places: Any,
    series: Series,
    twist: Twist | None,
    settings: Settings,
    is_learning: bool,
) -> tuple[Any, ...]:
    own = None if twist is None or twist._trend is None else places
    return seeds, model, params, own, series, _specialised(twist), settings, np.bool_(is_learning)


def cost(model: Model, series: Series, twist: Twist | None, settings: Settings) -> float:
    return _run.cost(
        np.zeros(2, np.uint32), model, series, _specialised(twist), settings, None, np.False_
    )


def n_operations(model: Model, series: Series, settings: Settings) -> int:
    """Of a plain run."""
    inputs = np.zeros(2, np.uint32), model, series, None, settings, None, np.False_
    return _run.measured(size.n_operations, *inputs)


def measures(
    seeds: Any,
    model: Model,
    params: PyTree,
    places: Any,
    series: Series,
    twist: Twist | None,
    settings: Settings,
) -> tuple[float, int]:
    """The cost of a `batch`, and the operations of its program."""
    if len(seeds) == 1:
        model, twist = _at_the_first(model, params, places, twist)
        f, inputs = _run, (seeds[0], model, series, _specialised(twist), settings, None, np.False_)
    else:
        f, inputs = (
            _batch,
            _for_a_batch(seeds, model, params, places, series, twist, settings, False),
        )
    return f.cost(*inputs), f.measured(size.n_operations, *inputs)


@program("method")
def _backward(
    seed: bits.Seed,
    model: Model,
    series: Series,
    method: Method,
    history: PyTree,
    iteration: Iteration,
    state: FilterState | None,
) -> tuple[PyTree, Report]:
    like = traces_of(model, series).like
    state = resumed(seed, state, like, jax.tree.leaves(history)[-1].shape[-1])
    return method.backward(
        bits.child(seed, _BACKWARD), model, series, like, history, iteration, state, ALONE
    )


def backward(
    seed: bits.Seed,
    model: Model,
    series: Series,
    twist: Twist,
    history: PyTree,
    iteration: Iteration,
    state: FilterState | None,
) -> tuple[PyTree, Report]:
    """New rows, from the history of the run that had the same seed and twist."""
    method = _specialised(twist, iteration.has_modes)._sampler
    return _fetched(_backward(seed, model, series, method, history, iteration, state))


@program("method")
def _pooled(
    seeds: Array,
    model: Model,
    params: PyTree,
    places: Array,
    series: Series,
    method: Method,
    history: PyTree,
    iteration: Iteration,
) -> tuple[PyTree, Trend, Report]:
    like = traces_of(model, series).like

    def one(seed: bits.Seed, leaves: list[Array], u: Array, history: PyTree) -> Any:
        pool, own = (
            RegionalPool.at(u, len(seeds)),
            (bits.child(seed, _BACKWARD), with_params(model, leaves)),
        )
        rows, report = method.backward(*own, series, like, history, iteration, None, pool)
        return *pool.summary(rows, method.links(rows)), report

    each = jax.vmap(one, (0, _axes(model, params), 0, 0), None)
    return each(seeds, jax.tree.leaves(params), places, history)


def pooled(
    seeds: Any,
    model: Model,
    params: PyTree,
    places: Any,
    series: Series,
    twist: Twist,
    history: PyTree,
    iteration: Iteration,
) -> tuple[Twist, Report]:
    """A new twist for the region of `places`, from the history of a `batch` at these `params`."""
    inputs = seeds, model, params, places, series, twist._sampler, history, iteration
    rows, trend, report = _fetched(_pooled(*inputs))
    return dataclasses.replace(twist, _rows=rows, _trend=trend), report


@program("method", "continues")
def _blank(model: Model, series: Series, method: Method, continues: bool) -> PyTree:
    return method.blank_rows(model, traces_of(model, series).like, series.length, continues)


def blank(model: Model, series: Series, method: Method, continues: bool = False) -> PyTree:
    """Rows that do not twist."""
    return _fetched(_blank(model, series, method, continues))
