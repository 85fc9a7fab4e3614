"""The accelerator's path outside `jit`, forced on a CPU: few launches, and Kalman's answers."""

import jax
import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY, YS, assert_estimates, kalman, walk
from twistjax import _compiled, _lockstep
from twistjax._numerics import devices
from twistjax._programs.workers import on_threads

SHORT, STEPS = YS[:8], np.arange(0.01, 8, 0.02)
TILT = {"method": tj.Tilt(several_modes=False), "progress": False}
STEP = {"free": ["step"], "bounds": {"step": (0, None)}}
EXACT = np.array([kalman(walk(step=step), SHORT)[0] for step in STEPS])


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    """The width of each, in calls that went in lockstep."""
    widths, launch = [], _compiled._Entry.launch

    def counted(entry, inputs, axes=None):
        leaves = jax.tree.leaves(inputs)
        widths.append(len(leaves[axes.index(0)]) if axes else 1)
        return launch(entry, inputs, axes)

    monkeypatch.setenv(devices.SWITCH, "1")
    monkeypatch.setattr(_compiled._Entry, "launch", counted)
    return widths


@pytest.mark.heavy
def test_a_posterior_of_1000_draws(launches):
    result = tj.posterior(KEY, walk(), SHORT, lambda p: -p["step"], n_samples=1000, **STEP, **TILT)
    masses = np.exp(EXACT - STEPS) * 0.02
    mean, square = (np.average(STEPS**k, weights=masses) for k in (1, 2))
    assert result.reliable and result.twisted and len(launches) <= 60
    assert abs(result.log_evidence - np.log(masses.sum())) < 4 * result.log_evidence_se
    assert abs(result.samples["step"].mean() - mean) < 4 * np.sqrt(2 * (square - mean**2) / 1000)


@pytest.mark.heavy
def test_a_sweep_of_400_points(launches):
    fits = tj.sweep(KEY, walk(), SHORT, {"step": STEPS}, tolerance=0.2, within=3, **TILT)
    errors = np.array(fits.log_likelihood - EXACT)[~np.array(fits.stopped_early)]
    assert not fits.stopped_early[EXACT.max() - 3 < EXACT].any() and len(launches) <= 60
    assert np.sqrt(np.mean(errors**2)) < 0.2


@pytest.mark.heavy
def test_an_estimate_on_50_units(launches):
    data = {i: SHORT * (1 + i / 50) for i in range(50)}
    options = {"n_particles": 64, "n_learning_particles": 64, **TILT}
    fit = tj.estimate(KEY, tj.Panel(dict.fromkeys(data, walk())), data, **options)
    assert_estimates(fit, sum(kalman(walk(), ys)[0] for ys in data.values()), 1e-3)
    assert len(launches) <= 60


@pytest.mark.heavy
def test_a_fit_from_starts_that_share_their_launches(launches):
    fit = tj.maximize(KEY, walk(step=3.0), SHORT, **STEP, **TILT)
    reached = kalman(walk(step=fit.params["step"]), SHORT)[0]
    assert fit.converged and reached > EXACT.max() - 0.02 and 4 in launches
    assert_estimates(fit, reached)


def run(i):
    key = jax.random.key_data(jax.random.key(i))
    return tj.estimate(key, walk(step=1.0 + i), SHORT, method=tj.Bootstrap(), n_particles=8)


def test_a_launch_keeps_within_its_memory_and_its_width_changes_no_result(launches, monkeypatch):
    wide = on_threads(run, range(6), 1)
    assert max(launches) == 16
    launches.clear()
    monkeypatch.setattr(_lockstep, "MEMORY", 1)
    narrow = on_threads(run, range(6), 1)
    assert set(launches) == {1}
    np.testing.assert_allclose(*([fit.replicates for fit in own] for own in (wide, narrow)), 1e-5)


def test_an_error_in_one_task_leaves_none_waiting():
    def task(i):
        return [run(i), 1 / (i - 1), run(i)]

    with pytest.raises(ZeroDivisionError):
        on_threads(lambda _: on_threads(task, range(3), 1), range(2), 1)
