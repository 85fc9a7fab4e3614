"""Every output has the right derivative, or raises an error that says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from jax.scipy import special
from jax.scipy import stats as laws
from scipy import stats

import twistjax as tj
from benchmarks import exact
from tests.helpers import KEY, assert_mean, over_keys

YS, COUNTS = np.array([1.0, 2, 1.5, 2.5, 2]), np.array([3.0, 5, 2])
START, MOVE = tj.Gaussian(lambda p, x, t: (0.0, 1.0)), tj.Gaussian(lambda p, x, t: (p * x, 0.5))
LINEAR = tj.Model(START, MOVE, lambda p, x, y, t: laws.norm.logpdf(y, x), 0.9)
SIMULATED = LINEAR.replace(transition=lambda key, p, x, t: p * x + 0.5 * jr.normal(key))


def slope(f, at):
    return (f(at + 1e-5) - f(at - 1e-5)) / 2e-5


def noisy(key, p, x, t):
    return x + p * jr.normal(key)


def ahead(key, model, p, ys=YS, n=256, observe=noisy):
    model = model.replace(params=p)
    state = tj.particle_filter(key, model, ys, n_particles=n).state
    return tj.forecast(key, model, state, 2, n_paths=n, observe=observe)


def exact_losses(rho):
    mean, variance = 0.0, 1.0
    for y in YS:
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        mean, variance = rho * mean, rho**2 * variance + 0.25
    later, spread = rho * mean, rho**2 * variance + 0.25
    return np.array([mean, later**2 + spread + rho**2, stats.norm.sf(2, later, spread**0.5)])


@pytest.mark.heavy
@pytest.mark.parametrize("model", [LINEAR, SIMULATED], ids=["declared", "simulated"])
def test_a_forecasts_weights_carry_the_derivative_of_any_loss(model):
    def losses(rho, key):
        drawn = ahead(key, model, rho, n=1024)
        each = drawn.paths[:, 0], drawn.observations[:, 1] ** 2, drawn.paths[:, 1] > 2
        return jnp.stack([drawn.weights @ loss for loss in each])

    found = over_keys(lambda key: jax.jacrev(losses)(0.9, key), 100)
    truth = slope(exact_losses, 0.9)
    assert_mean(found, truth, 0.02 * truth)
    np.testing.assert_array_equal(ahead(KEY, model, 0.9).weights, np.full(256, 1 / 256))


@pytest.mark.heavy
def test_a_forecast_of_counts():
    k = np.arange(60)

    def exact_loss(rate):
        moves = stats.poisson.pmf(k, rate * k[:, None] + 1)
        weights = 1.0 * (k == 3)
        for y in COUNTS[1:]:
            weights = weights @ moves * stats.poisson.pmf(y, k + 0.5)
        return weights @ moves @ moves @ stats.binom.sf(2, k, rate) / weights.sum()

    model = tj.Model(
        lambda key, p, x, t: 3.0,
        lambda key, p, x, t: jr.poisson(key, p * x + 1).astype(float),
        lambda p, x, y, t: tj.logpmf.poisson(y, x + 0.5),
    )

    def observe(key, p, x, t):
        return tj.random.binomial(key, x, p)

    def loss(rate, key):
        drawn = ahead(key, model, rate, COUNTS, observe=observe)
        return drawn.weights @ (drawn.observations[:, 1] > 2)

    assert_mean(over_keys(lambda key: jax.grad(loss)(0.7, key), 200), slope(exact_loss, 0.7), 0.03)


def filtered(p):
    return tj.particle_filter(KEY, LINEAR.replace(params=p), YS, n_particles=8, history=True)


PLAIN = {"method": tj.Bootstrap(), "n_particles": 8}
WITHOUT = {
    "paths": lambda p: ahead(KEY, LINEAR, p, n=8).paths,
    "observations": lambda p: ahead(KEY, LINEAR, p, n=8).observations,
    "smoothed": lambda p: tj.smooth(KEY, LINEAR.replace(params=p), YS, n_paths=2, **PLAIN).paths,
    "error": lambda p: tj.estimate(KEY, LINEAR.replace(params=p), YS, **PLAIN).standard_error,
    "sweep": lambda p: tj.sweep(KEY, LINEAR, YS, p[None], **PLAIN).standard_error,
    "ess": lambda p: filtered(p).ess,
    "filter_ess": lambda p: filtered(p).filter_ess,
    "particles": lambda p: filtered(p).particles,
    "history": lambda p: filtered(p).history.log_weights,
}


@pytest.mark.parametrize("name", WITHOUT)
def test_an_output_without_a_derivative_says_so(name):
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda p: WITHOUT[name](p).sum()), 0.9)


@pytest.mark.parametrize("name", ["paths", "smoothed"])
def test_forward_mode_refuses_paths(name):
    with pytest.raises(TypeError, match="no derivative"):
        jax.jit(jax.jacfwd(WITHOUT[name])).lower(0.9)


def test_such_outputs_may_stand_beside_one_that_has_a_derivative():
    def through_control_flow(p):
        run = jax.lax.cond(p > 0, filtered, filtered, p)
        return jax.lax.map(lambda _: run, jnp.arange(1)).log_likelihood[0], run

    backwards = jax.jit(jax.grad(through_control_flow, has_aux=True))(0.9)[0]
    forwards = jax.jit(jax.jacfwd(lambda p: (filtered(p).log_likelihood, filtered(p).ess)))(0.9)
    np.testing.assert_allclose(backwards, forwards[0], rtol=1e-4)
    assert np.isnan(forwards[1]).all()


def gradient(model, name="w", ys=YS):
    def run(value):
        at = model.replace(params={"w": 1.0, "rho": 0.5, "n": 9.0} | {name: value})
        return tj.particle_filter(KEY, at, ys, n_particles=8).log_likelihood

    return jax.eval_shape(jax.grad(run), 1.0)


def declared(potential):
    move = tj.Gaussian(lambda p, x, t: (p["rho"] * x, 0.5))
    return tj.Model(START, move, lambda p, x, y, t: potential(p["w"], x, y))


def boxed(w, x, y):
    return laws.uniform.logpdf(y, x - w, 2 * w)


EDGES = {
    "uniform": (declared(boxed), "w"),
    "shifted": (declared(lambda w, x, y: laws.expon.logpdf(y, w * x)), "w"),
    "censored": (declared(lambda w, x, y: jnp.where(x > w, 0.0, -1.0)), "w"),
    "rounded": (declared(lambda w, x, y: tj.logpmf.poisson(y, jnp.round(w * x**2))), "w"),
    "moved state": (
        declared(boxed).replace(transition=lambda key, p, x, t: p["rho"] * x + jr.uniform(key)),
        "rho",
    ),
    "threshold": (
        declared(boxed).replace(
            transition=tj.Gaussian(lambda p, x, t: (1.0 * (x > p["rho"]), 1.0))
        ),
        "rho",
    ),
    "noise-driven": (
        declared(boxed).replace(
            transition=tj.NoiseDriven(lambda p, x, e, t: jnp.sign(e - p["rho"]), ())
        ),
        "rho",
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_an_edge_that_moves_is_refused(name):
    with pytest.raises(TypeError, match="move the edge"):
        gradient(*EDGES[name])


def test_what_is_continuous_is_not_refused():
    def potential(w, x, y):
        mean = jax.nn.softplus(w * x)
        terms = [
            *(laws.gamma.logpdf(y, 2.0, scale=mean), laws.beta.logpdf(0.5, mean, 1.0)),
            *(laws.laplace.logpdf(y, w * x), laws.t.logpdf(y, 3.0, w * x)),
            *(laws.poisson.logpmf(y, mean), tj.logpmf.negative_binomial(y, mean, w)),
            *(jnp.log(special.ndtr(w * x)), laws.norm.logcdf(y, w * x), jnp.clip(w * x, 0, 1)),
            *(jnp.interp(w * x, jnp.arange(3.0), YS[:3]), jnp.where(y > w, x, 0.0)),
            special.logsumexp(jnp.stack([w, x])),
        ]
        return sum(terms)

    assert gradient(declared(potential)).shape == ()


@pytest.mark.heavy
@pytest.mark.parametrize(
    "move",
    [declared(boxed).transition, lambda key, p, x, t: p["rho"] * x + 0.5 * jr.normal(key)],
    ids=["declared", "simulated"],
)
def test_an_edge_that_stays_put_has_its_gradient(move):
    grid = np.arange(-6, 6, 0.005) + 0.0025

    def exact_value(rho):
        moves = stats.norm.pdf(grid, rho * grid[:, None], 0.5) * 0.005
        potentials = (abs(YS[:2, None] - grid) < 1) / 2
        return exact.forward(stats.norm.pdf(grid) * 0.005, lambda t: moves, potentials)[0].sum()

    def run(rho, key):
        model = declared(boxed).replace(transition=move, params={"w": 1.0, "rho": rho})
        return tj.particle_filter(key, model, YS[:2], n_particles=2048).log_likelihood

    assert_mean(over_keys(lambda key: jax.grad(run)(0.9, key), 100), slope(exact_value, 0.9), 0.03)


def thinned(start, draw=tj.random.binomial):
    return tj.Model(
        lambda key, p, x, t: start(p["n"]),
        lambda key, p, x, t: draw(key, x, p["rho"]),
        lambda p, x, y, t: tj.logpmf.poisson(y, x + 1),
    )


@pytest.mark.parametrize(
    "model",
    [
        thinned(lambda n: n),
        thinned(lambda n: jnp.round(10 * n), jr.binomial),
        thinned(lambda n: 9.0).replace(
            log_potential=lambda p, x, y, t: tj.logpmf.binomial(y, p["n"], 0.5)
        ),
    ],
)
def test_a_count_is_refused_but_the_other_entries_are_not(model):
    with pytest.raises(TypeError, match="count has no derivative"):
        gradient(model, "n", COUNTS)
    assert gradient(model, "rho", COUNTS).shape == ()


def test_a_value_that_the_functions_close_over_is_judged_by_itself():
    def run(rho, n, key):
        model = thinned(lambda own: own + n, lambda key, x, _: tj.random.binomial(key, x, rho))
        model = model.replace(params={"n": 9.0, "rho": 0.0})
        seen = tj.particle_filter(key, model, COUNTS[:2], n_particles=256)
        first = tj.particle_filter(key, model, COUNTS[:1], n_particles=8)
        ahead = tj.forecast(key, model, first.state, 3, n_paths=256)
        return jnp.exp(seen.log_increments[1]), ahead.weights @ (ahead.paths[:, 2] > 0)

    def truth(rho):
        seen = stats.binom.pmf(np.arange(10), 9, rho) @ stats.poisson.pmf(5, np.arange(1, 11))
        return np.array([seen, 1 - (1 - rho**3) ** 9])

    found = over_keys(lambda key: jnp.stack(jax.jacrev(run)(0.3, 0.0, key)), 200)
    assert_mean(found, slope(truth, 0.3), 0.03)
    with pytest.raises(TypeError, match="count has no derivative"):
        jax.eval_shape(jax.jacrev(run, 1), 0.3, 0.0, KEY)


def test_a_loss_that_reads_no_derivative_of_the_paths():
    def chance(variance, key):
        model = tj.models.local_level(variance, 1.0, 0.0, 1.0)
        state = tj.particle_filter(key, model, np.array([np.nan]), n_particles=512).state
        ahead = tj.forecast(key, model, state, 2, n_paths=512)
        return ahead.weights @ (ahead.observations[:, 1] > 2)

    exact_slope = slope(lambda variance: stats.norm.sf(2, 0, np.sqrt(2 + 2 * variance)), 1.0)
    assert_mean(over_keys(lambda key: jax.grad(chance)(1.0, key), 200), exact_slope, 0.003)


def test_a_forecasts_derivative_over_a_batch_of_series():
    def one(rho, key, ys):
        model = SIMULATED.replace(params=rho)
        state = tj.particle_filter(key, model, ys, n_particles=8).state
        ahead = tj.forecast(key, model, state, 2, n_paths=8)
        return ahead.weights @ ahead.paths[:, 1]

    batch = jr.split(KEY, 2), YS[:4].reshape(2, 2)
    together = jax.jit(jax.grad(lambda rho: jax.vmap(one, (None, 0, 0))(rho, *batch).sum()))(0.9)
    apart = sum(map(jax.jit(jax.grad(one)), [0.9, 0.9], *batch))
    np.testing.assert_allclose(together, apart, rtol=1e-4)
