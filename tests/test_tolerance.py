"""`estimate(..., tolerance=)`."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY, YS, assert_unbiased, kalman, prepared, walk
from twistjax._likelihood import sizing
from twistjax._likelihood.estimator import MOST_RUNS, Estimator, Tuning
from twistjax._likelihood.learn import Learner
from twistjax._likelihood.pilots import MOST_PILOTS, Pilots
from twistjax._programs.loops import OnHost

PLAIN, TRUTH = {"method": tj.Bootstrap()}, kalman(walk(), YS)[0]


def assert_meets(log_likelihoods, truth, tolerance):
    assert np.sqrt(np.mean((np.asarray(log_likelihoods, float) - truth) ** 2)) < 1.2 * tolerance
    assert_unbiased(log_likelihoods, truth, tolerance / 4)


def repeated(n, model, **options):
    fits = [tj.estimate(jax.random.key(i), model, YS, **options) for i in range(n)]
    assert np.mean([fit.reliable for fit in fits]) >= 0.9
    return [fit.log_likelihood for fit in fits]


@pytest.fixture
def answers(monkeypatch):
    """The runs and the plain particles of each answer."""
    found, answer = [], Estimator.answer

    def watched(self, loops, model, series, seed, tuning, n, *others):
        found.append((n, self.settings(None).n_particles))
        return answer(self, loops, model, series, seed, tuning, n, *others)

    monkeypatch.setattr(Estimator, "answer", watched)
    return found


@pytest.mark.parametrize(
    ("tolerance", "options"),
    [(0.3, {}), (0.03, {}), (0.03, PLAIN), (0.1, {"n_particles": 64, **PLAIN})],
)
@pytest.mark.heavy
def test_the_error_is_within_the_tolerance_and_unbiased(tolerance, options):
    assert_meets(repeated(40, walk(), tolerance=tolerance, **options), TRUTH, tolerance)


def test_with_a_twist_from_elsewhere():
    twist = tj.estimate(KEY, walk(step=0.7), YS).twist
    assert_meets(repeated(30, walk(), tolerance=0.02, twist=twist), TRUTH, 0.02)


def test_a_loose_tolerance_learns_nothing_and_a_tight_one_twists(monkeypatch):
    tight = tj.estimate(KEY, walk(), YS, tolerance=1e-4)
    assert tight.twisted and tight.reliable and abs(tight.log_likelihood - TRUTH) < 4e-4
    monkeypatch.delattr(Learner, "pair")
    assert not tj.estimate(KEY, walk(), YS, tolerance=0.5).twisted


def test_noisy_runs_get_more_particles_unless_those_were_given(answers):
    model = walk(noise=0.03)
    fit = tj.estimate(KEY, model, YS, tolerance=0.5, **PLAIN)
    assert fit.reliable and abs(fit.log_likelihood - kalman(model, YS)[0]) < 2
    assert answers[0][1] > 1024
    noisy = Pilots(np.float32(8), np.float32(0), np.float32(5), None)
    assert not sizing.should_grow(Estimator(None, n_particles=1024), noisy, 0.5)


def test_plain_runs_that_beat_a_twist_get_pilots_for_the_tolerance():
    estimator = Estimator(None, n_particles=64)
    inputs = OnHost(1), walk(), prepared(walk(), YS, None), np.zeros(2, np.uint32)
    two = estimator.pilots(*inputs, None, lambda _: 0)
    plain = dataclasses.replace(estimator.learner().blank(*inputs[1:3]), _is_plain=np.True_)
    more = sizing.grown(estimator, *inputs, Tuning(plain, two, None), 0.01)[1].pilots
    assert (two.n, more.n) == (2, MOST_PILOTS)
    np.testing.assert_array_equal(more.log_likelihoods[:2], two.log_likelihoods[:2])


def test_the_cap_is_passed_only_if_that_will_do():
    def grows(runs):
        pilots = Pilots(np.float32(64), np.float32(0), np.float32(0.01), None)
        return sizing.should_grow(Estimator(None), pilots, (0.01 / runs) ** 0.5, 1e9)

    assert [grows(MOST_RUNS * k) for k in (0.5, 4, 100)] == [False, True, False]


def test_a_tolerance_out_of_reach_ends_at_the_cap_and_says_so(answers):
    fit = tj.estimate(KEY, walk(), YS, tolerance=1e-6, n_particles=64, **PLAIN)
    assert answers == [(MOST_RUNS, 64)] and not fit.reliable
    assert f"about {float(fit.standard_error / 1e-6) ** 2:.2g} times the work" in fit.reason


def test_a_failure_ends_at_once(answers):
    for model in (walk(broken=3), walk(when=3, instead=-np.inf)):
        assert tj.estimate(KEY, model, YS, tolerance=0.01, **PLAIN).status != tj.Status.OK
    assert [n for n, _ in answers] == [8, 8]


@pytest.mark.parametrize(
    ("value", "error"),
    [
        *((value, ValueError) for value in (0, -0.1, np.nan, np.inf, np.array(0.0))),
        *((value, TypeError) for value in ("0.1", True, [0.1], np.ones(2), 1j)),
    ],
)
def test_it_must_be_a_positive_number(value, error):
    with pytest.raises(error, match="`tolerance` must be a positive number"):
        tj.estimate(KEY, walk(), YS, tolerance=value)


def test_the_threads_change_nothing(monkeypatch):
    many = tj.estimate(KEY, walk(), YS, tolerance=0.01)
    monkeypatch.setenv("TWISTJAX_THREADS", "1")
    chex.assert_trees_all_equal(tj.estimate(KEY, walk(), YS, tolerance=0.01), many)


def test_under_jit_vmap_and_grad():
    def value(step, key, tolerance):
        options = {"tolerance": tolerance, "n_particles": 256, **PLAIN}
        fit = tj.estimate(key, walk(step=step), YS, **options)
        return fit.log_likelihood, fit

    both = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (None, 0, 0)))
    scores, fits = both(1.0, jax.random.split(KEY, 32), np.r_[np.full(30, 0.1), 0, -0.1])
    assert_meets(fits.log_likelihood[:30], TRUTH, 0.1)
    assert not fits.reliable[30:].any()
    slope = (kalman(walk(step=1.01), YS)[0] - kalman(walk(step=0.99), YS)[0]) / 0.02
    assert abs(scores[:30].mean() - slope) < 0.3
