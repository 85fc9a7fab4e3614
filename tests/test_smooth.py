import jax
import numpy as np
import pytest

import twistjax as tj
from benchmarks import exact, finite, problems
from tests.helpers import KEY, YS, assert_mean, kalman, over_keys, walk


def assert_smooths(model, ys, answers, times, n_runs=300, **options):
    """Weighting by Ẑ/Z removes the bias of a finite N."""
    truth, _, (means, covariances) = answers
    runs = over_keys(
        lambda k: tj.smooth(k, model, ys, n_particles=128, n_paths=32, **options), n_runs
    )
    paths = runs.paths.reshape(n_runs, 32, len(ys), -1)
    z = ((paths - means) / np.sqrt(np.diagonal(covariances, 0, 1, 2)))[:, :, times]
    ratios = np.exp(runs.log_likelihood - truth)[:, None, None]
    assert_mean(ratios * z.mean(1), 0, 0.06)
    assert_mean(ratios * (z**2 - 1).mean(1), 0, 0.09)
    return runs


@pytest.mark.parametrize("method", [tj.Bootstrap(), tj.Rejection()], ids=["plain", "rejection"])
@pytest.mark.heavy
def test_every_time(method):
    assert_smooths(walk(), YS[:8], kalman(walk(), YS[:8]), np.s_[:], method=method)


@pytest.mark.heavy
def test_nile_and_backward_samplings_diversity():
    model, ys, _ = problems.nile()
    answers, times = exact.kalman(ys, 1000, 1e5, 1, 1469.1, 15099), [0, 1, 27, 28, 99]
    twist = tj.learn_twist(KEY, model, ys, n_particles=256, method=tj.Tilt(min_defence=0.5))[0]
    backward = assert_smooths(model, ys, answers, times, twist=twist)
    ancestral = assert_smooths(model, ys, answers, times, twist=twist, backward=False)
    assert backward.n_distinct[:, 0].mean() > 1.5 * ancestral.n_distinct[:, 0].mean()


@pytest.mark.heavy
def test_the_linear_example():
    (model, ys, _), eye = problems.linear(), np.eye(3)
    answers = exact.kalman(ys, np.ones(3), eye, problems.linear_matrix(3), eye, eye)
    assert_smooths(model, ys, answers, [0, 100, 200], n_runs=50)


def test_a_singular_kernel_keeps_its_ancestors():
    paths = tj.smooth(KEY, walk(step=0.0), YS, n_particles=64, n_paths=8).paths
    assert np.all(paths == paths[:, :1])


def test_integer_states():
    problem, method = (finite.MODEL, finite.OBSERVATIONS), tj.Tilt(several_modes=False)
    twist = tj.learn_twist(KEY, *problem, n_particles=256, method=method)[0]

    def run(key):
        return tj.smooth(key, *problem, n_particles=64, n_paths=16, twist=twist)

    runs, future = over_keys(run, 1000), np.ones(3)
    for potential in finite.POTENTIALS[:0:-1]:
        future = finite.MOVES @ (potential * future)
    first = finite.LAWS[0] * future
    ratios = np.exp(runs.log_likelihood - finite.LOG_INCREMENTS.sum())
    assert runs.paths.dtype == np.int32
    assert_mean(ratios * runs.paths[..., 0].mean(1), first @ np.arange(3) / first.sum(), 0.01)


@pytest.mark.heavy
def test_poisson_gamma_agrees_with_ancestor_paths():
    model, ys = tj.models.square_root_volatility(0.4, 0.2, 0.5), [0.1, 3.0, -4.0, 0.5]

    def means(backward):
        def run(key):
            options = {"method": tj.Bootstrap(), "backward": backward}
            result = tj.smooth(key, model, ys, n_particles=128, n_paths=16, **options)
            return jax.numpy.exp(result.log_likelihood - truth) * result.paths.mean(0)

        return over_keys(run, 1000)

    truth = exact.square_root_volatility(ys, 0.4, 0.2, 0.5, 1.0)
    assert_mean(means(True) - means(False), 0, 0.03)


def test_failure():
    result = tj.smooth(KEY, walk(when=4, instead=-np.inf), YS, n_particles=64, n_paths=8)
    assert np.isnan(result.paths).all()
    with pytest.raises(tj.FilterError, match="time 4"):
        result.check()
