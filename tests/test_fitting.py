"""Most tests use a model whose state is beside the point, so its likelihood is any function."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import twistjax as tj
from benchmarks.fitting import exact_interval, flat, highest, kalman_function, standard_errors
from tests.helpers import KEY, assert_estimates
from twistjax._fitting import climb, swarm
from twistjax._fitting.interval import Point, end
from twistjax._observations import as_series
from twistjax._space import Space

POSITIVE = (0, None)
VARIANCES = dict.fromkeys(["noise_variance", "step_variance"], POSITIVE)
NOISE = tj.Gaussian(lambda p, x, t: (0.0, 1.0))


def _shape(p, x, y, t):
    a, b = p["a"], p["b"]
    shapes = [
        -((a - 2) ** 2) / 2 - (b - a) ** 2 / 8,  # a clear peak
        -a - (b - 1) ** 2,  # highest at a = 0
        -((a + b - 3) ** 2),  # a straight ridge
        -20 * (a * b - 3) ** 2,  # a curved one
        -((a - 2) ** 2) - (b**2 - 9) ** 2,  # two peaks
        jnp.where(b > 1, jnp.nan, -((a - 2) ** 2) - (b + 1) ** 2),
        jnp.where(b > 1, -jnp.inf, -((a - 2) ** 2) - (b + 1) ** 2),
        -((a - 2) ** 2) + jnp.where(b > 1, jnp.nan, b),  # highest at an edge that is no bound
        -jnp.inf,
        -12.5 * (a**2 - 0.16) ** 2 - 2000 * (b + a**2 - 1) ** 2,  # only 0.32 lower at a = 0
        -1.5 * jnp.tanh(b**2) - b**2 / 40 - 8 * (a - 4 - b / 2) ** 2 + 0.4 * x,  # with shoulders
        -((a - 2) ** 2) / 0.08 - (b - a) ** 2 / 8 + 0.4 * x,  # a clear peak, with noise
        -50 * (b - (a - 3) ** 2) ** 2 - 0.1 * ((a - 3) ** 2 - 1) ** 2,  # one bent hill, two tops
    ]
    return jnp.select([p["shape"] == i for i in range(len(shapes))], shapes) / 4


def hill(shape, a=1.0, b=2.0):
    return tj.Model(NOISE, NOISE, _shape, {"a": a, "b": b, "shape": shape}), np.zeros(4)


HILL = {"free": ["a", "b"], "bounds": {"a": POSITIVE}, "method": tj.Bootstrap(), "progress": False}


@pytest.mark.heavy
def test_the_nile_from_a_poor_start():
    model, flow = tj.models.local_level(147.0, 151000.0), tj.datasets.nile()
    fit = tj.maximize(KEY, model, flow, free=list(VARIANCES), bounds=VARIANCES).check()
    f, x = kalman_function(model, flow, list(VARIANCES)), flat(fit.params, VARIANCES)
    top, place = highest(f, x)
    assert fit.converged and f(x) > top - 0.02 and fit.params["initial_mean"] == 1000
    assert_estimates(fit, f(x))
    np.testing.assert_allclose(flat(fit.params_se, VARIANCES), standard_errors(f, place), rtol=0.1)

    result = tj.profile(KEY, model, flow, "step_variance", [10000, 100, 1000], starts=fit).check()
    ends = exact_interval(f, place, 1, [250, 6000])
    np.testing.assert_allclose(result.interval, ends, atol=0.05 * np.ptp(ends))
    assert result.params["step_variance"][0] == pytest.approx(10000)

    assert f"{fit.params_se['step_variance']:.3g}" in repr(fit) and "95% interval" in repr(result)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(jax.jit(lambda fit: fit)(fit))
    drawn = tj.plot.trace(fit, "step_variance").lines[0].get_ydata()
    np.testing.assert_array_equal(
        drawn, fit.trace["params"]["step_variance"][fit.trace["start"] == 0]
    )
    assert tj.plot.trace(fit).get_ylabel() == "log-likelihood"
    drawn = tj.plot.profile(result).lines[0].get_ydata()
    np.testing.assert_allclose(
        np.asarray(drawn, float), np.asarray(result.log_likelihood)[[1, 2, 0]]
    )
    pyplot.close("all")


def _begin(key, p, x, t):
    return p["first"]


def _drift(key, p, x, t):
    return x + p["law"]["slopes"] @ p["u"][t] + 0.3 * jax.random.normal(key)


def _seen(p, x, y, t):
    shares = jnp.array([20.0, 30.0, 50.0]) @ jnp.log(p["w"]) / 20
    return jax.scipy.stats.norm.logpdf(y, x) + shares


def test_a_simulator_with_every_kind_of_parameter():
    """A first state, a nested vector of very different sizes, a simplex, and a covariate."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(20, 2)) * [1e3, 1e-3]
    params = {"first": 0.0, "law": {"slopes": np.array([1e-2, 1e2])}, "w": np.ones(3) / 3, "u": u}
    design = np.c_[np.ones(20), np.cumsum(u, 0) - u[0]]
    spread = 0.09 * np.minimum.outer(np.arange(20), np.arange(20)) + np.eye(20)
    ys = rng.multivariate_normal(design @ [5, 1e-3, 1e3], spread)
    model = tj.Model(_begin, _drift, _seen, params)
    options = {"fixed": "u", "bounds": {"w": "simplex"}, "method": tj.Bootstrap()}
    fit = tj.maximize(KEY, model, ys, **options).check()

    covariance = np.linalg.inv(design.T @ np.linalg.solve(spread, design))
    shares = np.array([0.2, 0.3, 0.5])
    best = np.r_[covariance @ design.T @ np.linalg.solve(spread, ys), shares]
    errors = np.sqrt(np.r_[np.diag(covariance), shares * (1 - shares) / 100])
    found = np.r_[fit.params["first"], fit.params["law"]["slopes"], fit.params["w"]]
    assert fit.converged and fit.names[1] == "law.slopes[0]"
    assert np.all(abs(found - best) < 0.3 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), errors, rtol=0.2)

    space, series = Space.of(model.params, "u", None, {"w": "simplex"}), as_series(ys)
    assert swarm.acts_later(model, series, space).tolist() == [False, True, True, True, True]
    large = model.replace(params={**params, "u": np.zeros((100_000, 2))})
    arrays = np.zeros(5), np.ones(5), np.eye(5), np.eye(5)
    program = swarm.wander.lower(np.zeros(2, np.uint32), large, series, *arrays, space, 512)
    assert program.compile().memory_analysis().temp_size_in_bytes < 4 * large.params["u"].nbytes


@pytest.mark.parametrize("a", [0.0, 1e-12, 1.0, 1e4])
def test_a_clear_peak_from_anywhere(a):
    fit = tj.maximize(KEY, *hill(0, a), n_starts=1, **HILL)
    assert fit.converged and not fit.reason
    np.testing.assert_allclose(flat(fit.params, "ab"), 2, atol=0.1)
    np.testing.assert_allclose(fit.covariance, [[1, 1], [1, 5]], rtol=0.1)


@pytest.mark.parametrize("shape", [5, 6])
def test_a_start_without_a_likelihood(shape):
    fit = tj.maximize(KEY, *hill(shape, b=50.0), n_starts=1, **HILL)
    assert fit.converged
    np.testing.assert_allclose(flat(fit.params, "ab"), [2, -1], atol=0.1)


def test_no_likelihood_anywhere():
    fit = tj.maximize(KEY, *hill(8), **HILL)
    assert not fit.converged and "finite" in fit.reason and np.isnan(fit.covariance).all()
    with pytest.raises(tj.FilterError, match="IMPOSSIBLE at time 0"):
        fit.check()


def test_a_maximum_at_a_bound():
    fit = tj.maximize(KEY, *hill(1), **HILL)
    assert not fit.converged and fit.reason == "The likelihood is highest at a bound of a."
    assert fit.log_likelihood > -0.02 and np.isnan(fit.params_se["a"])
    assert fit.params_se["b"] == pytest.approx(0.5**0.5, rel=0.1)
    assert "Give `bounds`" in tj.maximize(KEY, *hill(7), **HILL).reason


@pytest.mark.parametrize("shape", [2, 3])
def test_ridges(shape):
    fit = tj.maximize(KEY, *hill(shape), **HILL)
    assert not fit.converged and "flat" in fit.reason and fit.log_likelihood > -0.02
    assert np.isnan(flat(fit.params_se, "ab")).any()


def test_a_peak_with_a_gentle_side_is_no_ridge():
    fit = tj.maximize(KEY, *hill(9), **HILL)
    assert fit.converged, fit.reason
    assert fit.log_likelihood > -0.02 and np.isfinite(flat(fit.params_se, "ab")).all()


def test_a_noisy_peaks_intervals_reach_past_its_shoulders():
    fit = tj.maximize(KEY, *hill(10, 4.0, 0.5), n_particles=16, **HILL)
    edge = optimize.brentq(lambda b: 1.5 * np.tanh(b**2) + b**2 / 40 - 1.92, 0, 10)
    assert fit.converged, fit.reason
    assert 1.96 * fit.params_se["b"] == pytest.approx(edge, rel=0.25)  # the curvature gives 1.1


def test_a_noisy_quadratic_keeps_its_standard_errors():
    fit = tj.maximize(KEY, *hill(11), n_particles=16, **HILL)
    np.testing.assert_allclose(flat(fit.params_se, "ab"), [0.2, 4.04**0.5], rtol=0.2)


def test_noise_does_not_pass_for_the_curvature_of_a_number_near_zero():
    rng, w = np.random.default_rng(0), np.full(40, 0.01)

    def run(points):
        return -np.sum((points - w) ** 2, 1) / 2 + 0.1 * rng.normal(size=len(points))

    unbounded = types.SimpleNamespace(is_logarithmic=np.zeros(len(w), bool))
    lengths = np.diag(climb._calibrated(unbounded, run, w, np.diag(w / 10), 0, 0.4, 0.1))
    assert np.mean(abs(np.log(lengths / 0.8**0.5)) < 1) > 0.9


def test_starts_on_one_bent_hill_agree():
    fit = tj.maximize(KEY, *hill(12), starts={"a": [1.9, 4.1], "b": [1.2, 1.2]}, **HILL)
    assert "disagree" not in fit.reason and fit.log_likelihood > -0.02


def test_starts_that_disagree():
    fit = tj.maximize(KEY, *hill(4), starts={"b": [-4.0, 4.0, 3.0]}, **HILL)
    assert not fit.converged and "disagree" in fit.reason
    assert abs(fit.params["b"]) == pytest.approx(3, abs=0.01)
    assert "disagree" in tj.maximize(KEY, *hill(4), starts=fit, **HILL).reason


def test_continuing_a_fit_and_sampling_from_it():
    model, ys = hill(0, 1e4, 50.0)
    first = tj.maximize(KEY, model, ys, max_rounds=1, **HILL)
    assert not first.converged and "continue" in first.reason
    fit = tj.maximize(KEY, model, ys, starts=first, method=tj.Bootstrap())
    assert fit.converged and len(fit.trace["start"]) > len(first.trace["start"])

    def log_prior(p):
        return -(p["a"] + p["b"] ** 2) / 100

    sizes = {"n_samples": 1, "n_warmup": 0, "n_particles": 1, "method": tj.Bootstrap()}
    result = tj.pmmh(KEY, model, ys, log_prior, start=fit, **sizes)
    np.testing.assert_allclose(result.state["covariance"], [[0.25, 0.5], [0.5, 5]], rtol=0.1)
    np.testing.assert_allclose(result.state["centres"], [[np.log(2), 2]] * 4, atol=0.1)


def test_profiles_and_their_ends():
    result = tj.profile(KEY, *hill(0), "b", [-4.0, 2.0, 9.0], level=0.9, **HILL)
    np.testing.assert_allclose(result.interval, stats.norm.interval(0.9, 2, 5**0.5), atol=0.05)
    np.testing.assert_allclose(result.log_likelihood, [-3.6, 0, -4.9], atol=0.02)
    with pytest.warns(tj.ModelWarning, match="past the highest"):
        short = tj.profile(KEY, *hill(0), "a", [0.0, 1.0, 3.0], **HILL)
    assert short.interval[0] == pytest.approx(0.04, abs=0.1) and short.interval[1] == np.inf
    alone = tj.profile(KEY, *hill(1, b=1.0), "a", [0.0, 1.0, 3.0], **{**HILL, "free": []})
    np.testing.assert_allclose(alone.interval, [0, 1.92], atol=0.1)


def test_monte_carlo_error_widens_an_interval():
    def high(error):
        def at(z, near=None):
            return Point(z, -(z**2) / 2, error, True)

        return end(at(0), [at(1), at(5)], 2.0, at)[0]

    assert high(0) == pytest.approx(2) and high(1) == pytest.approx(6**0.5)


def fit_hill(**options):
    return lambda: tj.maximize(KEY, *hill(0), **{**HILL, **options})


MISTAKES = {
    "under jit": jax.jit(fit_hill()),
    "not both": fit_hill(fixed=["shape"]),
    "`free` names": fit_hill(free=["c"]),
    "only floats": fit_hill(free=None),
    "inside `bounds`": fit_hill(starts={"a": [-1.0]}),
    "same number of rows": fit_hill(starts={"a": [1.0], "b": [1.0, 2.0]}),
    "not free": fit_hill(starts={"shape": [1]}),
    "at least two shares": fit_hill(bounds={"a": "simplex"}),
    "`mesh`": fit_hill(mesh=2),
    "covariates": lambda: tj.maximize(
        KEY, tj.Model(NOISE, NOISE, lambda *_: 0.0, np.ones(99)), [0]
    ),
    "`name` is 'c'": lambda: tj.profile(KEY, *hill(0), "c", [1.0], **HILL),
    "within the bounds": lambda: tj.profile(KEY, *hill(0), "a", [-1.0], **HILL),
    "`values`": lambda: tj.profile(KEY, *hill(0), "a", [], **HILL),
    "`level`": lambda: tj.profile(KEY, *hill(0), "a", [1.0], level=95, **HILL),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
