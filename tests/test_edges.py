"""A steered or replaced draw is the user's own: at every edge, in the tails, and where it hides."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from jax.scipy.stats import norm
from scipy import special, stats

import twistjax as tj
from benchmarks import exact
from tests.helpers import KEY, assert_estimates, assert_unbiased, kalman, over_keys, prepared, walk
from twistjax._filter.result import run_twisted
from twistjax._filter.settings import Settings
from twistjax._kernels.steering.laws import LAWS, Lean
from twistjax._numerics import bits, particles

INF, NAN = np.inf, np.nan
N = 40_000  # at which the test below sees a distribution function that is off by 0.02
SIZES = [-1.0, 0.0, 1e-30, 0.3, 7.0, 40.0, INF, -INF, NAN]
MEANS = [size for size in SIZES if size != INF]  # at which JAX's sampler never ends
CHANCES = [-0.1, 0.0, 1e-30, 0.3, 0.9, 1.0, 1.1, INF, NAN]
TRIALS = list(itertools.product([-1.0, 0.0, 1.0, 2.5, 90.0, NAN], CHANCES))
LOGITS = [(0.0, 1.0, -1.0), (-INF, 0.0, -INF), (-INF,) * 3, (0.0, INF, INF), (0.0, NAN, 1.0)]
EDGES = {
    "gamma": (jr.gamma, [-0.01, *SIZES]),  # further below 0, its own method fails
    "loggamma": (jr.loggamma, SIZES),
    "poisson": (jr.poisson, MEANS),
    "short poisson": (lambda key, a: jr.poisson(key, a, dtype=np.int16), MEANS),
    "binomial": (jr.binomial, TRIALS),
    "bernoulli": (jr.bernoulli, CHANCES),
    "categorical": (lambda key, *a: jr.categorical(key, jnp.stack(a, -1)), LOGITS),
    "our gamma": (tj.random.gamma, SIZES),
    "our poisson": (tj.random.poisson, SIZES),
    "our binomial": (tj.random.binomial, [*TRIALS, (INF, 0.5)]),
}


def test_every_sampler_at_every_edge():
    arguments = {
        name: np.array(grid, np.float32).reshape(len(grid), -1).T
        for name, (_, grid) in EDGES.items()
    }

    def draws(key):
        keys = jr.split(key, len(EDGES))
        return {n: f(k, *arguments[n]) for k, (n, (f, _)) in zip(keys, EDGES.items(), strict=True)}

    def drawn(twisted, as_written=True):
        """With nothing observed, a twist leaves each law as it is."""

        def transition(key, p, x, t):  # NaN in a state would end the run
            return jax.tree.map(
                lambda a: jnp.where(jnp.isnan(a), -777, a.astype(float)), draws(key)
            )

        zeros = jax.tree.map(lambda a: np.zeros(a.shape), jax.eval_shape(draws, KEY))
        model = tj.Model(lambda key, p, x, t: zeros, transition, lambda p, x, y, t: 0.0)
        twist, ys = None, [np.nan] * 2
        if twisted:
            options = {"n_particles": 8, "n_iterations": 1, "method": tj.Tilt()}
            twist = tj.learn_twist(KEY, model, ys, **options)[0]
            assert "Steering" in repr(twist)
        if not as_written:
            inputs = bits.seed_from(KEY), model, prepared(model, ys, None), None
            run = jax.jit(lambda: run_twisted(*inputs, Settings(N, as_written=False)))()
            return particles.for_user(run.particles)
        n = N if twisted else N // 10  # which are drawn by JAX's own samplers, and slowly
        return tj.particle_filter(KEY, model, ys, n_particles=n, twist=twist).check().particles

    own = jax.tree.map(lambda a: np.where(np.isnan(a), -777, a.astype(float)), over_keys(draws, N))
    for found in (drawn(False), drawn(True), drawn(False, as_written=False)):
        for name, (_, grid) in EDGES.items():
            for edge, a, b in zip(grid, own[name].T, np.asarray(found[name]).T, strict=True):
                assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-6, (name, edge, a, b)


def test_a_gamma_whose_shape_is_often_zero():
    def step(key, p, x, t):
        spread, births = jr.split(key)
        return jr.poisson(births, 1.6 * jr.gamma(spread, 0.5 * x) + 0.7)

    ys, k = np.array([0, 1, 0, 0, 2, 1, 0, 0, 0, 3, 5, 2, 0, 0, 1, 0, 0, 2, 4, 1.0]), np.arange(150)
    offspring = np.vstack([k == 0, stats.nbinom.pmf(k, 0.5 * k[1:, None], 1 / 2.6)])
    moves = offspring @ stats.poisson.pmf(k - k[:, None], 0.7)
    truth = exact.forward(k == 1, lambda t: moves, stats.norm.pdf(ys[:, None], k))[0].sum()
    model = tj.Model(lambda key, p, x, t: 1, step, lambda p, x, y, t: norm.logpdf(y, x))
    twist, _ = tj.learn_twist(KEY, model, ys, n_particles=1024)
    assert_estimates(tj.estimate(KEY, model, ys, twist=twist), truth)
    plain = tj.estimate(KEY, model, ys, tolerance=0.02)
    assert not plain.twisted
    assert_estimates(plain, truth)


@jax.custom_batching.custom_vmap
def batched_by_hand(key):
    return jr.normal(key)


batched_by_hand.def_vmap(lambda size, is_batched, keys: (jax.vmap(jr.normal)(keys), True))


def with_own_derivative(key):
    f = jax.custom_vjp(lambda scale, key: scale * jr.normal(key))
    f.defvjp(lambda scale, key: (f(scale, key), None), lambda _, g: (g, None))
    return f(1.0, key)


HIDDEN = {
    "sequential_vmap": (None, jax.custom_batching.sequential_vmap(lambda key: jr.normal(key))),
    "custom_vmap": (None, batched_by_hand),
    "float16": (
        None,
        lambda key: jax.scipy.special.ndtri(
            -jnp.expm1(-jr.gamma(key, 1.0, (), "float16").astype(float) - 1e-7)
        ),
    ),
    "remat": ("jax_remat3", lambda key: jax.checkpoint(lambda key: jr.normal(key))(key)),
    "custom_vjp": ("jax_custom_vjp3", with_own_derivative),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_draw_that_tracing_cannot_see_stays_random(name, request):
    option, hidden = HIDDEN[name]
    if option in jax.config.values:
        request.addfinalizer(lambda old=jax.config.values[option]: jax.config.update(option, old))
        jax.config.update(option, True)

    def step(key, p, x, t):
        a, b = jr.split(key)
        return x + 0.6 * jr.normal(a) + 0.8 * hidden(b)

    ys, model = np.array([0.3, -1.2, -2.9, -2.1, -4.4, -5.0, -3.6]), walk().replace(transition=step)
    twist, _ = tj.learn_twist(KEY, model, ys, n_particles=1024, n_iterations=1)
    assert_estimates(tj.estimate(KEY, model, ys, twist=twist), kalman(walk(), ys)[0])


def _far(key, p, x, t):
    a, b = jr.split(key)
    return jr.poisson(a, p["mean"]) + jr.binomial(b, p["n"], p["p"])


FAR = tj.Model(_far, _far, lambda p, x, y, t: norm.logpdf(y, x, p["sd"]))


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("mean", "n", "p", "y", "sd"),
    [
        (11.9, 0, 0.5, 50, 3),
        (20, 0, 0.5, 0, 1),
        (0, 100, 0.11, 45, 2),
        (0, 40, 0.5, 1, 1),
        (0, 200, 0.95, 155, 3),
    ],
)
def test_far_tails(mean, n, p, y, sd):
    k, params = np.arange(400), {"mean": mean, "n": n, "p": p, "sd": sd}
    log_law = stats.poisson.logpmf(k, mean) if mean else stats.binom.logpmf(k, n, p)
    truth = 5 * special.logsumexp(log_law + stats.norm.logpdf(y, k, sd))
    fit = tj.estimate(KEY, FAR.replace(params=jax.tree.map(float, params)), np.full(5, float(y)))
    assert_estimates(fit, truth)
    assert fit.reliable and fit.standard_error < 0.05


@pytest.mark.parametrize(
    ("kind", "args"),
    [
        ("poisson", [0.2]),
        ("poisson", [500]),
        ("binomial", [30, 0.9]),
        ("bernoulli", [0.1]),
    ],
)
def test_a_tilted_draw_times_its_weight_has_mean_one(kind, args):
    law, scores = LAWS[kind], stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    size = 0.4 / np.sqrt(max(law.moments(*map(jnp.float32, args)).variance, 1))
    theta, scores, *args = (
        jnp.broadcast_to(jnp.float32(a), scores.shape) for a in (size, scores, *args)
    )
    drawn = law.draw(theta, scores, bits.seed_from(KEY), *args)
    assert_unbiased(-law.log_ratio(theta, drawn, scores, *args), 0, 0.002)


def steered_gammas(kind, a, slope, curvature, is_on=True):
    scores = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    a, *lean, scores = (
        jnp.broadcast_to(jnp.float32(v), scores.shape) for v in (a, slope, curvature, scores)
    )
    drawn, ratio = LAWS[kind].steer(Lean(*lean), is_on, scores, bits.seed_from(KEY), a)
    drawn = np.asarray(drawn, float)
    return drawn if kind == "gamma" else np.exp(drawn), np.asarray(ratio, float)


@pytest.mark.parametrize("kind", ["gamma", "loggamma"])
@pytest.mark.parametrize(
    ("a", "slope", "curvature"),
    [(0.02, 3, 2), (0.35, 2, 2), (0.35, -1, 2), (0.35, 0.5, 0), (3, 0.5, 0.2), (1e4, 0.01, 1e-7)],
)
def test_a_steered_gamma_is_exact_and_fits_spike_and_bump(kind, a, slope, curvature):
    def log_factor(g):
        return (g - a) * (slope - curvature * (g - a) / 2)

    quantiles = stats.gamma.isf(np.geomspace(1e-15, 1, 400_001), a)
    truth = np.trapezoid(np.exp(log_factor(quantiles)), np.geomspace(1e-15, 1, 400_001))
    g, ratio = steered_gammas(kind, a, slope, curvature)
    assert_unbiased(log_factor(g) - ratio, np.log(truth), 0.002)
    assert np.var(np.exp(log_factor(g) - ratio) / truth) < 0.06


@pytest.mark.parametrize("lean", [(0, 0), (1e30, 0), (-1e30, 1e30), (5, 1e30)])
@pytest.mark.parametrize("a", [1e-6, 0.35, 1e9])
def test_any_lean_gives_a_gamma_a_finite_weight_and_leaves_a_plain_one_alone(a, lean):
    assert np.isfinite(steered_gammas("gamma", a, *lean)).all()
    g = steered_gammas("gamma", a, *lean, is_on=False)[0]
    np.testing.assert_array_equal(g, steered_gammas("gamma", a, 0, 0, is_on=False)[0])
