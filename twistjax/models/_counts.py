"""Models of counts: neurons, populations and epidemics."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from twistjax import logpmf, random
from twistjax._kernels.gaussian import Gaussian
from twistjax._model import Model
from twistjax.models._parts import (
    Observed,
    Params,
    PoissonCounts,
    floats,
    non_negative,
    require_positive,
)

_STEPS_A_DAY = 4


def _spike_start(p: Params, x: None, t: Any) -> tuple[float, float]:
    return 0.0, 1.0


def _spike_step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    return p["rho"] * x, jnp.sqrt(p["variance"])


@dataclasses.dataclass(frozen=True)
class _Spikes(Observed):
    def log_density(self, params: Params, x: Array, y: Array) -> Array:
        # The value at a chance near its peak is shared, which leaves each particle a small term.
        n = params["n_trials"]
        few, logit = jnp.minimum(y, n - y), jnp.where(y > n - y, -x, x)
        chance = jnp.maximum(few, 0.5) / jnp.maximum(n, 1)
        shift = logit - jnp.log(chance / (1 - chance))
        capped = jnp.minimum(shift, 60)  # beyond which the logarithm is a straight line
        change = few * shift - n * (jnp.log1p(chance * jnp.expm1(capped)) + (shift - capped))
        return logpmf.binomial(few, n, chance) + change

    def observe(self, key: Array, params: Params, x: Array, t: Any) -> Array:
        return random.binomial(key, params["n_trials"], jax.nn.sigmoid(x))


def spike_counts(
    rho: ArrayLike = 0.99, variance: ArrayLike = 0.11, n_trials: ArrayLike = 50
) -> Model:
    """X₀ ~ N(0, 1), X′ = rho X + N(0, variance), and Y ~ Binomial(n_trials, logistic(X))."""
    params = floats(rho=rho, variance=variance, n_trials=n_trials)
    require_positive(params, "variance n_trials", zero=True)
    return Model(Gaussian(_spike_start), Gaussian(_spike_step), _Spikes(), params)


def _ricker_start(p: Params, x: None, t: Any) -> tuple[Array, float]:
    return jnp.log(7.0), 0.3


def _ricker_step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    return p["log_growth"] + x - jnp.exp(x), non_negative(p["sigma"])


def _census(p: Params, x: Array) -> Array:
    return p["detection"] * jnp.exp(x)


def ricker(
    log_growth: ArrayLike = 3.8, sigma: ArrayLike = 0.3, detection: ArrayLike = 10.0
) -> Model:
    """The chaotic Ricker map, in the log X of a population.

    X₀ ~ N(log 7, 0.3²), X′ = log_growth + X − e^X + sigma ε, and Y ~ Poisson(detection e^X).
    """
    params = floats(log_growth=log_growth, sigma=sigma, detection=detection)
    require_positive(params, "sigma detection", zero=True)
    return Model(Gaussian(_ricker_start), Gaussian(_ricker_step), PoissonCounts(_census), params)


def _sir_start(key: Array, p: Params, x: None, t: Any) -> dict[str, Array]:
    return {"susceptible": p["susceptible"], "infected": p["infected"], "new": jnp.zeros(())}


def _sir_day(key: Array, p: Params, x: dict[str, Array], t: Any) -> dict[str, Array]:
    contact = p["beta"] / (p["susceptible"] + p["infected"]) / _STEPS_A_DAY
    recovery = -jnp.expm1(-p["gamma"] / _STEPS_A_DAY)

    # The day's infections are summed apart: taken from many millions, a few would round away.
    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        new, infected = state
        falls_ill, recovers = jax.random.split(jax.random.fold_in(key, i))
        ill = random.binomial(falls_ill, left(new), -jnp.expm1(-contact * infected))
        return new + ill, infected - random.binomial(recovers, infected, recovery) + ill

    def left(new: Array) -> Array:
        return x["susceptible"] - jnp.minimum(new, non_negative(x["susceptible"]))

    new, infected = lax.fori_loop(0, _STEPS_A_DAY, step, (jnp.zeros(()), x["infected"]))
    return {"susceptible": left(new), "infected": infected, "new": new}


def _reports(p: Params, x: dict[str, Array]) -> Array:
    return p["reporting"] * x["new"] + p["background"]


def sir(
    beta: ArrayLike = 0.5,
    gamma: ArrayLike = 0.2,
    reporting: ArrayLike = 0.6,
    background: ArrayLike = 0.1,
    susceptible: ArrayLike = 990,
    infected: ArrayLike = 10,
) -> Model:
    """A chain-binomial epidemic in four steps a day, as a bare simulator.

    `beta` and `gamma` are the daily rates of infection and recovery. The state is a dict of
    "susceptible", "infected" and the day's "new" infections, which are 0 on the first day.
    Y ~ Poisson(reporting × new + background).

    The population may have any size. In float32 a compartment above 2²⁴ is rounded to seven
    digits, but "new" still counts every infection.
    """
    params = floats(
        beta=beta,
        gamma=gamma,
        reporting=reporting,
        background=background,
        susceptible=susceptible,
        infected=infected,
    )
    require_positive(params, " ".join(params), zero=True)
    return Model(_sir_start, _sir_day, PoissonCounts(_reports), params)
