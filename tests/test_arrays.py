"""Masks, large numbers and pandas indexes: the right value, or a message."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import twistjax as tj
from tests.helpers import KEY, YS, walk
from twistjax._data.observations import as_series

pytestmark = pytest.mark.filterwarnings("error::twistjax._checks.ModelWarning")

YEARS = pd.date_range("1871", periods=100, freq="YS")
NILE = pd.Series(np.asarray(tj.datasets.nile()), YEARS)
SECONDS = 1.7e9 + 60 * np.arange(20)


def stored(value):
    return walk(entry=value).params["entry"]


def likelihood(observations, **options):
    return tj.models.kalman_log_likelihood(tj.models.local_level(), observations, **options)


def test_large_integers_keep_their_value():
    assert stored(8_000_000_000) == stored(np.uint64(8_000_000_000)) == 8e9
    assert stored(2**100) == 2.0**100
    assert tj.grid(n=[1, 8_000_000_000])["n"][1] == 8e9
    assert stored(SECONDS.astype(int)).tolist() == SECONDS.tolist()
    with jax.enable_x64():
        assert stored(8_000_000_001) == 8_000_000_001


@pytest.mark.parametrize("value", [1e300, 1e-60, list(SECONDS)])
def test_numbers_that_float32_spoils(value):
    with pytest.raises(ValueError, match=r"params\['entry'\]"):
        stored(value)


def test_observations_that_round_together():
    with pytest.raises(ValueError, match=r"observations\['when'\]` has values too close"):
        as_series({"y": YS, "when": SECONDS})
    with pytest.raises(ValueError, match="`when` has values too close"):
        tj.grid(when=SECONDS)
    assert as_series(SECONDS.astype("float32")).length == 20


@pytest.mark.parametrize(
    "value",
    [
        1e9 * YS,
        1950 + np.arange(500) / 52,
        np.exp(-np.arange(200.0)),
        [0.1 + 0.2, 0.3],
        8_000_000_001,
    ],
)
def test_numbers_that_it_does_not(value):
    np.testing.assert_allclose(stored(value), value, rtol=1e-6, atol=1e-37)


@pytest.mark.parametrize(
    "value", [np.ma.masked_equal([1, -99], -99), pd.Series([1, None], dtype="Int64")]
)
def test_a_mask_in_params(value):
    np.testing.assert_array_equal(stored(value), [1, np.nan])
    np.testing.assert_array_equal(tj.grid(a=value)["a"], [1, np.nan])


@pytest.mark.parametrize(
    "gappy", [np.ma.masked_equal([1, -99], -99), pd.Series([1, None], dtype="Int64")]
)
def test_a_mask_in_an_argument(gappy):
    assert np.isnan(tj.interpolate(0.5, [0, 1], gappy))
    assert np.isnan(tj.logpmf.poisson(gappy, 3.0)).tolist() == [False, True]
    assert np.isnan(tj.random.poisson(KEY, gappy)).tolist() == [False, True]


@pytest.mark.parametrize("n", [8_000_000_000, np.array(8_000_000_000)])
def test_a_large_integer_as_an_argument(n):
    assert tj.random.binomial(KEY, n, 1.0) == tj.random.multinomial(KEY, n, [0, 1])[1] == 8e9
    np.testing.assert_allclose(tj.logpmf.poisson(n, 8e9), -np.log(2 * np.pi * 8e9) / 2, atol=1e-3)


def test_a_table_of_parameters():
    points = {"step_variance": [100.0, 5000.0]}

    def swept(points):
        return tj.sweep(KEY, tj.models.local_level(), NILE[:5], points, method=tj.Bootstrap())

    assert (
        swept(pd.DataFrame(points)).log_likelihood.tolist() == swept(points).log_likelihood.tolist()
    )
    with pytest.raises(TypeError, match="must be a dict or a table, not list"):
        swept([points])


DAYS = pd.date_range("2021-01-04", periods=100)
WORKING = pd.bdate_range("2021-01-04", periods=100)
FAULTY = {
    "repeated": (YEARS.repeat(2), "several rows for the time 1871"),
    "years as numbers": (pd.RangeIndex(1970, 1870, -1), "order"),
    "a season of weeks": (pd.Index(np.roll(range(1, 53), 13), name="week"), "order of time"),
    "numbers of any kind": (pd.Index([3, 1, 2], name="id"), "order of time"),
    "totals below names": (pd.Index(["Jan", "Feb", "Total"]), "labelled 'Total'"),
    "thirty years": (YEARS.delete(slice(20, 50)), "gaps"),
    "one day": (DAYS.delete(9), "gaps"),
    "one month": (pd.period_range("2020-01", periods=30, freq="M").delete(4), "gaps"),
    "one hour": (pd.date_range("2020", periods=99, freq="h").delete(30), "gaps"),
    "a working month": (WORKING.delete(slice(20, 40)), "gaps"),
    "a Wednesday": (DAYS[:5].delete(2), "gaps"),
    "one Sunday": (DAYS[:12].delete(6), "gaps"),
    "an office hour": (pd.date_range("2021-01-04 09:00", periods=80, freq="bh").delete(3), "gaps"),
    "a visit": (pd.Index(["visit 8", "visit 9", "visit 11"]), "gaps"),
    "dropped rows": (pd.RangeIndex(50).delete([7, 20]), "gaps"),
}
CLEAN = {
    "years": YEARS,
    "months": pd.date_range("2020", periods=30, freq="ME"),
    "quarters": pd.period_range("2020", periods=9, freq="Q"),
    "holidays": WORKING.delete([10, 59, 60]),
    "holidays abroad": WORKING.delete(10).tz_localize("Asia/Tokyo"),
    "summer time": pd.date_range("2021-03-01", periods=60, tz="Europe/London"),
    "its hours": pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/London"),
    "office hours": pd.date_range("2021-01-04 09:00", periods=80, freq="bh"),
    "a sorted table": pd.Index([3, 0, 2, 1]),
    "names": pd.Index(["c", "a", "b"]),
    "six-day weeks": DAYS[DAYS.day_of_week != 6],
    "seasons": pd.Index(["1998/99", "1999/00", "2000/01"]),
    "one": DAYS[:1],
}


@pytest.mark.parametrize("kind", FAULTY)
def test_a_faulty_index(kind):
    index, message = FAULTY[kind]
    for data in (pd.Series(1.0, index), pd.DataFrame({"a": 1.0}, index)):
        with pytest.raises(ValueError, match=message):
            as_series(data)


@pytest.mark.parametrize("kind", CLEAN)
def test_a_clean_index(kind):
    assert as_series(pd.Series(1.0, CLEAN[kind])).length == len(CLEAN[kind])


def test_the_mend_for_gaps():
    assert abs(likelihood(NILE.drop(YEARS[20:50]).asfreq("YS")) + 441.23) < 0.01


def test_series_are_matched_by_index():
    whole = NILE.to_numpy()
    values = as_series({"a": NILE[:60], "b": NILE[40:], "c": NILE[::-1].astype(int)}).values
    np.testing.assert_array_equal(values["a"], np.where(np.arange(100) < 60, whole, np.nan))
    np.testing.assert_array_equal(values["b"], np.where(np.arange(100) >= 40, whole, np.nan))
    assert values["c"].dtype == np.int32 and values["c"].tolist() == whole.tolist()
    unlabelled = as_series((NILE, pd.Series(whole))).values
    np.testing.assert_array_equal(*unlabelled)
    with pytest.raises(ValueError, match="cannot be matched"):
        as_series((NILE, NILE.shift(1, "D")))


def test_rows_without_labels_cannot_follow_sorted_ones():
    with pytest.raises(ValueError, match=r"`observations\[1\]` has no labels"):
        as_series((NILE[::-1], NILE.to_numpy()))
    with pytest.raises(ValueError, match="`missing` has no labels"):
        as_series(NILE[::-1], np.zeros(100, bool))


def test_row_numbers_keep_the_order_of_their_table():
    table = pd.DataFrame({"a": [1.0, 2, 3], "b": [4, np.nan, 6]}, [2, 0, 1])
    values = as_series({"a": table["a"], "b": table["b"].dropna()}).values
    np.testing.assert_array_equal([values["a"], values["b"]], table.T)


def test_missing_is_matched_by_index():
    gaps = pd.Series((YEARS.year > 1890) & (YEARS.year <= 1920), YEARS)
    for missing in (gaps[::-1], gaps.reset_index(drop=True)):
        assert abs(likelihood(NILE, missing=missing) + 441.23) < 0.01
    assert as_series(NILE[10:30], gaps).missing.tolist() == [False] * 10 + [True] * 10
    with pytest.raises(ValueError, match="lacks 1871"):
        as_series(NILE, gaps[1:])


def test_a_table_of_one_column():
    def run(observations, log_potential):
        model = walk().replace(log_potential=log_potential)
        return tj.particle_filter(KEY, model, observations, n_particles=16).log_likelihood

    table = pd.DataFrame({"y": YS})
    scalar = run(table, lambda p, x, y, t: norm.logpdf(y, x))
    np.testing.assert_allclose(scalar, run(table, lambda p, x, y, t: norm.logpdf(y[0], x)), 1e-6)
