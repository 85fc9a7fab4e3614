"""`forecast`: the model's paths beyond the last observation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax import _checks
from twistjax._compiled import program
from twistjax._filter.culprit import blame_move
from twistjax._filter.state import FilterState, check_state, resampled, suited, times_after
from twistjax._inspection import check_moves
from twistjax._kernels.base import Site
from twistjax._model import Model, check_model, state_like
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._status import Checked, Status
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
    """

    paths: PyTree
    observations: PyTree
    t: Array
    status: Array
    failed_at: Array

    _shown = ("status", "failed_at", "t", "paths")


def _seeds(key: Array) -> Array:
    return bits.children(bits.child(bits.seed_from(key), _FORECASTING), 3)


@program("n_steps", "n_paths", "observe", one_core=False)
def _forecast(
    key: Array, model: Model, state: FilterState, n_steps: int, n_paths: int, observe: Any
) -> Forecast:
    like, kernel = state_like(model), model.transition
    _checks.fits("The paths", n_paths * n_steps * particles.size(like), "Use fewer paths.")
    choosing, moving, looking = _seeds(key)

    def step(x: PyTree, t: Array) -> tuple[PyTree, Any]:
        site = Site(model.params, t, like)
        x = kernel.push(site, x, kernel.noise(bits.child(moving, t), site, n_paths))
        x, y = particles.cast(particles.spread(x, n_paths), like), None
        if observe is not None:
            seeds = bits.children(bits.child(looking, t), n_paths).T
            y = particles.over(
                lambda seed, x: observe(
                    jax.random.wrap_key_data(seed, impl="threefry2x32"), model.params, x, t
                ),
                seeds,
                x,
            )
        return x, (particles.for_user((x, y)), particles.has_nan((x, y)).any())

    ts = times_after(state, n_steps)
    start = resampled(choosing, suited(state, like), n_paths).population
    drawn, broken = lax.scan(step, start, ts)[1]
    sound, status = state.status == Status.OK.value, Status.INVALID.value * broken.any()
    failed_at = jnp.where(broken.any(), ts[jnp.argmax(broken)], -1)
    paths, observations = jax.tree.map(lambda a: blanked(jnp.swapaxes(a, 0, 1), ~sound), drawn)
    return Forecast(
        paths,
        observations,
        ts,
        jnp.where(sound, status, state.status).astype(np.int32),
        jnp.where(sound, failed_at, state.failed_at),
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
    return result._with_post_mortem(functools.partial(_blame, key, model, state, result.paths))
