import gc
import weakref
from pathlib import Path

import arviz
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from tests.helpers import KEY, YS, assert_mean, kalman, walk
from twistjax._posteriors import diagnostics

ONLY_STEP = {"fixed": [name for name in walk().params if name != "step"], "progress": False}


def assert_posterior(samples, values, weights, largest_error):
    """Chains are independent, so their own scatter gives the Monte Carlo error."""
    mean = np.average(values, weights=weights)
    z = (np.asarray(samples) - mean) / np.sqrt(np.average((values - mean) ** 2, weights=weights))
    assert_mean(z.mean(1), 0, largest_error)
    assert_mean((z**2).mean(1), 1, 3 * largest_error)


@pytest.mark.heavy
def test_the_niles_two_variances():
    def log_prior(p):
        return -p["step_variance"] / 5000 - p["noise_variance"] / 50000

    ys, free = tj.datasets.nile(), ["step_variance", "noise_variance"]
    result = tj.pmmh(
        KEY,
        tj.models.local_level(300.0, 40000.0),
        ys,
        log_prior,
        n_samples=800,
        n_chains=16,
        n_warmup=200,
        n_particles=64,
        bounds=dict.fromkeys(free, (0, None)),
        fixed=["initial_mean", "initial_variance"],
    ).check()
    grid = tj.grid(
        step_variance=np.geomspace(10, 3e4, 80), noise_variance=np.geomspace(3e3, 5e4, 80)
    )
    exact = jax.vmap(lambda p: tj.models.kalman_log_likelihood(tj.models.local_level(**p), ys))(
        grid
    )
    weights = jax.nn.softmax(exact + log_prior(grid) + jnp.log(grid[free[0]] * grid[free[1]]))
    assert sorted(result.samples) == sorted(free)
    for name in free:
        assert_posterior(result.samples[name], np.asarray(grid[name]), weights, 0.05)
    assert result.to_arviz().posterior["step_variance"].shape == (16, 800)


def test_jacobians_of_every_kind_of_bound():
    """With nothing observed, the posterior is the prior."""
    params = {"both": 0.5, "ends": {"low": [2.0, 3.0], "high": -1.0}, "free": 0.0}
    params["w"] = np.array([0.2, 0.3, 0.5])
    bounds = {"both": (0, 2), "ends.low": (1, None), "ends.high": (None, 0), "w": "simplex"}
    params["ends"]["low"] = np.array(params["ends"]["low"])
    kernel = tj.Gaussian(lambda p, x, t: (0.0, 1.0))
    model = tj.Model(kernel, kernel, lambda p, x, y, t: 0.0, params)

    def log_prior(p):
        shares = jax.scipy.stats.dirichlet.logpdf(p["w"], jnp.array([1.0, 2.0, 4.0]))
        return shares + p["ends"]["high"] - p["ends"]["low"].sum() - (p["free"] / 300) ** 2 / 2

    sizes = {"n_samples": 5000, "n_chains": 16, "n_particles": 1, "method": tj.Bootstrap()}
    run = jax.jit(lambda key: tj.pmmh(key, model, [np.nan], log_prior, bounds=bounds, **sizes))
    samples, levels = run(KEY).samples, (np.arange(10**5) + 0.5) / 10**5
    for draws, law in [
        (samples["both"], stats.uniform(0, 2)),
        (samples["ends"]["low"][..., 1], stats.expon(1)),
        (-samples["ends"]["high"], stats.expon()),
        (samples["free"], stats.norm(0, 300)),
        (samples["w"][..., 0], stats.beta(1, 6)),
        (samples["w"][..., 2], stats.beta(4, 3)),
    ]:
        assert_posterior(draws, law.ppf(levels), None, 0.04)


def awkward_prior(p):
    return jnp.select([p["step"] < 0.3, p["step"] > 1.2], [-jnp.inf, jnp.nan], 0.0)


PLAIN = {"method": tj.Bootstrap(), "n_particles": 8, "n_samples": 1000}
RELEARNING = {"method": tj.Tilt(several_modes=False), "relearn": True, "n_particles": 4}


@pytest.mark.parametrize(
    "options, error", [(PLAIN, 0.04), ({**RELEARNING, "n_samples": 150, "n_warmup": 20}, 0.1)]
)
@pytest.mark.heavy
def test_exact_despite_noise_nans_and_a_prior_that_rules_out(options, error):
    options = {"n_chains": 16, "n_warmup": 100, **options}
    with pytest.warns(tj.ModelWarning, match="NaN beside.*step = 1.[2-9].*`log_prior` gave NaN"):
        result = tj.pmmh(KEY, walk(), YS[:5], awkward_prior, **options, **ONLY_STEP).check()
    values = np.linspace(0.3, 1.2, 201)[1::2]
    weights = np.exp([kalman(walk(step=v), YS[:5])[0] for v in values])
    assert_posterior(result.samples["step"], values, weights, error)
    assert result.n_invalid.min() > 0 and not result.reliable
    stayed = ~result.accepted[:, 1:]
    assert stayed.any() and not np.diff(result.log_likelihood)[stayed].any()


def boxed(p):
    return jnp.where((p["step"] < 0.3) | (p["step"] > 1.2), -jnp.inf, 0.0)


def short(model, n_samples, **options):
    return tj.pmmh(KEY, model, YS, boxed, n_samples=n_samples, **options, **ONLY_STEP)


def test_continuing_equals_one_long_run(tmp_path):
    whole, first = short(walk(), 70, n_warmup=60), short(walk(), 30, n_warmup=60)
    leaves, structure = jax.tree.flatten(first.state)
    np.savez(tmp_path / "state.npz", *leaves)
    stored = structure.unflatten(np.load(tmp_path / "state.npz").values())
    second = short(walk(), 40, state=stored)
    np.testing.assert_array_equal(whole.samples["step"][:, 30:], second.samples["step"])
    for frozen in ("twist", "covariance", "log_scale"):
        chex.assert_trees_all_equal(first.state[frozen], second.state[frozen])
    with pytest.raises(ValueError, match="does not suit"):
        short(walk(), 1, state=stored, bounds={"step": (0, None)})


def test_chains_that_never_find_a_valid_point():
    result = short(walk(when=6, instead=-np.inf), 5, n_warmup=5)
    assert np.isnan(result.samples["step"]).all()
    with pytest.raises(tj.FilterError, match="IMPOSSIBLE at time 6"):
        result.check()


def test_free_and_thin():
    whole = short(walk(), 60, n_warmup=10)
    options = {"n_warmup": 10, "free": ["step"], "thin": 3, "progress": False}
    thinned = tj.pmmh(KEY, walk(), YS, boxed, n_samples=20, **options)
    np.testing.assert_array_equal(thinned.samples["step"], whole.samples["step"][:, 2::3])
    np.testing.assert_array_equal(thinned.acceptance_rate, whole.acceptance_rate)
    np.testing.assert_array_equal(thinned.accepted[:, 1:], np.diff(thinned.samples["step"]) != 0)
    assert f"{whole.r_hat['step']:.3f}" in repr(whole) and f"{whole.ess['step']:.0f}" in repr(whole)
    with pytest.raises(ValueError, match="not both"):
        short(walk(), 1, free=["step"])


def test_r_hat_and_ess_agree_with_arviz():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    for i in range(1, 1000):
        draws[:, i] += 0.8 * draws[:, i - 1]
    for chains in (draws, draws.round(), draws * [[1], [1], [1], [3]], draws + np.eye(4, 1) / 3):
        assert diagnostics.r_hat(chains) == pytest.approx(arviz.rhat(chains), rel=1e-6)
        assert diagnostics.ess(chains) == pytest.approx(arviz.ess(chains), rel=0.02)


@pytest.mark.parametrize("change", ["data", "fixed", "data, format 1"])
def test_a_state_from_another_problem_gets_a_fresh_likelihood(change):
    state = short(walk(), 30, n_warmup=60).state
    if "format 1" in change:
        state = {k: v for k, v in state.items() if k != "fingerprint"} | {"format": 1}
    model, ys = (walk(noise=0.9), YS) if change == "fixed" else (walk(), YS + 20 * np.eye(20)[9])
    with pytest.warns(tj.ModelWarning, match="fresh likelihood"):
        result = tj.pmmh(KEY, model, ys, boxed, n_samples=60, state=state, **ONLY_STEP)
    assert result.acceptance_rate.min() > 0
    for step, value in zip(result.samples["step"][:, 0], result.log_likelihood[:, 0], strict=True):
        exact = kalman(model.replace(params={**model.params, "step": step}), ys)[0]
        assert abs(value - exact) < 3


def nile_prior(p):
    return -p["step_variance"] / 5000


def sir_prior(p):
    return -p["beta"]


RELEASED = {
    "gaussian": (tj.models.local_level(), tj.datasets.nile()[:12], nile_prior, "step_variance"),
    "simulator": (tj.models.sir(), np.array([0, 3, 4, 5, 8, 9, 14, 17]), sir_prior, "beta"),
}


def released(name):
    stored = dict(np.load(Path(__file__).parent / "states" / f"{name}.npz"))
    stored["twist"] = [stored.pop(name) for name in sorted(stored) if name.startswith("twist")]
    return stored


@pytest.mark.filterwarnings("error::twistjax.ModelWarning")
@pytest.mark.parametrize("kind", RELEASED)
@pytest.mark.parametrize("version", [1, 2])
def test_stored_chains_continue(version, kind):
    """Earlier releases saved these after 100 steps of warm-up and 10 draws."""
    stored = released(f"format{version}_{kind}")
    model, ys, log_prior, name = RELEASED[kind]
    options = {"n_chains": 2, "n_particles": 64, "bounds": {name: (0, None)}, "free": [name]}

    def go_on(state):
        return tj.pmmh(KEY, model, ys, log_prior, n_samples=20, state=state, **options).check()

    # A twist whose layout no longer fits is learnt again, which takes a step that gives no draw.
    first = go_on(stored)
    assert first.acceptance_rate.min() > 0 and first.state["format"] == 2
    assert first.state["step"] - stored["step"] in (20, 21)
    np.testing.assert_array_equal(first.state["covariance"], stored["covariance"])
    stayed = ~first.accepted[:, 0]
    np.testing.assert_allclose(
        first.samples[name][stayed, 0], np.exp(stored["position"][stayed, 0]), 1e-5
    )
    assert go_on(first.state).state["step"] == first.state["step"] + 20


@pytest.mark.filterwarnings("error::twistjax.ModelWarning")
def test_a_twist_that_no_longer_fits_is_learnt_again():
    state = short(walk(), 30, n_warmup=60).state
    later = short(walk(), 20, state={**state, "twist": [np.zeros((4, 7))]})
    chex.assert_trees_all_equal_shapes(later.state, state)
    np.testing.assert_array_equal(later.state["centres"], state["centres"])
    assert later.acceptance_rate.min() > 0


LEVELS = 2.3 + np.random.default_rng(1).normal(size=30)
COVARIATE = 1e4 * np.random.default_rng(2).normal(size=30)
STILL = tj.Gaussian(lambda p, x, t: (0.0, 1.0))
REGRESSION = tj.Model(
    STILL,
    STILL,
    lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, p["mu"] + p["slope"] * p["u"][t]),
    {"mu": 0.0, "slope": 0.0, "u": COVARIATE},
)
EXACTLY = {"free": ["mu", "slope"], "method": tj.Bootstrap(), "n_particles": 1, "progress": False}


def vague(p):
    return -(p["mu"] ** 2 + p["slope"] ** 2) / 2e4


@pytest.mark.filterwarnings("error::twistjax.ModelWarning")
@pytest.mark.parametrize("bounds", [None, {"mu": (-1e9, 1e9), "slope": (-1e6, None)}])
def test_each_scale_is_found_from_the_target(bounds):
    sizes = {"n_samples": 2000, "n_chains": 16, "n_warmup": 200}
    result = tj.pmmh(KEY, REGRESSION, LEVELS, vague, bounds=bounds, **sizes, **EXACTLY)
    design = np.c_[np.ones(30), COVARIATE]
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 1e4)
    levels = stats.norm.ppf((np.arange(10**4) + 0.5) / 10**4)
    for i, name in enumerate(EXACTLY["free"]):
        values = covariance[i] @ design.T @ LEVELS + levels * covariance[i, i] ** 0.5
        assert_posterior(result.samples[name], values, None, 0.03)


def test_chains_start_apart_and_warn_if_they_stay_so():
    def two_peaks(p):
        return vague(p) - (abs(p["mu"]) - 1) ** 2 / 0.02

    with pytest.warns(tj.ModelWarning, match="R-hat is .* for 'mu'"):
        ys = np.full(30, np.nan)
        result = tj.pmmh(KEY, REGRESSION, ys, two_peaks, n_samples=200, n_chains=16, **EXACTLY)
    assert result.r_hat["mu"] > 1.2


def test_a_prior_is_traced_afresh_and_then_let_go():
    centre = {"mu": 5.0}

    def log_prior(p):
        return vague(p) - (p["mu"] - centre["mu"]) ** 2 * 1e4

    for centre["mu"] in (5.0, -3.0):
        result = tj.pmmh(KEY, REGRESSION, LEVELS, log_prior, n_samples=40, **EXACTLY)
        np.testing.assert_allclose(result.samples["mu"], centre["mu"], atol=0.05)
    alive = weakref.ref(log_prior)
    del log_prior
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("sample", [tj.pmmh, tj.posterior])
def test_a_prior_from_scipy_is_named(sample):
    with pytest.raises(TypeError, match=r"`log_prior`.*jax\.scipy\.stats"):
        sample(KEY, walk(), YS, lambda p: stats.norm.logpdf(p["step"]), n_samples=9, **ONLY_STEP)


def test_priors_that_spoil_the_chains_are_named():
    kernel = tj.Gaussian(lambda p, x, t: (0.0, 1.0))
    params = {"w": np.array([0.5, 0.25, 0.25]), "u": np.ones(2)}
    model = tj.Model(kernel, kernel, lambda p, x, y, t: p["u"][0] * 0, params)

    def log_prior(p):
        return jax.scipy.stats.dirichlet.logpdf(p["w"], jnp.ones(3))

    options = {"n_samples": 100, "n_warmup": 0, "n_particles": 1, "method": tj.Bootstrap()}
    with pytest.warns(tj.ModelWarning) as caught:
        result = tj.pmmh(KEY, model, [0.0], log_prior, **options)
    messages = " ".join(str(warning.message) for warning in caught)
    for part in ('{"w": "simplex"}', "ignores ['u']", "4 of 4 chains are stuck"):
        assert part in messages
    with pytest.warns(tj.ModelWarning, match="stuck"):
        result.check()
