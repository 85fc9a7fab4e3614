"""Steering over hundreds of steps, where a bias of 0.1% a step shows, and in random simulators."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from scipy import stats

import twistjax as tj
from benchmarks import exact, field
from tests.helpers import KEY, assert_estimates, assert_unbiased

pytestmark = pytest.mark.heavy


def log_likelihoods(model, ys, n_runs, is_steered):
    how = {"method": tj.Bootstrap()}
    if is_steered:
        how = {"twist": tj.learn_twist(KEY, model, ys, n_particles=1024)[0]}
    return tj.estimate(KEY, model, ys, n_replicates=n_runs, n_particles=1024, **how).replicates


def _turn(key, p, x, s, dt):
    stay, arrive = jr.split(key)
    return tj.random.binomial(stay, x, 0.8) + tj.random.poisson(arrive, 0.2 * p)


QUEUE = tj.Model(
    lambda key, p, x, t: p,
    tj.substeps(_turn, n_steps=3),
    lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x, 0.5 * p**0.5),
)


@pytest.mark.parametrize("size", [2, 60, 400])
def test_births_and_deaths_over_600_steps(size):
    model, k = QUEUE.replace(params=float(size)), np.arange(size + 12 * size**0.5 + 10, dtype=int)
    sd = 0.5 * size**0.5
    ys = tj.models.simulate(KEY, model, 201, lambda key, p, x, t: x + sd * jr.normal(key))[1]
    step = stats.binom.pmf(k, k[:, None], 0.8) @ stats.poisson.pmf(k - k[:, None], 0.2 * size)
    moves, potentials = np.linalg.matrix_power(step, 3), stats.norm.pdf(ys[:, None], k, sd)
    truth = exact.forward(k == size, lambda t: moves, potentials)[0].sum()
    steered, plain = log_likelihoods(model, ys, 64, True), log_likelihoods(model, ys, 32, False)
    assert_unbiased(steered, truth, 0.05)
    assert steered.var() < plain.var() / 2


def test_jumps_over_500_steps():
    model, ys, truth = field.jumps()
    fit = tj.estimate(KEY, model, ys)
    assert_estimates(fit, truth)
    assert fit.twisted and fit.reliable and fit.standard_error < 0.05


def test_steering_a_small_epidemic_beats_the_bootstrap():
    model, ys, _ = field.flu()
    steered, plain = (log_likelihoods(model, ys, 32, is_steered) for is_steered in (True, False))
    assert steered.var() < plain.var() / 100


# A random simulator is a tree. Each node gives `draw(key, x)`, a whole number, and `law(x)`.
K, TOP = np.arange(120), 24


def _floored(law):
    return np.diff(law.cdf(np.arange(121)))


def _leaf(rng):
    a, p = rng.uniform(0.4, 1.5), rng.uniform(0.1, 0.9)
    return [
        (lambda key, x: jr.poisson(key, a + x / 20), lambda x: stats.poisson.pmf(K, a + x / 20)),
        (
            lambda key, x: tj.random.binomial(key, x // 4, p),
            lambda x: stats.binom.pmf(K, x // 4, p),
        ),
        (lambda key, x: 2 * jr.bernoulli(key, p), lambda x: np.bincount([0, 2], [1 - p, p], 120)),
        (lambda key, x: jr.bernoulli(key, p, (3,)).sum(), lambda x: stats.binom.pmf(K, 3, p)),
        (lambda key, x: jnp.floor(jr.gamma(key, a)), lambda x: _floored(stats.gamma(a))),
        (lambda key, x: jnp.floor(a * jr.exponential(key)), lambda x: _floored(stats.expon(0, a))),
        (
            lambda key, x: jnp.floor(abs(jr.normal(key)) / p),
            lambda x: _floored(stats.halfnorm(0, 1 / p)),
        ),
        (lambda key, x: jr.randint(key, (), 0, 3), lambda x: (K < 3) / 3),
        (
            lambda key, x: jr.categorical(key, jnp.log(jnp.array([p, a, 1]))),
            lambda x: np.bincount([0, 1, 2], [p, a, 1], 120) / (p + a + 1),
        ),
    ][rng.integers(9)]


def _tree(rng, depth):
    if depth == 0:
        draw, law = _leaf(rng)
        return lambda key, x: draw(key, x).astype(np.int32), law
    (f, of_f), (g, of_g) = _tree(rng, depth - 1), _tree(rng, rng.integers(depth))

    def both(x, second=of_g):
        return np.convolve(of_f(x), second(x))[:120]

    twice = functools.partial(both, second=of_f)
    return [
        (lambda key, x: f(jr.fold_in(key, 0), x) + jax.jit(g)(jr.fold_in(key, 1), x), both),
        (lambda key, x: lax.cond(x % 2 == 0, f, g, key, x), lambda x: (of_g if x % 2 else of_f)(x)),
        (lambda key, x: jax.vmap(f, (0, None))(jr.split(key), x).sum(), twice),
        (lambda key, x: lax.fori_loop(0, 2, lambda i, n: n + f(jr.fold_in(key, i), x), 0), twice),
        (
            lambda key, x: lax.scan(
                lambda n, k: (n + (v := f(k, x)), v), 0, jr.split(key), reverse=True
            )[1].sum(),
            twice,
        ),
    ][rng.integers(5)]


@pytest.mark.parametrize("seed", range(4))
def test_a_random_simulator(seed):
    draw, law = _tree(np.random.default_rng(seed), 2)
    usual = round(law(12) @ K)
    moves = [np.bincount(np.clip(x + K - usual, 0, TOP), law(x), TOP + 1) for x in range(TOP + 1)]
    model = tj.Model(
        lambda key, p, x, t: 12,
        lambda key, p, x, t: jnp.clip(x + draw(key, x) - usual, 0, TOP),
        lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x, 2.0),
    )
    ys = tj.models.simulate(KEY, model, 60, lambda key, p, x, t: x + 2 * jr.normal(key))[1]
    potentials = stats.norm.pdf(ys[:, None], K[: TOP + 1], 2)
    truth = exact.forward(K[: TOP + 1] == 12, lambda t: np.array(moves), potentials)[0].sum()
    twist, _ = tj.learn_twist(KEY, model, ys, n_particles=1024, n_iterations=2)
    assert_unbiased(
        tj.estimate(KEY, model, ys, twist=twist, n_replicates=64).replicates, truth, 0.03
    )
