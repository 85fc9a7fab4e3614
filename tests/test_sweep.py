import dataclasses
import json
import pickle
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests import sweep_worker
from tests.helpers import KEY, YS, assert_estimates, assert_unbiased, kalman, walk
from twistjax._likelihood.learn import Learner
from twistjax._likelihood.pilots import Bounds
from twistjax._likelihood.points import Points

PLAIN = {"method": tj.Bootstrap()}
NEAR = {"tolerance": 0.1, "within": 3}


def truths(points, ys=YS, **others):
    rows = zip(*points.values(), strict=True)
    return np.array(
        [kalman(walk(**others, **dict(zip(points, r, strict=True))), ys)[0] for r in rows]
    )


def assert_right_near_the_top(fits, truth, tolerance=0.1, within=3):
    errors, live = np.array(fits.log_likelihood - truth), ~np.array(fits.stopped_early)
    assert live[truth >= truth.max() - within].all()
    assert np.sqrt(np.mean(errors[live] ** 2)) < 1.2 * tolerance
    assert np.all(abs(errors[live]) < 4 * tolerance)


def test_a_grid_with_one_bad_point():
    points = tj.grid(step=[0.5, np.nan, 2.0], noise=np.linspace(0.5, 2, 12))
    fits = tj.sweep(KEY, walk(), YS, points)
    assert np.all(fits.status[12:24] == tj.Status.INVALID) and not fits.stopped_early.any()
    for i in (0, 11, 24, 35):
        truth = kalman(walk(step=points["step"][i], noise=points["noise"][i]), YS)[0]
        assert_estimates(jax.tree.map(lambda a, i=i: a[i], fits), truth)
    with pytest.raises(tj.FilterError, match="12 of 36 runs failed"):
        fits.check()


def test_keys_and_a_shared_twist():
    twist = tj.learn_twist(KEY, walk(step=2.0), YS, n_particles=64)[0]

    def sweep(n, **options):
        return tj.sweep(KEY, walk(), YS, {"step": [1.0] * n}, twist=twist, **options).log_likelihood

    many = sweep(40)
    assert len(set(many.tolist())) > 35
    np.testing.assert_array_equal(sweep(3), many[:3])
    assert len(set(sweep(3, common_random_numbers=True).tolist())) == 1
    assert abs(sweep(3, tolerance=0.02) - kalman(walk(), YS)[0]).max() < 0.08


def test_given_its_particles_a_point_is_an_estimate():
    fits = tj.sweep(KEY, walk(), YS, {"step": [0.5, 1.0]}, n_particles=1024)
    alone = tj.estimate(jax.random.fold_in(KEY, 1), walk(), YS, n_particles=1024)
    assert fits.log_likelihood[1] == alone.log_likelihood


@pytest.mark.heavy
def test_only_points_far_below_the_best_stop_early(monkeypatch):
    learnt, over = [], Learner.over
    monkeypatch.setattr(Learner, "over", lambda *a, **k: learnt.append(0) or over(*a, **k))
    points = tj.grid(step=np.geomspace(0.1, 8, 16), noise=np.geomspace(0.1, 8, 16))
    fits, truth = tj.sweep(KEY, walk(), YS, points, **NEAR, method=tj.Tilt()), truths(points)
    assert_right_near_the_top(fits, truth)
    assert fits.stopped_early[truth < truth.max() - 15].mean() > 0.9
    assert 0 < len(learnt) < 16
    assert np.isfinite(fits.standard_error).all()


def test_a_point_is_not_stopped_for_being_noisy():
    """All are equally likely, but the last one's first runs are low by more than `within`."""
    points = {"step": np.ones(4), "noise": np.array([1, 1, 1, 0.02])}
    points["offset"] = -truths(points) / len(YS)
    fits = tj.sweep(KEY, walk(), YS, points, tolerance=0.2, within=0.5, **PLAIN)
    assert not fits.stopped_early.any() and abs(fits.log_likelihood).max() < 0.8


def test_points_that_may_stop_are_unbiased():
    """They lie just where about half of them stop, so a run that was used twice would show."""
    offsets = np.r_[0, np.linspace(-4.5, -1.5, 500) / len(YS)]
    options = {"tolerance": 0.5, "within": 0, "n_particles": 64, **PLAIN}
    fits = tj.sweep(KEY, walk(), YS, {"offset": offsets}, **options)
    errors = np.array(fits.log_likelihood) - len(YS) * offsets
    for group in (fits.stopped_early, ~fits.stopped_early):
        assert group.sum() > 100
        assert_unbiased(errors[np.array(group)], kalman(walk(), YS)[0], 0.03)


def _folded(p, x, y, t):
    return jax.scipy.stats.norm.logpdf(y, abs(x), p["noise"])


@pytest.mark.parametrize(
    ("starts", "start_sd", "options"),
    [
        (np.r_[np.linspace(-6, -4, 21), np.linspace(4, 6, 11)], 0.5, {"within": 3}),
        (np.linspace(-8, 8, 32), 1.5, {}),
    ],
    ids=["another mode", "both modes"],
)
@pytest.mark.heavy
def test_a_neighbours_twist_that_misses_a_mode_is_replaced(starts, start_sd, options):
    """Only |x| is seen, so `start` decides how likely each sign of the state is."""
    params, ys = {"step": 0.5, "noise": 0.5, "start_sd": start_sd}, 4 + abs(YS) / 2
    truth = np.logaddexp(*(truths({"start": sign * starts}, ys, **params) for sign in (1, -1)))
    model = walk(**params).replace(log_potential=_folded)
    for key in map(jax.random.key, range(4)):
        fits = tj.sweep(key, model, ys, {"start": starts}, tolerance=0.01, **options)
        assert_right_near_the_top(fits, truth, 0.01)


def test_points_that_fail_do_not_stop_the_others():
    points = {"step": [1.0, np.nan, 1.0, 30.0], "when": [-1, -1, 4, -1]}
    fits = tj.sweep(KEY, walk(instead=-np.inf), YS, points, **NEAR, **PLAIN)
    assert fits.status.tolist() == [0, 2, 1, 0] and fits.stopped_early.tolist() == [0, 0, 0, 1]
    assert "A run failed" in fits.reason


def test_bounds_allow_for_noise_and_for_failure():
    lower, upper = Bounds(
        *np.array([[4, 4, 4], [-9, -9, -np.inf], [0, 9, 0], [0, 9, 0]])[..., None]
    ).of_the_total()
    assert lower.tolist() == [-9, -13.5, -np.inf] and upper.tolist() == [-9, 0, np.inf]


def test_points_get_the_scale_on_which_they_are_evenly_spread():
    a, b = np.geomspace(1e-9, 1, 8), np.linspace(1, 1e6, 8)
    found = Points.listed({0: a, 1: np.ones((8, 3)), 2: b}, 8).coordinates
    np.testing.assert_allclose(found, np.c_[np.log(a), b])


def test_a_tolerance_under_jit_vmap_and_grad():
    steps = np.array([0.7, 1.0, 30.0])

    def total(steps, within):
        fits = tj.sweep(KEY, walk(), YS, {"step": steps}, tolerance=0.05, within=within, **PLAIN)
        return fits.log_likelihood[1], fits

    both = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))
    scores, fits = both(steps, np.array([3.0, 1000.0]))
    assert fits.stopped_early.tolist() == [[False, False, True], [False] * 3]
    for i in range(2):
        assert_right_near_the_top(
            jax.tree.map(lambda a, i=i: a[i], fits), truths({"step": steps}), 0.06
        )
    slope = np.diff(truths({"step": [0.99, 1.01]})) / 0.02
    np.testing.assert_allclose(scores[0], [0, *slope, 0], atol=0.5)


MODELS = {"St. Ives": walk(noise=0.7), "Bath": walk()}
DATA, PANEL = {"St. Ives": YS, "Bath": -YS[::-1] + YS[-1]}, tj.Panel(MODELS, shared=["step"])


@pytest.mark.parametrize("is_jitted", [False, True])
@pytest.mark.heavy
def test_a_panel_meets_the_tolerance_in_total(is_jitted):
    points = {"step": np.geomspace(0.3, 20, 9)}

    def sweep(key):
        return tj.sweep(key, PANEL, DATA, points, **NEAR, **(PLAIN if is_jitted else {}))

    fits = (jax.jit(sweep) if is_jitted else sweep)(KEY)
    truth = truths(points, DATA["St. Ives"], noise=0.7) + truths(points, DATA["Bath"])
    assert_right_near_the_top(fits, truth)
    assert fits.stopped_early[-1]


def test_a_panels_own_entries_vary_in_one_unit_or_in_all():
    values = {"noise": np.array([0.8, 1.5])}
    ives, bath = (truths(values, DATA[name]) for name in MODELS)
    for points, truth in [
        (values, ives + bath),
        ({"noise": {"St. Ives": values["noise"]}}, ives + kalman(walk(), DATA["Bath"])[0]),
    ]:
        fits = tj.sweep(KEY, PANEL, DATA, points)
        assert np.all(abs(fits.log_likelihood - truth) < 4 * fits.standard_error + 1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"within": 3}, ValueError, "Pass that too"),
        ({"tolerance": 0.1, "within": -1}, ValueError, "`within`"),
        ({"tolerance": 0.1, "within": np.nan}, ValueError, "`within`"),
        ({"tolerance": 0.1, "within": "3"}, TypeError, "`within`"),
        ({"tolerance": 0}, ValueError, "`tolerance`"),
    ],
)
def test_bad_settings(options, error, message):
    with pytest.raises(error, match=message):
        tj.sweep(KEY, walk(), YS, {"step": [1.0]}, **options)


def test_a_sweep_that_was_stored_before_points_could_stop():
    fits = tj.sweep(KEY, walk(), YS, {"step": [1.0, 2.0]}, **PLAIN)
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(fits)), fits)
    for field in dataclasses.fields(fits)[5:]:
        del vars(fits)[field.name]
    old = pickle.loads(pickle.dumps(fits))
    assert old.stopped_early.tolist() == [False, False] and old.reason == "" and "2 OK" in repr(old)


def test_the_plot_rings_the_points_that_stopped():
    points = {"step": [0.7, 1.0, 30.0]}
    ax = tj.plot.sweep(tj.sweep(KEY, walk(), YS, points, **NEAR, **PLAIN), points)
    (rings,) = (line for line in ax.lines if line.get_label() == "stopped early")
    assert rings.get_xdata().tolist() == [30]


def test_working_memory_is_bounded():
    def memory(n):
        run = jax.jit(
            lambda steps: tj.sweep(KEY, walk(), YS, {"step": steps}, method=tj.Bootstrap())
        )
        return run.lower(jnp.ones(n)).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) - memory(1000) < 100_000 * 32  # only the results themselves


def launch(*argument_lists):
    command = [sys.executable, sweep_worker.__file__]
    workers = [subprocess.Popen([*command, *a], stdout=subprocess.PIPE) for a in argument_lists]
    try:
        return [json.loads(w.communicate(timeout=900)[0].splitlines()[-1]) for w in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.filterwarnings("ignore:The profile")
def test_three_devices():
    [[n_devices, plain, jitted, profile]] = launch([])
    assert n_devices == 3 and plain == sweep_worker.sweep().tolist()
    np.testing.assert_allclose(jitted, plain, rtol=1e-6)  # no resampling magnifies the rounding
    np.testing.assert_array_equal(profile, sweep_worker.profile())


@pytest.mark.filterwarnings("ignore:The profile")
def test_two_processes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    alone = sweep_worker.sweep(method=tj.Bootstrap()).tolist()
    expected = [4, alone, sweep_worker.race().tolist(), sweep_worker.profile().tolist()]
    found = launch([port, "0", tmp_path / "first"], [port, "1", tmp_path / "second"])
    np.testing.assert_equal(found, [expected] * 2)
    assert [path.name for path in tmp_path.iterdir()] == ["first"]
