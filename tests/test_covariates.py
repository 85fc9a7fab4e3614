"""A dated table in `params` follows the observations by its labels."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from jax.scipy.stats import norm

import twistjax as tj
from tests.helpers import KEY
from twistjax._inspection import check_moves, matched
from twistjax._panels.units import Units

pytestmark = pytest.mark.filterwarnings("error::twistjax.ModelWarning")

DAYS = pd.date_range("2020-01-01", periods=200)
U = pd.Series(np.arange(200.0), DAYS)
Y = U[20:26]


def reading(read, u=U):
    """Its state is what `read(u, t)` gives, so a filter's mean shows the rows that were read."""

    def move(key, p, x, t):
        return read(p["u"], t)

    return tj.Model(move, move, lambda p, x, y, t: norm.logpdf(y, x), {"u": u})


MODEL = reading(lambda u, t: jnp.sum(u[t]))


def over(u):
    return MODEL.replace(params={"u": u})


def rows_read(model, y, n_steps=0):
    model, series = matched(model, y)
    check_moves(model, 0, length := series.length + n_steps)
    params = jax.device_get(model.params)
    return [float(model.transition.f(None, params, None, t)) for t in range(length)]


def run(model, y, state=None):
    return tj.particle_filter(KEY, model, y, n_particles=4, state=state)


def as_text(table, form):
    return table.set_axis(table.index.strftime(form))


TRADING = U[DAYS.day_of_week < 5].drop(DAYS[[8, 15]])
MONTHLY = pd.Series(np.arange(12.0), pd.period_range("2020-01", periods=12, freq="M"))
YEARLY = pd.Series(np.arange(12.0), pd.RangeIndex(1990, 2002))
PAIRS = {  # a covariate, and observations that equal it, with two more for a forecast
    "starts earlier": (U, U[20:28]),
    "newest first": (U[::-1], U[20:28]),
    "shuffled": (U.sample(frac=1, random_state=0), U[20:28]),
    "a frame": (U.to_frame(), U[20:28]),
    "a DataArray": (xr.DataArray(U), U[20:28]),
    "polars": (pl.DataFrame({"date": DAYS.to_numpy(), "u": U.to_numpy()}), U[20:28]),
    "text": (as_text(U, "%d/%m/%Y"), U[20:28]),
    "text that could be months": (as_text(U, "%m/%d/%Y"), as_text(U[1:7], "%m/%d/%Y")),
    "daily, for weeks": (U, U[3::7][:8]),
    "daily, for months": (U, U[DAYS.day == 1][1:]),
    "daily, for trading days": (U, TRADING[1:9]),
    "holidays": (TRADING, TRADING[2:12]),
    "time zones": (U.tz_localize("CET").tz_convert("UTC"), U[85:93].tz_localize("CET")),
    "periods": (MONTHLY, MONTHLY[3:9].to_timestamp()),
    "years": (YEARLY, YEARLY[3:9]),
    "weeks": (
        U.set_axis(pd.RangeIndex(200, name="week")),
        U[20:28].set_axis(pd.RangeIndex(20, 28, name="week")),
    ),
}


@pytest.mark.parametrize("form", PAIRS)
def test_row_t_is_dated_as_observation_t(form):
    u, y = PAIRS[form]
    assert rows_read(over(u), y.iloc[:-2], n_steps=2) == y.tolist()


def test_lags_and_leads_and_other_axes():
    assert rows_read(reading(lambda u, t: u[t - 3] + u[t + 2]), Y) == (2 * Y - 1).tolist()
    assert rows_read(reading(lambda u, t: u[0, t], U.to_frame().T), Y) == Y.tolist()
    assert rows_read(reading(lambda u, t: (u - u.mean())[t]), Y) == (Y - 99.5).tolist()


LACKING = {
    "the start": (over(U[22:]), 0, "t = 0.*lacks 2020-01-21"),
    "the middle": (over(U.drop(DAYS[23])), 0, "t = 3.*lacks 2020-01-24"),
    "the end": (over(U[:24]), 0, "t = 4.*lacks 2020-01-25"),
    "the future": (over(U[:27]), 2, "t = 7.*lacks the time after 2020-01-27"),
    "a future day": (over(U.drop(DAYS[27])), 2, "t = 7.*lacks the time after 2020-01-27"),
    "a lag": (reading(lambda u, t: u[t - 2], U[19:]), 0, "lacks the time before 2020-01-20"),
    "a difference": (reading(lambda u, t: jnp.diff(u)[t], U[:26]), 0, "t = 5.*lacks"),
    "a guard": (reading(lambda u, t: jnp.take(u, t, mode="clip"), U[:24]), 0, "lacks 2020-01-25"),
    "a twin": (reading(lambda u, t: (u + np.arange(200.0))[t]), 0, "another table of its length"),
    "knots": (reading(lambda u, t: jnp.interp(u[t], u, u)), 0, "also interpolates"),
    "one row for each": (over(U.repeat(2)), 0, "several rows for the time"),
    "a zone": (over(U.tz_localize("CET")), 0, "time zone"),
    "an axis": (over(U.to_frame().T), 0, "another axis"),
}


@pytest.mark.parametrize("form", LACKING)
def test_what_a_covariate_lacks_is_named(form):
    model, n_steps, message = LACKING[form]
    with pytest.raises(ValueError, match=message):
        rows_read(model, Y, n_steps)


def test_a_model_that_cannot_be_read_does_not_go_by_position(monkeypatch):
    monkeypatch.setattr("twistjax._inspection.traces._programs", None)
    with pytest.warns(tj.ModelWarning), pytest.raises(ValueError, match="could not be read"):
        matched(reading(lambda u, t: u[t]), Y)


def test_a_time_that_is_never_read_may_be_lacking():
    model = reading(lambda u, t: jnp.where(t > 0, u[t], 20.0), U[21:26])
    assert rows_read(model, Y) == Y.tolist()


def test_a_table_that_lines_up_may_be_padded_or_guarded():
    padded = reading(lambda u, t: jnp.append(0.0, u)[t], Y)
    guarded = reading(lambda u, t: jnp.take(u, t, mode="clip"), Y)
    assert rows_read(padded, Y, 1) == [0, *Y] and rows_read(guarded, Y, 1) == [*Y, 25]


def test_tables_that_go_by_position():
    plain = reading(lambda u, t: u[t], U.to_numpy())
    assert rows_read(MODEL, Y.to_numpy()) == rows_read(plain, Y) == [*range(6)]
    assert rows_read(reading(lambda u, t: u[t % 3], U[:3]), Y) == [0, 1, 2] * 2
    assert rows_read(reading(lambda u, t: u[t // 3], U[20::3]), Y) == [20] * 3 + [23] * 3
    numbered = U.reset_index(drop=True)
    for model, y, message in [
        (over(U[::-1]), Y.to_numpy(), "not in order"),
        (plain, Y[::-1], r"`params\['u'\]` has no labels"),
        (reading(lambda u, t: jnp.asarray(Y)[t]), Y[::-1], "closes over has no labels"),
        (reading(lambda u, t: u[t // 3], U[2::3]), Y, "Begin it with the observations"),
        (over(numbered), numbered[2:8], "only row numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            matched(model, y)


def test_the_dates_stay_with_the_values():
    models = [
        MODEL.replace(params=jax.device_get(MODEL.params)),
        MODEL.replace(log_potential=lambda p, x, y, t: -x),
        tj.Model(MODEL.initial, MODEL.transition, MODEL.log_potential, MODEL.params),
        over(U + 7).replace(params={"u": U[3:]}),
        jax.jit(lambda model: model)(MODEL),
        pickle.loads(pickle.dumps(tj.Model(*[last] * 2, potential, {"u": U}))),
    ]
    for model in models:
        assert rows_read(model, Y) == Y.tolist()
    with pytest.raises(ValueError, match="new values have no dates"):
        matched(over(2 * MODEL.params["u"]), Y)
    assert rows_read(over(np.arange(6.0)), Y) == [*range(6)]


def last(key, p, x, t):
    return p["u"][t]


def potential(p, x, y, t):
    return -x


def test_under_transformations_new_dates_are_not_taken_for_old():
    first = jax.jit(lambda model: matched(model, Y)[0].params["u"][0])
    assert (first(MODEL), first(over(U.shift(5, "D")))) == (20, 15)
    slopes = jax.grad(lambda p: first(MODEL.replace(params=p)))(MODEL.params)
    assert np.flatnonzero(slopes["u"]).tolist() == [20]


def test_a_filter_goes_on_by_date_and_compiles_nothing_for_new_dates(caplog):
    state = run(MODEL, U[:6]).state
    run(MODEL, U[6:12], state)
    with jax.log_compiles():
        first = run(MODEL, Y)
        second = run(MODEL, U[26:32], pickle.loads(pickle.dumps(first.state)))
        third = run(over(U.shift(1, "D")), np.zeros(6), second.state)
        fourth = run(MODEL, np.zeros(6), third.state)
    assert "Compiling" not in caplog.text
    means = np.concatenate([each.mean for each in (first, second, third, fourth)])
    np.testing.assert_allclose(means, [*range(20, 32), *range(31, 37), *range(38, 44)], 1e-6)
    np.testing.assert_allclose(run(over(U[26:32]), U[26:32], first.state).mean, U[26:32], 1e-6)

    bare = jax.tree.map(lambda a: a, first.state)
    np.testing.assert_allclose(run(MODEL, U[26:32], bare).mean, U[26:32], 1e-6)
    with pytest.raises(ValueError, match="has lost them"):
        run(MODEL, np.zeros(6), bare)


def test_each_unit_of_a_panel_has_its_own_rows():
    long = pd.concat({"a": U[20:24], "b": U[50:56]}).iloc[::-1]
    own = {unit: over(long[unit]) for unit in "ab"}
    for panel in (tj.Panel(own), tj.Panel({"a": MODEL, "b": MODEL}, shared=["u"])):
        models = Units.of(panel, long).models
        assert models["a"].params["u"][:4].tolist() == [20, 21, 22, 23]
        assert models["b"].params["u"][:6].tolist() == [50, 51, 52, 53, 54, 55]
    with pytest.raises(ValueError, match=r"unit 'a'.*has no labels"):
        Units.of(tj.Panel(dict.fromkeys("ab", reading(lambda u, t: u[t], np.ones(6)))), long)
