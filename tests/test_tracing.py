"""Finding draws, telling which are independent, and running a program with them replaced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import twistjax as tj
from tests.helpers import KEY
from twistjax._tracing.interpreter import Interpreter, n_slots
from twistjax._tracing.keys import Obstacle, obstacles
from twistjax._tracing.program import trace
from twistjax._tracing.smoothing import Smoothing

TIED, DOUBTFUL, FOREIGN, LOOPED = Obstacle
normal, split, fold_in = random.normal, random.split, random.fold_in


@jax.jit
def helper(key, x):
    return random.binomial(key, 9, jax.nn.sigmoid(x))


def threaded(key, x, t):
    def step(carry, _):
        key, sub = split(carry[0])
        return (key, carry[1] + normal(sub)), None

    key, x = lax.scan(step, (key, x), length=3, reverse=True)[0]
    return x + normal(key)


def looped(key, x, t):
    first, second = split(key)

    def turn(state):
        key, sub = split(state[0])
        return key, state[1] + random.exponential(sub)

    return lax.while_loop(lambda s: s[1] < 2, turn, (first, x))[1] + normal(second)


def each(key, x, t):
    keys = split(key, 7)
    counts = random.poisson(keys[0], 3.0) + tj.random.poisson(keys[1], 3.0) + helper(keys[2], x)
    shares = random.beta(keys[3], 1.0, 2.0) + random.uniform(keys[4], (2,), float, 1, 3).sum()
    return counts + shares + random.bernoulli(keys[5], 0.3) + tj.random.gamma(keys[6], 2.0)


def loop(draw):
    return lambda key, x, t: lax.fori_loop(0, 3, lambda i, x: x + draw(key, i, t), x)


CASES = {
    "each kind": (each, [None] * 8),
    "threaded": (threaded, [None, None]),
    "folded": (loop(lambda k, i, t: normal(fold_in(k, i))), [None]),
    "folded with the time": (loop(lambda k, i, t: normal(fold_in(k, 3 * t + i))), [None]),
    "indexed": (loop(lambda k, i, t: normal(split(k, 3)[i])), [None]),
    "mapped": (lambda k, x, t: jax.vmap(helper)(split(k), x * jnp.ones(2)).sum(), [None]),
    "branches": (lambda k, x, t: lax.cond(x > 0, normal, random.uniform, k), [None, None]),
    "drawn, then split": (lambda k, x, t: normal(k) + normal(split(k)[0]), [None, None]),
    "twice": (lambda k, x, t: normal(k) + helper(k, x), [TIED, TIED]),
    "stuck in a loop": (loop(lambda k, i, t: normal(k)), [TIED]),
    "past the last key": (loop(lambda k, i, t: normal(split(k)[i])), [TIED]),
    "one key, mapped": (lambda k, x, t: jax.vmap(helper, (None, 0))(k, jnp.ones(2))[0], [TIED]),
    "split twice": (lambda k, x, t: normal(split(k)[1]) + normal(fold_in(k, 1)), [TIED, TIED]),
    "halved": (loop(lambda k, i, t: normal(fold_in(k, i // 2))), [DOUBTFUL]),
    "at one time": (lambda k, x, t: normal(fold_in(k, t)) + normal(fold_in(k, 3)), [DOUBTFUL] * 2),
    "split inside": (lambda k, x, t: helper(k, x) + normal(split(k)[1]), [DOUBTFUL] * 2),
    "raw bits": (lambda k, x, t: normal(k) + random.bits(k), [DOUBTFUL]),
    "picked": (lambda k, x, t: normal(split(k)[t]) + normal(split(k)[0]), [FOREIGN, DOUBTFUL]),
    "constant": (lambda k, x, t: normal(random.key(3)) + normal(k), [FOREIGN, None]),
    "while": (looped, [LOOPED, None]),
}


@pytest.mark.parametrize("name", CASES)
def test_independent_draws_are_told_from_the_rest(name):
    f, expected = CASES[name]
    assert list(obstacles(trace(f, KEY, 0.5, 1)[0]).values()) == expected


@pytest.mark.parametrize("name", ["each kind", "threaded", "mapped", "branches", "while"])
def test_a_program_left_alone_is_the_function(name):
    f = CASES[name][0]
    expected = f(KEY, 0.5, 1)  # first, so that helpers are in jit's cache
    program = trace(f, KEY, 0.5, 1)[0]
    draws = list(obstacles(program))

    def handler(node, slot, keys, args, seen):
        slots = slot + jnp.arange(n_slots(node, draws))
        return node.bind([keys, *args])[0], seen.at[slots].add(1)

    seen = jnp.zeros(sum(n_slots(node, draws) for node in program.nodes))
    run = jax.jit(lambda *args: Interpreter(draws, handler).run(program, args, seen))
    (value,), seen = run(KEY, 0.5, 1)
    np.testing.assert_allclose(value, expected, rtol=1e-5)
    if name not in ("branches", "while"):
        assert np.all(seen == 1)


def test_smoothing_leaves_out_only_the_rounding_of_what_is_drawn():
    def f(key, x, t):
        def step(i, x):
            born = random.poisson(fold_in(key, i), jnp.floor(t / 2) * 0.25)
            return jnp.maximum(x.at[i].add(born), 0)

        x = lax.fori_loop(0, 2, step, x)
        gain = jnp.where(random.bernoulli(fold_in(key, 2), 0.1), 10, 0)
        return jnp.array([[1, 2], [0, 1]]) @ x + jnp.round(x[0] + gain).astype(int)

    args = KEY, jnp.array([1, 2]), 3
    program = trace(f, *args)[0]
    smoothing = Smoothing(program, obstacles(program), lambda node, j, k, a, m: (a[0], m))
    np.testing.assert_allclose(smoothing.run(program, args, None)[0][0], [8.0, 4.5])


def test_marking_leaves_jax_as_it_was():
    trace(each, KEY, 0.5, 1)
    assert " draw[" not in str(jax.make_jaxpr(each)(KEY, 0.5, 1))


def test_draws_are_found_under_the_coming_scan_and_remat():
    def simulator(key, x):
        return loop(jax.checkpoint(lambda k, i, t: normal(fold_in(k, i))))(key, x, 0)

    with jax._src.config.scan3(True), jax._src.config.remat3(True):
        program = trace(simulator, KEY, 0.0)[0]
        run = tj.particle_filter(KEY, tj.models.sir(), [0, 3, 4], n_particles=8)
    assert list(obstacles(program).values()) == [None]
    assert run.status == tj.Status.OK
