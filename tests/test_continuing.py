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
