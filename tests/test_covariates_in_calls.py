"""Every call gives with a dated covariate what it gives with an array that lines up."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import twistjax as tj
from tests.helpers import KEY

U = pd.Series([3, 3, 0, 0.5, 1, 1.5, -1, 2], pd.date_range("2020-01-01", periods=8))
Y = U[2:6] + np.array([0, 0.5, 1, 0])
PLAIN = {"method": tj.Bootstrap()}
QUIET = {**PLAIN, "progress": False}

LINED_UP = tj.Model(
    tj.Gaussian(lambda p, x, t: (p["b"] * p["u"][t], 1.0)),
    tj.Gaussian(lambda p, x, t: (0.6 * (x - p["b"] * p["u"][t - 1]) + p["b"] * p["u"][t], 0.8)),
    lambda p, x, y, t: norm.logpdf(y, x),
    {"b": 1.0, "u": np.roll(U, -2)},
)
DATED = LINED_UP.replace(params={"b": 1.0, "u": U[::-1]})


def prior(p):
    return norm.logpdf(p["b"])


def state(model):
    return tj.particle_filter(KEY, model, Y, n_particles=64).state


def panel(model):
    return tj.Panel({"a": LINED_UP}, shared=["b"]).replace(
        params={"b": 1.0, "u": {"a": model.params["u"]}}
    )


CALLS = {
    "forecast": lambda m: tj.forecast(KEY, m, state(m), 2, n_paths=4).paths,
    "smooth": lambda m: tj.smooth(KEY, m, Y, n_particles=64, n_paths=4, **PLAIN).paths,
    "sweep": lambda m: tj.sweep(KEY, m, Y, {"b": [0.5, 2]}, **QUIET).log_likelihood,
    "predict": lambda m: tj.predict(KEY, m, Y, {"b": [2.0]}, n_paths=2, n_steps=2, **QUIET).states,
    "posterior": lambda m: (
        tj.posterior(KEY, m, Y, prior, n_samples=20, free=["b"], **QUIET).log_evidence
    ),
    "pmmh": lambda m: (
        tj.pmmh(KEY, m, Y, prior, n_samples=4, n_warmup=0, free=["b"], **QUIET).log_likelihood
    ),
    "panel": lambda m: tj.sweep(KEY, panel(m), {"a": Y}, {"b": [2.0]}, **QUIET).log_likelihood,
}


@pytest.mark.parametrize("call", CALLS)
def test_a_call_matches_by_date(call):
    np.testing.assert_array_equal(CALLS[call](DATED), CALLS[call](LINED_UP))


def test_an_estimate_is_right():
    covariance = 0.6 ** abs(np.arange(4)[:, None] - np.arange(4)) + np.eye(4)
    exact = jax.scipy.stats.multivariate_normal.logpdf(Y.to_numpy(), U[2:6].to_numpy(), covariance)
    found = tj.estimate(KEY, DATED, Y[::-1], n_particles=2**16, **PLAIN)
    assert abs(found.log_likelihood - exact) < 4 * found.standard_error < 0.05


def test_a_fit_hands_the_covariate_back_as_given():
    fit, same = (tj.maximize(KEY, model, Y, n_starts=1, **QUIET) for model in (DATED, LINED_UP))
    assert fit.params["b"] == same.params["b"] and fit.params["u"].tolist() == U[::-1].tolist()
    fitted = DATED.replace(params=pickle.loads(pickle.dumps(fit)).params)
    rebuilt = tj.Model(DATED.initial, DATED.transition, DATED.log_potential, fit.params)
    for model in (fitted, rebuilt):
        np.testing.assert_array_equal(
            CALLS["forecast"](model), CALLS["forecast"](LINED_UP.replace(params=same.params))
        )


def test_a_table_that_was_moved_cannot_vary():
    with pytest.raises(ValueError, match="cannot vary"):
        tj.maximize(KEY, DATED, Y, free=["u"])
    with pytest.raises(ValueError, match="cannot vary"):
        tj.sweep(KEY, DATED, Y, {"u": np.ones((2, 8))})


def test_a_forecast_needs_the_dates_and_the_rows():
    with pytest.raises(ValueError, match="lacks the time after 2020-01-08"):
        tj.forecast(KEY, DATED, state(DATED), 3, n_paths=4)
    with pytest.raises(ValueError, match="has lost them"):
        tj.forecast(KEY, DATED, jax.device_get(state(DATED)), 2, n_paths=4)
