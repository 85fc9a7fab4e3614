"""A simulator with substeps, resampled on the way, in everything that builds on the filter."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from jax.scipy.stats import norm
from scipy import optimize, stats

import twistjax as tj
from benchmarks import exact, field
from tests.helpers import KEY, assert_estimates, assert_mean, assert_unbiased, over_keys

YS, K = np.array([4.0, 7.0, 3.0, 5.0]), np.arange(40)


def _day(key, p, x, t, n_steps=3):
    def step(x, key):
        return tj.random.binomial(key, x, p["stay"]) + 1, None

    return lax.scan(step, x, jr.split(key, n_steps))[0]


MODEL = tj.Model(
    lambda key, p, x, t: 4.0, _day, lambda p, x, y, t: tj.logpmf.poisson(y, x), {"stay": 0.8}
)


MOVED = MODEL.replace(initial=lambda key, p, x, t: _day(key, p, np.float32(4), t))


def truth(stay=0.8, n_steps=3, ys=YS, first_moves=0):
    """The log-likelihood, and the smoothed mean at time 1."""
    moves = np.linalg.matrix_power(stats.binom.pmf(K - 1, K[:, None], stay), n_steps)
    potentials = stats.poisson.pmf(ys[:, None], K)
    first = np.linalg.matrix_power(moves, first_moves)[4]
    plain, weighted = (
        exact.forward(
            first, lambda t: moves, potentials * K ** (power * np.eye(len(ys))[1, :, None])
        )[0].sum()
        for power in (0, 1)
    )
    return plain, np.exp(weighted - plain)


@pytest.fixture(scope="module")
def twist():
    return tj.learn_twist(KEY, MODEL, YS, n_particles=256)[0]


def test_the_score_and_the_ancestors_follow_the_resampling():
    twist = tj.learn_twist(KEY, MOVED, YS, n_particles=256)[0]
    assert twist._rows.first is None  # so the first move is made in the loop over time
    exactly = functools.partial(truth, first_moves=1)

    def run(stay, key):
        model = MOVED.replace(params={"stay": stay})
        options = {"n_particles": 512, "twist": twist, "threshold": 1, "history": True}
        result = tj.particle_filter(key, model, YS, **options)
        second = result.history.ancestors[2][result.history.ancestors[3]]
        return result.log_likelihood, jnp.exp(result.log_weights) @ result.history.particles[1][
            second
        ]

    (values, means), scores = over_keys(
        lambda key: jax.value_and_grad(run, has_aux=True)(0.8, key), 200
    )
    assert_unbiased(values, exactly()[0], 0.003)
    assert_mean(means, exactly()[1], 0.02)
    assert_mean(scores, (exactly(0.8001)[0] - exactly(0.7999)[0]) / 2e-4, 0.1)


def test_a_twist_serves_a_simulator_with_other_steps(twist):
    model = MODEL.replace(transition=lambda *args: _day(*args, n_steps=2))
    runs = over_keys(
        lambda key: tj.particle_filter(key, model, YS, n_particles=64, twist=twist), 400
    )
    assert_unbiased(runs.log_likelihood, truth(n_steps=2)[0])


def test_a_continuation_is_steered():
    def first(key):
        return tj.particle_filter(key, MODEL, YS[:2], n_particles=64)

    twist, _ = tj.learn_twist(KEY, MODEL, YS[2:], n_particles=128, state=first(KEY).state)

    def both(key):
        old = first(key)
        new = tj.particle_filter(key, MODEL, YS[2:], n_particles=64, twist=twist, state=old.state)
        return old.log_likelihood + new.log_likelihood

    assert_unbiased(over_keys(both, 400), truth()[0])


def test_an_invalid_draw_is_named(twist):
    run = tj.particle_filter(
        KEY, MODEL.replace(params={"stay": 1.5}), YS, n_particles=8, twist=twist
    )
    with pytest.raises(tj.FilterError, match=r"INVALID at time 1.*`p` = 1.5"):
        run.check()


@pytest.mark.parametrize("x64", [False, True])
def test_it_lowers_for_cuda_under_strict_rules(x64, monkeypatch):
    monkeypatch.setenv("TWISTJAX_ACCELERATOR", "1")
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        model = tj.models.sir() if x64 else field.jumps().model
        run = jax.jit(lambda key: tj.estimate(key, model, YS).log_likelihood)
        assert "callback" not in jax.export.export(run, platforms=["cuda"])(KEY).mlir_module()


def _leak(key, p, x, s, dt):
    first, second = jax.random.split(key)
    return tj.random.binomial(first, x, 0.8) + tj.random.poisson(second, p["inflow"])


@pytest.mark.parametrize("first_inflow", [None, 4.0])
def test_a_first_move_shares_its_code_only_if_it_runs_the_same_loop(first_inflow):
    def with_inflow(inflow):
        return tj.substeps(lambda k, p, *rest: _leak(k, {"inflow": inflow}, *rest), n_steps=2)

    def start(key, p, x, t):
        return 3.0

    day, ys, k = with_inflow(1.0), np.array([9, 4, 8, 3.0]), np.arange(60)
    first = with_inflow(first_inflow) if first_inflow else day
    model = tj.Model(first.after(start), day, lambda p, x, y, t: norm.logpdf(y, x))

    def moves(inflow):
        one = stats.binom.pmf(k, k[:, None], 0.8) @ stats.poisson.pmf(k - k[:, None], inflow)
        return one @ one

    potentials = stats.norm.pdf(ys[:, None], k)
    increments = exact.forward(moves(first_inflow or 1.0)[3], lambda t: moves(1.0), potentials)[0]
    panel = tj.Panel({"long": model, "short": model})  # so that one is padded
    fits = tj.estimate(KEY, panel, {"long": ys, "short": ys[:3]}, progress=False).units
    assert (fits["long"].twist._rows.first is None) == (first_inflow is None)
    assert fits["short"].twisted
    # Plain runs do about as well on the long one, so its twist is run by itself.
    run = functools.partial(tj.particle_filter, n_particles=64, twist=fits["long"].twist)
    found = over_keys(lambda key: run(key, model, ys).log_likelihood, 2000)
    assert_unbiased(found, increments.sum())
    assert_estimates(fits["long"], increments.sum())
    assert_estimates(fits["short"], increments[:3].sum())


SHARP = MODEL.replace(log_potential=lambda p, x, y, t: norm.logpdf(y, x))
CENSUS = np.array([4.0, 6, 9, 5, 3, 7, 8, 4, 2, 5, 9, 6, 3, 4, 8, 7, 2, 5, 10, 6])


def sharp_truth(stay):
    moves = np.linalg.matrix_power(stats.binom.pmf(K - 1, K[:, None], stay), 3)
    potentials = stats.norm.pdf(CENSUS[:, None], K)
    return exact.forward(np.eye(len(K))[4], lambda t: moves, potentials)[0].sum()


def test_steered_counts_vary_less_than_plain_ones():
    sizes = {"n_particles": 256, "n_replicates": 200}
    twist = tj.learn_twist(KEY, SHARP, CENSUS, n_particles=256)[0]
    steered = tj.estimate(KEY, SHARP, CENSUS, twist=twist, **sizes)
    plain = tj.estimate(KEY, SHARP, CENSUS, method=tj.Bootstrap(), **sizes)
    assert_estimates(steered, sharp_truth(0.8))
    assert np.var(steered.replicates) < np.var(plain.replicates) / 20


def test_a_steered_fit_reaches_the_exact_maximum():
    best = optimize.minimize_scalar(lambda stay: -sharp_truth(stay), bounds=(0.5, 0.95))
    curvature = -np.diff([sharp_truth(best.x + step) for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    guess = SHARP.replace(params={"stay": 0.3})
    fit = tj.maximize(KEY, guess, CENSUS, bounds={"stay": (0, 1)}, progress=False)
    assert fit.converged and fit.trace["twisted"][-1]
    assert sharp_truth(float(fit.params["stay"])) > -best.fun - 0.02
    assert fit.params_se["stay"] == pytest.approx(curvature**-0.5, rel=0.1)


@pytest.mark.heavy
def test_an_exact_aim_is_not_tempered():
    """Before a jump the look-ahead fits poorly, but that says nothing against the aim."""
    model, ys, exactly = field.jumps()
    fit = tj.estimate(KEY, model, ys)
    assert_estimates(fit, exactly)
    assert fit.standard_error < 0.005


def test_learning_reaches_an_outlier():
    """No plain particle comes near it, and most lie on the floor of the potential."""
    ys, k = np.array([9.0, 11, 8, 30, 22, 14]), np.arange(120)
    day = tj.substeps(_leak, n_steps=2)
    model = tj.Model(
        lambda key, p, x, t: 10.0,
        day,
        lambda p, x, y, t: jnp.logaddexp(norm.logpdf(y, x, 1 + x / 20), -40),
        {"inflow": 2.0},
    )
    one = stats.binom.pmf(k, k[:, None], 0.8) @ stats.poisson.pmf(k - k[:, None], 2.0)
    potentials = stats.norm.pdf(ys[:, None], k, 1 + k / 20) + np.exp(-40)
    fit = tj.estimate(KEY, model, ys)
    assert_estimates(fit, exact.forward(np.eye(120)[10], lambda t: one @ one, potentials)[0].sum())
    assert fit.reliable and fit.standard_error < 0.03


def _imported(key, p, x, s, dt):
    stay, infect = jax.random.split(key)
    return tj.random.binomial(stay, x, 0.5) + tj.random.poisson(infect, 0.45 * x + 0.002)


@pytest.mark.heavy
def test_learning_sees_where_an_infection_has_died_out():
    """Each report needs a rare import. Under the smoothing weights alone, the error is near 0.8."""
    ys, k = np.tile(np.eye(12)[9], 4), np.arange(60)
    model = tj.Model(
        lambda key, p, x, t: 0.0,
        tj.substeps(_imported, n_steps=4),
        lambda p, x, y, t: jnp.logaddexp(tj.logpmf.binomial(y, x, 0.4), -40),
        {},
    )
    one = np.array(
        [
            np.convolve(stats.binom.pmf(k, x, 0.5), stats.poisson.pmf(k, 0.45 * x + 0.002))[:60]
            for x in k
        ]
    )
    moves, potentials = np.linalg.matrix_power(one, 4), stats.binom.pmf(ys[:, None], k, 0.4)
    exactly = exact.forward(np.eye(60)[0], lambda t: moves, potentials)[0].sum()
    twist, _ = tj.learn_twist(KEY, model, ys, n_particles=512)
    fit = tj.estimate(KEY, model, ys, twist=twist, n_particles=1024, n_replicates=64)
    assert_estimates(fit, exactly)
    assert np.std(fit.replicates) < 0.5


@pytest.mark.heavy
def test_a_slow_state_keeps_its_look_ahead_through_many_stages():
    """A fast state leaves some variance in every fit. Shrunk by that, the error is near 0.025."""
    rates = {"slow": (0.999, 0.1), "fast": (0.8, 2.0)}  # the share that stays, and the inflow
    starts, sds = {"slow": 100.0, "fast": 10.0}, {"slow": 60.0, "fast": 3.0}
    ys, k = {"slow": np.full(100, 160.0), "fast": np.tile(CENSUS + 5, 5)}, np.arange(200)

    def step(key, p, x, s, dt):
        keys = iter(jr.split(key, 4))
        return {
            name: tj.random.binomial(next(keys), x[name], stay) + tj.random.poisson(next(keys), new)
            for name, (stay, new) in rates.items()
        }

    def exactly(name):
        (stay, new), potentials = rates[name], stats.norm.pdf(ys[name][:, None], k, sds[name])
        one = stats.binom.pmf(k, k[:, None], stay) @ stats.poisson.pmf(k - k[:, None], new)
        moves = np.linalg.matrix_power(one, 10)
        return exact.forward(1.0 * (k == starts[name]), lambda t: moves, potentials)[0].sum()

    model = tj.Model(
        lambda key, p, x, t: starts,
        tj.substeps(step, n_steps=10),
        lambda p, x, y, t: sum(norm.logpdf(y[name], x[name], sds[name]) for name in rates),
    )
    fit = tj.estimate(KEY, model, ys)
    assert_estimates(fit, exactly("slow") + exactly("fast"))
    assert fit.reliable and fit.standard_error < 0.013


def _seeded(key, p, x, t):
    level, count = jr.split(key)
    return tj.random.poisson(count, 1000 * jnp.exp(jr.normal(level)))


def test_a_first_move_reaches_a_sharp_target_from_a_wide_prior():
    model = MODEL.replace(
        initial=_seeded, transition=lambda key, p, x, t: tj.random.binomial(key, x, p["stay"])
    )
    ys, counts, scores = np.array([260.0, 205.0]), np.arange(500), np.arange(-4, 1, 0.002)
    first = stats.poisson.pmf(counts[:, None], 1000 * np.exp(scores)) @ stats.norm.pdf(scores)
    moves = stats.binom.pmf(counts, counts[:, None], 0.8)
    potentials = stats.poisson.pmf(ys[:, None], counts)
    exactly = exact.forward(0.002 * first, lambda t: moves, potentials)[0].sum()
    twist = tj.learn_twist(KEY, model, ys, n_particles=256)[0]
    values = over_keys(
        lambda key: tj.particle_filter(key, model, ys, n_particles=32, twist=twist).log_likelihood,
        400,
    )
    assert_unbiased(values, exactly)
    assert 32 * values.var() < 1
