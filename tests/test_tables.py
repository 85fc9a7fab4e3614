"""Tables and dates as users hold them: their layout, their labels, and what a state recalls."""

import copy
import pickle
import pickletools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.scipy.stats import norm

import twistjax as tj
from tests.helpers import KEY, prepared
from twistjax._data.continuation import continued
from twistjax._data.observations import as_series

pytestmark = pytest.mark.filterwarnings("error::twistjax.ModelWarning")

DAYS = pd.date_range("2019-12-01", periods=100)
WEEKS = pd.date_range("2019-12-02", periods=70, freq="7D")  # 2020 has a week 53
MONTHS = pd.date_range("2019-01-01", periods=40, freq="MS")
HOURS = pd.date_range("2019-12-30", periods=72, freq="h")
TABLE = pd.DataFrame(np.arange(36.0).reshape(12, 3), DAYS[:12], ["near", "far", "mid"])


def coded(dates, form):
    return dates.strftime(form).astype("int64")


def levels(names, *arrays):
    return pd.MultiIndex.from_arrays(arrays, names=names)


TEXTS = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"]
CALENDARS = {
    "days": DAYS,
    "months": MONTHS,
    "periods": MONTHS.to_period(),
    "summer time": pd.date_range("2021-03-01", periods=60, tz="Europe/London"),
    "durations": DAYS - DAYS[0],
    "years": pd.RangeIndex(1950, 1990, name="year"),
    "visits": pd.Index([f"visit {i}" for i in range(40)], name="time"),
    "offsets": pd.date_range("2021-03-27", periods=60, freq="h", tz="CET").astype(str),
    "Arrow's dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "weekdays": DAYS.strftime("%A, %d %B %Y"),
    "week and year": WEEKS.strftime("W%V %G"),
    "date and hour": levels(["date", "hour"], HOURS.normalize(), HOURS.hour),
    "date objects": pd.Index(DAYS.date),
    **{form: DAYS.strftime(form) for form in TEXTS},
    **{form: MONTHS.strftime(form) for form in ["%d/%m/%Y ", "%m/%Y", "%b-%y", "%B %Y"]},
    **{form: HOURS.strftime(form) for form in ["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"]},
    "weeks as text": WEEKS.strftime("%G-W%V"),
    "quarters as text": pd.period_range("2010", periods=40, freq="Q").astype(str),
    "yyyymmdd": coded(DAYS, "%Y%m%d"),
    "yyyymmdd as floats": coded(DAYS, "%Y%m%d").astype(float),
    "yyyyddd": coded(DAYS, "%Y%j"),
    "yyyymm": coded(MONTHS, "%Y%m").rename("month"),
    "yyyymmddhh": coded(HOURS, "%Y%m%d%H"),
    "ISO weeks": coded(WEEKS, "%G%V"),
    "CDC weeks": pd.Index([*range(201440, 201454), *range(201501, 201553), 201601]),
    "year and month": levels(["year", "month"], MONTHS.year, MONTHS.month),
    "year, month and day": levels(["year", "month", "day"], DAYS.year, DAYS.month, DAYS.day),
    "grouped": levels([None, None], MONTHS.year, MONTHS.month),
    "one site": levels(["site", None], ["a"] * 100, DAYS),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_a_calendar_is_put_in_order_and_must_be_whole(kind):
    data = pd.Series(np.arange(len(index := CALENDARS[kind])), index)
    for form in (data, data.iloc[::-1], data.sample(frac=1, random_state=0)):
        assert as_series(form).values.tolist() == data.tolist()
    with pytest.raises(ValueError, match="gaps"):
        as_series(data.drop(data.index[31]))


def test_a_lost_week_53_is_a_gap():
    with pytest.raises(ValueError, match="from 202052 to 202101"):
        as_series(pd.Series(1.0, coded(WEEKS, "%G%V")).drop(202053))


def test_dates_as_text_are_joined_in_order_of_time():
    data = pd.Series(np.arange(100.0), DAYS.strftime("%d/%m/%Y"))
    values = as_series({"a": data, "b": data.iloc[:60]}).values
    assert values["a"].tolist() == list(range(100))


CUBE = xr.DataArray(
    np.arange(72.0).reshape(12, 3, 2), {"time": DAYS[:12], "site": list("abc"), "sex": list("fm")}
)
MISLAID = {
    "dates": (TABLE.T, r"with \.T"),
    "unnamed rows": (TABLE.T.reset_index(drop=True), r"with \.T"),
    "text": (TABLE.set_axis(DAYS[:12].strftime("%m/%d/%y")).T, r"with \.T"),
    "years": (TABLE.set_axis(map(str, range(1990, 2002))).T, r"with \.T"),
    "steps": (TABLE.reset_index(drop=True).T, r"with \.T"),
    "day1": (TABLE.set_axis([f"day{i}" for i in range(12)]).T, r"with \.T"),
    "third axis": (CUBE.T, r"transpose\('time', \.\.\.\)"),
    "no coordinates": (xr.DataArray(np.ones((3, 12)), dims=["site", "t"]), r"transpose\('t'"),
    "long": (TABLE.stack(), r"unstack\(\[1\]\)"),
    "long by site": (TABLE.rename_axis(columns="site").unstack().to_frame(), r"unstack\(\['site'"),
    "long, of one day": (TABLE[:1].stack(), "unstack"),
    "long in numbers": (pd.DataFrame(np.ones((5, 2))).stack(), "unstack"),
    "one row": (TABLE.iloc[3], "one row"),
    "one slice": (CUBE.isel(time=3), "one row"),
}


@pytest.mark.parametrize("kind", MISLAID)
def test_rows_that_are_not_times(kind):
    data, mend = MISLAID[kind]
    with pytest.raises(ValueError, match=mend):
        as_series({"y": data})


def test_rows_that_are_times():
    maturities = TABLE.set_axis(MONTHS[:3], axis=1)
    hourly = pd.Series(1.0, levels(["date", "hour"], HOURS.normalize(), HOURS.hour))
    ages = pd.DataFrame(np.ones((2, 4)), columns=["0-4", "5-9", "10-14", "15-19"])
    for data in (TABLE, CUBE, maturities, hourly, ages, pd.DataFrame(np.ones((2, 9)))):
        assert as_series(data).length == len(data)


def last_of(*stretches):
    labels, start = None, 0
    for stretch in stretches:
        reading, _, labels = continued(stretch, None, labels, start)
        start += reading.series.length
    return reading.series.values


@pytest.mark.parametrize("kind", CALENDARS)
def test_new_dates_must_follow_the_old(kind):
    rows = pd.Series(1.0, CALENDARS[kind]).iloc
    last_of(*(rows[i : i + 1] for i in range(36)), rows[36:])
    with pytest.raises(ValueError, match="counted twice"):
        last_of(rows[:31], rows[30:])
    with pytest.raises(ValueError, match="after a gap"):
        last_of(rows[:30], rows[30:31], rows[32:33])


def test_other_joins():
    daily, working = pd.Series(1.0, DAYS), pd.Series(1.0, pd.bdate_range("2021-01-04", periods=20))
    numbered = pd.Series(np.ones(20))
    last_of(working[:10], working[10:])
    last_of(daily[:10], np.ones(5), daily[15:])
    last_of(numbered[:10], numbered[:5], numbered[15:])
    for old, new in [
        (daily[:13], daily[15:]),  # a weekend
        (daily[:10], daily[10::7]),
        (daily[:1], daily[2:3]),
        (daily[:10].set_axis(DAYS[:10].strftime("%Y-%m-%d")), daily[11:]),
        (numbered[:10], numbered[12:]),
    ]:
        with pytest.raises(ValueError, match="after a gap or with another step"):
            last_of(old, new)


def test_columns_are_matched_by_name():
    turned = TABLE[["mid", "near", "far"]]
    np.testing.assert_array_equal(last_of(TABLE[:4], turned[4:6], turned[6:]), TABLE[6:])
    np.testing.assert_array_equal(last_of(TABLE[:4], np.ones((2, 3)), turned[6:]), TABLE[6:])
    np.testing.assert_array_equal(last_of({"y": TABLE[:6]}, {"y": turned[6:]})["y"], TABLE[6:])
    np.testing.assert_array_equal(
        last_of(CUBE[:6], CUBE[6:, ::-1].transpose("time", "sex", "site")), CUBE[6:]
    )
    for other in (TABLE.rename(columns={"far": "away"}), TABLE[["near", "far"]]):
        with pytest.raises(ValueError, match="has the columns"):
            last_of(TABLE[:6], other[6:])


def test_one_new_row():
    for table in (TABLE, pd.DataFrame(TABLE.to_numpy())):
        row = table.iloc[7].iloc[::-1]
        np.testing.assert_array_equal(last_of(table[:6], table.iloc[6], row), TABLE[7:8])
        with pytest.raises(ValueError, match="counted twice"):
            last_of(table[:6], table.iloc[5])
    with pytest.raises(ValueError, match="one row"):
        last_of(TABLE[:6], TABLE.to_numpy()[6])


def test_a_state_recalls_its_labels_and_compiles_nothing_for_them(caplog):
    walk = tj.Gaussian(lambda p, x, t: (0.0 if x is None else x, 5.0))
    model = tj.Model(walk, walk, lambda p, x, y, t: norm.logpdf(y, x + jnp.arange(3)).sum())

    def run(data, state=None):
        with jax.log_compiles():
            return tj.particle_filter(KEY, model, data, n_particles=16, state=state)

    first, turned = run(TABLE[:2]).state, TABLE[["mid", "near", "far"]]
    second, saved = run(TABLE[2:4], first), pickle.dumps(first)
    assert "Compiling" in caplog.text
    caplog.clear()
    words = [word for _, word, _ in pickletools.genops(saved) if isinstance(word, str)]
    assert not any(word.startswith(("twistjax._", "pandas")) for word in words)
    for state in (pickle.loads(saved), copy.deepcopy(first)):
        assert run(turned[2:4], state).log_likelihood == second.log_likelihood
    with pytest.raises(ValueError, match=r"stopped at 2019-12-04, .* begin at 2019-12-04"):
        run(TABLE[3:5], second.state)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(prepared(model, turned[2:], state=first).values, TABLE[2:])

    same = jax.jit(lambda state: state)
    same(first)
    run(TABLE[4:6], same(second.state))  # a stale label from the first call would warn
    ys = TABLE[2:6].to_numpy().reshape(2, 2, 3)
    assert jax.lax.scan(lambda state, y: (run(y, state).state, None), first, ys)[0].t == 6


def test_params_as_a_series():
    model = tj.models.local_level()
    again = model.replace(params=pd.Series(model.params))
    assert again.params == model.params
    assert model.replace(params=pd.Series({"a": 2.0, "b": 3.0})).params == {"a": 2, "b": 3}
    for covariate in (TABLE["far"], TABLE["far"].set_axis(DAYS[:12].astype(str))):
        assert model.replace(params=covariate).params.shape == (12,)
    with pytest.raises(ValueError, match="'a' more than once"):
        model.replace(params=pd.Series([1.0, 2.0], ["a", "a"]))


def test_durations_and_dates_as_a_covariates_times():
    spans, values = pd.to_timedelta([0, 10], unit="D").as_unit("ns"), [100.0, 110.0]
    for times in (
        spans,
        spans.to_numpy(),
        list(spans),
        np.array([0, 10], "timedelta64[D]"),
        xr.DataArray(spans),
        DAYS[:2].date.tolist(),
    ):
        with pytest.raises(TypeError, match="`times` holds dates or durations"):
            tj.interpolate(5.0, times, values)
    assert tj.interpolate(np.timedelta64(5, "D"), spans, values) == pytest.approx(105)
    assert tj.interpolate(np.datetime64("2019-12-06"), DAYS[[0, 10]], values) == pytest.approx(105)


@pytest.mark.parametrize("gap", [np.nan, np.inf])
def test_a_knot_beside_a_gap(gap):
    def at(s):
        return tj.interpolate(s, [0.0, 1.0, 2.0, 3.0], [4.0, 5.0, gap, 7.0])

    found = at(np.array([0.5, 1, 1 + 2e-7, 1.5, 2, 3]))
    np.testing.assert_array_equal(found, [4.5, 5, 5, gap, gap, 7])
    assert jax.grad(at)(1.0) == 0 and jax.grad(at)(0.5) == 1
