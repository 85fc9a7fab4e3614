"""What earlier releases saved. The files in `states/` were written by those releases."""

import pickle
import pickletools
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import twistjax as tj
from benchmarks import exact
from tests import stored_calls as old
from tests.helpers import KEY, assert_estimates, assert_matches
from twistjax._programs import runs

NILE, FLOW = tj.models.local_level(), tj.datasets.nile()
STATES = Path(__file__).parent / "states"


def stored(name):
    return pickle.loads((STATES / f"{name}.pickle").read_bytes())


def private_paths(data):
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    assert "twistjax" in words
    return [word for word in words if word.startswith("twistjax._")]


def test_a_result_opens_without_a_twist_that_no_longer_fits(monkeypatch):
    data = pickle.dumps(fit := stored("ca942a2_results")["estimate"])
    assert repr(pickle.loads(data).twist) == repr(fit.twist)
    monkeypatch.delattr(tj, "Twist")
    later = pickle.loads(data)
    assert later.twist is None and later.log_likelihood == fit.log_likelihood


def test_a_filter_state_of_format_1_goes_on():
    later = tj.particle_filter(
        KEY, NILE, FLOW[50:], n_particles=4096, state=stored("format1_filter")
    )
    whole, first = (tj.models.kalman_log_likelihood(NILE, ys) for ys in (FLOW, FLOW[:50]))
    assert later.state.t == 100 and abs(later.log_likelihood - (whole - first)) < 0.5


def test_a_fit_and_a_profile_open_whole():
    fit, profile = stored("3100ff6_fit"), stored("3100ff6_profile")
    assert fit.names == profile.fit.names == ["noise_variance", "step_variance"]
    assert "-639.30" in repr(fit) and "95% interval" in repr(profile)
    assert fit.trace["log_likelihood"].size > 1


def test_other_results_and_models_open():
    others = stored("3100ff6_others")
    assert all(map(repr, others.values()))
    assert others["model"].transition == NILE.transition
    assert others["estimate"].reason == "" and others["methods"][0] == tj.Tilt()


@pytest.mark.parametrize("name", ["format1_filter", "3100ff6_fit", "3100ff6_profile"])
def test_a_new_pickle_names_only_public_paths(name):
    data = pickle.dumps(result := stored(name))
    assert private_paths(data) == []
    assert repr(pickle.loads(data)) == repr(result)
    np.testing.assert_array_equal(pickle.loads(data).status, result.status)


def test_every_kind_of_result_opens_whole():
    results = stored("ca942a2_results") | stored("ca942a2_fits")
    for name, result in results.items():
        assert repr(pickle.loads(data := pickle.dumps(result))) == repr(result), name
        if not isinstance(result, tj.Twist):
            assert private_paths(data) == [], name
        assert repr(jax.tree.map(lambda a: a, result)) == repr(result), name
    np.testing.assert_array_equal(results["forecast"].weights, [0.25] * 4)
    assert results["panel_estimate"].units["b"].reliable and results["filter"].history


def test_a_stored_twist_and_state_serve_again():
    results, (truth, first) = stored("ca942a2_results"), map(exactly, (old.YS, old.YS[:6]))
    assert_estimates(results["estimate"], truth)
    assert_estimates(tj.estimate(KEY, old.NORMAL, old.YS, twist=results["estimate"].twist), truth)
    later = pd.Series(old.YS[6:], pd.date_range("2024-02-12", periods=4, freq="7D"))
    run = tj.particle_filter(
        KEY, old.NORMAL, later, n_particles=4096, state=results["filter_state"]
    )
    assert run.state.t == 10 and abs(run.log_likelihood - (truth - first)) < 0.15


def exactly(ys):
    return exact.kalman(ys, 0, 1, 0.6, 0.64, 1)[0]


@pytest.mark.parametrize(("kind", "n_kept"), [("finished", 3), ("unfinished", 1)])
def test_a_sweeps_checkpoint_of_format_1_keeps_its_answers(tmp_path, monkeypatch, kind, n_kept):
    source, path = STATES / f"ca942a2_sweep_{kind}.checkpoint", tmp_path / "sweep"
    shutil.copy(source, path)
    with pytest.warns(tj.ModelWarning, match="Its answers are kept"):
        fits = old.CHECKPOINTED["sweep"](path)
    before = stored("ca942a2_fits")["sweep"]
    np.testing.assert_array_equal(fits.log_likelihood[:n_kept], before.log_likelihood[:n_kept])
    errors = np.hypot(fits.standard_error, before.standard_error)
    assert np.all(abs(fits.log_likelihood - before.log_likelihood) < 4 * errors)
    assert (tmp_path / "sweep.format1").read_bytes() == source.read_bytes()
    monkeypatch.delattr(runs, "batch")
    np.testing.assert_array_equal(
        old.CHECKPOINTED["sweep"](path).log_likelihood, fits.log_likelihood
    )


def test_a_checkpoint_still_knows_a_model_that_draws_uniforms(tmp_path):
    def move(key, p, x, t):
        a, b = jax.random.split(key)
        return x + (jax.random.uniform(a) < p["rate"]) + 0.1 * jax.random.exponential(b)

    model = tj.Model(lambda *_: 0.0, move, lambda p, x, y, t: -((y - x) ** 2), {"rate": 0.3})
    path = shutil.copy(STATES / "ca942a2_sweep_of_uniforms.checkpoint", tmp_path)
    options = {"method": tj.Bootstrap(), "n_particles": 16, "progress": False, "checkpoint": path}
    points = {"rate": np.array([0.2, 0.4])}
    with pytest.warns(tj.ModelWarning, match="Its answers are kept"):
        fits = tj.sweep(jax.random.key(0), model, np.arange(3.0), points, **options)
    np.testing.assert_allclose(fits.log_likelihood, [-1.7343684, -1.0670506], rtol=1e-6)


def test_a_stored_posterior_starts_an_update():
    earlier, ys = stored("ca942a2_results")["posterior"], np.append(old.YS, 2.5)
    options = {"n_samples": 1000, "start": earlier, **old.PLAIN}
    result, levels = (
        tj.posterior(KEY, old.NORMAL, ys, old.log_prior, **options),
        np.arange(-3, 4, 0.05),
    )
    masses = np.exp([exactly(ys - level) - level**2 / 2 for level in levels])
    assert_matches(result, "level", levels, masses / masses.sum())
