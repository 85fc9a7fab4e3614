"""Data that need an event which plain runs would never meet."""

import jax
import numpy as np
import pytest

import twistjax as tj
from benchmarks import rare
from tests.helpers import KEY, assert_estimates, assert_mean, assert_unbiased, over_keys, prepared
from twistjax._filter.settings import Settings
from twistjax._numerics import bits
from twistjax._programs import runs

pytestmark = pytest.mark.heavy


def plain(key, model, ys, n_particles):
    settings = Settings(n_particles, as_written=False)
    run = runs.run(bits.seed_from(key), model, prepared(model, ys), None, settings)
    return run.brief.log_likelihoods.sum()


@pytest.mark.parametrize("name", rare.RARE)
def test_plain_runs_meet_the_event(name):
    model, ys, truth = rare.RARE[name]()
    assert_unbiased(over_keys(lambda key: plain(key, model, ys, 1024), 100), truth, 0.1)


def test_scouts_leave_a_few_particles_unbiased():
    model, ys, truth = rare.outbreak(1e-3, [0, 1, 2, 3])
    assert_unbiased(over_keys(lambda key: plain(key, model, ys, 4), 200_000), truth)


def test_estimates_of_an_outbreak_are_reliable_and_right():
    model, ys, truth = rare.outbreak()
    fits = [tj.estimate(jax.random.key(i), model, ys, tolerance=0.5) for i in range(7)]
    fits += [tj.estimate(jax.random.key(i), model, ys) for i in range(3)]
    reliable = [fit for fit in fits if fit.reliable]
    assert len(reliable) >= 8
    for fit in reliable:
        assert abs(fit.log_likelihood - truth) < 4 * fit.standard_error


@pytest.mark.parametrize("name", ["outbreak", "switch"])
def test_steered_runs_meet_the_event(name):
    model, ys, truth = rare.RARE[name]()
    twist, _ = tj.learn_twist(KEY, model, ys, n_particles=1024)
    assert_estimates(tj.estimate(KEY, model, ys, twist=twist), truth)


def test_the_gradient_in_a_rare_rate():
    """One arrival explains the data, so the likelihood is in proportion to λ exp(−30λ)."""
    model, ys, _ = rare.arrivals()

    def run(log_rate, key):
        at = model.replace(params=model.params | {"rate": jax.numpy.exp(log_rate)})
        return plain(key, at, ys, 512)

    assert_mean(
        over_keys(lambda key: jax.grad(run)(np.log(1.5e-6), key), 20), 1 - 30 * 1.5e-6, 0.01
    )
