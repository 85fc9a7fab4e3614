"""Cholera: King, Ionides, Pascual and Bouma (2008), Nature 454."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from twistjax._data.covariates import interpolate
from twistjax._kernels.substeps import substeps
from twistjax._model import Model
from twistjax.models._parts import (
    Observed,
    census,
    floats,
    floored,
    non_negative,
    overridden,
    require_positive,
)

_DHAKA = {
    "gamma": 20.8, "epsilon": 19.1, "m": 0.06, "delta": 0.02, "sigma": 3.13, "tau": 0.23,
    "beta_trend": -0.00498, "log_beta": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    "s_0": 0.621, "i_0": 0.378, "r1_0": 0.000843, "r2_0": 0.000972, "r3_0": 1.16e-7,
}  # fmt: skip
_CLASSES = ("s", "i", "r1", "r2", "r3")


def _seasonal(coefficients: Array, year: Array) -> Array:
    """A cubic B-spline of period 1, with evenly spaced peaks."""
    n = len(coefficients)
    away = jnp.abs((n * year - 0.5 - jnp.arange(n) + n / 2) % n - n / 2)
    return jnp.sum(coefficients * (jax.nn.relu(2 - away) ** 3 - 4 * jax.nn.relu(1 - away) ** 3)) / 6


def _start(key: Array, p: Any, x: None, t: Any) -> dict[str, Array]:
    c = p["covariates"]
    scale = interpolate(0.0, c["time"], c["population"]) / sum(p[f"{k}_0"] for k in _CLASSES)
    return {k: scale * p[f"{k}_0"] for k in _CLASSES} | floats(deaths=0, negative=0)


def _step(key: Array, p: Any, x: dict[str, Array], s: Array, dt: float) -> dict[str, Array]:
    c = p["covariates"]
    population, growth = interpolate(s, c["time"], (c["population"], c["growth"]))
    beta = jnp.exp(_seasonal(p["log_beta"], c["season"] + s) + p["beta_trend"] * (c["trend"] + s))
    omega = jnp.exp(_seasonal(p["log_omega"], c["season"] + s))
    contact = beta + non_negative(p["sigma"]) / dt**0.5 * jax.random.normal(key)
    infections, wane = (omega + contact * x["i"] / population) * x["s"], 3 * p["epsilon"]
    flow = {
        "s": growth + p["delta"] * population + wane * x["r3"] - infections,
        "i": infections - (p["gamma"] + p["m"]) * x["i"],
        "r1": p["gamma"] * x["i"] - wane * x["r1"],
        "r2": wane * (x["r1"] - x["r2"]),
        "r3": wane * (x["r2"] - x["r3"]),
    }
    new = {k: x[k] + dt * (flow[k] - p["delta"] * x[k]) for k in _CLASSES}
    return {k: jnp.maximum(new[k], 0) for k in _CLASSES} | {
        "deaths": x["deaths"] + dt * p["m"] * x["i"],
        "negative": x["negative"] + sum(new[k] < 0 for k in _CLASSES),
    }


def _month_starts(p: Any, t: Any) -> Array:
    return t / 12


@dataclasses.dataclass(frozen=True)
class _Deaths(Observed):
    def log_density(self, params: Any, x: Any, y: Array) -> Array:
        possible = (x["negative"] == 0) & (x["deaths"] > 0)
        mean = jnp.where(possible, x["deaths"], 1)
        density = jax.scipy.stats.norm.logpdf(y / mean, 1, non_negative(params["tau"]))
        return floored(jnp.where(possible, density - jnp.log(mean), -jnp.inf))

    def observe(self, key: Array, params: Any, x: Any, t: Any) -> Array:
        return x["deaths"] * (1 + params["tau"] * jax.random.normal(key))


def cholera(
    years: ArrayLike,
    population: ArrayLike,
    *,
    start: float = 1891.0,
    trend_origin: float = 1916.08,
    **values: ArrayLike,
) -> Model:
    """Monthly cholera deaths: the SIRS diffusion of King and others (2008), in 20 steps a month.

    The force of infection is ω + (β + sigma dW/dt) I/P, where log β and log ω are seasonal splines
    and log β also has a linear trend. Immunity wanes in three stages. The state is a dict of "s",
    "i", "r1", "r2", "r3", the month's "deaths", and "negative", which counts the month's steps
    below zero. Y ~ N(deaths, (tau × deaths)²), with a density of 0 after such a step, plus 10⁻¹⁸.

    Args:
        years: The times of a census, such as 1891.0, which must span the series and any forecast.
        population: P at those times. `params["covariates"]` holds what comes of the two.
        start: When the first month begins.
        trend_origin: The year in which the trend is 0.
        **values: Changes to the paper's estimate for Dhaka, with rates by the year: `gamma`
            (recovery), `epsilon` (loss of immunity), `m` (death by cholera), `delta` (other
            death), `sigma`, `tau`, `beta_trend`, the splines' coefficients `log_beta` and
            `log_omega`, and the starting shares `s_0`, `i_0`, `r1_0`, `r2_0` and `r3_0`.
    """
    params = overridden(_DHAKA, values)
    require_positive(params, "gamma epsilon m delta sigma s_0 i_0 r1_0 r2_0 r3_0", zero=True)
    require_positive(params, "tau")
    times, people = census(years, population=population)
    covariates = floats(time=times - start, population=people, growth=np.gradient(people, times))
    covariates |= floats(season=start % 1, trend=start - trend_origin)
    month = substeps(
        _step, n_steps=20, interval=1 / 12, start=_month_starts, reset=("deaths", "negative")
    )
    return Model(month.after(_start), month, _Deaths(), {**params, "covariates": covariates})
