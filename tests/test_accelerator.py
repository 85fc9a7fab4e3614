"""The accelerator's path: lowered for CUDA, and run on a CPU under the switch."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from benchmarks import exact
from tests.helpers import KEY, YS, assert_unbiased, kalman, over_keys, prepared, walk
from twistjax._inspection.traces import programs_in_full
from twistjax._numerics import control, devices, resampling
from twistjax._tracing.fingerprint import fingerprint
from twistjax.random._gamma import draw_gamma


@pytest.fixture
def switch(monkeypatch):
    return lambda is_on: monkeypatch.setenv(devices.SWITCH, str(int(is_on)))


def operations(module, name):
    """Each, with the loops that lie around it."""
    functions = {
        f.sym_name.value: f for f in module.body.operations if f.operation.name == "func.func"
    }

    def inside(parent, loops):
        for op in (op for region in parent.regions for block in region for op in block):
            kind = op.operation.name
            if kind == f"stablehlo.{name}":
                yield op, loops
            body = functions[op.callee.value] if kind == "func.call" else op
            yield from inside(body, [*loops, op] if kind == "stablehlo.while" else loops)

    return list(inside(functions["main"], []))


def is_counted(loop):
    """Whether its test is `i < constant`, as in a scan, whose turns XLA knows without asking."""
    ops = list(loop.regions[0].blocks[0])
    names = [op.operation.name.removeprefix("stablehlo.") for op in ops]
    return names == ["constant", "compare", "return"] and ops[1].operands[1] == ops[0].result


def lowered(f, *args, platform="cpu"):
    # Through a new function, since a user's own `jit` does not know of the switch.
    traced = jax.jit(lambda *args: f(*args)).trace(*args)
    return traced.lower(lowering_platforms=(platform,)).compiler_ir()


def n_open_loops(module):
    """Of unknown length, within a scan. The loop over the passes of learning is outside all."""
    loops = operations(module, "while")
    return sum(not is_counted(loop) and any(map(is_counted, around)) for loop, around in loops)


def test_the_switch_and_the_device_in_use(switch, monkeypatch):
    switch(False)
    assert not devices.is_accelerated()
    with monkeypatch.context() as patch:
        patch.setattr(devices, "get_default_device", lambda: types.SimpleNamespace(platform="gpu"))
        assert devices.is_accelerated()
        with jax.set_mesh(jax.make_mesh((1,), ("devices",))):
            assert not devices.is_accelerated()
    switch(True)
    assert devices.is_accelerated()
    monkeypatch.setenv(devices.SWITCH, "yes")
    with pytest.raises(ValueError, match="TWISTJAX_ACCELERATOR must be 0 or 1"):
        devices.is_accelerated()


def _measles():
    years = np.arange(1940.0, 1960)
    return tj.models.measles(years, 0 * years + 3e6, 0 * years + 5e4, first_report=1950.0)


PROBLEMS = {
    "nile": lambda: (tj.models.local_level(), tj.datasets.nile()[:3]),
    "sir": lambda: (tj.models.sir(), np.array([0.0, 3, 4])),
    "measles": lambda: (_measles(), np.array([60.0, 70, 80])),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_loop_of_unknown_length_in_a_plain_run(name, switch):
    model, ys = PROBLEMS[name]()

    def run(key):
        return tj.particle_filter(key, model, ys, n_particles=32).log_likelihood

    switch(False)
    assert n_open_loops(lowered(run, KEY)) > 0
    assert n_open_loops(lowered(run, KEY, platform="cuda")) == 0
    switch(True)  # after the other path has filled every cache
    forced = lowered(jax.vmap(run), jax.random.split(KEY, 2))
    assert n_open_loops(forced) == 0 and not operations(forced, "case")


@pytest.mark.parametrize(
    ("name", "platform"), [("nile", "cuda"), ("sir", "cuda"), ("measles", "cpu")]
)
def test_no_loop_of_unknown_length_in_learning_or_a_twisted_run(name, platform, switch):
    model, ys = PROBLEMS[name]()

    def run(key):
        twist, _ = tj.learn_twist(key, model, ys, n_particles=64, n_iterations=1)
        return tj.particle_filter(key, model, ys, n_particles=64, twist=twist).log_likelihood

    switch(platform == "cpu")
    module = lowered(run, KEY, platform=platform)
    assert n_open_loops(module) == 0
    assert set(precisions(module)) == {"HIGHEST"}


@pytest.mark.parametrize("is_on", [False, True])
def test_a_batch_skips_a_branch_that_no_member_takes(is_on, switch):
    switch(is_on)
    calls = []

    def update(x):
        jax.debug.callback(lambda: calls.append(1))
        return x + 10

    f = jax.jit(jax.vmap(lambda x: control.when(x > 2, update, x)))
    assert f(jnp.arange(3.0)).tolist() == [0, 1, 2] and not calls
    assert f(jnp.arange(1.0, 4)).tolist() == [1, 2, 13] and calls


@pytest.mark.parametrize("is_cheap", [False, True])
def test_a_bounded_loop_stops_for_each_member(is_cheap, switch):
    def total(n):
        return control.fori_loop(1, n, lambda k, s: s + k, 0 * n, 6, is_cheap)

    switch(True)
    assert jax.vmap(total)(jnp.arange(7)).tolist() == [0, 0, 1, 3, 6, 10, 15]


def test_gammas_are_the_same_draws_on_both_paths(switch):
    shapes, seed, draws = jnp.tile(jnp.array([0.3, 1, 7, np.nan]), 20_000), np.uint32([1, 2]), []
    for is_on in False, True:
        switch(is_on)
        with devices.tracing():
            draws.append(draw_gamma(seed, shapes))
            assert len(operations(lowered(draw_gamma, seed, shapes), "while")) == (not is_on)
    np.testing.assert_allclose(*draws, rtol=1e-4)


def test_a_batch_of_short_sums_never_falls_and_is_level_across_zeros():
    rng = np.random.default_rng(0)
    shape = 20, 50, 64
    weights = (
        rng.gamma(0.1, size=shape)
        * (rng.random(shape) < 0.5)
        * 10.0 ** rng.integers(-9, 9, (20, 1, 1))
    )
    weights, summed = weights.astype(np.float32), jax.vmap(jax.vmap(resampling.running_sum))
    sums, exact = np.asarray(summed(weights)), weights.cumsum(-1, float)
    assert np.all(np.abs(sums - exact) <= 1e-5 * exact[..., -1:])
    steps = np.diff(sums, prepend=0)
    assert np.all(steps >= 0) and np.all(steps[weights == 0] == 0)
    np.testing.assert_array_equal(summed((weights > 0).astype(np.int32)), (weights > 0).cumsum(-1))


def precisions(module):
    products = operations(module, "dot_general") + operations(module, "convolution")
    return [
        p for op, _ in products for p in re.findall(r"precision (\w+)", str(op.precision_config))
    ]


def _mixed(p, x):
    return jax.jit(jnp.matmul)(p["a"], x) + jnp.convolve(x, p["a"][0], "same")


def _products(transition):
    return tj.Model(
        tj.Gaussian(lambda p, x, t: (jnp.zeros(3), 1.0)),
        transition,
        lambda p, x, y, t: -((y - p["a"][0] @ x) ** 2),
        {"a": 0.3 * np.eye(3)},
    )


_SIMULATED = _products(lambda key, p, x, t: _mixed(p, x) + jax.random.normal(key, (3,)))


@pytest.mark.parametrize(
    "model", [_SIMULATED, _products(tj.Gaussian(lambda p, x, t: (_mixed(p, x), 1.0)))]
)
def test_every_product_has_full_precision(model):
    def run(params):
        own = model.replace(params=params)
        twist, _ = tj.learn_twist(KEY, own, YS[:3], n_particles=32, n_iterations=1)
        return tj.particle_filter(KEY, own, YS[:3], n_particles=32, twist=twist).log_likelihood

    found = precisions(lowered(jax.value_and_grad(run), model.params, platform="cuda"))
    assert set(found) == {"HIGHEST"}


def test_a_users_own_precision_is_kept():
    model = _SIMULATED.replace(
        log_potential=lambda p, x, y, t: -jnp.dot(p["a"][0], x, precision="high")
    )

    def run(key):
        return tj.particle_filter(key, model, YS[:3], n_particles=32).log_likelihood

    assert set(precisions(lowered(run, KEY, platform="cuda"))) == {"HIGH", "HIGHEST"}


@pytest.mark.parametrize("is_on", [False, True])
def test_checkpoints_know_a_model_with_products_as_before(is_on, switch):
    switch(is_on)
    model = _products(lambda key, p, x, t: p["a"] @ x + tj.random.poisson(key, jnp.ones(3)))
    assert (
        fingerprint(programs_in_full(model, prepared(model, YS)))
        == "ea7a88fc5aa7781edc6cda0b5ee546c9"
    )


def _herd(key, p, x, t):
    """Survivors, and arrivals whose rate has gamma noise."""
    first, second = jax.random.split(key)
    return tj.random.binomial(first, x, p["stay"]) + tj.random.negative_binomial(second, 4.0, 3.0)


def _counts():
    model = tj.Model(
        lambda key, p, x, t: tj.random.poisson(key, 10.0),
        _herd,
        lambda p, x, y, t: tj.logpmf.poisson(y, x + 0.5),
        {"stay": 0.6},
    )
    ys, k = np.array([9.0, 14, 21, 12, 5, 8]), np.arange(120)
    move = stats.binom.pmf(k, k[:, None], 0.6) @ stats.nbinom.pmf(k - k[:, None], 3, 3 / 7)
    potentials = stats.poisson.pmf(ys[:, None], k + 0.5)
    return model, ys, exact.forward(stats.poisson.pmf(k, 10), lambda t: move, potentials)[0].sum()


@pytest.mark.parametrize(
    "problem",
    [lambda: (walk(), YS[:10], kalman(walk(), YS[:10])[0]), _counts],
    ids=["walk", "herd"],
)
def test_plain_and_twisted_runs_are_unbiased(problem, switch):
    switch(True)
    model, ys, truth = problem()

    def runs(twist):
        return over_keys(
            lambda k: tj.particle_filter(k, model, ys, n_particles=32, twist=twist), 2000
        )

    plain, twisted = runs(None), runs(tj.learn_twist(KEY, model, ys, n_particles=256)[0])
    assert plain.resampled.any() and not plain.resampled.all()
    assert_unbiased(plain.log_likelihood, truth, 0.03)
    assert_unbiased(twisted.log_likelihood, truth)
    assert twisted.log_likelihood.var() < plain.log_likelihood.var() / 3
