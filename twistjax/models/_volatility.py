"""Stochastic volatility."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from twistjax._kernels.gaussian import Gaussian
from twistjax._kernels.poisson_gamma import PoissonGamma
from twistjax._model import Model
from twistjax.models._parts import (
    NormalNoise,
    Observed,
    Params,
    floats,
    non_negative,
    require,
    require_positive,
)


def _log_start(p: Params, x: None, t: Any) -> tuple[Array, Array]:
    return p["mean"], non_negative(p["sigma"]) / jnp.sqrt(1 - p["rho"] ** 2)


def _log_step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    return p["mean"] + p["rho"] * (x - p["mean"]), p["sigma"]


@dataclasses.dataclass(frozen=True)
class _LogReturns(Observed):
    def log_density(self, params: Params, x: Array, y: Array) -> Array:
        return -0.5 * (math.log(2 * math.pi) + x + y**2 * jnp.exp(-x))

    def observe(self, key: Array, params: Params, x: Array, t: Any) -> Array:
        return jnp.exp(x / 2) * jax.random.normal(key)


def log_volatility(mean: ArrayLike = 1.4, rho: ArrayLike = 0.98, sigma: ArrayLike = 0.17) -> Model:
    """X′ = mean + rho (X − mean) + sigma ε from a stationary start, and Y ~ N(0, e^X).

    The defaults suit `tj.datasets.wti`.
    """
    params = floats(mean=mean, rho=rho, sigma=sigma)
    require(params, "rho", lambda v: abs(v) < 1, "between -1 and 1, for a stationary start")
    require_positive(params, "sigma", zero=True)
    return Model(Gaussian(_log_start), Gaussian(_log_step), _LogReturns(), params)


def _root_start(p: Params, x: None, t: Any) -> tuple[Array, float, Array]:
    variance = non_negative(p["phi3"]) ** 2
    return 2 * p["phi1"] / variance, 0.0, 2 * p["phi2"] / variance


def _root_step(p: Params, x: Array, t: Any) -> tuple[Array, Array, Array]:
    shape, _, stationary_rate = _root_start(p, None, t)
    c = stationary_rate / -jnp.expm1(-p["phi2"])
    return shape, c * jnp.exp(-p["phi2"]) * x, c


def _root_returns(p: Params, x: Array) -> tuple[Array, Array]:
    return jnp.zeros_like(x), p["sigma"] * jnp.sqrt(x)


def square_root_volatility(
    phi1: ArrayLike = 0.15, phi2: ArrayLike = 0.025, phi3: ArrayLike = 0.4, sigma: ArrayLike = 1.0
) -> Model:
    """dX = (phi1 − phi2 X) dt + phi3 √X dW from a stationary start, and Y ~ N(0, sigma² X).

    This is the Cox–Ingersoll–Ross process, moved exactly over unit intervals. Every parameter
    must be positive. The law is proper without Feller's condition 2 phi1 ≥ phi3², so that is not
    required. The defaults suit `tj.datasets.wti`.
    """
    params = floats(phi1=phi1, phi2=phi2, phi3=phi3, sigma=sigma)
    require_positive(params, "phi1 phi2 phi3 sigma")
    return Model(
        PoissonGamma(_root_start), PoissonGamma(_root_step), NormalNoise(_root_returns), params
    )
