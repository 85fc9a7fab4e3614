"""Awkward data and faulty models, under every method."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from benchmarks import exact, problems
from tests.helpers import KEY, YS, assert_estimates, assert_unbiased, every_method, kalman, walk

pytestmark = every_method


@pytest.mark.parametrize("gap", [np.s_[:0], 0, -1, np.s_[3:17], np.s_[:]], ids=str)
def test_missing_times(method, gap):
    mask = np.zeros(len(YS), bool)
    mask[gap] = True
    ys = np.where(mask, np.nan, YS)
    fit = tj.estimate(KEY, walk(), ys, method=method)
    assert_estimates(fit, kalman(walk(), ys)[0])
    masked = tj.estimate(KEY, walk(), YS, method=method, missing=mask)
    assert masked.log_likelihood == fit.log_likelihood


def test_one_missing_coordinate(method):
    model, ys, _ = problems.linear(d=2, length=8)
    ys, eye = ys.at[0, 0].set(np.nan).at[4, 1].set(np.nan), np.eye(2)
    truth = exact.kalman(ys, np.ones(2), eye, problems.linear_matrix(2), eye, eye)[0]
    assert_estimates(tj.estimate(KEY, model, ys, method=method), truth)


@pytest.mark.parametrize("time", [0, 7, 19])
def test_an_impossible_observation(method, time):
    fit = tj.estimate(KEY, walk(when=time, instead=-np.inf), YS, method=method)
    assert (fit.log_likelihood, fit.status, fit.failed_at) == (-np.inf, tj.Status.IMPOSSIBLE, time)
    assert not fit.reliable
    with pytest.raises(tj.FilterError, match=f"IMPOSSIBLE at time {time}"):
        fit.check()


@pytest.mark.parametrize(
    "fault",
    [
        {"when": 5, "above": YS[5] + 1.5, "instead": np.nan},
        {"when": 5, "instead": np.inf},
        {"broken": 5},
    ],
    ids=["a few NaN weights", "an infinite weight", "NaN draws"],
)
def test_invalid_values(method, fault):
    fit = tj.estimate(KEY, walk(**fault), YS, method=method)
    assert np.isnan(fit.log_likelihood)
    assert (fit.status, fit.failed_at) == (tj.Status.INVALID, 5)
    with pytest.raises(tj.FilterError, match="INVALID at time 5"):
        fit.check()


def test_most_particles_have_weight_zero(method):
    truth, _, (means, covariances) = kalman(walk(), YS)
    level = stats.norm.ppf(0.1, means[9, 0], covariances[9, 0, 0] ** 0.5)
    fit = tj.estimate(KEY, walk(when=9, above=level, instead=-np.inf), YS, method=method)
    assert_estimates(fit, truth + np.log(0.1))


@pytest.mark.parametrize("offset", [-1e6, 1e4])
def test_huge_log_potentials(method, offset):
    fit = tj.estimate(KEY, walk(offset=offset), YS, method=method)
    total = len(YS) * offset
    assert_estimates(
        fit, kalman(walk(), YS)[0] + total, rounding=np.spacing(np.float32(abs(total)))
    )
    if isinstance(method, tj.Bootstrap):  # the total's rounding must not swallow the scatter
        assert fit.standard_error > 0.01


def test_a_state_far_from_zero(method):
    ys = (YS + 1e5).astype(np.float32)
    fit = tj.estimate(KEY, walk(start=1e5), ys, method=method)
    assert_estimates(fit, kalman(walk(start=1e5), ys)[0], rounding=np.spacing(np.float32(1e5)))


def test_a_tiny_state(method):
    model = walk(start_sd=1e-6, step=1e-6, noise=1e-6)
    assert_estimates(tj.estimate(KEY, model, YS * 1e-6, method=method), kalman(model, YS * 1e-6)[0])


@pytest.mark.parametrize("start_sd", [1.0, 0.0])
def test_a_deterministic_transition(method, start_sd):
    model = walk(step=0.0, rho=0.9, start_sd=start_sd)
    assert_estimates(tj.estimate(KEY, model, YS, method=method), kalman(model, YS)[0])


def test_one_time_and_one_particle(method):
    sizes = {"n_particles": 1, "n_learning_particles": 1, "n_replicates": 4000}
    fit = tj.estimate(KEY, walk(), YS[:1], method=method, **sizes)
    assert_unbiased(fit.replicates, kalman(walk(), YS[:1])[0])


def test_keys(method):
    typed, again, legacy, other = (
        tj.estimate(key, walk(), YS, method=method).replicates
        for key in (KEY, jax.random.key(0), jax.random.PRNGKey(0), jax.random.key(1))
    )
    chex.assert_trees_all_equal(typed, again, legacy)
    assert np.any(typed != other)


def test_a_nan_neighbour_under_vmap(method):
    @jax.vmap
    def fit(step):
        return tj.estimate(KEY, walk(step=step), YS, method=method, n_replicates=2)

    clean, spoilt = (fit(jnp.array([1.0, middle, 2.0])) for middle in (1.5, np.nan))
    assert spoilt.status.tolist() == [tj.Status.OK, tj.Status.INVALID, tj.Status.OK]
    np.testing.assert_array_equal(clean.log_likelihood[::2], spoilt.log_likelihood[::2])


def test_lowers_for_cuda_under_strict_rules(method, monkeypatch):
    monkeypatch.setenv("TWISTJAX_ACCELERATOR", "1")
    model, ys, _ = problems.linear(length=6)
    options = {"method": method, "tolerance": 0.1 if method == tj.Bootstrap() else None}
    run = jax.jit(lambda key, model: tj.estimate(key, model, ys, **options).log_likelihood)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(run, platforms=["cuda"])(KEY, model).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
