"""Linear-Gaussian models."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from twistjax._kernels.gaussian import Gaussian
from twistjax._model import Model
from twistjax._numerics import linalg as la
from twistjax.models._parts import NormalNoise, Params, floats, require_positive


def _apply(matrix: Array, x: Array) -> Array:
    return la.dot(matrix, x) if matrix.ndim == 2 else matrix * x


def _start(p: Params, x: None, t: Any) -> tuple[Array, Array]:
    return p["initial_mean"], p["initial_scale"]


def _step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    return _apply(p["transition_matrix"], x), p["transition_scale"]


def _level_start(p: Params, x: None, t: Any) -> tuple[Array, Array]:
    return p["initial_mean"], jnp.sqrt(p["initial_variance"])


def _level_step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    return x, jnp.sqrt(p["step_variance"])


def _seen(p: Params, x: Array) -> tuple[Array, Array]:
    return _apply(p["observation_matrix"], x), p["observation_sd"]


def _level_seen(p: Params, x: Array) -> tuple[Array, Array]:
    return x, jnp.sqrt(p["noise_variance"])


_LINEAR, _LEVEL = NormalNoise(_seen), NormalNoise(_level_seen)

# For the Kalman filter: each model's observation, by its three functions.
OBSERVATIONS = {
    (Gaussian(_start), Gaussian(_step), _LINEAR): _seen,
    (Gaussian(_level_start), Gaussian(_level_step), _LEVEL): _level_seen,
}


def linear_gaussian(
    *,
    initial_mean: ArrayLike,
    initial_scale: ArrayLike = 1.0,
    transition_matrix: ArrayLike = 1.0,
    transition_scale: ArrayLike = 1.0,
    observation_matrix: ArrayLike = 1.0,
    observation_sd: ArrayLike = 1.0,
) -> Model:
    """X₀ ~ N(initial_mean, ·), X′ = transition_matrix X + noise, Y = observation_matrix X + noise.

    A matrix may be a number or a diagonal. The scales are as for `tj.Gaussian`. The observation's
    errors are independent, and any of its entries may be NaN.
    """
    params = floats(
        initial_mean=initial_mean,
        initial_scale=initial_scale,
        transition_matrix=transition_matrix,
        transition_scale=transition_scale,
        observation_matrix=observation_matrix,
        observation_sd=observation_sd,
    )
    require_positive(params, "observation_sd")
    state = params["initial_mean"].shape
    for name in ("transition_matrix", "observation_matrix"):
        if params[name].ndim > 2 or (params[name].ndim and params[name].shape[-1:] != state):
            raise ValueError(
                f"`{name}` has shape {params[name].shape}, which does not suit `initial_mean`'s "
                f"shape {state}."
            )
    return Model(Gaussian(_start), Gaussian(_step), _LINEAR, params)


def local_level(
    step_variance: ArrayLike = 1469.1,
    noise_variance: ArrayLike = 15099.0,
    initial_mean: ArrayLike = 1000.0,
    initial_variance: ArrayLike = 1e5,
) -> Model:
    """A random walk seen through normal noise. The defaults suit `tj.datasets.nile`."""
    params = floats(
        step_variance=step_variance,
        noise_variance=noise_variance,
        initial_mean=initial_mean,
        initial_variance=initial_variance,
    )
    require_positive(params, "noise_variance")
    require_positive(params, "step_variance initial_variance", zero=True)
    return Model(Gaussian(_level_start), Gaussian(_level_step), _LEVEL, params)
