import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests import sweep_worker
from tests.helpers import KEY, YS, assert_estimates, kalman, walk


def test_a_grid_with_one_bad_point():
    points = tj.grid(step=[0.5, np.nan, 2.0], noise=np.linspace(0.5, 2, 12))
    fits = tj.sweep(KEY, walk(), YS, points)
    assert np.all(fits.status[12:24] == tj.Status.INVALID)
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
        return [json.loads(w.communicate(timeout=240)[0].splitlines()[-1]) for w in workers]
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
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    alone = sweep_worker.sweep(method=tj.Bootstrap()).tolist()
    np.testing.assert_equal(
        launch([port, "0"], [port, "1"]), [[4, alone, sweep_worker.profile().tolist()]] * 2
    )
