"""`forecast`: the model's paths beyond the last observation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax import _checks
from twistjax._compiled import program
from twistjax._filter.culprit import blame_move
from twistjax._filter.gradient import without_branches
from twistjax._filter.scores import Varied, unknown_score
from twistjax._filter.state import FilterState, check_state, resampled, suited, times_after
from twistjax._inspection import check_moves
from twistjax._inspection.traces import traces_of
from twistjax._kernels.base import Kernel, Site
from twistjax._kernels.simulator import Simulator
from twistjax._model import Model, check_model, state_like
from twistjax._numerics import bits, control, particles
from twistjax._numerics.derivatives import first_order, only_with, with_derivative, with_rule
from twistjax._numerics.particles import PyTree
from twistjax._status import Checked, Status
from twistjax._tracing.constants import tracers_in
from twistjax._tracing.sharding import on_any_mesh
from twistjax.models._parts import Observed

Observe = Callable[[Array, Any, Any, Any], Any]

# A branch that no run takes, so that the filter's key may be used again.
_FORECASTING = 2**31 - 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Checked):
    """Equally weighted draws of the future, given the observations so far.

    Attributes:
        paths: The states, with leading axes (n_paths, n_steps).
        observations: An observation of each of those states, or None without `observe`.
        t: The `t` of each step.
        status: A `Status`: that of a filter that failed, or INVALID if a path drew a NaN.
        failed_at: The time `t` of the failure, or −1.
        weights: 1 / n_paths for each path. They carry the score, so that `jax.grad` of
            `weights @ loss` is right, where `loss` has a value for each path.
    """

    paths: PyTree
    observations: PyTree
    t: Array
    status: Array
    failed_at: Array
    weights: Array

    _shown = ("status", "failed_at", "t", "paths")


def _seeds(key: Array) -> Array:
    return bits.children(bits.child(bits.seed_from(key), _FORECASTING), 3)


_NOT_ALONE = (
    "A forecast's paths have no derivative by themselves. Take jax.grad of "
    "`forecast.weights @ loss`, where `loss` has a value for each path. Forward mode will not do."
)


class _Drawn(NamedTuple):
    """With axes over the steps and, last, the paths."""

    states: PyTree
    observations: PyTree
    score: Array  # 0 for each path, with the derivative of its log-density


def _simulated(
    n_steps: int,
    observe: Observe | None,
    replays: bool,
    model: Model,
    start: FilterState,
    seeds: Any,
) -> _Drawn:
    like, n = state_like(model), len(start.log_weights)

    def drawn(kernel: Kernel, seed: bits.Seed, site: Site, x: PyTree) -> tuple[PyTree, Any]:
        noise = kernel.noise(bits.child(seed, site.t), site, n)
        params, held = lax.stop_gradient((site.params, x))
        new = particles.spread(kernel.push(site._replace(params=params), held, noise), n)
        if not replays:
            return new, 0.0
        moved, log_density = kernel.replay(site, x, noise, new := lax.stop_gradient(new))
        return with_derivative(new, particles.spread(moved, n)), log_density

    def step(model: Model, carry: Any, t: Array) -> tuple[Any, Any]:
        site = Site(model.params, t, like)
        x, log_density = drawn(model.transition, seeds[0], site, carry[0])
        x = particles.cast(x, like)
        y, log_seen = drawn(Simulator(observe), seeds[1], site, x) if observe else (None, 0.0)
        return (x, with_derivative(carry[1], carry[1] + log_density + log_seen)), (x, y)

    turn = without_branches(traces_of(model, None, observe), step) if replays else step
    first = start.population, with_derivative(jnp.zeros(n), start.log_weights)
    (_, score), rows = lax.scan(functools.partial(turn, model), first, times_after(start, n_steps))
    # Under `vmap` the score must be batched with the paths, as its derivative is.
    score = jnp.where(particles.has_nan(control.row(rows, -1)), score, score)
    return first_order(_Drawn(rows[0], rows[1], score), (model, start))


def _differentiable(
    n_steps: int, observe: Observe | None, model: Model, start: FilterState, seeds: Any
) -> _Drawn:
    def obstacle(inputs: Any, is_varied: Any, captured: bool) -> str | None:
        varied = Varied(jax.tree.leaves(is_varied[0]), (), captured)
        return unknown_score(inputs[0], traces_of(inputs[0], None, observe), varied, True)

    plain, replayed = (functools.partial(_simulated, n_steps, observe, r) for r in (False, True))
    programs = traces_of(model, None, observe).programs.values()
    captured = [a for program in programs for a in tracers_in(program)]
    return with_rule(plain, replayed, obstacle, (model, start, seeds), captured)


@program("n_steps", "n_paths", "observe", one_core=False)
def _forecast(
    key: Array, model: Model, state: FilterState, n_steps: int, n_paths: int, observe: Any
) -> Forecast:
    like, seeds, ts = state_like(model), _seeds(key), times_after(state, n_steps)
    _checks.fits("The paths", n_paths * n_steps * particles.size(like), "Use fewer paths.")
    start = resampled(seeds[0], suited(state, like), n_paths)
    *drawn, score = _differentiable(n_steps, observe, model, start, seeds[1:])
    broken = jax.vmap(particles.has_nan)(drawn).any(1)
    sound, status = state.status == Status.OK.value, Status.INVALID.value * broken.any()
    failed_at = jnp.where(broken.any(), ts[jnp.argmax(broken)], -1)
    # The mean score of the other paths is a baseline, which lowers the variance and adds no bias.
    others = (score.sum() - score) / max(n_paths - 1, 1)
    paths, observations = jax.tree.map(lambda a: blanked(a, ~sound), particles.for_user(drawn))
    return Forecast(
        paths,
        observations,
        ts,
        jnp.where(sound, status, state.status).astype(np.int32),
        jnp.where(sound, failed_at, state.failed_at),
        (1 + score - others) / n_paths,
    )


def blanked(a: Array, condition: Array) -> Array:
    return jnp.where(condition, jnp.nan, a) if jnp.issubdtype(a.dtype, jnp.floating) else a


def _blame(key: Array, model: Model, state: FilterState, paths: PyTree, t: int) -> str | None:
    k, like, (choosing, moving, _) = t - int(state.t), state_like(model), _seeds(key)
    if k < 0:  # the filter failed
        return None
    steps = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), paths)
    broken = particles.has_nan(control.row(steps, k))
    if not broken.any():
        return "`observe` gave NaN."
    n, site = len(broken), Site(model.params, jnp.int32(t), like)
    x = control.row(steps, k - 1) if k else resampled(choosing, suited(state, like), n).population
    noise = model.transition.noise(bits.child(moving, t), site, n)
    return blame_move(model.transition, site, x, noise, control.row(steps, k), int(broken.argmax()))


@on_any_mesh
def forecast(
    key: Array,
    model: Model,
    state: FilterState,
    n_steps: int,
    *,
    n_paths: int,
    observe: Observe | None = None,
) -> Forecast:
    """Draw the model's future from where a filter stopped.

    Args:
        key: A JAX random key.
        model: The model, whose covariates must reach as far as the forecast. Other `params` than
            the filter's give a scenario.
        state: The `state` of a result of `particle_filter`.
        n_steps: The number of times, starting with the one after the last observation.
        n_paths: The number of paths. Each starts from a particle drawn by its weight.
        observe: `observe(key, params, x, t)` draws one observation. The ready-made models have
            their own.

    Examples:
        >>> model, flow = tj.models.local_level(), tj.datasets.nile()
        >>> run = tj.particle_filter(jax.random.key(0), model, flow, n_particles=1000)
        >>> tj.forecast(jax.random.key(1), model, run.state, 10, n_paths=200).observations.shape
        (200, 10)
    """
    check_model(model)
    check_state(state)
    if observe is not None:
        _checks.function("observe", observe, "observe(key, params, x, t)")
    elif isinstance(model.log_potential, Observed):
        observe = model.log_potential.observe
    sizes = _checks.count("n_steps", n_steps), _checks.particle_count("n_paths", n_paths)
    model, state = check_moves(model, state.t, n_steps, observe, state), state._alone()
    result = _forecast(key, model, state, *sizes, observe)
    weights, drawn = only_with(result.weights, (result.paths, result.observations), _NOT_ALONE)
    result = dataclasses.replace(result, paths=drawn[0], observations=drawn[1], weights=weights)
    return result._with_post_mortem(functools.partial(_blame, key, model, state, result.paths))
