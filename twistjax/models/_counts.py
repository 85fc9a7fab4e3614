"""Models of counts: neurons, populations and epidemics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from twistjax import random
from twistjax._kernels.gaussian import Gaussian
from twistjax._model import Model
from twistjax._numerics.special import log_choose, log_poisson
from twistjax.models._parts import Observed, Params, floats, non_negative, require_positive

_STEPS_A_DAY = 4


def _poisson_counts(mean: Callable[[Params, Any], Array]) -> Observed:
    return Observed(
        lambda p, x, y: log_poisson(y, mean(p, x)),
        lambda key, p, x: random.poisson(key, mean(p, x)),
    )


def _spike_start(p: Params, x: None, t: Any) -> tuple[float, float]:
    return 0.0, 1.0


def _spike_step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    return p["rho"] * x, jnp.sqrt(p["variance"])


def _log_spikes(p: Params, x: Array, y: Array) -> Array:
    n, positive = p["n_trials"], x > 0
    softplus_excess = jnp.log(1 + jnp.exp(jnp.where(positive, -x, x)))
    return log_choose(n, y) + jnp.where(positive, y - n, y) * x - n * softplus_excess


_SPIKES = Observed(
    _log_spikes, lambda key, p, x: random.binomial(key, p["n_trials"], jax.nn.sigmoid(x))
)


def spike_counts(
    rho: ArrayLike = 0.99, variance: ArrayLike = 0.11, n_trials: ArrayLike = 50
) -> Model:
    """X₀ ~ N(0, 1), X′ = rho X + N(0, variance), and Y ~ Binomial(n_trials, logistic(X))."""
    params = floats(rho=rho, variance=variance, n_trials=n_trials)
    require_positive(params, "variance n_trials", zero=True)
    return Model(Gaussian(_spike_start), Gaussian(_spike_step), _SPIKES, params)


def _ricker_start(p: Params, x: None, t: Any) -> tuple[Array, float]:
    return jnp.log(7.0), 0.3


def _ricker_step(p: Params, x: Array, t: Any) -> tuple[Array, Array]:
    return p["log_growth"] + x - jnp.exp(x), non_negative(p["sigma"])


_CENSUS = _poisson_counts(lambda p, x: p["detection"] * jnp.exp(x))


def ricker(
    log_growth: ArrayLike = 3.8, sigma: ArrayLike = 0.3, detection: ArrayLike = 10.0
) -> Model:
    """The chaotic Ricker map, in the log X of a population.

    X₀ ~ N(log 7, 0.3²), X′ = log_growth + X − e^X + sigma ε, and Y ~ Poisson(detection e^X).
    """
    params = floats(log_growth=log_growth, sigma=sigma, detection=detection)
    require_positive(params, "sigma detection", zero=True)
    return Model(Gaussian(_ricker_start), Gaussian(_ricker_step), _CENSUS, params)


def _sir_start(key: Array, p: Params, x: None, t: Any) -> dict[str, Array]:
    return {"susceptible": p["susceptible"], "infected": p["infected"], "new": jnp.zeros(())}


def _sir_day(key: Array, p: Params, x: dict[str, Array], t: Any) -> dict[str, Array]:
    contact = p["beta"] / (p["susceptible"] + p["infected"]) / _STEPS_A_DAY
    recovery = -jnp.expm1(-p["gamma"] / _STEPS_A_DAY)

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        susceptible, infected = state
        falls_ill, recovers = jax.random.split(jax.random.fold_in(key, i))
        ill = random.binomial(falls_ill, susceptible, -jnp.expm1(-contact * infected))
        return susceptible - ill, infected + ill - random.binomial(recovers, infected, recovery)

    susceptible, infected = lax.fori_loop(0, _STEPS_A_DAY, step, (x["susceptible"], x["infected"]))
    return {"susceptible": susceptible, "infected": infected, "new": x["susceptible"] - susceptible}


_REPORTS = _poisson_counts(lambda p, x: p["reporting"] * x["new"] + p["background"])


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
    return Model(_sir_start, _sir_day, _REPORTS, params)
