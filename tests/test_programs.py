"""The compiled programs: how few there are, how long they are kept, and what reaches them."""

import contextlib
import gc
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY, YS, assert_estimates, kalman, prepared, walk
from twistjax import _compiled
from twistjax._filter.settings import Settings
from twistjax._inspection import traces
from twistjax._programs import runs
from twistjax._programs.workers import on_threads

PLAIN = {"method": tj.Bootstrap()}


@contextlib.contextmanager
def compiled():
    """The names of the programs that are built within the block, from a cache or not."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_simulator_compiles_three_programs_once():
    def model(beta):
        return tj.models.sir(beta)

    ys = [0, 3, 4, 5, 8, 9, 14]
    with compiled() as names:
        fit = tj.estimate(KEY, model(0.5), ys)
    assert (names.count("_outcome"), names.count("_backward")) == (2, 1)
    keys, others = list(jax.random.split(KEY, 6)), [model(beta) for beta in (0.1, 0.5, 2.0) * 2]
    with compiled() as names:
        for key, other in zip(keys, others, strict=True):
            tj.estimate(key, other, ys)
        tj.estimate(KEY, others[0], ys, twist=fit.twist)
    assert names == []


def test_the_algorithm_is_the_same_under_jit():
    def estimate(key):
        return tj.estimate(key, walk(), YS, method=tj.Tilt(several_modes=False))

    inside, outside = jax.jit(estimate)(KEY), estimate(KEY)
    np.testing.assert_allclose(inside.replicates, outside.replicates, atol=1e-3)
    assert inside.twisted and outside.twisted and inside.reliable


def test_plain_runs_take_over_under_jit_too():
    def scrambled(p, x, z, t):  # a standard normal step, whose sign no plan can foresee
        return x + jnp.where(jnp.floor(50 * abs(z)) % 2 == 0, z, -z)

    model = walk(noise=2.0).replace(transition=tj.NoiseDriven(scrambled, ()))
    fit = jax.jit(lambda key: tj.estimate(key, model, YS, method=tj.Tilt(several_modes=False)))(KEY)
    assert not fit.twisted
    assert_estimates(fit, kalman(walk(noise=2.0), YS)[0])


def test_a_rebuilt_model_sees_the_data_that_it_closes_over():
    drift = np.zeros(5)

    def step(key, p, x, t):
        return x + jnp.asarray(drift)[t] + jax.random.normal(key)

    def estimate():
        return tj.estimate(KEY, walk().replace(transition=step), np.zeros(5), **PLAIN)

    assert_estimates(estimate(), kalman(walk(), np.zeros(5))[0])
    with compiled() as names:
        estimate()
    assert names == []
    drift[:] = 1.0
    assert_estimates(estimate(), kalman(walk(), -np.arange(5.0))[0])


@pytest.mark.parametrize("bound", ["_KEPT", "_KEPT_MODELS"])
def test_the_code_of_old_models_is_freed(monkeypatch, bound):
    monkeypatch.setattr(_compiled, bound, 3)
    monkeypatch.setattr(traces, "_KEPT", 3)
    n_programs = []
    for i in range(8):
        model = walk().replace(transition=lambda key, p, x, t, i=i: x + i + jax.random.normal(key))
        tj.estimate(KEY, model, [0.0, 1.0], **PLAIN)
        gc.collect()
        n_programs.append(len(jax.devices()[0].client.live_executables()))
    assert n_programs[-1] <= n_programs[3]


def test_every_context_reaches_the_threads():
    own = jax.make_user_context(0)

    def look(_):
        names = "jax_default_matmul_precision", "jax_numpy_rank_promotion", "jax_debug_nans"
        return [jax.config.values[name] for name in names], np.geterr()["over"], own.value

    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("raise"):
        with jax.debug_nans(True), np.errstate(over="raise"):
            assert on_threads(look, [0, 1], 2) == [look(0)] * 2
            with own(7):
                assert on_threads(look, [0, 1], 2) == [look(0)] * 2
        assert threading.current_thread() not in on_threads(
            lambda _: threading.current_thread(), [0, 1], 2
        )


def test_ctrl_c_stops_each_worker_at_its_next_run(request):
    # A job that is started in the background ignores SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    interrupted, stopped = threading.Event(), [threading.Event() for _ in range(2)]
    both_began = threading.Barrier(2)

    def task(i):
        if both_began.wait(60) == 0:
            os.kill(os.getpid(), signal.SIGINT)
        assert interrupted.wait(60)
        with pytest.raises(KeyboardInterrupt):
            tj.particle_filter(KEY, walk(), YS, n_particles=8)
        stopped[i].set()

    with pytest.raises(KeyboardInterrupt):
        on_threads(task, [0, 1], 2)
    interrupted.set()  # so the call came back while its tasks were still running
    assert all(event.wait(60) for event in stopped)


def test_a_rebuilt_model_that_reads_another_entry_runs_new_code():
    params = {"rain": np.zeros(20), "heat": YS}

    def potential(p, x, y, t):
        return -((y - p[covariate][t]) ** 2) + 0 * x

    for covariate in params:
        model = walk().replace(log_potential=potential, params=walk().params | params)
        run = tj.particle_filter(KEY, model, YS, n_particles=2)
        np.testing.assert_allclose(
            run.log_likelihood, -((YS - params[covariate]) ** 2).sum(), 1e-5, 1e-5
        )


def test_a_model_notices_when_the_data_that_it_closes_over_change():
    table, held = np.zeros(20), {"scale": 1.0}

    def potential(p, x, y, t):
        return held["scale"] * jnp.asarray(table)[t] + extra + 0 * x

    def total():
        return tj.particle_filter(KEY, model, YS, n_particles=2).log_likelihood

    model, extra = walk().replace(log_potential=potential), jnp.zeros(())
    totals = [total()]
    table[:] = 1
    totals.append(total())
    held["scale"] = 2.0
    totals.append(total())
    extra = jnp.ones(())
    np.testing.assert_allclose([*totals, total()], [0, 20, 40, 60], atol=1e-4)


def test_a_loop_of_unknown_length_costs_many_turns():
    def cost(loop):
        def day(key, p, x, t):
            return loop(lambda x: jnp.sin(x + p["step"]), x) + jax.random.normal(key)

        model = walk().replace(transition=day)
        return runs.cost(model, prepared(model, YS), None, Settings(1024))

    once = cost(lambda f, x: f(x))
    assert cost(lambda f, x: jax.lax.while_loop(lambda x: x < 0, f, x)) > 4 * once
