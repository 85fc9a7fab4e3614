"""The mean of (Ẑ/Z) × the gradient is the score."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from scipy.optimize import minimize

import twistjax as tj
from benchmarks import exact, problems
from tests.helpers import KEY, YS, assert_mean, kalman, over_keys, walk


def assert_score(build, theta, ys, log_likelihood, largest_error, method=None, n=64):
    theta = np.asarray(theta, float)
    twist = tj.learn_twist(KEY, build(*theta), ys, n_particles=256, method=method)[0]

    def run(key, theta):
        return tj.particle_filter(key, build(*theta), ys, n_particles=n, twist=twist).log_likelihood

    values, gradients = over_keys(lambda k: jax.value_and_grad(run, 1)(k, jnp.asarray(theta)), 500)
    steps = 1e-3 * np.eye(len(theta))
    score = [(log_likelihood(*theta + h) - log_likelihood(*theta - h)) / 2e-3 for h in steps]
    ratios = np.exp(values - log_likelihood(*theta))
    assert_mean(ratios[:, None] * gradients, np.array(score), largest_error)


def varied(start, step, noise):
    return walk(start=start, step=step, noise=noise)


@pytest.mark.parametrize("method", [tj.Bootstrap(), tj.Rejection()], ids=["plain", "rejection"])
@pytest.mark.heavy
def test_missing_times(method):
    ys = np.where(np.isin(np.arange(8), [0, 4]), np.nan, YS[:8])
    assert_score(varied, [0.5, 0.8, 1.2], ys, lambda *p: kalman(varied(*p), ys)[0], 0.1, method)


def nile(*logs):
    return tj.models.local_level(*jnp.exp(jnp.array(logs)))


def exact_nile(*logs):
    return exact.kalman(tj.datasets.nile(), 1000, 1e5, 1, *np.exp(logs))[0]


@pytest.mark.heavy
def test_nile():
    assert_score(nile, [8.0, 9.0], tj.datasets.nile(), exact_nile, 0.1)


@pytest.mark.heavy
def test_the_linear_example():
    model, ys, _ = problems.linear()
    matrix, eye = problems.linear_matrix(3), np.eye(3)

    def build(a, sd):
        changes = {"transition_matrix": a * matrix, "transition_scale": sd * eye}
        return model.replace(params=model.params | changes)

    def truth(a, sd):
        return exact.kalman(ys, np.ones(3), eye, a * matrix, sd**2 * eye, eye)[0]

    assert_score(build, [0.9, 1.1], ys, truth, 0.3)


@pytest.mark.heavy
def test_ricker():
    ys = problems.ricker().observations
    assert_score(tj.models.ricker, [3.7, 0.35], ys, lambda *p: exact.ricker(ys, *p), 0.4)


NOISE_HELD = {
    "noise-driven": {
        "transition": tj.NoiseDriven(lambda p, x, e, t: x + p["step"] * e, ()),
        "log_potential": lambda p, x, y, t: norm.logpdf(y, x, p["noise"]),
    },
    "singular": {
        "initial": tj.Gaussian(lambda p, x, t: (jnp.full(2, p["start"]), jnp.ones((2, 1)))),
        "transition": tj.Gaussian(lambda p, x, t: (x[::-1], jnp.full((2, 1), p["step"]))),
        "log_potential": lambda p, x, y, t: norm.logpdf(y, x[0], p["noise"]),
    },
}


@pytest.mark.parametrize("kind", NOISE_HELD)
def test_holding_the_noise_fixed(kind):
    def build(*theta):
        return varied(*theta).replace(**NOISE_HELD[kind])

    assert_score(build, [0.5, 0.8, 1.2], YS[:8], lambda *p: kalman(varied(*p), YS[:8])[0], 0.1)


GAPPED = np.where(np.arange(20) == 3, np.nan, YS)


def by_params(noise, ys=GAPPED):
    return tj.particle_filter(KEY, walk(noise=noise), ys, n_particles=64).log_likelihood


def test_a_parameter_in_a_closure():
    def log_likelihood(noise):
        model = walk().replace(log_potential=lambda p, x, y, t: norm.logpdf(y, x, noise))
        return tj.particle_filter(KEY, model, GAPPED, n_particles=64).log_likelihood

    gradient = jax.grad(log_likelihood)(0.5)
    np.testing.assert_allclose(gradient, jax.grad(by_params)(0.5), rtol=1e-3, equal_nan=False)


def test_a_panel_with_different_gaps():
    panel = np.stack([GAPPED, GAPPED[::-1]])
    gradient = jax.grad(lambda noise: jax.vmap(by_params, (None, 0))(noise, panel).sum())(0.5)
    apart = sum(jax.grad(by_params)(0.5, ys) for ys in panel)
    np.testing.assert_allclose(gradient, apart, rtol=1e-3, equal_nan=False)


@pytest.mark.heavy
def test_optax_finds_the_niles_maximum():
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, 100))

    @jax.jit
    def step(key, logs, state):
        def loss(logs):
            options = {"n_particles": 256, "method": tj.Tilt(several_modes=False)}
            return -tj.estimate(key, nile(*logs), tj.datasets.nile(), **options).log_likelihood

        updates, state = optimizer.update(jax.grad(loss)(logs), state)
        return logs + updates, state

    logs = jnp.array([9.0, 8.0])
    state = optimizer.init(logs)
    for key in jax.random.split(KEY, 100):
        logs, state = step(key, logs, state)
    best = minimize(lambda logs: -exact_nile(*logs), [7.3, 9.6])
    assert exact_nile(*np.asarray(logs, float)) > -best.fun - 0.05


def test_a_singular_scale_that_rounding_hides():
    scale = np.array([[-1, 0, 1], [1, -1, 0], [0, 1, -1]]) * [5, 0.3, 0.2]
    ys = np.array([1.0, 3, 2, 5, 4, 6, 8, 7, 9, 12])

    def build(drift):
        return tj.Model(
            tj.Gaussian(lambda p, x, t: (jnp.zeros(3), 0.0)),
            tj.Gaussian(lambda p, x, t: (x.at[1].add(p), scale)),
            lambda p, x, y, t: norm.logpdf(y, x[1], 3),
            drift,
        )

    def truth(drift):
        return exact.kalman(ys - drift * np.arange(10), 0, 0, 1, scale[1] @ scale[1], 9)[0]

    assert_score(build, [0.0], ys, truth, 0.02, tj.Bootstrap(), n=1024)


@pytest.mark.parametrize(
    "second",
    [jax.hessian, lambda f: jax.grad(jax.jit(jax.grad(f))), lambda f: jax.jacfwd(jax.jacfwd(f))],
)
def test_second_derivatives_refuse(second):
    def by_closure(noise):
        model = walk().replace(log_potential=lambda p, x, y, t: norm.logpdf(y, x, noise))
        return tj.particle_filter(KEY, model, GAPPED, n_particles=64).log_likelihood

    for f in (by_params, by_closure):
        with pytest.raises(TypeError, match="second derivatives"):
            jax.eval_shape(second(f), 0.5)


def test_a_partly_missing_observation():
    ys = np.abs(np.round(np.stack([GAPPED, YS[::-1]], 1)))
    ys[[0, 7], 1] = np.nan

    def terms(p, x, y):
        count = jax.scipy.stats.poisson.logpmf(y, jnp.exp(x * p["noise"]))
        return count + jax.scipy.stats.t.logpdf(y, 4, x, p["noise"])

    def by_nansum(p, x, y, t):
        return jnp.nansum(terms(p, x, y))

    def safely(p, x, y, t):
        return jnp.where(jnp.isnan(y), 0, terms(p, x, jnp.nan_to_num(y))).sum()

    def gradient(log_potential):
        def f(theta):
            model = walk(noise=theta[0], step=theta[1]).replace(log_potential=log_potential)
            return tj.particle_filter(KEY, model, ys, n_particles=64).log_likelihood

        return jax.jit(jax.grad(f))(jnp.array([0.5, 1.0]))

    np.testing.assert_allclose(gradient(by_nansum), gradient(safely), rtol=1e-3, equal_nan=False)


def test_branches_under_vmap():
    def step(p, x, t):
        return x, jax.lax.cond(p["noise"] > 0, lambda: p["noise"], lambda: 1.0)

    def log_potential(p, x, y, t):
        return jax.lax.cond(y > 0, lambda: norm.logpdf(jnp.log(y), x, p["noise"]), lambda: -x * x)

    def f(noise, ys):
        model = walk(noise=noise).replace(transition=tj.Gaussian(step), log_potential=log_potential)
        return tj.particle_filter(KEY, model, ys, n_particles=64).log_likelihood

    noises, panel = jnp.array([0.5, 0.7]), np.stack([GAPPED, -GAPPED])
    together = jax.jit(jax.grad(lambda noises: jax.vmap(f)(noises, panel).sum()))(noises)
    forwards = jax.jit(jax.vmap(jax.jacfwd(f)))(noises, panel)
    np.testing.assert_allclose(together, forwards, rtol=1e-3, equal_nan=False)
    assert jax.eval_shape(jax.vmap(jax.grad(f)), noises, panel).shape == (2,)
