"""The fits and checkpoints that earlier releases saved, against exact answers."""

import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg

import twistjax as tj
from tests.stored_calls import BY_UNIT, CHECKPOINTED, KEY, NORMAL, PANEL, PLAIN, YS

pytestmark = pytest.mark.heavy

STATES = Path(__file__).parent / "states"
INPUTS = {"fit": (NORMAL, YS), "panel_fit": (PANEL, BY_UNIT)}


def stored(name):
    return pickle.loads((STATES / f"{name}.pickle").read_bytes())


def exact(data):
    """The estimate of the level and its standard error, by generalised least squares."""
    series = list(data.values()) if isinstance(data, dict) else [data]
    spreads = [linalg.toeplitz(0.6 ** np.arange(len(ys))) + np.eye(len(ys)) for ys in series]
    weights = linalg.inv(linalg.block_diag(*spreads)).sum(0)
    return weights @ np.concatenate(series) / weights.sum(), weights.sum() ** -0.5


def assert_right(fit, data):
    level, error = exact(data)
    assert fit.converged and (fit.params["level"] - level) ** 2 / error**2 / 2 < 0.05
    assert fit.params_se["level"] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize("call", INPUTS)
def test_a_checkpoint_of_format_1_is_kept_and_its_runs_done_again(call, state, tmp_path):
    source, path = STATES / f"ca942a2_{call}_{state}.checkpoint", tmp_path / "fit"
    shutil.copy(source, path)
    with pytest.warns(tj.ModelWarning, match="Runs that name no point are done again"):
        assert_right(CHECKPOINTED[call](path), INPUTS[call][1])
    assert (tmp_path / "fit.format1").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("name", ["fit", "panel_fit", "profile"])
def test_a_fit_opens_whole_and_goes_on(name):
    result = stored("ca942a2_fits")[name]
    old, (model, data) = getattr(result, "fit", result), INPUTS.get(name, INPUTS["fit"])
    assert_right(old, data)
    assert old.intervals == {} and old.not_quadratic == () and "tj.profile" in repr(old)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(jax.tree.map(np.asarray, result))
    fit = tj.maximize(KEY, model, data, starts=old, **PLAIN)
    assert_right(fit, data)
    assert len(fit.trace["start"]) > len(old.trace["start"])
    if model is NORMAL:
        level, error = exact(data)
        ends = level + 1.96 * error * np.array([-1, 1])
        np.testing.assert_allclose(fit.intervals["level"], ends, atol=0.1 * np.ptp(ends))


@pytest.mark.parametrize("name", ["3100ff6_fit", "3100ff6_profile"])
def test_an_older_fit_goes_on(name):
    result, model, flow = stored(name), tj.models.local_level(), tj.datasets.nile()
    old = getattr(result, "fit", result)
    assert old.intervals == {} and "step_variance" in repr(old)
    fit = tj.maximize(KEY, model, flow, starts=old, max_rounds=1, **PLAIN)
    exact_level = tj.models.kalman_log_likelihood(model.replace(params=fit.params), flow)
    assert fit.names == old.names and exact_level > old.log_likelihood - 0.5
