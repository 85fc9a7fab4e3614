"""`pmmh` and `predict` on a panel, against the Kalman filter."""

import pickle

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import expon, norm

import twistjax as tj
from tests.helpers import KEY, YS, kalman, walk
from tests.test_pmmh import assert_posterior
from tests.test_posterior import STEP, STILL, assert_paths, step_prior

DATA = {"St. Ives": YS[:6], "Hull": YS[6:10] + 1}
PANEL = tj.Panel(dict.fromkeys(DATA, walk()), shared=["step"])
PLAIN = {"method": tj.Bootstrap(), "n_particles": 64}


@pytest.mark.heavy
def test_chains_are_exact_and_continue():
    def log_prior(p):
        return step_prior(p) + sum(norm.logpdf(a) for a in p["start"].values())

    def chains(**options):
        options |= STEP | {"free": ["step", "start"], "n_chains": 12, "n_particles": 16}
        return tj.pmmh(KEY, PANEL, DATA, log_prior, method=tj.Tilt(several_modes=False), **options)

    result = chains(n_samples=900, n_warmup=60)
    values = np.arange(0.025, 6, 0.05)
    models = [walk(step=v, start_sd=2**0.5) for v in values]  # with the variance of `start`
    masses = np.exp([sum(kalman(m, ys)[0] for ys in DATA.values()) for m in models] - values)
    assert_posterior(result.samples["step"], values, masses, 0.08)
    assert result.reliable and sorted(result.samples["start"]) == sorted(DATA)

    state = pickle.loads(pickle.dumps(result.state))
    whole, first = chains(n_samples=20, state=state), chains(n_samples=10, state=state)
    second = chains(n_samples=10, state=first.state)
    np.testing.assert_array_equal(whole.samples["step"][:, 10:], second.samples["step"])
    chex.assert_trees_all_equal(second.state["twist"], state["twist"])


def observe(key, p, x, t):
    return x + p["noise"] * jax.random.normal(key)


@pytest.mark.heavy
def test_each_unit_is_forecast_from_its_own_end_under_the_same_draws():
    draws = {"step": [0.6, 1.5], "start": {"Hull": [2.0, 4.0]}}
    options = {"n_paths": 800, "n_steps": 2, "observe": observe, **PLAIN}
    result = tj.predict(KEY, PANEL, DATA, draws, **options).check()
    assert result.reliable and "units" in repr(result)
    for name, own in result.units.items():
        assert own.n_observed == len(DATA[name])
        np.testing.assert_array_equal(own.params["step"], result.params["step"])
        for i, half in enumerate((np.s_[:400], np.s_[400:])):
            model = walk(step=draws["step"][i], start=draws["start"].get(name, [0, 0])[i])
            means, variances = map(np.ravel, kalman(model, np.r_[DATA[name], np.nan, np.nan])[2])
            assert_paths(own.states[half], means, variances)
            assert_paths(own.observations[half], means, variances + 1)

    # A wide table's units all end at its last row.
    wide = pd.DataFrame({name: pd.Series(ys) for name, ys in DATA.items()})
    states = tj.predict(KEY, PANEL, wide, draws, **options).units["Hull"].states
    assert states.shape == (800, 8)
    np.testing.assert_array_equal(states[:, :6], result.units["Hull"].states)

    with pytest.raises(ValueError, match=r"units\['Hull'\]"):
        tj.plot.prediction(result)
    broken = PANEL.replace(params={**PANEL.params, "broken": {"Hull": 5, "St. Ives": -1}})
    with pytest.raises(tj.FilterError, match="Unit 'Hull': INVALID at time 5"):
        tj.predict(KEY, broken, DATA, draws, **options).check()


def test_unlike_units_and_nested_names_from_either_sampler_to_a_forecast():
    def potential(p, x, y, t):
        return norm.logpdf(y, 0, p["noise"]["sd"])

    model = tj.Model(STILL, STILL, potential, {"noise": {"sd": 1.0, "unused": 0.0}})
    other = model.replace(transition=tj.Gaussian(lambda p, x, t: (x + 100, 1.0)))
    panel, data = tj.Panel({"a": model, "b": other}), {"a": [0.1, -0.1], "b": [9.0, -9.0]}
    options = {"method": tj.Bootstrap(), "n_particles": 1, "progress": False}

    def log_prior(p):
        return sum(expon.logpdf(noise["sd"]) for noise in p["noise"].values())

    for sample in (tj.posterior, tj.pmmh):
        space = {"free": ["noise.sd"], "bounds": {"noise.sd": (0, None)}}
        result = sample(KEY, panel, data, log_prior, n_samples=40, **space, **options)
        a, b = tj.predict(KEY, panel, data, result, n_paths=40, n_steps=1, **options).units.values()
        assert np.median(a.params["noise"]["sd"]) < 1 < 3 < np.median(b.params["noise"]["sd"])
        np.testing.assert_allclose([a.states[:, -1].mean(), b.states[:, -1].mean()], [0, 200], 0, 2)


def test_dated_covariates_follow_each_unit_into_the_future():
    days = pd.date_range("2021-03-01", periods=8)
    follows = tj.Gaussian(lambda p, x, t: (p["gain"] * p["u"][t], 1e-3))
    params = {"gain": 1.0, "u": pd.Series(np.arange(8.0), days)}
    model = tj.Model(follows, follows, lambda p, x, y, t: norm.logpdf(y, x, 0.1), params)
    panel = tj.Panel({"a": model, "b": model}, shared=["gain"])
    data = {"a": 2 * params["u"][1:4], "b": 2 * params["u"][4:6]}
    options = {"method": tj.Bootstrap(), "n_particles": 1, "progress": False}
    chains = tj.pmmh(KEY, panel, data, lambda p: norm.logpdf(p["gain"]), n_samples=9, **options)
    units = tj.predict(KEY, panel, data, chains, n_paths=4, n_steps=2, **options).units
    np.testing.assert_allclose(units["a"].states, [2 * np.arange(1, 6)] * 4, 0.04)
    np.testing.assert_allclose(units["b"].states, [2 * np.arange(4, 8)] * 4, 0.04)
