"""Measles: He, Ionides and King (2010), Journal of the Royal Society Interface 7."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from twistjax import logpmf, random
from twistjax._data.covariates import interpolate
from twistjax._kernels.substeps import substeps
from twistjax._model import Model
from twistjax.models._parts import (
    Observed,
    census,
    floats,
    floored,
    overridden,
    require,
    require_positive,
)

_LONDON = {
    "R0": 56.8, "sigma": 28.9, "gamma": 30.4, "mu": 0.02, "alpha": 0.976, "iota": 2.9,
    "amplitude": 0.554, "cohort": 0.557, "sigmaSE": 0.0878, "rho": 0.488, "psi": 0.116,
    "S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97,
}  # fmt: skip
_YEAR = 365.25  # the clock counts days, which a float holds exactly
_ADMISSION = 251 / 365 * _YEAR


def _start(key: Array, p: Any, x: None, t: Any) -> dict[str, Array]:
    c = p["covariates"]
    scale = interpolate(-7.0, c["time"], c["population"]) / sum(p[f"{k}_0"] for k in "SEIR")
    return {k.lower(): jnp.round(scale * p[f"{k}_0"]) for k in "SEI"} | floats(cases=0)


def _step(key: Array, p: Any, x: dict[str, Array], s: Array, days: float) -> dict[str, Array]:
    c, dt, keys = p["covariates"], days / _YEAR, jax.random.split(key, 5)
    population = interpolate(s, c["time"], c["population"])
    births = interpolate(s - c["delay"], c["time"], c["births"])
    day, (first, last) = (c["day"] + s) % _YEAR, c["terms"].T
    in_term = jnp.any((first <= day) & (day <= last))
    school = 1 + p["amplitude"] * jnp.where(in_term, 365 / jnp.sum(last - first + 1) - 1, -1)
    beta = p["R0"] * school * -jnp.expm1(-(p["gamma"] + p["mu"]) * dt) / dt
    noise = random.gamma_white_noise(keys[0], p["sigmaSE"], dt) / dt
    force = beta * noise * (x["i"] + p["iota"]) ** p["alpha"] / population
    share = (1 - p["cohort"]) * dt + p["cohort"] * (jnp.abs(day - _ADMISSION) < days / 2)
    recruits = random.poisson(keys[1], births * share)
    exposed, s_died = random.euler_multinomial(keys[2], x["s"], [force, p["mu"]], dt)
    ill, e_died = random.euler_multinomial(keys[3], x["e"], [p["sigma"], p["mu"]], dt)
    better, i_died = random.euler_multinomial(keys[4], x["i"], [p["gamma"], p["mu"]], dt)
    return {
        "s": x["s"] + recruits - exposed - s_died,
        "e": x["e"] + exposed - ill - e_died,
        "i": x["i"] + ill - better - i_died,
        "cases": x["cases"] + better,
    }


@dataclasses.dataclass(frozen=True)
class _Reports(Observed):
    def moments(self, p: Any, x: Any) -> tuple[Array, Array]:
        mean = p["rho"] * x["cases"]
        variance = mean * (1 - p["rho"] + p["psi"] ** 2 * mean)
        sd = jnp.sqrt(variance + 1e-14)  # the root has no derivative at 0
        return mean, jnp.where((p["rho"] >= 0) & (p["rho"] <= 1), sd, jnp.nan)

    def log_density(self, params: Any, x: Any, y: Array) -> Array:
        return floored(logpmf.rounded_normal(y, *self.moments(params, x)))

    def observe(self, key: Array, params: Any, x: Any, t: Any) -> Array:
        mean, sd = self.moments(params, x)
        return jnp.maximum(jnp.round(mean + sd * jax.random.normal(key)), 0)


def measles(
    years: ArrayLike,
    population: ArrayLike,
    births: ArrayLike,
    *,
    first_report: float,
    delay: float = 4.0,
    terms: Any = ((7, 100), (115, 199), (252, 300), (308, 356)),
    **values: ArrayLike,
) -> Model:
    """Weekly measles reports: the SEIR model of He and others (2010), in daily steps.

    The force of infection is β (I + iota)^alpha / P times gamma noise, where β follows the
    school terms. The state is a dict of "s", "e", "i" and the week's "cases", which are its
    recoveries. Y is a rounded normal with mean m = rho × cases and variance m (1 − rho + psi² m),
    and 10⁻¹⁸ is added to its probability.

    Args:
        years: The times of a census, such as 1950.5. They must span the series, any forecast, and
            the `delay` before them.
        population: P at those times.
        births: The births a year at those times. `params["covariates"]` holds the census.
        first_report: When the first week ends, in years.
        delay: The age at which children become susceptible, in years.
        terms: The first and last day of the year of each school term. The default is England's.
        **values: Changes to the paper's estimate for London, with rates by the year: `R0`, `sigma`
            (onset), `gamma` (recovery), `mu` (death), `alpha`, `iota`, `amplitude` (of the terms),
            `cohort` (the share who enter on the first day of school), `sigmaSE` (of the noise),
            `rho`, `psi`, and the starting shares `S_0`, `E_0`, `I_0` and `R_0`.
    """
    params = overridden(_LONDON, values)
    require_positive(params, " ".join(params), zero=True)
    require(params, "amplitude cohort rho", lambda v: v <= 1, "from 0 to 1")
    times, people, born = census(years, population=population, births=births)
    covariates = floats(time=(times - first_report) * _YEAR, population=people, births=born)
    covariates |= floats(day=first_report % 1 * _YEAR, delay=delay * _YEAR, terms=terms)
    if covariates["terms"].shape[1:] != (2,):
        raise ValueError(f"`terms` must list pairs of a first and a last day, not {terms!r}.")
    week = substeps(_step, n_steps=7, interval=7.0, reset="cases")
    return Model(week.after(_start), week, _Reports(), {**params, "covariates": covariates})
