import pickle

import arviz
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import expon, norm
from scipy import stats

import twistjax as tj
from benchmarks import ward
from tests.helpers import KEY, YS, assert_evidence, assert_matches, assert_mean, kalman, walk
from twistjax._likelihood.learn import Learner
from twistjax._posteriors import diagnostics

STEP = {"free": ["step"], "bounds": {"step": (0, None)}, "progress": False}


def step_prior(p):
    return expon.logpdf(p["step"])


@pytest.mark.heavy
def test_a_count_simulator_against_a_grid():
    options = {"n_samples": 2000, "bounds": ward.BOUNDS}
    result = tj.posterior(KEY, ward.MODEL, ward.REPORTS, ward.log_prior, **options).check()
    points, weights, evidence = ward.posterior()
    for name, values in points.items():
        assert_matches(result, name, values, weights)
    assert_evidence(result, evidence)
    assert result.to_arviz().posterior["stay"].shape == (1, 2000)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result) and "97.5%" in repr(result)


@pytest.mark.heavy
@pytest.mark.parametrize("noise, method", [(1.0, tj.Bootstrap()), (0.02, None)])
def test_noisy_runs_are_pooled_or_twisted(noise, method):
    options = {"n_samples": 1000, "n_particles": 8, "method": method, **STEP}
    result = tj.posterior(KEY, walk(noise=noise, step=30.0), YS[:10], step_prior, **options)
    values = np.arange(0.025, 6, 0.05)
    masses = np.exp([kalman(walk(noise=noise, step=v), YS[:10])[0] - v for v in values]) * 0.05
    assert result.twisted == (method is None)
    assert_matches(result, "step", values, masses / masses.sum())
    assert_evidence(result, np.log(masses.sum()))


@pytest.mark.heavy
def test_a_twist_is_learnt_over_the_whole_posterior(monkeypatch):
    learnt_at, over = [], Learner.over

    def noted(self, loops, model, series, seed, params, *inputs, **options):
        learnt_at.append(params["step"])
        return over(self, loops, model, series, seed, params, *inputs, **options)

    monkeypatch.setattr(Learner, "over", noted)
    options = {"n_samples": 1000, "method": tj.Tilt(), **STEP}
    result = tj.posterior(KEY, walk(noise=0.02), YS[:10], step_prior, **options)
    values = np.arange(0.025, 6, 0.05)
    masses = np.exp([kalman(walk(noise=0.02, step=v), YS[:10])[0] - v for v in values])
    assert_matches(result, "step", values, masses / masses.sum())
    low, high = np.quantile(result.samples["step"], [0.1, 0.9])
    assert min(learnt_at[-1]) < low and high < max(learnt_at[-1]) and len(learnt_at) < 10


@pytest.mark.heavy
def test_a_panel_with_a_shared_and_an_own_parameter():
    def log_prior(p):
        return step_prior(p) + sum(norm.logpdf(a) for a in p["start"].values())

    data = {"St. Ives": YS[:6], "Hull": YS[6:10] + 1}
    panel = tj.Panel(dict.fromkeys(data, walk()), shared=["step"])
    options = STEP | {"free": ["step", "start"], "n_samples": 1000}
    result = tj.posterior(KEY, panel, data, log_prior, **options)
    values = np.arange(0.025, 6, 0.05)
    # Each unit's normal `start` adds its variance to that of the first state.
    models = [walk(step=v, start_sd=2**0.5) for v in values]
    masses = np.exp([sum(kalman(m, ys)[0] for ys in data.values()) for m in models] - values) * 0.05
    assert sorted(result.samples["start"]) == sorted(data)
    assert_matches(result, "step", values, masses / masses.sum())
    assert_evidence(result, np.log(masses.sum()))


STILL = tj.Gaussian(lambda p, x, t: (0.0, 1.0))


def _nothing(p, x, y, t):
    return 0.0


def of_prior(log_prior, params, n_samples=2000, **options):
    """With nothing observed, the posterior is the prior, and the evidence is 1."""
    model = tj.Model(STILL, STILL, _nothing, params)
    return tj.posterior(KEY, model, [0.0], log_prior, n_samples=n_samples, n_particles=1, **options)


LEVELS = (np.arange(10**4) + 0.5) / 10**4
EVEN = np.full(10**4, 1e-4)


def test_every_kind_of_bound_and_scale():
    def log_prior(p):
        shares = jax.scipy.stats.dirichlet.logpdf(p["w"], jnp.array([2.0, 2.0, 4.0]))
        ends = expon.logpdf(-p["high"]) - jnp.log(3.0)
        return shares + ends + norm.logpdf(p["tiny"], 0, 1e-5) + norm.logpdf(p["far"], 40, 0.5)

    params = {"w": np.array([0.2, 0.3, 0.5]), "both": 0.5, "high": -1.0, "tiny": 0.0, "far": 0.0}
    bounds = {"w": "simplex", "both": (-1, 2), "high": (None, 0), "far": (-1e6, 1e6)}
    result = of_prior(log_prior, params, bounds=bounds)
    laws = {"both": stats.uniform(-1, 3), "tiny": stats.norm(0, 1e-5), "far": stats.norm(40, 0.5)}
    for name, law in laws.items():
        assert_matches(result, name, law.ppf(LEVELS), EVEN)
    assert_evidence(result, 0)


def test_two_modes_get_their_shares():
    def log_prior(p):
        parts = norm.logpdf(p["a"], jnp.array([-1.5, 1.5]), 0.15) + jnp.log(jnp.array([0.3, 0.7]))
        return jax.nn.logsumexp(parts) + norm.logpdf(p["b"])

    result = of_prior(log_prior, {"a": 0.0, "b": 0.0})
    values = np.r_[stats.norm.ppf(LEVELS, -1.5, 0.15), stats.norm.ppf(LEVELS, 1.5, 0.15)]
    assert_matches(result, "a", values, np.r_[0.3 * EVEN, 0.7 * EVEN])
    assert_evidence(result, 0)


def test_a_thin_curved_ridge_is_not_trusted():
    def log_prior(p):
        return norm.logpdf(p["a"]) + norm.logpdf(p["b"], p["a"] ** 2, 0.02)

    result = of_prior(log_prior, {"a": 0.0, "b": 0.0}, 10)
    assert not result.reliable and "tj.pmmh" in result.reason and result.reason in repr(result)


def test_the_key_alone_decides(monkeypatch):
    def result(**options):
        return tj.posterior(KEY, walk(), YS[:5], step_prior, n_samples=50, **STEP, **options)

    many = result(mesh=jax.make_mesh((jax.device_count(),), ("devices",)))
    monkeypatch.setenv("TWISTJAX_THREADS", "1")
    chex.assert_trees_all_equal(result(), many)


@pytest.mark.parametrize("instead, kind", [(-np.inf, "IMPOSSIBLE"), (np.nan, "INVALID")])
def test_a_model_that_always_fails(instead, kind):
    model, options = walk(when=3, instead=instead), {"method": tj.Bootstrap(), "n_particles": 8}
    result = tj.posterior(KEY, model, YS[:10], step_prior, n_samples=5, **options, **STEP)
    assert not result.reliable and np.isnan(result.samples["step"]).all()
    with pytest.raises(tj.FilterError, match=f"{kind} at time 3"):
        result.check()


def test_posterior_refuses_jit():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: tj.posterior(key, walk(), YS, step_prior, n_samples=5, **STEP))(KEY)


@pytest.mark.parametrize("through", ["params", "data", "prior", "closure"])
@pytest.mark.parametrize("call", ["posterior", "pmmh", "predict"])
def test_no_derivative_is_silently_wrong(call, through):
    def result(a):
        b = {place: a if place == through else 1.0 for place in ("params", "data", "closure")}
        model, ys, plain = walk(noise=b["params"]), b["data"] * YS[:3], {"method": tj.Bootstrap()}
        if through == "closure":
            model = model.replace(log_potential=lambda p, x, y, t: norm.logpdf(y, x, a))
        rate = a if through == "prior" else 1.0
        if call == "predict":
            draws = {"step": rate * jnp.ones(2)}
            return tj.predict(KEY, model, ys, draws, n_paths=2, **plain).states.sum()
        plain |= {"n_warmup": 0} if call == "pmmh" else {}
        drawn = getattr(tj, call)(
            KEY, model, ys, lambda p: -rate * p["step"], n_samples=2, **plain, **STEP
        )
        return drawn.samples["step"].sum()

    with pytest.raises(TypeError, match=f"`{call}`.* no derivative"):
        jax.eval_shape(jax.grad(result), 1.0) if call != "posterior" else jax.grad(result)(1.0)


def test_predicted_integers_have_no_derivative():
    def count(key, p, x, t):
        return jax.random.bernoulli(key, p).astype(int)

    def mean(p):
        model, options = tj.Model(count, count, _nothing, 0.5), {"method": tj.Bootstrap()}
        return tj.predict(KEY, model, [0.0], p * jnp.ones(2), n_paths=2, **options).states.mean()

    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(mean), 0.5)


@pytest.mark.parametrize("freedom", [1, 3, 30])
def test_pareto_k_agrees_with_arviz(freedom):
    log_weights = np.log(abs(np.random.default_rng(0).standard_t(freedom, 4000)))
    expected = float(arviz.psislw(log_weights.copy())[1])
    assert diagnostics.pareto_k(log_weights) == pytest.approx(expected, abs=0.02)


def assert_paths(paths, means, variances):
    z = (np.asarray(paths) - means) / np.sqrt(variances)
    assert_mean(z, 0, 0.06)
    assert_mean(z**2, 1, 0.12)


@pytest.mark.heavy
@pytest.mark.parametrize("noise, compiled", [(1.0, False), (0.02, False), (1.0, True)])
def test_each_path_follows_its_own_parameters(noise, compiled):
    def observe(key, p, x, t):
        return x + p["noise"] * jax.random.normal(key)

    def predict(key):
        options = {"n_paths": 800, "n_steps": 3, "observe": observe, "n_particles": 64}
        method = tj.Bootstrap() if compiled else tj.Tilt(several_modes=False)
        steps = {"step": [0.6, 1.5]}
        return tj.predict(key, walk(noise=noise), YS[:8], steps, method=method, **options)

    result = (jax.jit(predict) if compiled else predict)(KEY).check()
    assert result.reliable and result.n_observed == 8
    for step, half in ((0.6, np.s_[:400]), (1.5, np.s_[400:])):
        np.testing.assert_allclose(result.params["step"][half], step)
        smoothed = kalman(walk(noise=noise, step=step), np.r_[YS[:8], [np.nan] * 3])[2]
        means, variances = map(np.ravel, smoothed)
        assert_paths(result.states[half], means, variances)
        assert_paths(result.observations[half], means, variances + noise**2)
    assert len(np.unique(result.states[:, 0])) > 790


@pytest.mark.heavy
def test_paths_are_not_trusted_if_runs_are_noisy_away_from_the_central_draw():
    draws = {"start": [YS[0], YS[0], YS[0] + 12]}
    options = {"n_paths": 30, "n_particles": 64, "method": tj.Bootstrap()}
    assert not tj.predict(KEY, walk(), YS[:8], draws, **options).reliable


@pytest.mark.heavy
def test_predictions_of_a_count_simulator():
    options = {"n_paths": 1000, "n_steps": 2, "observe": ward.observe, "method": tj.Bootstrap()}
    result = tj.predict(KEY, ward.MODEL, ward.REPORTS, {"stay": [0.7]}, **options).check()
    law, matrix = ward.filtered(0.7, 0.2)[1][-1], ward.moves(0.7, 0.2)
    means = np.array([law, law @ matrix, law @ matrix @ matrix]) @ ward.STATES
    assert_mean(result.states[:, -3:], means, 0.07)
    assert_mean(result.observations[:, -3:], means + 0.5, 0.12)


def test_predict_takes_either_sampler_and_names_mistakes():
    model, ys, plain = walk(), YS[:5], {"method": tj.Bootstrap()}
    chains = tj.pmmh(KEY, model, ys, step_prior, n_samples=5, n_warmup=5, **plain, **STEP)
    weighted = tj.posterior(KEY, model, ys, step_prior, n_samples=20, **plain, **STEP)
    for samples in (chains, weighted):
        result = tj.predict(KEY, model, ys, samples, n_paths=20, **plain)
        np.testing.assert_array_equal(result.params["step"], samples.samples["step"].ravel())
        assert result.states.shape == (20, 5) and result.observations is None
    assert tj.plot.prediction(result, ys).get_ylabel() == "state"
    assert tj.plot.posterior(chains).get_xlabel() == "step"
    with pytest.raises(ValueError, match="of another model"):
        tj.predict(KEY, tj.models.local_level(), ys, weighted, n_paths=2)
    with pytest.raises(ValueError, match="same number of rows"):
        tj.predict(KEY, model, ys, {"step": [1.0], "rho": [1.0, 0.5]}, n_paths=2)
    with pytest.raises(tj.FilterError, match="IMPOSSIBLE at time 2"):
        tj.predict(KEY, walk(when=2, instead=-np.inf), ys, weighted, n_paths=2, **plain).check()
