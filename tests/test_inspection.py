"""Faults inside a user's functions get a message, and clean functions get none."""

import contextlib
import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy import stats
from jax.scipy.special import gammaln

import twistjax as tj
from tests.helpers import KEY, prepared
from twistjax._checks import ModelWarning
from twistjax._inspection import check_moves
from twistjax._tracing.examination import Examination, Value
from twistjax._tracing.program import trace

pytestmark = pytest.mark.filterwarnings("error::twistjax._checks.ModelWarning")

YS = np.arange(6.0)
START = tj.Gaussian(lambda p, x, t: (0.0, 1.0))
WALK = tj.Gaussian(lambda p, x, t: (x, 1.0))
TABLE = jnp.arange(3.0)


def normal(p, x, y, t):
    return stats.norm.logpdf(y, x)


def drifting(drift, rows=3, **params):
    """`drift(u, x, t)` reads the covariate."""
    kernel = tj.Gaussian(lambda p, x, t: (x + drift(p["u"], x, t), 1.0))
    return tj.Model(START, kernel, normal, {"u": np.arange(float(rows)), **params})


def in_a_scan(u, x, t):
    return lax.scan(lambda total, i: (total + u[2 * t + i - 2], None), 0.0, jnp.arange(2))[0]


def in_a_while_loop(u, x, t):
    return lax.while_loop(lambda c: c[0] <= t, lambda c: (c[0] + 1, u[c[0]]), (0, 0.0))[1]


OVERRUNS = {  # with the first time at fault
    "plain": (lambda u, x, t: u[t], 3),
    "one short": (lambda u, x, t: u[t - 2 * (t > 2)], 5),
    "scan": (in_a_scan, 2),
    "fori": (lambda u, x, t: lax.fori_loop(0, 2, lambda i, x: x + u[t + i], x), 2),
    "while": (in_a_while_loop, 3),
    "jit": (jax.jit(lambda u, x, t: jnp.exp(u)[t] * x), 3),
    "cond": (lambda u, x, t: lax.cond(t > 3, lambda: u[t], lambda: 0.0), 4),
    "window": (lambda u, x, t: lax.dynamic_slice(u, (t,), (2,)).sum(), 2),
    "vector": (lambda u, x, t: u[t + jnp.array([-1, 0])] @ jnp.ones(2), 3),
    "vmap": (lambda u, x, t: jax.vmap(lambda i: u[t * i])(jnp.arange(2)).sum(), 3),
    "row": (lambda u, x, t: jnp.stack([u, u], 1)[t, (x > 0).astype(int)], 3),
    "clock": (lambda u, x, t: u[jnp.floor(t * 0.8).astype(int)], 4),
    "written": (lambda u, x, t: jnp.full(2, x).at[0].add(u[t])[0], 3),
    "constant": (lambda u, x, t: u[3], 1),
}


@pytest.mark.parametrize("kind", OVERRUNS)
def test_a_short_covariate_is_named(kind):
    drift, t = OVERRUNS[kind]
    with pytest.raises(ValueError, match=rf"t = {t}, `transition` reads past .*params\['u'\]"):
        prepared(drifting(drift), YS)


GUARDED = {
    "season": lambda u, x, t: u[t % 3] + u[(t - 2) % 3] + u[t % 3 - 1] + u[-1] + u[t // 2],
    "where": lambda u, x, t: jnp.where(t < 3, u[t], 0),
    "and": lambda u, x, t: jnp.where((t < 3) & (u[t] > 0), 1.0, 0),
    "times zero": lambda u, x, t: (t < 3) * u[t],
    "cond": lambda u, x, t: lax.cond(t < 3, lambda: u[t] * x, lambda: x),
    "minimum": lambda u, x, t: u[jnp.minimum(t, 2)],
    "clip": lambda u, x, t: u.at[t].get(mode="clip") + jnp.take(u, t, mode="clip"),
    "fill": lambda u, x, t: jnp.take(u, t, fill_value=0.0),
    "entries": lambda u, x, t: jnp.where(t + jnp.arange(2) < 3, u[t + jnp.arange(2)], 0).sum(),
    "unused": lambda u, x, t: jnp.stack([u[t], x])[1],
    "interp": lambda u, x, t: jnp.interp(t, u, u) + u[jnp.searchsorted(u[1:], t)],
    "long loop": lambda u, x, t: lax.fori_loop(0, 10**7, lambda i, x: x + u[1], x),
    "by state": lambda u, x, t: u[(x > 0).astype(int)],
}


@pytest.mark.parametrize("kind", GUARDED)
def test_guarded_reads_pass(kind):
    assert prepared(drifting(GUARDED[kind]), YS).length == 6


def test_a_lag_needs_one_row_fewer():
    assert prepared(drifting(lambda u, x, t: u[t - 1], 5), YS).length == 6
    with pytest.raises(ValueError, match="t = 1, `transition` reads before the start"):
        prepared(drifting(lambda u, x, t: u[t - 2], 5), YS)


def test_a_move_before_the_first_observation_needs_its_own_row():
    def starting(start):
        move = tj.substeps(lambda key, p, x, s, dt: x + s, n_steps=2, start=start)
        first = move.after(lambda key, p, x, t: 0.0)
        return tj.Model(first, move, lambda p, x, y, t: -x, {"times": np.arange(7.0)})

    assert prepared(starting(lambda p, t: p["times"][t]), YS).length == 6
    with pytest.raises(ValueError, match="t = 0, `initial` reads before the start"):
        prepared(starting(lambda p, t: p["times"][t - 1]), YS)


def test_a_lag_is_found_in_the_shortest_series_too():
    model = tj.Model(START, WALK, lambda p, x, y, t: x * p[t - 1], YS)
    with pytest.raises(ValueError, match="t = 0, `log_potential` reads before the start"):
        prepared(model, YS[:1])
    assert prepared(drifting(lambda u, x, t: u[t - 6], 9), YS).length == 6  # its last rows


def test_a_warning_points_at_the_caller():
    def tied(key, p, x, t):
        return x + jax.random.normal(key) * jax.random.uniform(key)

    with pytest.warns(ModelWarning, match="One key") as caught:
        tj.explain(tj.Model(START, tied, normal), YS)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "drift", [lambda u, x, t: jnp.where(x > 0, u[t], 0), lambda u, x, t: jnp.take(u, t)]
)
def test_a_read_that_may_matter_is_an_error(drift):
    with pytest.raises(ValueError, match="past the end"):
        prepared(drifting(drift), YS)


def test_reads_in_every_kind_of_function():
    def counts(key, p, x, t):
        a, b = jax.random.split(key)
        return x + jax.random.poisson(a, TABLE[t]) + tj.random.poisson(b, 1.0)

    kernels = [
        counts,
        tj.NoiseDriven(lambda p, x, e, t: x + TABLE[t] * e, ()),
        tj.PoissonGamma(lambda p, x, t: (1.0, TABLE[t], 1.0)),
        tj.euler_maruyama(lambda p, x, s: TABLE[s.astype(int)], lambda p, x, s: 1.0, n_steps=4),
    ]
    for kernel in kernels:
        with pytest.raises(ValueError, match=r"a table, of shape \(3,\), in .*test_inspection"):
            prepared(tj.Model(START, kernel, normal), YS)


def test_reads_at_missing_times():
    model = tj.Model(START, WALK, lambda p, x, y, t: tj.logpmf.poisson(y, jnp.exp(x + TABLE[t])))
    padded = np.where(YS < 3, YS, np.nan)
    prepared(model, padded)
    with pytest.raises(ValueError, match="t = 4, `log_potential`"):
        prepared(model, YS, YS == 3)
    prepared(drifting(lambda u, x, t: u[t]), padded)  # the likelihood is right
    with pytest.raises(ValueError, match="t = 3, `transition`"):
        tj.particle_filter(KEY, drifting(lambda u, x, t: u[t]), padded, n_particles=8)


def test_new_values_and_times_are_checked_again():
    kernel = tj.Gaussian(lambda p, x, t: (x + TABLE[p["row"][t]], 1.0))
    model = tj.Model(START, kernel, normal, {"row": np.array([0, 1, 2, 0, 1, 2])})
    prepared(model, YS)
    with pytest.raises(ValueError, match="t = 4"):
        prepared(model.replace(params={"row": np.array([0, 1, 2, 0, 3, 2])}), YS)
    prepared(model, YS[:2], start=4)
    with pytest.raises(ValueError, match="t = 6"):
        prepared(model, YS[:2], start=jnp.int32(5))
    check_moves(model, 3, 3)
    with pytest.raises(ValueError, match="t = 6"):
        check_moves(model, 4, 3)


def test_under_transformations():
    def first(model, ys, start=0):
        return prepared(model, ys, start=start).values[0]

    short, enough = (drifting(lambda u, x, t: u[t], rows) for rows in (3, 6))
    with pytest.raises(ValueError, match="past the end"):
        jax.jit(first)(short, YS)
    with pytest.raises(ValueError, match="past the end"):
        jax.vmap(lambda ys: first(short, ys))(np.stack([YS, YS]))
    with jax.checking_leaks():
        assert jax.eval_shape(first, enough, YS, 0).shape == ()
    with pytest.raises(ValueError, match="past the end"):
        jax.grad(lambda a: first(drifting(lambda u, x, t: a * u[t]), YS))(1.0)


def test_sweep_and_smooth_check():
    kernel = tj.Gaussian(lambda p, x, t: (x + p["u"][t + p["lead"]], 1.0))
    model = tj.Model(START, kernel, normal, {"u": YS, "lead": 0})
    with pytest.raises(ValueError, match="past the end"):
        tj.sweep(KEY, model, YS, {"lead": [0, 1]})
    with pytest.raises(ValueError, match="past the end"):
        tj.smooth(KEY, model, np.arange(7.0), n_particles=8, n_paths=2)


def counted(log_pmf, start=0.0, **params):
    first = tj.Gaussian(lambda p, x, t: (start, 1.0))
    return tj.Model(first, WALK, lambda p, x, y, t: log_pmf(p, x, y), params)


CANCELLING = {
    "poisson": (counted(lambda p, x, y: stats.poisson.logpmf(y, jnp.exp(x))), 1_001_000),
    "size": (counted(lambda p, x, y: gammaln(y + p["k"]) - gammaln(p["k"]) - x, k=1e7), 3),
    "state": (counted(lambda p, x, y: stats.binom.logpmf(y, jnp.round(x), 1e-6), 3e6), 3),
    "by hand": (counted(lambda p, x, y: y * x - jnp.exp(x) - gammaln(y + 1)), 2e5),
}


@pytest.mark.parametrize("kind", CANCELLING)
def test_cancellation(kind):
    model, y = CANCELLING[kind]
    with pytest.raises(ValueError, match=r"cancel.*tj\.logpmf"):
        prepared(model, [1, y, 2])


def test_jaxs_negative_binomial_is_right_or_an_error():
    """Later versions of JAX compute it without cancellation."""
    model = counted(lambda p, x, y: stats.nbinom.logpmf(y, 50, 50 / (50 + x)), 1e7)
    is_right = abs(model.log_potential({}, 1e7, 1e7, 0) + 15.08) < 0.01
    with contextlib.nullcontext() if is_right else pytest.raises(ValueError, match="cancel"):
        prepared(model, [1e7, 1e7])


def test_data_in_a_closure_are_seen_under_jit():
    def values(missing):
        return jax.eval_shape(lambda: prepared(CANCELLING["poisson"][0], [1, 10**6], missing))

    values([False, True])
    with pytest.raises(ValueError, match="cancel"):
        values([True, False])


def test_an_unreadable_model_still_runs(monkeypatch):
    monkeypatch.setattr(Examination, "run", None)
    with pytest.warns(ModelWarning, match="could not be checked"):
        assert prepared(drifting(lambda u, x, t: u[0]), YS).length == 6


def test_potentials_that_hold_up():
    plain = CANCELLING["poisson"][0]
    prepared(plain, [300, 900, 5000])
    prepared(plain, [300, 10**6, 5000], [False, True, False])
    prepared(counted(lambda p, x, y: tj.logpmf.negative_binomial(y, jnp.exp(x), 50)), [1e7, 1e7])
    prepared(counted(lambda p, x, y: tj.logpmf.binomial(y, 1e7, jax.nn.sigmoid(x))), [1e6, 1e6])
    with jax.enable_x64():
        prepared(counted(lambda p, x, y: stats.poisson.logpmf(y, jnp.exp(x))), [1e6, 1e6])


def deaths(key, p, x, t):
    def step(i, alive):
        return alive - tj.random.binomial(jax.random.fold_in(key, i), alive, 1e-8)

    return {"alive": lax.fori_loop(0, 4, step, x["alive"])}


def population(initial, transition, n):
    return tj.Model(initial, transition, lambda p, x, y, t: 0.0, {"n": n})


def test_a_count_past_float32():
    def start(key, p, x, t):
        return {"alive": p["n"] - 10}

    prepared(population(start, deaths, 1e6), YS)
    with pytest.raises(ValueError, match=r"\['alive'\] starts past 2\^24"):
        prepared(population(start, deaths, 6.7e7), YS)
    drawn = population(
        lambda key, p, x, t: jnp.zeros(2).at[0].set(tj.random.poisson(key, p["n"])),
        lambda key, p, x, t: x.at[0].add(jax.random.bernoulli(key, 0.1).astype(float)),
        1e8,
    )
    with pytest.raises(ValueError, match=r"starts past 2\^24"):
        prepared(drawn, YS)
    thinned = drawn.replace(transition=lambda key, p, x, t: tj.random.binomial(key, x, 0.999))
    with pytest.raises(ValueError, match=r"starts past 2\^24"):
        prepared(thinned, YS)


def test_large_states_that_are_fine():
    def start(key, p, x, t):
        return p["n"]

    prepared(population(start, lambda k, p, x, t: x + 1e7 * jax.random.normal(k), 1e9), YS)
    prepared(population(start, lambda k, p, x, t: x + jax.random.poisson(k, 3.0), 10**8), YS)


def test_integers_that_32_bits_spoil():
    def model(drift):
        params = {"seconds": 1_700_000_000 + 60 * np.arange(6), "n": 100_000}
        return tj.Model(START, tj.Gaussian(lambda p, x, t: (x + drift(p, t), 1.0)), normal, params)

    prepared(model(lambda p, t: (p["seconds"][t] - p["seconds"][t - 1]) / 60), YS)
    with pytest.raises(ValueError, match="too close together"):
        prepared(model(lambda p, t: p["seconds"][t] / 60 - p["seconds"][t - 1] / 60), YS)
    prepared(model(lambda p, t: p["n"] / p["seconds"][t]), YS)
    with pytest.raises(ValueError, match="overflows int32"):
        prepared(model(lambda p, t: 1 / (p["n"] * p["n"])), YS)


@pytest.mark.parametrize("unit", [1.0, 1000])  # floats, and integers past int32
def test_rounded_differences_are_an_error_only_where_they_are_taken(unit):
    def model(drift):
        kernel = tj.Gaussian(lambda p, x, t: (x + drift(p["when"], t), 1.0))
        return tj.Model(START, kernel, normal, {"when": unit * (1_700_000_000 + 60 * np.arange(6))})

    prepared(model(lambda when, t: jnp.log(when[t])), YS)
    for drift in (lambda when, t: when[t] - when[t - 1], lambda when, t: jnp.sin(when[t] / 60)):
        with pytest.raises(ValueError, match=r"params\['when'\]` are too close together"):
            prepared(spoilt := model(drift), YS)
    prepared(spoilt.replace(params={"when": YS}), YS)
    with pytest.raises(ValueError, match="too close together"):
        jax.eval_shape(lambda model: prepared(model, YS), spoilt)


@pytest.mark.parametrize(
    "name", ["local_level", "ricker", "sir", "spike_counts", "kitagawa", "square_root_volatility"]
)
def test_our_own_models_are_clean(name):
    assert prepared(getattr(tj.models, name)(), YS * 1e6).length == 6


def test_our_own_epidemics_are_clean():
    census = [1949.0, 1960.0], [2e6, 3e6]
    cholera = tj.models.cholera(*census, start=1950)
    measles = tj.models.measles(*census, [5e4, 6e4], first_report=1950)
    for model in (tj.models.sir(susceptible=6.7e7), cholera, measles):
        assert prepared(model, YS).length == 6


GENERATOR = np.random.default_rng(0)
HOST_DRAWS = {
    "numpy": lambda: np.random.normal(),
    "python": lambda: random.gauss(0, 1),
    "generator": lambda: GENERATOR.normal(size=2).sum(),
    "fresh": lambda: np.random.default_rng().normal(),
    "as a seed": lambda: jax.random.normal(jax.random.key(random.getrandbits(30))),
}


@pytest.mark.parametrize("kind", HOST_DRAWS)
def test_host_random_numbers(kind):
    with pytest.raises(TypeError, match=r"`transition` uses NumPy's or Python's random.*`key`"):
        prepared(tj.Model(START, lambda key, p, x, t: x + HOST_DRAWS[kind](), normal), YS)


def test_host_draws_that_repeat_their_value():
    rare = tj.Model(START, lambda key, p, x, t: x + GENERATOR.poisson(1e-12), normal)
    cached = tj.Model(START, jax.jit(lambda key, p, x, t: x + np.random.normal()), normal)
    for model in (rare, cached):
        with pytest.raises(TypeError, match="`key`"):
            prepared(model, YS)
    seeded = tj.Model(START, lambda key, p, x, t: x * np.random.default_rng(1).normal(), normal)
    prepared(seeded, YS)


@pytest.mark.parametrize(
    "table",
    [YS, list(YS), pd.Series(YS), pd.Series(YS).iloc, pd.Series(YS).loc, dict(enumerate(YS))],
    ids=lambda table: type(table).__name__,
)
def test_a_host_table_indexed_by_time(table):
    with pytest.raises(TypeError, match=r"`transition` needs a plain value.*jnp\.asarray"):
        prepared(drifting(lambda u, x, t: table[t]), YS)


def test_a_python_branch():
    with pytest.raises(TypeError, match=r"`log_potential` needs a plain value.*jnp\.where"):
        prepared(counted(lambda p, x, y: x if y > 0 else -x), YS)


@pytest.mark.parametrize(
    "transition",
    [
        WALK,
        lambda key, p, x, t: lax.fori_loop(0, 2, lambda i, x: x + 0.5, x),
        lambda key, p, x, t: lax.cond(t > 2, lambda: x, lambda: x / 2),
        tj.euler_maruyama(lambda p, x, s: -x, lambda p, x, s: 1.0, n_steps=2),
    ],
)
def test_an_integer_start(transition):
    with pytest.raises(TypeError, match=r"int32.*Start with floats"):
        prepared(tj.Model(lambda key, p, x, t: 0, transition, normal), YS)


def test_time_along_the_rows():
    model = counted(lambda p, x, y: stats.norm.logpdf(y, x).sum())
    for shape in [(1, 100), (2, 100)]:
        with pytest.raises(ValueError, match="transpose"):
            prepared(model, np.ones(shape))
    prepared(model, np.ones((1, 3)))
    prepared(model, np.ones((1, 100)), np.zeros(1, bool))
    prepared(model, pd.DataFrame(np.ones((1, 100)), pd.to_datetime(["2020"])))
    prepared(counted(lambda p, x, y: (y - x * p["w"]).sum(), w=np.ones(100)), np.ones((1, 100)))
    prepared(model, np.ones((1, 100)), start=50)
    prepared(tj.models.linear_gaussian(initial_mean=np.zeros(10)), np.ones((1, 10)))


def test_the_host_computes_what_jax_does():
    table = jnp.arange(24.0).reshape(2, 3, 4)

    def f(t):
        rows = jnp.array([[0, 1], [2, 0]]) + t % 2
        return (
            table[t % 2, :, t],
            table[:, rows],
            table[rows % 2, 1:, rows],
            jnp.take_along_axis(table[0], rows[:1].repeat(3, 0), 1),
            table.at[:, t % 3].add(t).at[0, 1, rows[0]].set(-1.0),
            jnp.einsum("abc,adc->dab", table, table[:, :2] * t),
            jnp.concatenate([table.T[::-2], table.T[:1] + t]).cumsum(1).max(0),
            jnp.tile(jnp.stack(jnp.split(table[0] - t, 2, 1)), 2).argmax(1),
            (-7 + t) // 2 + jnp.round(t / 2) ** 2,
            lax.scan(lambda c, a: (c + a, c * t), 0.0, table[0, 0], reverse=True)[1],
            lax.while_loop(lambda c: c < 9, lambda c: 2 * c + 1, t),
            lax.switch(t, [lambda: gammaln(t + 2.5), lambda: jax.nn.sigmoid(t * 1.0)]),
        )

    times = np.arange(4, dtype=np.int32)
    examination = Examination(lambda examination, node, inputs, output: output)
    found = examination.run(trace(f, times[0])[0], [Value(times)])
    for value, expected in zip(found, jax.jit(jax.vmap(f))(times), strict=True):
        np.testing.assert_allclose(value.data, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "observe, message",
    [
        (lambda key, p, x, t: x + np.random.normal(), "`observe` uses NumPy's"),
        (lambda key, p, x, t: x + np.arange(9.0)[t], "`observe` needs a plain value"),
        (lambda key, p, x, t: x + jnp.arange(4.0)[t], "At t = 4, `observe` reads past the end"),
    ],
)
def test_what_draws_observations_is_checked_too(observe, message):
    model = tj.models.local_level()
    state = tj.particle_filter(KEY, model, np.ones(3), n_particles=4).state
    with pytest.raises((TypeError, ValueError), match=message):
        tj.forecast(KEY, model, state, 2, n_paths=4, observe=observe)
    with pytest.raises((TypeError, ValueError), match=message):
        tj.models.simulate(KEY, model, 5, observe)


def test_a_binomial_of_many_trials_is_no_fault():
    def draw(key, p, x, t):
        return x + tj.random.binomial(key, p["n"], 1e-6)

    assert prepared(population(lambda key, p, x, t: 0.0, draw, 1.06e7), YS).length == 6
