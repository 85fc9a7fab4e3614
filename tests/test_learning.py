"""Learning pays where it can, and does no harm where it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from benchmarks import exact, problems
from tests.helpers import KEY, YS, assert_estimates, assert_unbiased, kalman, name_of, walk


@pytest.mark.parametrize(
    ("make", "largest_error"),
    [
        (problems.nile, 0.005),
        (problems.ricker, 0.03),
        (problems.linear, 0.005),
        (lambda: problems.linear(d=20, length=50), 0.2),
        (lambda: problems.volatility(length=200), 0.02),
        (problems.wti, 0.05),
    ],
    ids=["nile", "ricker", "linear", "d = 20", "volatility", "wti"],
)
@pytest.mark.heavy
def test_the_defaults_are_precise(make, largest_error):
    model, ys, truth = make()
    fit = tj.estimate(KEY, model, ys)
    assert_estimates(fit, truth, rounding=5e-4)
    assert fit.reliable and fit.standard_error < largest_error


@pytest.mark.heavy
def test_the_standard_error_is_honest():
    model, ys, truth = problems.ricker()
    fits = [tj.estimate(key, model, ys) for key in jax.random.split(KEY, 100)]
    errors = np.array([fit.log_likelihood for fit in fits], float) - truth
    claimed = np.array([fit.standard_error for fit in fits])
    assert np.mean(abs(errors) < 2 * claimed) >= 0.85
    assert 0.5 < np.median(claimed) / np.sqrt(np.mean(errors**2)) < 2


@pytest.mark.heavy
def test_a_fit_in_the_far_tail_does_not_overshoot():
    model, ys, truth = problems.ricker(1)  # two counts in a row that the dynamics hardly allow
    fits = [tj.estimate(key, model, ys) for key in jax.random.split(KEY, 30)]
    assert max(fit.standard_error for fit in fits) < 0.05
    assert_unbiased([fit.log_likelihood for fit in fits], truth)


def test_scattered_runs_are_not_reliable():
    assert not tj.estimate(KEY, walk(noise=0.003), YS, method=tj.Bootstrap()).reliable


def test_heavy_tails_and_outliers():
    model = walk().replace(
        log_potential=lambda p, x, y, t: jax.scipy.stats.cauchy.logpdf(y, x, 0.3)
    )
    ys, grid = YS + 1e4 * (np.arange(20) % 7 == 3), np.arange(-25, 25, 0.05)
    moves = 0.05 * stats.norm.pdf(grid, grid[:, None])
    potentials = stats.cauchy.pdf(ys[:, None], grid, 0.3)
    truth = exact.forward(0.05 * stats.norm.pdf(grid), lambda t: moves, potentials)[0].sum()
    assert_estimates(tj.estimate(KEY, model, ys), truth)


@pytest.mark.parametrize(
    ("model", "ys"),
    [(walk(noise=0.001), YS), (walk(), YS + 50 * (np.arange(20) == 10))],
    ids=["sharp", "outlier"],
)
def test_a_first_pass_that_collapses(model, ys):
    info = tj.learn_twist(KEY, model, ys, n_particles=256)[1]
    assert info.ess[0].min() < 1.5
    assert_estimates(tj.estimate(KEY, model, ys), kalman(model, ys)[0], rounding=1e-3)


@pytest.mark.parametrize("method", [tj.Tilt(), tj.Lookahead(), tj.Partial()], ids=name_of)
def test_constant_singular_and_unequal_coordinates(method):
    loading = np.array([[1e4, 0], [0, 1e-4], [0, 0], [1e4, 0]])
    seen, ys = np.array([[1e-4, 0, 0, 0], [0, 1e4, 0, 0]]), np.stack([YS, -YS], 1)[:8]
    model = tj.models.linear_gaussian(
        initial_mean=[0, 0, 5, 0],
        initial_scale=loading,
        transition_scale=loading,
        observation_matrix=seen,
    )
    fit = tj.estimate(KEY, model, ys, method=method)
    assert_estimates(fit, 2 * kalman(walk(), YS[:8])[0])
    assert fit.reliable


def test_more_coefficients_than_particles_leaves_it_untwisted():
    model, ys, truth = problems.linear(length=6)
    method = tj.Tilt(tj.Quadratic("full"))
    twist, info = tj.learn_twist(KEY, model, ys, n_particles=8, method=method)
    assert info.failed.all()
    assert_estimates(tj.estimate(KEY, model, ys, twist=twist), truth)


def test_a_failed_fit_spoils_only_its_own_time():
    info = tj.learn_twist(KEY, walk(when=7, instead=-np.inf), YS, n_particles=256)[1]
    assert np.flatnonzero(info.failed[-1]).tolist() == [7]


def test_defence_protects_filtering():
    model, ys, _ = problems.nile()
    twist = tj.learn_twist(KEY, model, ys, n_particles=256, method=tj.Tilt(min_defence=0.5))[0]
    sharp = tj.estimate(KEY, model, ys).twist
    held, loose = (
        tj.particle_filter(KEY, model, ys, n_particles=4096, twist=t) for t in (twist, sharp)
    )
    assert held.filter_ess.min() > 2 * loose.filter_ess.min()


@pytest.mark.heavy
def test_lookahead_pays_on_a_slow_state():
    ys = np.sin(np.arange(300) / 20) + np.random.default_rng(0).normal(size=300)
    model, _, truth = problems.Problem(walk(step=0.04), ys, kalman(walk(step=0.04), ys)[0]).bare()
    fit, plain = (
        tj.estimate(KEY, model, ys, method=m, n_replicates=32)
        for m in (tj.Lookahead(), tj.Bootstrap())
    )
    assert_estimates(fit, truth)
    assert fit.replicates.std() < plain.replicates.std() / 2


def test_an_sde_against_its_exact_euler_law():
    kernel = tj.euler_maruyama(lambda p, x, s: s - x, lambda p, x, s: 2.0, n_steps=4, interval=0.5)
    decay = (1 - 0.125) ** np.arange(4)
    same = walk(rho=(1 - 0.125) ** 4, step=np.sqrt(4 * 0.125 * np.sum(decay**2)))
    trend = [0.0]
    for s in np.arange(76) * 0.125:
        trend.append(trend[-1] + (s - trend[-1]) * 0.125)
    fit = tj.estimate(KEY, walk().replace(transition=kernel), YS + trend[::4])
    assert_estimates(fit, kalman(same, YS)[0])
    assert fit.standard_error < 0.01


def test_a_noise_driven_pytree_with_a_simulated_start():
    model = tj.Model(
        lambda key, p, x, t: {"a": jax.random.normal(key), "b": jnp.zeros(2)},
        tj.NoiseDriven(lambda p, x, e, t: {"a": x["a"] + e.sum() / 2, "b": e[0]}, (2, 2)),
        lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x["a"]),
    )
    fit = tj.estimate(KEY, model, YS)
    assert_estimates(fit, kalman(walk(), YS)[0])
    assert fit.standard_error < 0.02


def test_a_misleading_linearisation_is_defended():
    def step(p, x, noise, t):  # standard normal steps, whose slope at 0 has the wrong sign
        return x + jnp.where(abs(noise) < 0.1, -noise, noise)

    fit = tj.estimate(KEY, walk().replace(transition=tj.NoiseDriven(step, ())), YS)
    assert_estimates(fit, kalman(walk(), YS)[0])
    assert fit.standard_error < 0.15


def test_noise_that_multiplies_the_state_is_tilted_sharply():
    ys = np.array([1.0, 1.4, 2.5, 4.7, 5.0, 3.2, 6.8, 8.7, 3.1, 2.0, 1.1, 0.5])
    model = tj.Model(
        initial=tj.NoiseDriven(lambda p, x, noise, t: jnp.exp(0.5 * noise), ()),
        transition=tj.NoiseDriven(lambda p, x, noise, t: x**0.8 * jnp.exp(0.5 * noise), ()),
        log_potential=lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x, 0.1),
        params={},
    )
    logs, width = np.linspace(-4, 3, 2000, retstep=True)
    first, moves = (width * stats.norm.pdf(logs, mean, 0.5) for mean in (0, 0.8 * logs[:, None]))
    potentials = stats.norm.pdf(ys[:, None], np.exp(logs), 0.1)
    truth = exact.forward(first, lambda t: moves, potentials)[0].sum()
    fits = [tj.estimate(key, model, ys) for key in jax.random.split(KEY, 30)]
    assert_unbiased([fit.log_likelihood for fit in fits], truth, 0.005)
