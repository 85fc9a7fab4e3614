"""Tables as they come from files and from other libraries, for one series and for a panel."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from jax.scipy.stats import norm

import twistjax as tj
from twistjax._data.observations import as_series
from twistjax._inspection import matched
from twistjax._panels.units import Units

pytestmark = pytest.mark.filterwarnings("error::twistjax.ModelWarning")

START, MOVE = (tj.Gaussian(lambda p, x, t: (0.0, 1.0)), tj.Gaussian(lambda p, x, t: (p * x, 0.8)))
MODEL = tj.Model(START, MOVE, lambda p, x, y, t: norm.logpdf(y, x).sum(), 0.6)
ROWS = np.array([[2, 3, 2.5, 3.2], [-2, -3, -2.2, -1], [0, 0.5, 1, 0], [4, 3, 4, 5]])
WEEKS = pd.date_range("2020-01-06", periods=4, freq="7D", name="date")
FILE = "date,y\n2020-01-06,1.5\n2020-01-13,\n2020-01-20,3\n"


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


SAVED = {
    "index": csv(FILE, index_col=0),
    "column of text": csv(FILE),
    "column of dates": csv(FILE, parse_dates=["date"])[::-1],
    "blank rows": csv(FILE + ",\n,\n", index_col=0),
    "nullable": csv(FILE, dtype_backend="pyarrow", parse_dates=["date"]),
    "polars": pl.DataFrame({"y": [1.5, None, 3]}),
    "polars with text": pl.read_csv(FILE.encode()).reverse(),
    "polars with dates": pl.read_csv(FILE.encode(), try_parse_dates=True).reverse().lazy(),
    "polars with years": pl.DataFrame({"year": [1992, 1991, 1990], "y": [3.0, None, 1.5]}),
    "polars series": pl.Series([1.5, None, 3]),
    "decimals": pl.Series(["1.5", None, "3"]).cast(pl.Decimal(3, 1)),
    "Arrow": pa.table({"date": WEEKS[2::-1], "y": [3.0, None, 1.5]}),
    "Arrow column": pa.chunked_array([[1.5], [None, 3]]),
}


@pytest.mark.parametrize("form", SAVED)
def test_one_series_in_any_library(form):
    np.testing.assert_array_equal(np.ravel(as_series(SAVED[form]).values), [1.5, np.nan, 3])


def test_integers_with_nulls_stay_integers():
    series = as_series(pl.DataFrame({"y": [3, None, 2]}))
    assert series.values.dtype == np.int32 and series.missing.tolist() == [False, True, False]


SEMICOLONS = "date;y\n2020-01-06;1,5\n2020-01-13;2,25\n2020-01-20;3,5"
MISREAD = {
    "totals": (csv(FILE + "Total,4.5", index_col=0), "labelled 'Total'"),
    "totals in a column": (pl.read_csv((FILE + "Total,4.5").encode()), "labelled 'Total'"),
    "totals of years": (csv("year,y\n1990,1\n1991,2\nAll,3", index_col=0), "labelled 'All'"),
    "totals, unlabelled": (csv(FILE + ",4.5", index_col=0, parse_dates=True), "labelled 'NaT'"),
    "margins": (pd.Series([1, 2, 3], [*WEEKS[:2], "Sum"]), "labelled 'Sum'"),
    "two forms of date": (csv(FILE + "27/01/2020,4", index_col=0), "labelled '27/01/2020'"),
    "decimal commas": (csv(SEMICOLONS, index_col=0), "'2020-01-06;1'.*sep=';'"),
    "and no index": (csv(SEMICOLONS), "'2020-01-06;1'.*sep=';'"),
    "tabs": (csv(FILE.replace(",", "\t"), index_col=0), r"sep='\\t'"),
    "one column of text": (csv(FILE.replace(",", ";")), "sep=';'"),
    "commas as text": (csv(SEMICOLONS, sep=";"), "Column 'y'.*'1,5'.*`decimal`"),
    "no columns": (csv("y\n1.5\n3", index_col=0), "no columns.*`index_col`"),
    "last separator": (csv(FILE.replace("\n", ",\n"), index_col=0), "empty column, 'Unnamed: 2'"),
    "and in polars": (pl.read_csv(FILE.replace("\n", ",\n").encode()), "empty column, ''"),
    "years as data": (csv("year,y\n1990,1\n1991,2\n1992,3"), "'year'.*seems to hold times"),
    "saved index": (csv(pd.Series(ROWS[0]).to_csv()), "'Unnamed: 0'.*seems to hold times"),
    "long": (csv("t,y\n1,4\n2,5\n1,6\n2,7"), "'t'.*seems to hold times"),
    "day or month first": (pd.Series([1, 2], ["01/02/2020", "02/01/2020"]), "several ways"),
}


@pytest.mark.parametrize("form", MISREAD)
def test_a_misread_file_is_named(form):
    table, message = MISREAD[form]
    with pytest.raises((TypeError, ValueError), match=message):
        matched(MODEL, table)


def test_an_empty_column_is_blamed_only_if_the_model_refuses_it():
    table = pd.DataFrame({"y": ROWS[0], "notes": np.nan})
    assert matched(MODEL, table)[1].values.shape == (4, 2)
    with pytest.raises(ValueError, match=r"'notes'.* is empty"):
        matched(tj.models.local_level(), table)


def test_a_model_may_read_a_column_of_times():
    model = MODEL.replace(log_potential=lambda p, x, y, t: norm.logpdf(y[1], x + y[0]))
    assert matched(model, pd.DataFrame({"t": range(4), "y": ROWS[0]}))[1].values.shape == (4, 2)


def long(units, times, names=("id", "date"), rows=ROWS):
    cells = [
        (u, t, y)
        for u, row in zip(units, rows, strict=True)
        for t, y in zip(times, row, strict=True)
    ]
    return pd.DataFrame(cells, columns=[*names, "y"])


def by_unit(units, table, model=MODEL):
    series = Units.of(tj.Panel(dict.fromkeys(units, model)), table).series
    return [np.ravel(series[unit].values) for unit in units]


NAMES, PAIRS = list("abcd"), [("north", 1), ("north", 2), ("south", 1), ("south", 2)]
LONG = long(NAMES, WEEKS).sample(frac=1, random_state=0)
WIDE = pd.DataFrame(ROWS.T, WEEKS, NAMES)
BY_PAIR = WIDE.set_axis(pd.MultiIndex.from_tuples(PAIRS, names=["region", "site"]), axis=1)
LONG_BY_PAIR = BY_PAIR.unstack().rename("y")
PANELS = {
    "headers as text": (range(4), csv(pd.DataFrame(ROWS.T).to_csv(index=False))),
    "numbers for both": (range(1, 5), pd.DataFrame(ROWS.T, range(1, 5), range(1, 5))),
    "keys as text": (range(4), {str(i): row for i, row in enumerate(ROWS)}),
    "labels as numbers": (["01", "02", "03", "04"], long(range(1, 5), WEEKS)),
    "long, without an index": (NAMES, LONG),
    "long, unnamed": (NAMES, pd.DataFrame(ROWS, NAMES).stack()[::-1]),
    "long, by unit": (NAMES, LONG.set_index("id")),
    "long, from a file": (NAMES, csv(LONG.to_csv(index=False, date_format="%d/%m/%Y"))),
    "long, in polars": (NAMES, pl.from_pandas(LONG)),
    "long, in Arrow": (
        NAMES,
        pa.table(long(NAMES, range(4), ("id", "week"))[::-1].to_dict("list")),
    ),
    "wide, in polars": (NAMES, pl.from_pandas(WIDE[::-1].reset_index())),
    "wide, with weeks": (NAMES, pl.from_pandas(WIDE.assign(week=range(4))[::-1])),
    "DataArray": (NAMES, xr.DataArray(ROWS, {"id": NAMES, "date": WEEKS.to_numpy()})),
    "two keys, wide": (PAIRS, BY_PAIR),
    "two keys, long": (PAIRS, LONG_BY_PAIR.swaplevel(0, 2)),
    "two keys, in polars": (PAIRS, pl.from_pandas(LONG_BY_PAIR.reset_index())),
}


@pytest.mark.parametrize("form", PANELS)
def test_a_panel_in_any_form(form):
    np.testing.assert_allclose(by_unit(*PANELS[form]), ROWS, rtol=1e-6)


@pytest.mark.parametrize("names", [("id", "visit"), ("unit", "time"), ("time", "unit")])
def test_a_tie_between_units_and_times_is_an_error(names):
    table = long(range(1, 5), range(1, 5), names)
    indexed = table.set_index(list(names))["y"]
    for form in (table, indexed, indexed.swaplevel(), indexed.to_xarray()):
        with pytest.raises(ValueError, match="not known which are the times"):
            by_unit(range(1, 5), form)


def test_row_numbers_name_no_units():
    with pytest.raises(ValueError, match="does not name the panel's units"):
        by_unit(range(4), WIDE.reset_index(drop=True))


def test_a_long_frame_must_tell_its_times():
    with pytest.raises(ValueError, match="known to hold the times"):
        by_unit(NAMES, long(NAMES, range(4), ("id", "visit")))


@pytest.mark.parametrize("times", [WEEKS, range(1, 5), WEEKS.strftime("%d/%m/%Y")])
def test_a_unit_that_is_seen_every_other_week(times):
    table = long(NAMES, times).drop([5, 7]).set_index(["id", "date"])["y"]
    for form in (table, {unit: table[unit] for unit in NAMES}):
        with pytest.raises(ValueError, match=r"Unit 'b' steps from .* and unit 'a'"):
            by_unit(NAMES, form)


def test_units_that_move_differently_may_have_their_own_steps():
    panel = tj.Panel({"a": MODEL, "b": MODEL.replace(params=0.36)})
    assert Units.of(panel, {"a": WIDE["a"], "b": WIDE["b"][::2]}).series["b"].end == 2
