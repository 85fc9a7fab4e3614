"""Data in every usual form, and clear errors for mistakes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import twistjax as tj
from tests.helpers import KEY, YS, walk

CLEAN = np.array([1.0, 2.0, np.nan, 0.0])
GAPPY = [1, 2, None, 0]


def run(model=None, observations=YS, key=KEY, **options):
    return tj.particle_filter(key, model or walk(), observations, **{"n_particles": 16, **options})


@pytest.mark.parametrize(
    "observations",
    [
        CLEAN.tolist(),
        GAPPY,
        jnp.asarray(CLEAN),
        np.ma.masked_invalid(CLEAN),
        np.ma.masked_equal([1, 2, -99, 0], -99),
        pd.Series(CLEAN, index=pd.date_range("2020", periods=4)),
        pd.Series(GAPPY, dtype="Int64"),
        pd.Series(GAPPY, dtype="Float64"),
        pd.Series([1, 2, pd.NA, 0], dtype=object),
    ],
    ids=lambda data: type(data).__name__,
)
def test_forms_of_one_series(observations):
    assert run(None, observations).log_likelihood == run(None, CLEAN).log_likelihood


def test_frames_and_lists_of_rows():
    model = tj.models.linear_gaussian(initial_mean=[0, 0])
    clean = np.stack([CLEAN, np.arange(4)], 1)
    frame = pd.DataFrame({"a": pd.array(GAPPY, "Int64"), "b": range(4)})
    for data in (frame, pd.DataFrame(clean), clean.tolist(), list(clean)):
        assert run(model, data).log_likelihood == run(model, clean).log_likelihood


def test_integers_with_a_mask():
    masked = run(None, [1, 2, 99, 0], missing=[False, False, True, False])
    assert masked.log_likelihood == run(None, CLEAN).log_likelihood


def changed(**fields):
    return lambda: run(walk().replace(**fields))


def simulator(key, p, x, t):
    return x


def prior(p):
    return 0.0


def chain(**options):
    return lambda: tj.pmmh(KEY, walk(), YS, prior, n_samples=1, **options)


INTEGERS = ["when", "broken", "above"]
MISTAKES = {
    "'day'": lambda: run(None, pd.Series(pd.to_datetime(["2020"]), name="day")),
    "'site'": lambda: run(None, pd.DataFrame({"y": [1.0], "site": ["Aswan"]})),
    "real numbers": lambda: run(None, ["1", "2"]),
    "unequal lengths": lambda: run(None, {"a": np.zeros(3), "b": np.zeros(4)}),
    "rows of unequal": lambda: run(None, [[1, 2], [3]]),
    "empty": lambda: run(None, []),
    "time axis": lambda: run(None, 3.0),
    "`missing`": lambda: run(missing=[True]),
    "must return a scalar": changed(log_potential=lambda p, x, y, t: jnp.stack([x, y])),
    "keep the state.*2": changed(transition=lambda key, p, x, t: jnp.stack([x, x])),
    "keep the state.*int32": changed(transition=lambda key, p, x, t: x.astype(int)),
    r"\(mean, scale\)": changed(transition=tj.Gaussian(lambda p, x, t: x)),
    "three scalars": changed(transition=tj.PoissonGamma(lambda p, x, t: (1, 2))),
    "`transition` must be a function": changed(transition=3),
    r"`params\['name'\]`": changed(params={"name": np.array(["nile"])}),
    "`replace` takes": changed(rho=0.5),
    "`key`": lambda: run(key=0),
    "`model`": lambda: run("model"),
    "`n_particles` must be from": lambda: run(n_particles=0),
    "16,777,216": lambda: run(n_particles=10**9),
    "Python integer": lambda: run(n_particles=1e3),
    "history would hold": lambda: run(None, np.zeros(1000), n_particles=10**7, history=True),
    "`threshold`": lambda: run(threshold=1.5),
    "`resampler`": lambda: run(resampler="fancy"),
    "`twist` must be": lambda: run(twist=(1, 2)),
    "`n_replicates`": lambda: tj.estimate(KEY, walk(), YS, n_replicates=0),
    "`n_iterations`": lambda: tj.estimate(KEY, walk(), YS, n_iterations=0),
    "`method` must be": lambda: tj.estimate(KEY, walk(), YS, method=tj.Tilt),
    "Rejection.*Lookahead|Lookahead.*Rejection": lambda: tj.estimate(
        KEY, walk().replace(transition=simulator), YS, method=tj.Partial()
    ),
    "`n_inner`": lambda: tj.Rejection(n_inner=0),
    "`min_acceptance`": lambda: tj.Rejection(min_acceptance=(0.1, 0)),
    "`floor`": lambda: tj.Partial(floor=2),
    "`structure`": lambda: tj.Quadratic("round"),
    "without features": lambda: tj.Tilt(tj.two_modes()),
    "`phi3`": lambda: tj.models.square_root_volatility(phi3=-1),
    "`rho`": lambda: tj.models.log_volatility(rho=1),
    r"names \['rh'\]": lambda: tj.sweep(KEY, walk(), YS, {"rh": [1.0]}),
    "same number of rows": lambda: tj.sweep(KEY, walk(), YS, {"rho": [1.0], "step": [1.0, 2.0]}),
    "leading axis": lambda: tj.sweep(KEY, walk(), YS, {"rho": 1.0}),
    "needs a density": lambda: tj.smooth(
        KEY, walk().replace(transition=simulator), YS, n_particles=8, n_paths=2, backward=True
    ),
    "only floats": chain(),
    "`fixed` names": chain(fixed=["rh"]),
    "inside `bounds`": chain(fixed=INTEGERS, bounds={"rho": (0, 1)}),
    "low < high": chain(fixed=INTEGERS, bounds={"rho": (2, 0)}),
    "`state` does not suit": chain(fixed=INTEGERS, state={}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_a_twist_must_suit():
    twist = tj.learn_twist(KEY, walk(), YS, n_particles=32)[0]
    with pytest.raises(ValueError, match="learnt for 20 observations"):
        run(None, YS[:5], twist=twist)
    with pytest.raises(ValueError, match="learnt for a state"):
        run(tj.models.linear_gaussian(initial_mean=[0, 0]), np.zeros((20, 2)), twist=twist)
    partial = jax.eval_shape(
        lambda: tj.learn_twist(KEY, walk(), YS, n_particles=32, method=tj.Partial())[0]
    )
    with pytest.raises(TypeError, match="cannot twist a Simulator"):
        jax.eval_shape(
            lambda twist: run(walk().replace(transition=simulator), twist=twist), partial
        )
    with pytest.raises(ValueError, match="not both"):
        tj.estimate(KEY, walk(), YS, twist=twist, method=tj.Tilt())


def test_a_models_leaves_are_its_params():
    assert jax.tree.leaves(walk()) == jax.tree.leaves(walk().params)


def test_an_absent_parameter_is_explained():
    with pytest.raises(KeyError, match=r"(?s)start.*`initial` asked.*all of `params`"):
        run(walk().replace(params={"rho": 0.5}))
