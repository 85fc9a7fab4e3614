"""Substeps, the clock, covariates and the compound samplers."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from benchmarks import exact
from tests.helpers import KEY, YS, assert_mean, assert_unbiased, over_keys

N = 100_000


def gap(p, t):
    return p["times"][t] - p["times"][t - 1]


def test_the_clock_sums_uneven_intervals():
    kernel = tj.euler_maruyama(lambda p, x, s: s, lambda p, x, s: 0.0, n_steps=4, interval=gap)

    def end(times):
        p = {"times": times, "unused": 3}
        return kernel(KEY, p, kernel(KEY, p, 0.0, 1), 2)

    value, slope = jax.jit(jax.value_and_grad(end))(jnp.array([0.0, 10.0, 11.0]))
    assert value == 47.875
    np.testing.assert_allclose(slope, [-8.5, -2.25, 10.75], rtol=1e-6)


def _tick(key, p, x, s, dt):
    return {"now": s + dt, "spent": x["spent"] + dt, "total": x["total"] + dt}


@pytest.mark.parametrize("start", [None, lambda p, t: p["times"][t]])
def test_substeps_keep_time(start):
    times = np.cumsum(np.random.default_rng(0).integers(0, 9, 601)).astype(float)
    move = tj.substeps(
        _tick, n_steps=4, interval=lambda p, t: gap(p, t + 1), start=start, reset="spent"
    )
    first = move.after(lambda key, p, x, t: {"now": 0, "spent": 5.0, "total": 0.0})
    model = tj.Model(first, move, lambda p, x, y, t: 0.0, {"times": times})
    x = tj.models.simulate(KEY, model, 600, lambda key, p, x, t: 0.0)[0]
    np.testing.assert_array_equal(x["now"], times[1:] - (0 if start else times[1]))
    np.testing.assert_array_equal(x["spent"], np.diff(times))
    np.testing.assert_array_equal(x["total"], times[1:] - times[0])


def test_substeps_after_a_start_against_kalman():
    move = tj.substeps(lambda key, p, x, s, dt: x + dt**0.5 * jax.random.normal(key), n_steps=3)
    first = move.after(tj.Gaussian(lambda p, x, t: (0.0, 1.0)))
    model = tj.Model(first, move, lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x))
    runs = over_keys(lambda key: tj.particle_filter(key, model, YS[:5], n_particles=64), 2000)
    assert_unbiased(runs.log_likelihood, exact.kalman(YS[:5], 0.0, 2.0, 1.0, 1.0, 1.0)[0])


def test_substeps_name_their_faults():
    state = collections.namedtuple("State", "a b")(1.0, 2.0)
    assert tj.substeps(lambda k, p, x, s, dt: x, n_steps=1, reset=["b"])(KEY, 0, state, 1) == (1, 0)
    with pytest.raises(ValueError, match=r"`reset` names \['c'\]"):
        tj.substeps(_tick, n_steps=1, reset=["c"])(KEY, 0, state, 1)
    with pytest.raises(TypeError, match="`step` must keep"):
        tj.substeps(lambda k, p, x, s, dt: x / 2, n_steps=1)(KEY, 0, jnp.int32(3), 1)
    with pytest.raises(TypeError, match="after"):
        tj.substeps(_tick, n_steps=1)(KEY, 0, None, 0)
    with pytest.raises(ValueError, match="`interval`"):
        tj.substeps(_tick, n_steps=1, interval=-1)


def test_interpolate():
    times, values = np.array([0.0, 1.0, 4.0]), np.array([[1.0, 0.0], [3.0, 1.0], [0.0, 5.0]])
    s = np.array([-0.1, 0, 0.5, 1, 3, 4, 4.1])
    read = jax.jit(tj.interpolate)
    truth = np.transpose([np.interp(s, times, v, np.nan, np.nan) for v in values.T])
    np.testing.assert_allclose(read(s, times, {"a": values})["a"], truth, rtol=1e-6)
    assert np.isnan(read(s, times[[0, 2, 1]], {"a": values})["a"]).all()
    with pytest.raises(ValueError, match=r"time 4\.1, but `times` run from 0 to 4"):
        tj.interpolate(4.1, times, values)
    with pytest.raises(ValueError, match="must increase"):
        jax.jit(lambda s: tj.interpolate(s, times[::-1], values))(1.0)
    with pytest.raises(ValueError, match="a row for each"):
        tj.interpolate(1.0, times, [1, 2])


def assert_multinomial(counts, n, p):
    centred = counts - n * p
    assert_mean(centred, 0, 0.02)
    products = centred[:, :, None] * centred[:, None]
    assert_mean(products, n * (np.diag(p) - np.outer(p, p)), 0.1)


@pytest.mark.parametrize("p", [[0.7, 0.1, 0.2], [0.1, 0.0, 0.5, 0.15, 0.25, 0.0]])
def test_multinomial(p):
    counts = np.asarray(jax.jit(tj.random.multinomial)(KEY, jnp.full(N, 60), np.array(p)))
    assert (counts.sum(1) == 60).all()
    assert_multinomial(counts, 60, np.array(p))


def test_euler_multinomial():
    draw = jax.jit(tj.random.euler_multinomial)
    n, rates = np.full(N, 40.0), np.array([3.0, 1.0])
    assert_multinomial(
        np.asarray(draw(KEY, n, list(rates), 0.2)).T, 40, -np.expm1(-0.8) * rates / 4
    )
    assert_mean(draw(KEY, n * 25_000, [np.float64(1e3), np.float64(1e-5)], 0.2)[1], 0.01, 0.001)
    edges = [(0, 1, 1), (9, 0, 0), (9, np.inf, 1), (9, 0, 1e3), (9, -1, 2), (-1, 1, 1), (2.5, 1, 1)]
    truth = [[0, 0], [0, 0], [9, 0], [0, 9]] + 3 * [[np.nan, np.nan]]
    np.testing.assert_array_equal(
        draw(KEY, np.array(edges)[:, 0], np.array(edges)[:, 1:], 1), truth
    )


def test_multinomial_refuses_what_is_no_law():
    p = np.array([[0.5, 0.4], [1.5, -0.5], [0.5, 0.5]])
    assert np.isnan(jax.jit(tj.random.multinomial)(KEY, np.array([3, 3, -1]), p)).all()
    with pytest.raises(ValueError, match="a number for each outcome"):
        tj.random.multinomial(KEY, 3, 1.0)


def test_negative_binomial():
    draw = jax.jit(tj.random.negative_binomial, static_argnums=3)
    ks = np.arange(12)
    for size, law in [(0.6, stats.nbinom(0.6, 0.6 / 4.6)), (np.inf, stats.poisson(4))]:
        assert_mean(np.asarray(draw(KEY, 4.0, size, (N,)))[:, None] == ks, law.pmf(ks), 0.002)
    for mean, size, truth in [
        (0.0, 2.0, 0),
        (3.0, 0.0, 0),
        (3.0, -1.0, np.nan),
        (-1.0, 0.0, np.nan),
    ]:
        np.testing.assert_array_equal(draw(KEY, mean, size, (N,)), truth)


def test_gamma_white_noise():
    draw = jax.jit(lambda sigma, dt: tj.random.gamma_white_noise(KEY, sigma, dt, (N,)))
    noise = np.asarray(draw(0.5, 0.125))
    assert_mean(np.stack([noise, (noise - 0.125) ** 2], 1), np.array([1, 0.25]) / 8, 0.001)
    for sigma, dt, truth in [
        (0.0, 0.5, 0.5),
        (1e-30, 0.5, 0.5),
        (1.0, 0.0, 0),
        (-1.0, 1.0, np.nan),
    ]:
        np.testing.assert_array_equal(draw(sigma, dt), truth)
