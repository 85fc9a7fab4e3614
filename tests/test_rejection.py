import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from benchmarks import exact, finite, problems
from tests.helpers import KEY, YS, assert_estimates, assert_mean, kalman, over_keys, walk


def test_draws_follow_the_twisted_kernel():
    twist = finite.poor_twist()[0]
    options = {"n_particles": 50_000, "twist": twist, "history": True, "threshold": 0}
    states = tj.particle_filter(KEY, finite.MODEL, finite.OBSERVATIONS, **options).history.particles
    steps = [(states[0], finite.FIRST * finite.POOR_TWIST[0])] + [
        (states[t][states[t - 1] == x], finite.MOVES[x] * finite.POOR_TWIST[t])
        for t in (1, 2, 3)
        for x in range(3)
    ]
    for draws, law in steps:
        assert_mean(np.asarray(draws)[:, None] == np.arange(3), law / law.sum(), 0.01)


def test_acceptance_rates_and_weight_variance_are_the_exact_ones():
    method = tj.Rejection(family=finite.GIVEN, min_acceptance=1e-3, n_inner=2)

    def diagnostics(key):
        data = finite.MODEL, finite.OBSERVATIONS
        twist = tj.learn_twist(key, *data, n_particles=2000, method=method, n_iterations=1)[0]
        return tj.particle_filter(
            key, *data, n_particles=2000, twist=twist, threshold=1
        ).diagnostics

    seen, psi = over_keys(diagnostics, 50), finite.POOR_TWIST[1:]
    mass, second = psi @ finite.MOVES.T, psi**2 @ finite.MOVES.T
    squares = (finite.LAWS[:-1] * mass**2).sum(1)
    rate = squares / (finite.LAWS[:-1] * mass).sum(1)
    assert_mean(seen["predicted_acceptance"][:, 1:], rate, 0.003)
    assert_mean(seen["acceptance"][:, 1:], rate, 0.003)
    noise = ((finite.LAWS[:-1] * second).sum(1) / squares - 1) / 2
    assert_mean(seen["weight_variance"][:, 1:], noise, 0.003)


@pytest.mark.heavy
def test_tempering_meets_each_iterations_target():
    model, targets = walk(noise=0.05), (0.5, 0.3)
    method = tj.Rejection(min_acceptance=targets, weighted=False)
    _, info = tj.learn_twist(KEY, model, YS, n_particles=512, method=method)
    assert np.all(info.diagnostics["beta"] < 1)
    predicted = np.asarray(info.diagnostics["predicted_acceptance"])
    np.testing.assert_allclose(predicted / np.array([[0.5], [0.3], [0.3]]), 1, atol=0.01)

    def acceptance(key):
        learning, running = jax.random.split(key)
        twist = tj.learn_twist(learning, model, YS, n_particles=512, method=method)[0]
        run = tj.particle_filter(running, model, YS, n_particles=512, twist=twist)
        return run.diagnostics["acceptance"]

    assert_mean(over_keys(acceptance, 80), 0.3, 0.005)


def test_a_twist_that_accepts_almost_nothing_ends():
    needle = tj.Given(lambda p, x, t: -1e9 * p["offset"] * x**2)
    method = tj.Rejection(family=needle, floor=1e-30, max_proposals=200, n_inner=1)
    twist = tj.learn_twist(KEY, walk(), YS, n_particles=32, method=method)[0]
    run = tj.particle_filter(KEY, walk(offset=1.0), YS, n_particles=32, twist=twist)
    assert run.status == tj.Status.OK
    assert run.diagnostics["n_exhausted"].mean() > 30
    assert run.diagnostics["n_proposals"].max() <= 32 * 201


def test_a_nan_in_a_rejected_proposal_is_reported():
    def step(key, p, x, t):
        noise = jax.random.normal(key)
        return jnp.where((t == 3) & (noise > 3), jnp.nan, x + noise)

    fit = tj.estimate(KEY, walk().replace(transition=step), YS, method=tj.Rejection())
    assert (fit.status, fit.failed_at) == (tj.Status.INVALID, 3)


@pytest.mark.parametrize("structure", ["isotropic", "diagonal"])  # full is the default
@pytest.mark.heavy
def test_each_structure_beats_the_bootstrap(structure):
    model, ys, truth = problems.linear(variance=0.25, length=20).bare()
    sizes = {"n_particles": 256, "n_replicates": 16}
    fit = tj.estimate(KEY, model, ys, method=tj.Rejection(family=tj.Quadratic(structure)), **sizes)
    assert_estimates(fit, truth)
    plain = tj.estimate(KEY, model, ys, method=tj.Bootstrap(), **sizes)
    assert fit.replicates.std() < plain.replicates.std() / 2


@pytest.mark.heavy
def test_a_high_floor_does_not_lure_a_partial_twist_away():
    model, ys = tj.models.square_root_volatility(), tj.datasets.wti()[1000:1500]
    fit = tj.estimate(KEY, model, ys, method=tj.Partial(floor=0.2))
    assert_estimates(fit, exact.square_root_volatility(ys, 0.15, 0.025, 0.4, 1.0, n_points=1000))


def test_features():
    def log_potential(p, x, y, t):
        return stats.norm.logpdf(0) - 0.5 * (y - jnp.log(x)) ** 2

    def step(key, p, x, t):
        return (1.0 if x is None else x) * jnp.exp(jax.random.normal(key))

    method = tj.Rejection(family=tj.Quadratic("full", features=jnp.log))
    fit = tj.estimate(KEY, tj.Model(step, step, log_potential), YS, method=method)
    assert_estimates(fit, kalman(walk(), YS)[0])
    assert fit.reliable


@pytest.mark.parametrize("kind", [tj.Rejection, tj.Lookahead])
@pytest.mark.heavy
def test_a_family_with_two_modes(kind):
    def either_sign(p, x, y, t):
        return jax.scipy.stats.norm.logpdf(y, jnp.stack([x, -x]), 0.2).max()

    model, ys = walk(rho=0.0, step=2.0, start_sd=2.0), np.full(8, 2.0)
    truth = 8 * np.log(2 * stats.norm.pdf(2, 0, np.hypot(2, 0.2)))
    model = model.replace(log_potential=either_sign)
    fit = tj.estimate(KEY, model, ys, method=kind(family=tj.two_modes()), n_replicates=16)
    assert_estimates(fit, truth)
    if kind is tj.Rejection:
        one_mode = tj.estimate(KEY, model, ys, method=kind(), n_replicates=16)
        assert fit.standard_error < one_mode.standard_error / 1.5
