"""`Panel`, its data, and its likelihood."""

import pickle
import pickletools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import twistjax as tj
from tests.helpers import KEY, YS, assert_estimates, kalman, walk
from twistjax import _progress
from twistjax._data.observations import as_series
from twistjax._likelihood.pilots import Pilots
from twistjax._likelihood.sharing import moderated
from twistjax._panels.tables import observations_by_unit
from twistjax._panels.units import Units

MODELS = {"St. Ives": walk(noise=0.7), "St": walk(noise=1.5), "Bath": walk()}
DATA = {"St. Ives": YS, "St": YS[3:10] - YS[3], "Bath": -YS[:13]}
PANEL = tj.Panel(MODELS, shared=["rho", "step"])
PLAIN = {"method": tj.Bootstrap()}
TILT = {"method": tj.Tilt(several_modes=False)}


def truths(panel):
    return {name: kalman(model, DATA[name])[0] for name, model in panel.models.items()}


def with_own(name, unit, value):
    return PANEL.replace(params=PANEL.params | {name: PANEL.params[name] | {unit: value}})


def test_params_are_shared_or_by_unit():
    assert PANEL.params["rho"] == 1 and PANEL.params["noise"]["St"] == 1.5
    other = PANEL.replace(params=PANEL.params | {"rho": 0.5, "noise": 2.0})
    assert [(m.params["rho"], m.params["noise"]) for m in other.models.values()] == [(0.5, 2)] * 3
    assert PANEL.model("Bath", other.params).params["noise"] == 2
    assert jax.jit(lambda panel: panel)(PANEL).model("St").params["noise"] == 1.5
    data = pickle.dumps(tj.Panel({1: tj.models.local_level()}))
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    assert not any("_panels" in word for word in words)
    assert repr(pickle.loads(data)) == "Panel(1; shared: nothing)"


def test_part_of_a_nested_entry_is_shared_and_units_may_have_other_entries():
    def model(**params):
        return walk().replace(params=params)

    models = {
        1: model(noise={"sd": 1.0, "df": 3.0}),
        2: model(noise={"sd": 1.0, "df": 4.0}, k=[1, 2]),
    }
    panel = tj.Panel(models, shared="noise.sd")
    assert panel.params == {"noise": {"sd": 1, "df": {1: 3, 2: 4}}, "k": {2: [1, 2]}}
    assert all(panel.model(unit).params == models[unit].params for unit in models)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.Panel(MODELS, ["noise"]), "'noise' is shared.*'St. Ives'.*'St'"),
        (lambda: tj.Panel(MODELS, ["nois"]), "`shared` names .'nois'."),
        (lambda: tj.Panel({}), "empty"),
        (lambda: tj.Panel([walk()]), "must map"),
        (lambda: tj.Panel({"a": walk(), 1: walk()}), "of one kind"),
        (lambda: PANEL.model("York"), "no unit 'York'"),
        (lambda: PANEL.replace(params={"rho": 0.5}), "lacks"),
        (lambda: with_own("noise", "York", 1.0), "has 'York'"),
        (lambda: tj.estimate(KEY, PANEL, {"St": YS, "Bath": YS}), "no data for 'St. Ives'"),
        (lambda: tj.estimate(KEY, PANEL, DATA | {"York": YS}), "data for 'York'"),
        (lambda: tj.estimate(KEY, PANEL, DATA | {"St": []}), "unit 'St'.*empty"),
        (lambda: tj.estimate(KEY, PANEL, YS), "does not name the panel's units"),
        (lambda: tj.estimate(KEY, PANEL, DATA, missing={"York": YS > 0}), "'York'"),
        (lambda: tj.estimate(KEY, PANEL, DATA, twist={}), "none for 'Bath'"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_every_form_of_data_reads_alike():
    wide = pd.DataFrame({name: pd.Series(ys) for name, ys in DATA.items()})
    wide.index = pd.date_range("2020-01-01", periods=len(wide), name="date")
    long = wide.stack().dropna().sample(frac=1, random_state=0)
    expected = Units.of(PANEL, DATA).series
    for form in (wide, wide.iloc[:, ::-1], wide.T, long, long.swaplevel()):
        series = Units.of(PANEL, form).series
        for name, own in expected.items():
            assert series[name].end == len(DATA[name])
            np.testing.assert_array_equal(series[name].values, own.values)
    parts = observations_by_unit({"y": wide, "z": long}, MODELS)
    both = as_series(parts["St"]).values
    np.testing.assert_array_equal(both["z"], both["y"])
    masked = Units.of(PANEL, long, missing=long > 1).series["St. Ives"]
    np.testing.assert_array_equal(masked.missing[: masked.end], (YS > 1)[: masked.end])


def test_the_total_meets_its_tolerance_and_the_order_changes_nothing():
    result = tj.estimate(KEY, PANEL, DATA, tolerance=0.01, **TILT)
    assert list(result.units) == list(MODELS) and result.reliable and result.standard_error < 0.016
    assert_estimates(result, sum(truths(PANEL).values()))
    for name, truth in truths(PANEL).items():
        assert_estimates(result.units[name], truth)
    turned = tj.Panel(dict(reversed(MODELS.items())), PANEL.shared)
    mesh = jax.sharding.Mesh(jax.devices(), "units")
    again = tj.estimate(KEY, turned, DATA, tolerance=0.01, mesh=mesh, **TILT)
    assert again.log_likelihood == result.log_likelihood


def test_twists_serve_again_and_at_other_params():
    result, other = tj.estimate(KEY, PANEL, DATA, **TILT), with_own("noise", "Bath", 1.3)
    truth = sum(truths(other).values())
    assert result.twisted and result.standard_error < 0.01
    assert_estimates(tj.estimate(KEY, other, DATA, twist=result.twist), truth)


def test_a_tolerance_out_of_reach_is_reported():
    panel = tj.Panel({"St": MODELS["St"]})
    result = tj.estimate(KEY, panel, {"St": YS[:2]}, tolerance=1e-5, n_particles=8, **PLAIN)
    assert not result.reliable and "above `tolerance`" in result.reason


def test_the_bar_moves_through_both_stages(monkeypatch, capsys):
    at_once = {"delay": 0, "mininterval": 0}
    monkeypatch.setattr(_progress, "tqdm", lambda **options: tqdm(**options | at_once))
    tj.estimate(KEY, PANEL, DATA, **PLAIN)
    frames = capsys.readouterr().err.split("\r")
    for stage in "learning", "running":
        assert any(frame.startswith(stage) and "100%" not in frame for frame in frames)
        assert any(frame.startswith(f"{stage}: 100%") for frame in frames)


def test_a_unit_whose_pilots_are_quiet_by_chance_still_gets_its_runs():
    variances = np.array([1e-6, 0.2, 0.2, 0.5, 1e4])
    pilots = Pilots(np.full(5, 4.0), np.zeros(5), variances, None)
    np.testing.assert_allclose(moderated(pilots).variance, [0.05, *variances[1:]], rtol=1e-4)


def test_a_unit_that_fails_is_named_and_the_others_are_kept():
    result = tj.estimate(KEY, with_own("broken", "Bath", 5), DATA, tolerance=0.1, **PLAIN)
    assert (
        result.status == tj.Status.INVALID and result.failed_at == 5 and "'Bath'" in result.reason
    )
    assert_estimates(result.units["St"], truths(PANEL)["St"])
    with pytest.raises(tj.FilterError, match=r"Unit 'Bath': INVALID at time 5.*transition"):
        result.check()


@pytest.mark.heavy
def test_jit_and_grad_and_padding_that_would_fail():
    broken = with_own("broken", "St", len(DATA["St"]))  # the first padded time

    def at(rho, noise):
        own = {"rho": rho, "noise": broken.params["noise"] | {"St": noise}}
        return broken.replace(params=broken.params | own)

    @jax.jit
    def value_and_grad(key):
        def f(*x):
            result = tj.estimate(key, at(*x), DATA, tolerance=0.05, **PLAIN)
            return result.log_likelihood, result

        return jax.grad(f, (0, 1), has_aux=True)(0.9, 1.0)

    def exact(x):
        return sum(truths(at(*x)).values())

    slopes, results = zip(*map(value_and_grad, jax.random.split(KEY, 16)), strict=True)
    assert_estimates(results[0], exact([0.9, 1.0]))
    x = np.array([0.9, 1.0])
    expected = [(exact(x + h) - exact(x - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    errors = np.std(slopes, 0, ddof=1) / 4
    assert np.all(abs(np.mean(slopes, 0) - expected) < 4 * errors) and errors.max() < 0.3


def driven(read, length, scale=1.0):
    """From a factory, so that no two models have the same functions."""
    table = np.linspace(0, 1, length) ** 2
    return tj.Model(
        tj.Gaussian(lambda p, x, t: (0.0, 1.0)),
        tj.Gaussian(lambda p, x, t: (scale * read(p, t), 1.0)),
        lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, x),
        {"table": table, "times": np.arange(length, dtype=float), "b": 2.0},
    )


READS = {
    "index": (lambda p, t: p["table"][t], True),
    "derived": (lambda p, t: (p["b"] * p["table"])[t - 1], True),
    "guarded": (lambda p, t: jnp.where(t > 1, p["table"][t - 2], 0), True),
    "interpolated": (lambda p, t: tj.interpolate(t, p["times"], p["table"]), True),
    "centred": (lambda p, t: p["table"][t] - p["table"].mean(), False),
    "summed": (lambda p, t: (p["times"][:, None] * p["table"][None]).sum(1)[t], False),
    "highest": (lambda p, t: (p["times"][:, None] - p["table"][None]).max(0)[t], False),
    "product": (lambda p, t: ((p["times"][:, None] + p["table"][None]) @ p["table"])[t], False),
    "design": (lambda p, t: (p["table"][:, None] * jnp.arange(3.0)[None]).sum(1)[t], True),
    "length": (lambda p, t: t / len(p["table"]), False),
    "backwards": (lambda p, t: p["table"][-t], False),
    "filled": (lambda p, t: p["table"].at[t + 2].get(mode="fill", fill_value=0), False),
}


@pytest.mark.parametrize("case", READS)
def test_covariates_are_padded_only_where_that_changes_nothing(case):
    read, is_shared = READS[case]
    models = {n: driven(read, n) for n in (5, 8, 12)}
    units = Units.of(tj.Panel(models), {n: YS[:n] for n in models})
    assert len(units.groups) == (1 if is_shared else 3)
    for n, padded in units.models.items():
        means = [
            jax.jit(jax.vmap(lambda p, t, m=m: m.transition.f(p, 0.0, t)[0], (None, 0)))(
                m.params, np.arange(1, n)
            )
            for m in (padded, models[n])
        ]
        np.testing.assert_allclose(*means, rtol=1e-6)


def test_closures_share_only_if_they_compute_the_same():
    first, second = (lambda p, t, k=k: p[k][t] for k in ("table", "times"))
    models = {
        1: driven(first, 9),
        2: driven(first, 9, 2.0),
        3: driven(second, 9),
        4: driven(first, 9),
    }
    units = Units.of(tj.Panel(models), dict.fromkeys(models, YS[:9]))
    assert [group.names for group in units.groups] == [[1, 4], [2], [3]]


def test_many_sets_of_programs_are_warned_of():
    models = {i: driven(lambda p, t: p["b"], 2, scale=float(i)) for i in range(13)}
    with pytest.warns(tj.ModelWarning, match="13 sets of compiled programs"):
        Units.of(tj.Panel(models), dict.fromkeys(models, YS[:2]))


def test_a_short_covariate_is_caught_though_padding_would_hide_it():
    models = {"short": driven(READS["index"][0], 5), "long": driven(READS["index"][0], 12)}
    with pytest.raises(ValueError, match=r"unit 'short': At t = 5.*past the end"):
        tj.estimate(KEY, tj.Panel(models), {"short": YS[:7], "long": YS[:12]})


def test_units_with_other_functions_add_up():
    nile, flow = tj.models.local_level(), tj.datasets.nile()[:10]
    panel = tj.Panel({"Nile": nile, "walk": walk()})
    result = tj.estimate(KEY, panel, {"walk": YS, "Nile": flow}, tolerance=0.05, **PLAIN)
    assert_estimates(result, tj.models.kalman_log_likelihood(nile, flow) + kalman(walk(), YS)[0])


def test_the_plot_shows_every_unit():
    result = tj.estimate(KEY, with_own("broken", "Bath", 5), DATA, tolerance=0.1, **PLAIN)
    ax = tj.plot.units(result, truths(PANEL))
    assert sorted(label.get_text() for label in ax.get_xticklabels()) == sorted(MODELS)
    with pytest.raises(TypeError, match="Panel"):
        tj.plot.units(result.units["St"])
