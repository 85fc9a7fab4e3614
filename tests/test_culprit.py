import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY, YS, walk


def _day(key, p, x, s, dt):
    first, second = jax.random.split(key)
    rate = tj.interpolate(s, p["times"], jnp.stack([p["rate"], p["rate"]]))
    gone, _ = tj.random.euler_multinomial(first, x["n"], [rate, 0.01], dt)
    return {"n": x["n"] - gone - p["cull"], "seen": tj.random.binomial(second, gone, p["chance"])}


def _start(key, p, x, t):
    return {"n": p["n"], "seen": 0.0}


def _potential(p, x, y, t):
    return tj.logpmf.poisson(y, x["seen"] + p["background"])


def herd(**changes):
    params = {"n": 50.0, "rate": 0.1, "cull": 0.0, "chance": 0.5, "background": 1.0}
    params["times"] = np.array([0.0, changes.pop("until", 99.0)])
    return tj.Model(_start, tj.substeps(_day, n_steps=2), _potential, params | changes)


def run(model):
    return tj.particle_filter(KEY, model, [1, 2, 1], n_particles=16)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"chance": 1.5}, r"time 1: `transition` gave NaN in x\['seen'\], .*culprit.py.*`p` = 1.5"),
        ({"cull": 60.0}, r"x\['n'\], x\['seen'\], from x = \{n: 50.*`n` = -1\d"),
        ({"rate": -2.0}, "`euler_multinomial` got `rates` = -2"),
        ({"until": 0.2}, "culprit.py.*`interpolate` was asked for time 0.5"),
        (
            {"background": -1.0},
            "time 0: `log_potential` gave nan for x = .*culprit.py.*`mean` = -1",
        ),
        ({"n": np.nan}, r"`initial` gave NaN in x\['n'\]\."),
    ],
)
def test_an_invalid_run_names_its_culprit(changes, message):
    with pytest.raises(tj.FilterError, match=message):
        run(herd(**changes)).check()


def test_a_negative_interval_is_named():
    move = tj.substeps(_day, n_steps=2, interval=lambda p, t: 1.5 - t)
    with pytest.raises(tj.FilterError, match=r"time 2.*`interval` gave -0\.5"):
        run(herd().replace(transition=move)).check()


def test_a_forecast_and_a_continuation_name_theirs():
    model = herd(until=2.2)
    state = run(model).state
    with pytest.raises(tj.FilterError, match=r"time 3.*asked for time 2\.5"):
        tj.forecast(KEY, model, state, 2, n_paths=16).check()
    with pytest.raises(tj.FilterError, match=r"time 3.*asked for time 2\.5"):
        tj.particle_filter(KEY, model, [1], n_particles=8, state=state).check()


def test_a_twisted_run_names_its_culprit():
    twist, _ = tj.learn_twist(KEY, walk(), YS, n_particles=64)
    model = walk(when=5, instead=np.inf)
    with pytest.raises(tj.FilterError, match="time 5: `log_potential` gave inf"):
        tj.particle_filter(KEY, model, YS, n_particles=64, twist=twist).check()


def test_a_failed_result_stays_a_plain_pytree():
    result = run(herd(chance=1.5))
    for copy in (pickle.loads(pickle.dumps(result)), jax.tree.map(np.asarray, result)):
        assert jax.tree.structure(copy) == jax.tree.structure(result)
        with pytest.raises(tj.FilterError, match="time 1: `log_potential` gave NaN or"):
            copy.check()
