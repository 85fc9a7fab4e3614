"""Nonlinear dynamics seen through normal noise."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from twistjax._kernels.gaussian import Gaussian
from twistjax._kernels.sde import euler_maruyama
from twistjax._model import Model
from twistjax.models._parts import NormalNoise, Params, floats, non_negative, require_positive


def _kitagawa_start(p: Params, x: None, t: Any) -> tuple[float, float]:
    return 0.0, math.sqrt(5)


def _kitagawa_step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    forcing = 8 * jnp.cos(1.2 * jnp.asarray(t).astype(x.dtype))
    return x / 2 + 25 * x / (1 + x**2) + forcing, jnp.sqrt(p["step_variance"])


def _square(p: Params, x: Array) -> tuple[Array, Array]:
    return x**2 / 20, p["noise_sd"]


def kitagawa(step_variance: ArrayLike = 10.0, noise_sd: ArrayLike = 1.0) -> Model:
    """Kitagawa's model, whose observations hide the state's sign.

    X₀ ~ N(0, 5), X′ = X/2 + 25X/(1 + X²) + 8 cos(1.2t) + N(0, step_variance), and
    Y ~ N(X²/20, noise_sd²).
    """
    params = floats(step_variance=step_variance, noise_sd=noise_sd)
    require_positive(params, "step_variance noise_sd")
    return Model(Gaussian(_kitagawa_start), Gaussian(_kitagawa_step), NormalNoise(_square), params)


def _reactions(p: Params, x: Array) -> Array:
    prey, predators = jnp.maximum(x, 0)
    return jnp.stack([p["birth"] * prey, p["predation"] * prey * predators, p["death"] * predators])


def _population_drift(p: Params, x: Array, s: Array) -> Array:
    births, meals, deaths = _reactions(p, x)
    return jnp.stack([births - meals, meals - deaths])


def _population_diffusion(p: Params, x: Array, s: Array) -> Array:
    rates = _reactions(p, x)
    extinct = rates == 0  # where the root has no derivative
    roots = jnp.where(extinct, 0, jnp.sqrt(jnp.where(extinct, 1, rates)))
    return jnp.array([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]]) * roots[None]


def _population_start(p: Params, x: None, t: Any) -> tuple[Array, float]:
    return jnp.full(2, 100.0), 5.0


def _both_species(p: Params, x: Array) -> tuple[Array, Array]:
    return x, p["noise_sd"]


def lotka_volterra(
    birth: ArrayLike = 0.5,
    predation: ArrayLike = 0.0025,
    death: ArrayLike = 0.3,
    noise_sd: ArrayLike = 3.0,
) -> Model:
    """Prey and predators, in Langevin form with five Euler steps for each unit of time.

    Each starts at N(100, 5²), and both are observed. A species below zero takes no further part.
    """
    params = floats(birth=birth, predation=predation, death=death, noise_sd=noise_sd)
    require_positive(params, " ".join(params))
    kernel = euler_maruyama(_population_drift, _population_diffusion, n_steps=5, noise_shape=3)
    return Model(Gaussian(_population_start), kernel, NormalNoise(_both_species), params)


def _lorenz_drift(p: Params, state: Array, s: Array) -> Array:
    x, y, z = state
    return jnp.stack([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z])


def _lorenz_diffusion(p: Params, x: Array, s: Array) -> Array:
    return non_negative(p["diffusion"])


def _lorenz_start(p: Params, x: None, t: Any) -> tuple[Array, float]:
    return jnp.array([-6.0, -6.0, 24.0]), 1.0


def _first_and_third(p: Params, x: Array) -> tuple[Array, Array]:
    return jnp.stack([x[0], x[2]]), p["noise_sd"]


def lorenz63(
    sigma: ArrayLike = 10.0,
    rho: ArrayLike = 28.0,
    beta: ArrayLike = 8 / 3,
    diffusion: ArrayLike = 2.0,
    noise_sd: ArrayLike = 0.25,
) -> Model:
    """The stochastic Lorenz system, with ten Euler steps of 0.01 between observations.

    It starts at N((−6, −6, 24), I). The first and third coordinates are observed.
    """
    params = floats(sigma=sigma, rho=rho, beta=beta, diffusion=diffusion, noise_sd=noise_sd)
    require_positive(params, "noise_sd")
    require_positive(params, "diffusion", zero=True)
    kernel = euler_maruyama(
        _lorenz_drift, _lorenz_diffusion, n_steps=10, noise_shape=3, interval=0.1
    )
    return Model(Gaussian(_lorenz_start), kernel, NormalNoise(_first_and_third), params)
