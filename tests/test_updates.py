"""What a posterior leaves for later calls: the start of an update, and the runs for `predict`."""

import pickle

import jax
import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY, assert_evidence, assert_matches, assert_mean, kalman, walk
from tests.test_posterior import STEP, step_prior
from twistjax._likelihood.learn import Learner
from twistjax._states.ancestry import PathRuns

pytestmark = pytest.mark.heavy

MODEL, OTHER_KEY = walk(noise=0.3), jax.random.key(1)
DATA = np.cumsum(np.random.default_rng(0).normal(size=14))
STEPS = np.arange(0.025, 30, 0.05)
TWISTED = {"n_samples": 1000, "method": tj.Tilt(), "progress": False}


def on_a_grid(ys):
    masses = np.exp([kalman(walk(noise=0.3, step=v), ys)[0] - v for v in STEPS]) * 0.05
    return masses / masses.sum(), np.log(masses.sum())


def assert_exact(result, ys):
    weights, evidence = on_a_grid(ys)
    assert_matches(result, "step", STEPS, weights)
    assert_evidence(result, evidence)


@pytest.fixture(scope="module")
def earlier():
    return tj.posterior(KEY, MODEL, DATA[:13], step_prior, **TWISTED | STEP)


@pytest.mark.parametrize(
    "ys",
    [DATA, DATA[:13] + 2 * (np.arange(13) == 5), np.append(DATA[:13], DATA[12] + 14)],
    ids=["new row", "revised row", "far row"],
)
def test_an_update_from_a_pickle_is_exact_and_learns_on(earlier, ys, monkeypatch):
    starts, over = [], Learner.over

    def noted(*inputs, start=None, **options):
        starts.append(start)
        return over(*inputs, start=start, **options)

    monkeypatch.setattr(Learner, "over", noted)
    start = pickle.loads(pickle.dumps(earlier))
    assert_exact(tj.posterior(OTHER_KEY, MODEL, ys, step_prior, start=start, **TWISTED), ys)
    assert starts[0] is not None
    if ys[-1] > DATA[12] + 10:
        before = np.asarray(earlier.samples["step"])
        assert on_a_grid(ys)[0] @ STEPS > before.mean() + 5 * before.std()


def test_a_start_that_does_not_fit_only_costs_time(earlier):
    plain = TWISTED | {"method": tj.Bootstrap()}
    assert_exact(tj.posterior(KEY, MODEL, DATA, step_prior, start=earlier, **plain), DATA)
    # No earlier sample lies within these bounds.
    options = TWISTED | {"bounds": {"step": (10, 30)}, "start": earlier}
    result = tj.posterior(KEY, walk(noise=0.3, step=11.0), DATA, step_prior, **options)
    weights = on_a_grid(DATA)[0] * (STEPS > 10)
    assert_matches(result, "step", STEPS, weights / weights.sum())


def test_a_start_with_other_shapes_is_refused(earlier):
    wide = jax.tree.map(lambda a: np.stack([a, a], -1) if a.ndim else a, earlier)
    with pytest.raises(ValueError, match="of another model"):
        tj.posterior(KEY, MODEL, DATA, step_prior, start=wide, **TWISTED)


@pytest.fixture
def fresh(monkeypatch):
    """The paths that came from fresh runs."""
    numbers, pooled = [], PathRuns.pooled

    def noted(self, twist, variance, i):
        numbers.append(int(i))
        return pooled(self, twist, variance, i)

    monkeypatch.setattr(PathRuns, "pooled", noted)
    return numbers


def smoothed_means(ys):
    """Over the posterior of `step`, from the walk's own normal equations."""
    p, times = jax.device_get(MODEL.params), np.arange(len(ys))

    def given(step):
        prior = p["start_sd"] ** 2 + step**2 * np.minimum(times, times[:, None])
        noisy = prior + p["noise"] ** 2 * np.eye(len(ys))
        return p["start"] + prior @ np.linalg.solve(noisy, ys - p["start"])

    return on_a_grid(ys)[0] @ [*map(given, STEPS)]


@pytest.mark.parametrize("method", [tj.Tilt(), tj.Bootstrap()], ids=["twisted", "plain"])
def test_each_distinct_draw_has_a_path_from_its_own_run(earlier, fresh, method):
    ys, options = DATA[:13], STEP | {"n_samples": 1000, "method": method, "n_particles": 32}
    is_plain = isinstance(method, tj.Bootstrap)
    samples = tj.posterior(KEY, MODEL, ys, step_prior, **options) if is_plain else earlier
    samples = pickle.loads(pickle.dumps(samples))
    assert samples.reliable
    paths = tj.predict(KEY, MODEL, ys, samples, n_paths=500, progress=False).check()
    n_repeats = 500 - len(np.unique(paths.params["step"]))
    assert n_repeats <= len(fresh) <= n_repeats + 5 < 100  # rounding changes a run now and then
    assert_mean(paths.states, smoothed_means(ys), 0.02)


def test_other_data_take_fresh_runs(earlier, fresh):
    ys = DATA[:13] + 2 * (np.arange(13) == 5)
    tj.predict(KEY, MODEL, ys, earlier, n_paths=20, progress=False).check()
    assert len(fresh) == 20
