import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY, YS, assert_mean, assert_unbiased, kalman, name_of, over_keys, walk

OLD, NEW = YS[:10], YS[10:]


def run(ys, state=None, model=None, key=KEY, n=64, **options):
    return tj.particle_filter(key, model or walk(), ys, n_particles=n, state=state, **options)


def test_two_calls_with_one_key_are_one_long_call():
    model = walk(when=13, above=0.0, instead=-3.0)  # so that `t` matters
    whole, first = run(YS, model=model), run(OLD, model=model)
    second = run(NEW, pickle.loads(pickle.dumps(first.state)), model)
    assert second.state.t == 20 and second.state.format == 1
    np.testing.assert_allclose(second.log_increments, whole.log_increments[10:], atol=1e-4)
    np.testing.assert_allclose(second.mean, whole.mean[10:], atol=1e-4)


@pytest.mark.parametrize("method", [tj.Tilt(), tj.Lookahead()], ids=name_of)
def test_a_twisted_continuation_of_another_size_is_unbiased(method):
    twist, _ = tj.learn_twist(
        KEY, walk(), NEW, n_particles=128, method=method, state=run(OLD).state
    )

    def both(key):
        first = run(OLD, key=key)
        second = run(NEW, first.state, key=key, n=48, twist=twist)
        return first.log_likelihood + second.log_likelihood, second.log_increments[1:].sum()

    total, later = over_keys(both, 4000)
    assert_unbiased(total, kalman(walk(), YS)[0], 0.015)
    if isinstance(method, tj.Tilt):
        assert later.std() < 0.2
        with pytest.raises(ValueError, match="learnt with a `state`"):
            run(NEW, twist=twist)


def test_the_gradient_passes_through_a_state():
    def total(step, key):
        model = walk(step=step)
        first = run(YS[:3], model=model, key=key, n=512)
        return first.log_likelihood + run(YS[3:6], first.state, model, key, 400).log_likelihood

    high, low = (kalman(walk(step=1 + h), YS[:6])[0] for h in (0.01, -0.01))
    assert_mean(over_keys(lambda key: jax.grad(total)(1.0, key), 200), (high - low) / 0.02, 0.03)


def test_failures_keep_their_time_and_pass_on():
    model = walk(when=3, instead=-np.inf)
    later = run(NEW, run(OLD, model=model).state, model)
    assert later.log_likelihood == -np.inf and later.failed_at == 3
    later = run(NEW, run(OLD).state, walk(broken=12))
    assert later.status == tj.Status.INVALID and later.failed_at == 12
    assert run(NEW, later.state).failed_at == 12


def test_states_that_do_not_suit():
    first = run(OLD)
    with pytest.raises(TypeError, match="`state` of a result"):
        run(NEW, first)
    with pytest.raises(ValueError, match="format 2"):
        run(NEW, dataclasses.replace(first.state, format=2))
    with pytest.raises(ValueError, match="batch"):
        run(NEW, jax.tree.map(lambda a: jnp.stack([a, a]), first.state))
    with pytest.raises(ValueError, match="holds particles of"):
        run(NEW, first.state, tj.models.sir())


def test_a_forecast_against_kalman():
    model = tj.models.linear_gaussian(initial_mean=0.0, transition_matrix=0.8, observation_sd=2.0)
    mean, variance = 0.0, 1.0
    for y in OLD:
        gain = variance / (variance + 4)
        mean, variance = 0.8 * (mean + gain * (y - mean)), 0.64 * variance * (1 - gain) + 1
    decay = 0.8 ** np.arange(3)
    mean, variance = mean * decay, variance * decay**2 + (1 - decay**2) / 0.36

    def moments(key):
        ahead = tj.forecast(key, model, run(OLD, None, model, key, 2000).state, 3, n_paths=300)
        x, y = ahead.paths - mean, ahead.observations - mean
        return jnp.stack([x.mean(0), (x**2).mean(0), (y**2).mean(0)])

    assert_mean(over_keys(moments, 200), np.array([0 * mean, variance, variance + 4]), 0.05)


def test_a_forecast_goes_on_in_time_and_reports_failures():
    def ahead(model):
        return tj.forecast(KEY, model, run(OLD, model=model).state, 4, n_paths=5)

    fine = ahead(walk()).check()
    assert fine.t.tolist() == [10, 11, 12, 13] and fine.observations is None
    with pytest.raises(tj.FilterError, match="INVALID at time 12"):
        ahead(walk(broken=12)).check()
    lost = ahead(walk(when=3, instead=-np.inf))
    assert lost.status == tj.Status.IMPOSSIBLE and np.isnan(lost.paths).all()
