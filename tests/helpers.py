"""Models and assertions for many tests. Sharing one model shares its compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from benchmarks import exact
from twistjax._inspection import resuming

KEY = jax.random.key(0)
METHODS = [tj.Bootstrap(), tj.Rejection(), tj.Partial(), tj.Tilt(), tj.Lookahead()]
YS = np.cumsum(np.random.default_rng(0).normal(size=20))


def name_of(method):
    return type(method).__name__


every_method = pytest.mark.parametrize("method", METHODS, ids=name_of)


def _log_potential(p, x, y, t):
    value = jax.scipy.stats.norm.logpdf(y, x, p["noise"]) + p["offset"]
    return jnp.where((t == p["when"]) & (x > p["above"]), p["instead"], value)


def _start(p, x, t):
    return p["start"], p["start_sd"]


def _step(p, x, t):
    return p["rho"] * x, jnp.where(t == p["broken"], jnp.nan, p["step"])


def walk(**changes):
    """A linear-Gaussian model with switches for faults.

    At time `when`, states `above` a level get the log-potential `instead`. At time `broken`, the
    transition draws NaN.
    """
    params = {"start": 0.0, "start_sd": 1.0, "rho": 1.0, "step": 1.0, "noise": 1.0, "offset": 0.0}
    params |= {"when": -1, "above": -np.inf, "instead": 0.0, "broken": -1}
    return tj.Model(tj.Gaussian(_start), tj.Gaussian(_step), _log_potential, params | changes)


def kalman(model, ys):
    """The exact answers for a `walk` without faults."""
    p = {name: float(value) for name, value in model.params.items()}
    variances = (p[name] ** 2 for name in ("step", "noise"))
    return exact.kalman(ys, p["start"], p["start_sd"] ** 2, p["rho"], *variances)


def prepared(model, observations, missing=None, *, start=0, state=None):
    """The observations, once the model has been checked against them."""
    return resuming(model, observations, missing, state, gives_states=False, start=start)[1]


def over_keys(f, n):
    keys = jax.random.split(jax.random.key(1), n)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(f))(keys))


def assert_mean(samples, truth, largest_error):
    """Within four standard errors, which must themselves be small enough to expose a fault."""
    samples = np.asarray(samples, float)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(error <= largest_error), error
    rounding = 1e-5 * (1 + np.abs(truth))
    np.testing.assert_array_less(np.abs(samples.mean(0) - truth), 4 * error + rounding)


def assert_unbiased(log_likelihoods, truth, largest_error=0.01):
    assert_mean(np.exp(np.asarray(log_likelihoods, float) - truth), 1, largest_error)


def assert_survives_a_poor_twist(
    model,
    ys,
    wrong_ys,
    truth,
    method,
    learnt_on=None,
    n=100_000,
    *,
    n_particles=6,
    largest_error=0.01,
    **learning,
):
    twist = tj.learn_twist(
        KEY, learnt_on or model, wrong_ys, n_particles=128, method=method, **learning
    )[0]

    def run(key):
        return tj.particle_filter(
            key, model, ys, n_particles=n_particles, twist=twist
        ).log_likelihood

    assert_unbiased(over_keys(run, n), truth, largest_error)


def assert_estimates(fit, truth, rounding=1e-4):
    assert fit.status == tj.Status.OK and fit.failed_at == -1
    assert fit.standard_error < 0.3
    assert abs(float(fit.log_likelihood) - truth) <= 4 * fit.standard_error + rounding


def assert_matches(result, name, values, weights):
    """Within four standard errors, of the weighted draws and of resampling them."""
    draws, mean = np.asarray(result.samples[name], float), weights @ values
    error = np.sqrt(1 / result.ess + 1 / len(draws))
    assert result.reliable and error < 0.05
    for power in (1, 2):
        exact = (values - mean) ** power
        sd = np.sqrt(weights @ exact**2 - (weights @ exact) ** 2)
        assert abs(((draws - mean) ** power).mean() - weights @ exact) < 4 * error * sd


def assert_evidence(result, truth):
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_se < 0.13
