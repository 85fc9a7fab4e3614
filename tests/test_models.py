import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from benchmarks import exact, mechanistic, problems
from tests.helpers import KEY, assert_mean, over_keys


def test_datasets():
    flow, returns = tj.datasets.nile(), tj.datasets.wti()
    assert flow.shape == tj.datasets.nile_years().shape == (100,)
    assert returns.shape == tj.datasets.wti_dates().shape == (8610,)
    assert np.isnan(returns).sum() == 290


def test_the_grid_gives_the_reference_value():
    value = exact.square_root_volatility(tj.datasets.wti(), 0.15, 0.025, 0.4, 1.0, n_points=1000)
    assert abs(value - problems.wti_square_root().truth) < 0.01


def test_kalman_with_partly_missing_rows():
    model, ys, _ = problems.linear(length=30)
    ys, eye = ys.at[3].set(np.nan).at[5, 1].set(np.nan), np.eye(3)
    truth = exact.kalman(ys, np.ones(3), eye, problems.linear_matrix(3), eye, eye)[0]
    np.testing.assert_allclose(tj.models.kalman_log_likelihood(model, ys), truth, rtol=1e-5)


def test_the_square_root_model_is_stationary():
    model = tj.models.square_root_volatility(0.1, 0.5, 0.1, 0.25)
    states, returns = over_keys(lambda key: tj.models.simulate(key, model, 6), 20_000)
    assert_mean(states, 0.2, 0.001)
    assert_mean((states[:, 1:] - 0.2) * (states[:, :-1] - 0.2), 0.002 * np.exp(-0.5), 1e-4)
    assert_mean(returns**2, 0.25**2 * 0.2, 0.001)


def test_count_potentials():
    spikes, ricker = tj.models.spike_counts(), tj.models.ricker()
    for x, y in [(-6.0, 0), (0.3, 20), (4.0, 50), (9.0, 81000)]:
        mean = 10 * np.exp(x)
        value = ricker.log_potential(ricker.params, jnp.float32(x), y, 0)
        np.testing.assert_allclose(value, stats.poisson.logpmf(y, mean), rtol=1e-4)
        value = spikes.log_potential(spikes.params, jnp.float32(x), y, 0)
        np.testing.assert_allclose(
            value, stats.binom.logpmf(y, 50, 1 / (1 + np.exp(-x))), rtol=1e-4
        )


def test_an_epidemic_day_against_numpy():
    model, rng = tj.models.sir(), np.random.default_rng(0)
    day = over_keys(lambda key: tj.models.simulate(key, model, 2)[0], 50_000)
    susceptible, infected = np.full(50_000, 990), np.full(50_000, 10)
    for _ in range(4):
        ill = rng.binomial(susceptible, -np.expm1(-0.5 * infected / 4000))
        susceptible, infected = susceptible - ill, infected + ill - rng.binomial(infected, 0.04877)
    assert_mean(day["new"][:, 1] - (990 - susceptible), 0, 0.03)
    assert_mean(day["infected"][:, 1] - infected, 0, 0.03)


@pytest.mark.parametrize("model", [tj.models.lotka_volterra(), tj.models.lorenz63()])
def test_tilted_sdes_agree_with_a_large_bootstrap_filter(model):
    ys = tj.models.simulate(jax.random.key(3), model, 8)[1]
    fit = tj.estimate(KEY, model, ys)
    plain = tj.estimate(KEY, model, ys, method=tj.Bootstrap(), n_particles=20_000, n_replicates=16)
    assert fit.standard_error < plain.standard_error < 0.1
    error = np.hypot(fit.standard_error, plain.standard_error)
    assert abs(fit.log_likelihood - plain.log_likelihood) < 4 * error


def test_an_epidemic_in_a_large_population():
    ys = [0, 3, 4, 5, 8, 9, 14, 17, 25, 30, 44]
    for size in (6.7e7, 8_000_000_000):
        model = tj.models.sir(susceptible=size)
        fit = tj.estimate(KEY, model, ys, method=tj.Bootstrap(), n_particles=4096, n_replicates=48)
        assert abs(fit.log_likelihood + 25.69) < 4 * fit.standard_error + 0.005 < 0.06


def test_spike_counts_of_many_trials():
    model = tj.models.spike_counts(n_trials=2_000_000)
    value = model.log_potential(model.params, jnp.float32(0.5), 1_245_000, 0)
    assert abs(value - stats.binom.logpmf(1_245_000, 2_000_000, 1 / (1 + np.exp(-0.5)))) < 2e-3


CENSUS = [1940, 1960], [3e6, 3.2e6]
ARGUMENTS = {
    "linear_gaussian": lambda f: f(initial_mean=0.0),
    "cholera": lambda f: f(*CENSUS, start=1950),
    "measles": lambda f: f(*CENSUS, [5e4, 6e4], first_report=1950),
}


@pytest.mark.parametrize(
    "name", sorted({*tj.models.__all__} - {"simulate", "kalman_log_likelihood"})
)
def test_models_pickle(name):
    model = ARGUMENTS.get(name, lambda f: f())(getattr(tj.models, name))
    copy = pickle.loads(pickle.dumps(model))
    assert jax.tree.structure(copy) == jax.tree.structure(model)  # so nothing compiles again
    assert jax.tree.all(jax.tree.map(np.array_equal, copy, model))


@pytest.mark.heavy
@pytest.mark.parametrize(
    "name, truth, error", [("dhaka", -985.82, 0.05), ("london", -828.83, 0.07)]
)
def test_published_likelihoods(name, truth, error):
    problem = getattr(mechanistic, name)(150)
    fit = tj.estimate(KEY, *problem, method=tj.Bootstrap(), n_particles=2048, n_replicates=12)
    assert abs(fit.log_likelihood - truth) < 4 * np.hypot(fit.standard_error, error) < 1.5


def test_published_models_check_their_input():
    with pytest.raises(TypeError, match="gama"):
        tj.models.cholera(*CENSUS, gama=3)
    with pytest.raises(ValueError, match="`births` must list"):
        tj.models.measles(*CENSUS, [5e4], first_report=1950)
    run = tj.particle_filter(
        KEY, tj.models.cholera(*CENSUS, start=1959.5), [9e2] * 8, n_particles=8
    )
    assert run.status == tj.Status.INVALID and run.failed_at == 6
