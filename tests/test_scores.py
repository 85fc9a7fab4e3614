"""Gradients of simulators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from scipy import stats

import twistjax as tj
from benchmarks import exact
from tests.helpers import KEY, YS, assert_mean, over_keys, walk

COUNTS, STATES = np.array([3, 5, 2, 6]), np.arange(60)


def next_generation(key, p, x, t):
    a, b, c = jr.split(key, 3)
    arrivals = jr.poisson(b, p["mean"] * jr.gamma(c, p["size"]) / p["size"])
    return tj.random.binomial(a, 4 if x is None else x, p["survival"]) + arrivals


MODEL = tj.Model(
    next_generation,
    next_generation,
    lambda p, x, y, t: tj.logpmf.poisson(y, x + 0.5),
    {"mean": 1.5, "size": 2.0, "survival": 0.5},
)


def log_likelihood(mean, size, survival):
    arrivals = stats.nbinom.pmf(STATES, size, size / (size + mean))
    moves = np.array(
        [np.convolve(stats.binom.pmf(STATES, x, survival), arrivals)[:60] for x in STATES]
    )
    potentials = stats.poisson.pmf(COUNTS[:, None], STATES + 0.5)
    return exact.forward(moves[4], lambda t: moves, potentials)[0].sum()


def slopes(f, at):
    return np.array([(f(*(at + step)) - f(*(at - step))) / 2e-4 for step in 1e-4 * np.eye(len(at))])


def scores(model, ys, twist, n_runs=400):
    def run(params, key):
        moved = model.replace(params=model.params | params)
        return tj.particle_filter(key, moved, ys, n_particles=512, twist=twist).log_likelihood

    floats = {
        name: a for name, a in model.params.items() if a.dtype.kind == "f" and name != "above"
    }
    return over_keys(lambda key: jax.grad(run)(floats, key), n_runs)


@pytest.mark.heavy
@pytest.mark.parametrize("steered", [False, True])
def test_counts_against_a_finite_state_score(steered):
    options = {"n_particles": 256, "n_iterations": 1, "method": tj.Tilt(several_modes=False)}
    twist = tj.learn_twist(KEY, MODEL, COUNTS, **options)[0] if steered else None
    found = np.stack(list(scores(MODEL, COUNTS, twist).values()), 1)
    assert_mean(found, slopes(log_likelihood, np.array([1.5, 2.0, 0.5])), 0.03)


def test_normal_draws_against_kalman():
    model = walk().replace(
        transition=lambda key, p, x, t: p["rho"] * x + p["step"] * jr.normal(key)
    )
    found = scores(model, YS[:5], tj.learn_twist(KEY, model, YS[:5], n_particles=256)[0])
    truth = slopes(lambda *v: exact.kalman(YS[:5], 0, 1, v[0], v[1] ** 2, 1)[0], np.ones(2))
    assert_mean(np.stack([found["rho"], found["step"]], 1), truth, 0.03)


@pytest.mark.heavy
def test_poisson_gamma_against_a_grid():
    at, ys = np.array([0.4, 0.5, 0.5, 1.0]), np.array([0.5, -1.5, 0.2, 1.0])
    found = np.stack(list(scores(tj.models.square_root_volatility(*at), ys, None).values()), 1)
    assert_mean(found, slopes(lambda *v: exact.square_root_volatility(ys, *v), at), 0.05)


@pytest.mark.filterwarnings("ignore:One key")
@pytest.mark.parametrize(
    ("step", "message"),
    [
        (
            lambda key, p, x: jnp.round(p["step"] * jr.normal(key) ** 2),
            "normal draw at .* is rounded",
        ),
        (lambda key, p, x: 2 * jr.uniform(key) < p["step"], "uniform draw at .* or compared"),
        (lambda key, p, x: jr.categorical(key, jnp.arange(9) * p["step"]), "uniform draw at"),
        (lambda key, p, x: jr.poisson(key, p["step"]) - jr.poisson(key, 1), "poisson draw at"),
        (
            lambda key, p, x: jr.poisson(key, 1 + (x > p["step"])),
            "random state is rounded or compared",
        ),
    ],
)
def test_an_unknown_score_is_refused_by_name(step, message):
    def run(size):
        model = walk(step=size).replace(transition=lambda key, p, x, t: x + step(key, p, x))
        return tj.particle_filter(KEY, model, YS, n_particles=8).log_likelihood

    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(run), 1.0)
