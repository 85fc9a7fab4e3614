"""Both samplers from end to end: what they free, and when they say that they cannot be trusted."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import expon, norm

import twistjax as tj
from tests import stored_calls
from tests.helpers import KEY, assert_evidence, assert_matches
from tests.noisy_targets import normal, on_a_grid
from tests.test_posterior import EVEN, LEVELS, STILL
from tests.test_stored import stored

EXACTLY = {"method": tj.Bootstrap(), "n_particles": 1, "progress": False}
either = pytest.mark.parametrize("sample", [tj.posterior, tj.pmmh])


def around(mean, **params):
    """The potential ignores the state, so one particle gives the exact likelihood."""
    return tj.Model(STILL, STILL, lambda p, x, y, t: norm.logpdf(y, mean(p, t)), params)


ROOT = around(lambda p, t: jnp.sqrt(p["a"]), a=0.5)


@either
def test_a_nan_beside_the_mode_is_named(sample, recwarn):
    result = sample(KEY, ROOT, [0.3], lambda p: norm.logpdf(p["a"]), n_samples=400, **EXACTLY)
    assert not result.reliable and result.reason in repr(result)
    assert "at a = -" in result.reason and "At time 0, `log_potential` gave nan" in result.reason
    assert pickle.loads(pickle.dumps(result)).reason == result.reason
    assert any("NaN" in str(w.message) for w in recwarn) == (sample is tj.pmmh)


@either
def test_nans_far_in_a_tail_spoil_nothing(sample):
    result = sample(KEY, ROOT, [2.0], lambda p: norm.logpdf(p["a"], 4), n_samples=1000, **EXACTLY)
    assert result.reliable and result.n_invalid.sum() > 0


def test_chains_under_jit_name_the_point():
    def chains(key):
        return tj.pmmh(key, ROOT, [0.3], lambda p: norm.logpdf(p["a"]), n_samples=200, **EXACTLY)

    assert "at a = -" in jax.jit(chains)(KEY).reason


@either
@pytest.mark.filterwarnings("ignore::twistjax.ModelWarning")
def test_an_improper_posterior_is_named(sample):
    """The likelihood levels off far below its peak, where no draw goes."""
    options = {"n_samples": 400, "bounds": {"a": (0, None)}, **EXACTLY}
    model = ROOT.replace(params={"a": 64.0})
    result = sample(KEY, model, [8.0], lambda p: -jnp.log(p["a"]), **options)
    assert not result.reliable and "improper" in result.reason and "'a' falls" in result.reason


def test_a_prior_that_piles_up_at_its_bounds_is_trusted():
    def log_prior(p):
        return jax.scipy.stats.beta.logpdf(p["a"], 0.5, 0.5)

    options = {"n_samples": 1500, "bounds": {"a": (0, 1)}, **EXACTLY}
    result = tj.posterior(KEY, ROOT, [0.3], log_prior, **options)
    values = np.sin(np.pi / 2 * LEVELS) ** 2
    weights = np.exp(normal(0.3, values**0.5))
    assert_matches(result, "a", values, weights / weights.sum())


def test_a_centred_hierarchy():
    ys = dict(enumerate(np.array([[0.9], [-0.4], [0.2], [1.3], [-0.8], [0.1]])))
    model = around(lambda p, t: p["level"], level=0.0, tau=0.5)

    def log_prior(p):
        levels = jnp.stack(list(p["level"].values()))
        return expon.logpdf(p["tau"]) + norm.logpdf(levels, 0, p["tau"]).sum()

    def marginal(h):
        return h - np.exp(h) + sum(normal(y, 0, np.hypot(1, np.exp(h))) for y in ys.values())

    panel, bounds = tj.Panel(dict.fromkeys(ys, model), shared=["tau"]), {"tau": (0, None)}
    result = tj.posterior(KEY, panel, ys, log_prior, n_samples=600, bounds=bounds, **EXACTLY)
    evidence, chance = on_a_grid(marginal, np.log(0.1))
    error = np.sqrt(chance * (1 - chance) * (1 / result.ess + 1 / 600))
    assert result.reliable and abs((result.samples["tau"] < 0.1).mean() - chance) < 4 * error < 0.11
    assert abs(result.log_evidence - evidence) < 4 * result.log_evidence_se < 0.2


def test_bounds_leave_a_dotted_neighbour_alone_and_a_covariate_is_data():
    params = {"beta": 1.0, "beta.trend": 0.1, "u": np.array([1.0, 2.0])}
    model = around(lambda p, t: p["beta.trend"] * p["u"][t], **params)

    def log_prior(p):
        return expon.logpdf(p["beta"]) + norm.logpdf(p["beta.trend"])

    inputs, options = (
        (KEY, model, [-2, -2.0], log_prior),
        {"bounds": {"beta": (0, None)}, **EXACTLY},
    )
    result = tj.posterior(*inputs, n_samples=1500, **options)
    assert_matches(result, "beta.trend", norm.ppf(LEVELS, -1, 6**-0.5), EVEN)
    assert_evidence(result, -np.log(2 * np.pi * 6**0.5) - 1)
    chains = tj.pmmh(*inputs, n_samples=20, **options)
    assert sorted(result.samples) == sorted(chains.samples) == ["beta", "beta.trend"]
    assert chains.samples["beta.trend"].mean() < 0


@pytest.mark.parametrize("kind", ["posterior", "chains"])
@pytest.mark.parametrize("name", ["draw", "chain"])
def test_arviz_loses_no_parameter(kind, name):
    result = stored("ca942a2_results")[kind]
    vars(result)["samples"] = {name: result.samples["level"]}
    with pytest.raises(ValueError, match=f"axis '{name}'"):
        result.to_arviz()


def test_stored_results_print_and_go_on():
    old = stored("ca942a2_results")
    assert (
        old["posterior"].reliable and not old["chains"].reliable and "short" in repr(old["chains"])
    )
    assert old["prediction"].check().units is None and "states" in repr(old["prediction"])
    more = stored_calls.chains(n_samples=5, state=old["chains"].state)
    assert more.state["step"] == old["chains"].state["step"] + 6  # one learns the twist again
