"""Several modes, and whether `reliable` can be believed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from benchmarks import exact, modes, problems
from tests.helpers import KEY, YS, assert_estimates, assert_mean, assert_unbiased, over_keys, walk
from twistjax._likelihood.learn import EarlierRuns
from twistjax._likelihood.verdict import Doubt, judge
from twistjax._programs.runs import Runs


@pytest.mark.heavy
def test_a_sign_that_is_settled_late():
    model, ys, truth = modes.late_sign()
    fits = [tj.estimate(jax.random.key(i), model, ys) for i in range(40)]
    errors = np.array([fit.log_likelihood for fit in fits], float) - truth
    claimed, reliable = (
        np.array([getattr(f, n) for f in fits]) for n in ("standard_error", "reliable")
    )
    assert reliable.mean() >= 0.8
    assert np.all((abs(errors) <= 6 * claimed + 0.05)[reliable])
    assert np.mean((abs(errors) <= 2 * claimed)[reliable]) >= 0.85


def test_kitagawa_gets_several_modes():
    model, ys, truth = problems.kitagawa(1)
    fit = tj.estimate(KEY, model, ys)
    assert fit.twist._rows.modes.n.max() > 1
    assert_estimates(fit, truth)
    assert fit.reliable and fit.standard_error < 0.1


GRID = np.arange(-8, 8, 0.02)
SQUARES = np.array([4.0, 5.0, 3.5, 4.5])
SQUARED = walk(start=0.4, start_sd=1.5, step=0.4).replace(
    log_potential=lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x**2, 0.7)
)


def squared_truth(positive=False):
    moves = 0.02 * stats.norm.pdf(GRID, GRID[:, None], 0.4)
    first = 0.02 * stats.norm.pdf(GRID, 0.4, 1.5) * ((GRID > 0) | (not positive))
    potentials = stats.norm.pdf(SQUARES[:, None], GRID**2, 0.7)
    return exact.forward(first, lambda t: moves, potentials)[0].sum()


def stepped(key, p, x, t):
    return x + p["step"] * jax.random.normal(key)


@pytest.mark.parametrize("transition", [SQUARED.transition, stepped], ids=["Gaussian", "simulator"])
def test_a_sum_of_quadratics_is_sampled_exactly(transition):
    model = SQUARED.replace(transition=transition)
    twist, info = tj.learn_twist(KEY, model, SQUARES - 0.7, n_particles=512)
    assert info.diagnostics["n_modes"][-1].min() > 1

    def run(key):
        return tj.particle_filter(key, model, SQUARES, n_particles=4, twist=twist).log_likelihood

    assert_unbiased(over_keys(run, 80_000), squared_truth())


def test_smoothed_paths_visit_each_mode_in_proportion():
    runs = [
        tj.smooth(key, SQUARED, SQUARES, n_particles=512, n_paths=200).paths
        for key in jax.random.split(KEY, 40)
    ]
    share = np.exp(squared_truth(positive=True) - squared_truth())
    assert_mean([np.mean(paths[:, 0] > 0) for paths in runs], share, 0.01)


def test_a_sharp_skewed_surprise_is_learnt():
    model = walk().replace(
        log_potential=lambda p, x, y, t: jax.scipy.stats.gumbel_r.logpdf(y, x, 0.05)
    )
    ys, grid = np.array([0.0, 0.3, 3.8, 3.5]), np.arange(-6, 9, 0.005)
    moves = 0.005 * stats.norm.pdf(grid, grid[:, None])
    potentials = np.exp(stats.gumbel_r.logpdf(ys[:, None], grid, 0.05))
    truth = exact.forward(0.005 * stats.norm.pdf(grid), lambda t: moves, potentials)[0].sum()
    fits = [tj.estimate(key, model, ys) for key in jax.random.split(KEY, 40)]
    assert_unbiased([fit.log_likelihood for fit in fits], truth, 0.005)
    assert np.mean([fit.reliable for fit in fits]) >= 0.8


@pytest.mark.parametrize(
    ("levels", "highest", "moving", "doubt"),
    [
        ([0.0, 0.01] * 2 + [0.01, 0.0] * 2, 1.0, False, 0),
        ([0.0, 0.1, 0.001, 0.101] * 2, 1.0, False, Doubt.DIVIDED),
        ([0.0] * 8, 6.0, False, Doubt.REFUTED),
        ([0.0] * 8, 1.0, True, Doubt.UNSETTLED),
        ([0.0, 0.0, 3.0, 3.0] * 2, 1.0, False, Doubt.SCATTERED),
        ([0.0] * 3, 1.0, False, Doubt.FEW),
    ],
)
def test_each_kind_of_evidence_counts(levels, highest, moving, doubt):
    stretches, codes = np.array(levels)[:, None], np.zeros(len(levels), int)
    runs, n = Runs(stretches, 100 + 0 * stretches, codes, codes - 1), len(levels)
    for xp in (np, jnp):
        verdict = judge(
            xp, jax.tree.map(xp.asarray, runs), n, n, 1024, EarlierRuns(0, highest, moving)
        )
        assert verdict.doubts == doubt and verdict.reliable == (doubt == 0)


def test_an_unreliable_result_says_what_to_try():
    fit = tj.estimate(KEY, walk(noise=0.003), YS, method=tj.Bootstrap())
    assert not fit.reliable and "Raise `n_particles`" in repr(fit)


def test_its_own_twist_repeats_an_estimate():
    fit = tj.estimate(KEY, walk(), YS)
    assert fit.reason == ""
    np.testing.assert_array_equal(
        tj.estimate(KEY, walk(), YS, twist=fit.twist).replicates, fit.replicates
    )
