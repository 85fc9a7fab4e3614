"""A uniform that is compared once is a Bernoulli draw."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

import twistjax as tj
from tests.helpers import KEY, assert_mean, assert_unbiased, over_keys
from twistjax._tracing.program import trace

CHANCES = jnp.tile(jnp.array([-1, 0, 0.3, 0.8, 1, 2, np.nan]), 20)


def kinds(f):
    program, _ = trace(f, KEY, CHANCES)
    (value,) = program.evaluate([KEY, CHANCES], lambda node, args: node.bind(args))
    np.testing.assert_array_equal(value, f(KEY, CHANCES))
    return [node.params["kind"] for node in program.walk() if node.form == "draw"]


@pytest.mark.parametrize("compare", [operator.lt, operator.le, operator.gt, operator.ge])
def test_every_comparison_gives_the_same_bits(compare):
    def each(key, p):
        return jax.vmap(lambda key, p: compare(jr.uniform(key), p))(jr.split(key, len(p)), p)

    assert kinds(lambda key, p: compare(jr.uniform(key, p.shape), p)) == ["bernoulli"]
    assert kinds(lambda key, p: compare(p, jr.uniform(key, p.shape))) == ["bernoulli"]
    assert kinds(lambda key, p: compare(jr.uniform(key, p.shape), 0.4)) == ["bernoulli"]
    assert kinds(each) == ["bernoulli"]


@pytest.mark.parametrize(
    "f",
    [
        lambda key, p: jr.uniform(key) < p,  # one draw for all
        lambda key, p: jr.uniform(key, p.shape, maxval=2) < p,
        lambda key, p: jnp.where((u := jr.uniform(key, p.shape)) < p, u, 0),
    ],
)
def test_any_other_use_stays_a_uniform(f):
    assert kinds(f) == ["uniform"]


def test_a_likelihood_and_its_slope():
    def move(key, p, x, t):
        return lax.scan(lambda x, k: (x + (jr.uniform(k) > p), None), x, jr.split(key))[0]

    def run(p, key):
        model = tj.Model(lambda *_: 0.0, move, lambda p, x, y, t: -y * x, p)
        return tj.estimate(key, model, np.array([0.0, 1.0]), n_particles=64).log_likelihood

    found, slopes = over_keys(lambda key: jax.value_and_grad(run)(0.3, key), 100)
    one = 0.3 + 0.7 / np.e
    assert_unbiased(found, 2 * np.log(one))
    assert_mean(slopes, 2 * (1 - 1 / np.e) / one, 0.05)
