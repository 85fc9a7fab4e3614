import jax
import jax.numpy as jnp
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
    paths = runs.paths.reshape(n_runs, 32, len(ys), -1)[..., : means.shape[1]]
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


def _half_step(key, p, x, s, dt):
    moving, counting = jax.random.split(key)
    level = x[0] + dt**0.5 * jax.random.normal(moving)
    return jnp.stack([level, jax.random.poisson(counting, 1 + jnp.tanh(level + x[0]))])


SIMULATED = {  # the first entry of each state is `walk`'s
    "plain": walk().replace(transition=lambda key, p, x, t: x + jax.random.normal(key)),
    "substeps and counts": tj.Model(
        tj.Gaussian(lambda p, x, t: (jnp.zeros(2), 1.0)),
        tj.substeps(_half_step, n_steps=2),
        lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x[0]),
    ),
}


@pytest.mark.heavy
@pytest.mark.parametrize("name", SIMULATED)
def test_a_simulator_is_sampled_backwards(name):
    model, ys, method = SIMULATED[name], YS[:8], tj.Tilt(several_modes=False)
    twist = tj.learn_twist(KEY, model, ys, n_particles=128, method=method, n_iterations=1)[0]
    runs = assert_smooths(model, ys, kalman(walk(), ys), np.s_[:], twist=twist)
    # Following ancestors, two paths that have met never part.
    assert (runs.n_distinct[:, 0] > runs.n_distinct[:, 1]).mean() > 0.1


@pytest.mark.heavy
def test_the_linear_example():
    (model, ys, _), eye = problems.linear(length=21), np.eye(3)
    answers = exact.kalman(ys, np.ones(3), eye, problems.linear_matrix(3), eye, eye)
    assert_smooths(model, ys, answers, [0, 10, 20], 50, method=tj.Tilt(several_modes=False))


def test_a_singular_kernel_keeps_its_ancestors():
    paths = tj.smooth(KEY, walk(step=0.0), YS, n_particles=64, n_paths=8).paths
    assert np.all(paths == paths[:, :1])


def test_a_simulator_with_one_observation():
    options = {"n_particles": 8, "n_paths": 2, "method": tj.Bootstrap()}
    assert tj.smooth(KEY, SIMULATED["plain"], YS[:1], **options).paths.shape == (2, 1)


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
            return jnp.exp(result.log_likelihood - truth) * result.paths.mean(0)

        return over_keys(run, 1000)

    truth = exact.square_root_volatility(ys, 0.4, 0.2, 0.5, 1.0)
    assert_mean(means(True) - means(False), 0, 0.03)


def test_failure():
    result = tj.smooth(KEY, walk(when=4, instead=-np.inf), YS, n_particles=64, n_paths=8)
    assert np.isnan(result.paths).all()
    with pytest.raises(tj.FilterError, match="time 4"):
        result.check()
