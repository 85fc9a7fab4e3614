"""Which entries of `params` a call frees. Nothing here runs a filter."""

import jax
import numpy as np
import pytest

import twistjax as tj
from twistjax._free import free_space, one_number

NOISE, YS = tj.Gaussian(lambda p, x, t: (0.0, 1.0)), np.zeros(6)


def around(mean, **params):
    def log_potential(p, x, y, t):
        return jax.scipy.stats.norm.logpdf(y, x + mean(p, t))

    return tj.Model(NOISE, NOISE, log_potential, params)


def holding(params):
    return around(lambda p, t: 0.0, **params)


def space_of(model, **options):
    data = dict.fromkeys(model.models, YS) if isinstance(model, tj.Panel) else YS
    return free_space(model, data, **options)


def lows(model, **options):
    return {entry.name: entry.low[0] for entry in space_of(model, **options).entries}


DOTTED = holding({"beta": 1.0, "beta.trend": 0.1, "noise": {"df": 4.0, "sd": 1.0}})


def test_a_name_does_not_reach_a_dotted_neighbour():
    assert space_of(DOTTED, free="beta").names == ["beta"]
    assert space_of(DOTTED, fixed=["beta", "noise"]).names == ["beta.trend"]
    bounds = {"noise.df": (2, None), "noise": (0, None), "beta": (0, None)}
    wanted = {"beta": 0, "beta.trend": -np.inf, "noise.df": 2, "noise.sd": 0}
    assert lows(DOTTED, bounds=bounds) == wanted
    assert lows(DOTTED, earlier=space_of(DOTTED, bounds=bounds)) == wanted
    with pytest.raises(ValueError, match=r"`free` names \['rate'\]"):
        space_of(holding({"rate.birth": 1.0}), free="rate")


def test_nor_does_it_in_a_panel():
    panel = tj.Panel(dict.fromkeys("ab", DOTTED), shared=["beta"])
    assert panel.params["beta"] == 1 and list(panel.params["beta.trend"]) == ["a", "b"]
    assert space_of(panel, free="beta").names == ["beta"]
    panel = tj.Panel(dict.fromkeys("ab", DOTTED), shared=["beta.trend"])
    assert space_of(panel, free="beta").names == ["beta.a", "beta.b"]


@pytest.mark.parametrize("units", [("St", "St. Ives"), (1, 1.5), (("n", "a"), ("n", "b"))])
def test_a_panel_has_names_for_every_unit_and_for_one(units):
    panel, (a, b) = tj.Panel(dict.fromkeys(units, DOTTED)), units
    bounds = {f"noise.{b}": (0.5, None), "noise.sd": (0, None)}
    found = lows(panel, free=["noise.sd", f"beta.{a}"], bounds=bounds)
    assert found == {f"beta.{a}": -np.inf, f"noise.{a}.sd": 0, f"noise.{b}.sd": 0.5}
    assert one_number(panel, f"beta.{b}") == (f"beta.{b}", f"beta.{b}")


@pytest.mark.parametrize(
    "call",
    [
        lambda: space_of(holding({"a": {"b": 1.0}, "a.b": 2.0})),
        lambda: space_of(holding({"a": {"b": {"c": 1.0}}, "a.b": 2.0}), bounds={"a.b": (0, 3)}),
        lambda: tj.Panel({"n": holding({"a": {"b": 1.0}, "a.b": 1.0})}, shared="a.b"),
        lambda: space_of(tj.Panel(dict.fromkeys(["n", "trend"], DOTTED)), free="beta.trend"),
        lambda: space_of(tj.Panel(dict.fromkeys(["n", "sd"], DOTTED)), fixed="noise.sd"),
        lambda: one_number(holding({"a": np.ones(2), "a[1]": 1.0}), "a[1]"),
    ],
)
def test_a_name_with_two_meanings_is_refused(call):
    with pytest.raises(ValueError, match="could mean"):
        call()


def test_a_profile_names_one_number():
    model = holding({"b": np.ones((2, 3)), "noise": {"sd": 1.0}})
    assert one_number(model, "b[1, 2]") == ("b", "b[1, 2]")
    assert one_number(tj.Panel({"n": model}), "noise.sd") == ("noise.n.sd", "noise.n.sd")
    panel = tj.Panel(dict.fromkeys("ns", model))
    assert one_number(panel, "b.s[0, 1]") == ("b.s", "b.s[0, 1]")
    for name in "noise.sd", "b.s", "b.s[2, 0]":
        with pytest.raises(ValueError, match="must be one number"):
            one_number(panel, name)


def interpolated(p, t):
    return tj.interpolate(t, p["when"], p["u"])


DATA = {
    "a row for each time": (lambda p, t: p["u"][t], {"u": np.ones(6)}),
    "rows for a forecast": (lambda p, t: p["u"][t + 1], {"u": np.ones(9)}),
    "columns": (lambda p, t: p["u"][:, t].sum(), {"u": np.ones((2, 6))}),
    "integers": (lambda p, t: p["u"][t], {"u": np.arange(6)}),
    "interpolated": (interpolated, {"when": np.arange(7.0), "u": np.ones(7)}),
}
UNCLEAR = {
    "seasons": (lambda p, t: p["u"][t % 4], {"u": np.ones(4)}),
    "more seasons than times": (lambda p, t: p["u"][t % 12], {"u": np.ones(12)}),
    "periods": (lambda p, t: p["u"][t // 3], {"u": np.ones(2)}),
    "a census": (interpolated, {"when": np.array([0.0, 6]), "u": np.ones(2)}),
}


def with_tables(read, tables):
    return around(lambda p, t: p["effect"] * read(p, t) + p["b"], effect=1.0, b=0.0, **tables)


@pytest.mark.parametrize("case", DATA)
def test_a_table_with_a_row_for_every_time_is_data(case):
    model = with_tables(*DATA[case])
    assert space_of(model).names == ["b", "effect"]
    assert space_of(model, fixed="b").names == ["effect"]
    panel = tj.Panel(dict.fromkeys("ns", model), shared="effect")
    assert space_of(panel, fixed="b").names == ["effect"]


@pytest.mark.parametrize("case", UNCLEAR)
def test_any_other_table_that_is_read_by_time_must_be_named(case):
    model, tables = with_tables(*UNCLEAR[case]), list(UNCLEAR[case][1])
    for each in model, tj.Panel({"n": model}, shared=["b", "effect", *tables]):
        for fixed in (), "b":
            with pytest.raises(ValueError, match=r"reads 'u'.* by time.*`fixed`.*`free`"):
                space_of(each, fixed=fixed)
        assert space_of(each, fixed=tables).names == ["b", "effect"]
        earlier = space_of(each, free=["b", "u"])
        assert space_of(each, earlier=earlier).names == earlier.names == ["b", "u"]


def test_a_table_varies_if_it_is_named_and_coefficients_always_do():
    model = around(lambda p, t: (p["u"] @ p["b"])[t], u=np.ones((6, 6)), b=np.ones(6), c=1.0)
    assert space_of(model).names == ["b", "c"]
    assert space_of(model, also_free=["u"]).names == ["b", "c", "u"]
    earlier = space_of(model, free="u")
    assert space_of(model, fixed="c", earlier=earlier).names == ["b", "u"]


def test_each_unit_has_its_own_number_of_times():
    model = with_tables(*DATA["a row for each time"])
    short = model.replace(params=model.params | {"u": np.ones(3)})
    panel = tj.Panel({"n": model, "s": short}, shared=["b", "effect"])
    assert free_space(panel, {"n": YS, "s": YS[:3]}).names == ["b", "effect"]
