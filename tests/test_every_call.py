"""Each public call once, on one plain simulator of counts, against its finite-state filter."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import twistjax as tj
from benchmarks import forecasts, ward
from benchmarks.ward import MODEL, REPORTS
from tests.helpers import (
    KEY,
    assert_estimates,
    assert_evidence,
    assert_matches,
    assert_mean,
    assert_unbiased,
    over_keys,
)

QUIET = {"progress": False}
FREE = {"bounds": ward.BOUNDS, **QUIET}
INCREMENTS, LAWS = ward.filtered(**MODEL.params)
MOVES, TRUTH = ward.moves(**MODEL.params), INCREMENTS.sum()
on_a_grid = functools.cache(ward.posterior)


def exactly(stay, catch):
    return ward.filtered(float(stay), float(catch))[0].sum()


def test_estimate():
    estimate = tj.estimate(KEY, MODEL, REPORTS, **QUIET)
    assert_estimates(estimate, TRUTH)
    assert estimate.reliable and estimate.standard_error < 0.02
    assert [draw.steered for draw in tj.explain(MODEL, REPORTS).draws] == [True, True]


def test_four_steered_particles_are_unbiased_at_other_parameters():
    other = {"stay": 0.7, "catch": 0.3}
    twist = tj.learn_twist(KEY, MODEL, REPORTS, n_particles=512)[0]

    def run(key):
        model = MODEL.replace(params=other)
        return tj.particle_filter(key, model, REPORTS, n_particles=4, twist=twist)

    runs, (increments, laws) = over_keys(run, 4000), ward.filtered(**other)
    assert_unbiased(runs.log_likelihood, increments.sum(), 0.02)
    ratios = np.exp(runs.log_likelihood - increments.sum())
    assert_mean(ratios * runs.mean[:, -1], laws[-1] @ ward.STATES, 0.12)


def test_a_tolerance_is_met_and_the_stated_error_is_true():
    keys, options = jax.random.split(KEY, 30), {"tolerance": 0.05, **QUIET}
    fits = [tj.estimate(key, MODEL, REPORTS, **options) for key in keys]
    errors, stated = np.array([(fit.log_likelihood - TRUTH, fit.standard_error) for fit in fits]).T
    assert all(fit.reliable for fit in fits) and np.sqrt(np.mean(errors**2)) < 0.05
    assert 0.5 < np.sqrt(np.mean(errors**2) / np.mean(stated**2)) < 1.5  # its sd is 0.13


def test_the_standard_error_is_that_of_the_replicates():
    sizes = {"n_particles": 1024, "n_replicates": 64}
    fit = tj.estimate(KEY, MODEL, REPORTS, method=tj.Bootstrap(), **sizes, **QUIET)
    ratios = np.exp(fit.replicates - fit.log_likelihood)
    assert fit.standard_error == pytest.approx(ratios.std(ddof=1) / 8, rel=0.1)


def test_sweep():
    points = tj.grid(stay=[0.1, 0.5, 0.7], catch=[0.02, 0.2, 0.3])
    found = tj.sweep(KEY, MODEL, REPORTS, points, tolerance=0.05, within=3, **QUIET)
    truths = np.array(list(map(exactly, points["stay"], points["catch"])))
    is_near = truths > truths.max() - 3
    assert found.stopped_early.any() and not found.stopped_early[is_near].any()
    assert np.all(found.standard_error[is_near] < 0.0625)
    np.testing.assert_allclose(found.log_likelihood[is_near], truths[is_near], atol=4 * 0.05)


def test_maximize_and_profile():
    def highest(catch):
        best = optimize.minimize_scalar(lambda stay: -exactly(stay, catch), bounds=(0, 1))
        return -best.fun

    top = -optimize.minimize_scalar(lambda catch: -highest(catch), bounds=(0, 0.8)).fun
    fit = tj.maximize(KEY, MODEL, REPORTS, **FREE)
    assert fit.converged and exactly(**fit.params) > top - 0.1
    assert_estimates(fit, exactly(**fit.params))
    low, high = tj.profile(KEY, MODEL, REPORTS, "catch", starts=fit, **FREE).interval
    assert top - highest(low) == pytest.approx(1.92, abs=0.3)
    assert top - highest(0.8) < 1.92 and high == pytest.approx(0.8)  # the bound comes first


@pytest.fixture(scope="module")
def posterior():
    """By way of an update."""
    earlier = tj.posterior(KEY, MODEL, REPORTS[:-1], ward.log_prior, n_samples=200, **FREE)
    return tj.posterior(KEY, MODEL, REPORTS, ward.log_prior, start=earlier, n_samples=2000, **QUIET)


def test_posterior(posterior):
    points, weights, evidence = on_a_grid()
    assert_evidence(posterior, evidence)
    for name, values in points.items():
        assert_matches(posterior, name, values, weights)


def test_predict_and_a_scenario(posterior):
    points, weights, _ = on_a_grid()
    lasts = [
        ward.filtered(*point)[1][-1] @ ward.STATES for point in zip(*points.values(), strict=True)
    ]
    past = tj.predict(KEY, MODEL, REPORTS, posterior, n_paths=500, **QUIET).check()
    assert_mean(past.states[:, -1], weights @ lasts, 0.1)
    ahead = tj.forecast(KEY, MODEL, past, 1, change=lambda p: p | {"catch": 0.0}).check()
    assert_mean(ahead.paths[:, 0] - past.states[:, -1] * past.params["stay"], 0, 0.1)


def test_pmmh():
    def log_prior(p):  # that pulls against the data
        return ward.log_prior(p) - 10 * p["stay"]

    points, weights, _ = on_a_grid()
    weights = weights * np.exp(-10 * points["stay"])
    weights /= weights.sum()
    sizes = {"n_samples": 300, "n_chains": 16, "n_particles": 32, "method": tj.Bootstrap()}
    chains = tj.pmmh(KEY, MODEL, REPORTS, log_prior, **sizes, **FREE).check()
    for name, values in points.items():
        assert_mean(chains.samples[name].mean(1), weights @ values, 0.01)
        assert_mean((chains.samples[name] ** 2).mean(1), weights @ values**2, 0.012)


def test_smooth():
    def paths(key):
        return tj.smooth(key, MODEL, REPORTS, n_particles=512, n_paths=16, method=tj.Bootstrap())

    later, means = np.ones(len(ward.STATES)), []
    for law, potential in zip(LAWS[::-1], ward.POTENTIALS[::-1], strict=True):
        means.insert(0, np.average(ward.STATES, weights=law * later))
        later = MOVES @ (potential * later)
    assert_mean(over_keys(paths, 100).paths.mean(1), means, 0.08)


def test_assess():
    options = {"method": tj.Bootstrap(), "observe": ward.observe, **QUIET}
    result = tj.assess(KEY, MODEL, REPORTS, **options).check()
    np.testing.assert_allclose(result.log_score, INCREMENTS, atol=0.05)
    laws, at = forecasts.of_ward(REPORTS), (np.arange(len(REPORTS)), REPORTS.astype(int))
    beyond = laws.cumsum(1)[at] - result.pit[0]
    assert np.all((beyond > -0.02) & (beyond < laws[at] + 0.02))


def test_a_panel():
    panel = tj.Panel({"a": MODEL, "b": MODEL}, shared=["stay"])
    data = {"a": REPORTS, "b": REPORTS[:12]}
    found = tj.estimate(KEY, panel, data, tolerance=0.05, **QUIET)
    assert_estimates(found, TRUTH + INCREMENTS[:12].sum())
