import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import twistjax as tj
from tests.helpers import KEY, YS, assert_mean, kalman, walk

ONLY_STEP = {"fixed": [name for name in walk().params if name != "step"], "progress": False}


def assert_posterior(samples, values, weights, largest_error):
    """Chains are independent, so their own scatter gives the Monte Carlo error."""
    mean = np.average(values, weights=weights)
    z = (np.asarray(samples) - mean) / np.sqrt(np.average((values - mean) ** 2, weights=weights))
    assert_mean(z.mean(1), 0, largest_error)
    assert_mean((z**2).mean(1), 1, 3 * largest_error)


@pytest.mark.heavy
def test_the_niles_two_variances():
    def log_prior(p):
        return -p["step_variance"] / 5000 - p["noise_variance"] / 50000

    ys, free = tj.datasets.nile(), ["step_variance", "noise_variance"]
    result = tj.pmmh(
        KEY,
        tj.models.local_level(300.0, 40000.0),
        ys,
        log_prior,
        n_samples=2000,
        n_chains=16,
        n_warmup=300,
        n_particles=64,
        bounds=dict.fromkeys(free, (0, None)),
        fixed=["initial_mean", "initial_variance"],
    ).check()
    grid = tj.grid(
        step_variance=np.geomspace(10, 3e4, 80), noise_variance=np.geomspace(3e3, 5e4, 80)
    )
    exact = jax.vmap(lambda p: tj.models.kalman_log_likelihood(tj.models.local_level(**p), ys))(
        grid
    )
    weights = jax.nn.softmax(exact + log_prior(grid) + jnp.log(grid[free[0]] * grid[free[1]]))
    assert sorted(result.samples) == sorted(free)
    for name in free:
        assert_posterior(result.samples[name], np.asarray(grid[name]), weights, 0.05)
    assert result.to_arviz().posterior["step_variance"].shape == (16, 2000)


def test_jacobians_of_every_kind_of_bound():
    """With nothing observed, the posterior is the prior."""
    params = {"both": 0.5, "ends": {"low": [2.0, 3.0], "high": -1.0}, "free": 0.0}
    bounds = {"both": (0, 2), "ends.low": (1, None), "ends.high": (None, 0)}
    params["ends"]["low"] = np.array(params["ends"]["low"])
    kernel = tj.Gaussian(lambda p, x, t: (0.0, 1.0))
    model = tj.Model(kernel, kernel, lambda p, x, y, t: 0.0, params)

    def log_prior(p):
        return p["ends"]["high"] - p["ends"]["low"].sum() - (p["free"] / 300) ** 2 / 2

    sizes = {"n_samples": 3000, "n_chains": 16, "n_particles": 1, "method": tj.Bootstrap()}
    run = jax.jit(lambda key: tj.pmmh(key, model, [np.nan], log_prior, bounds=bounds, **sizes))
    samples, levels = run(KEY).samples, (np.arange(10**5) + 0.5) / 10**5
    for draws, law in [
        (samples["both"], stats.uniform(0, 2)),
        (samples["ends"]["low"][..., 1], stats.expon(1)),
        (-samples["ends"]["high"], stats.expon()),
        (samples["free"], stats.norm(0, 300)),
    ]:
        assert_posterior(draws, law.ppf(levels), None, 0.04)


def awkward_prior(p):
    return jnp.select([p["step"] < 0.3, p["step"] > 1.2], [-jnp.inf, jnp.nan], 0.0)


@pytest.mark.parametrize(
    "options", [{"method": tj.Bootstrap(), "n_particles": 8}, {"relearn": True, "n_particles": 4}]
)
@pytest.mark.heavy
def test_exact_despite_noise_nans_and_a_prior_that_rules_out(options):
    sizes = {"n_samples": 1000, "n_chains": 16, "n_warmup": 100}
    result = tj.pmmh(KEY, walk(), YS[:5], awkward_prior, **sizes, **options, **ONLY_STEP).check()
    values = np.linspace(0.3, 1.2, 201)[1::2]
    weights = np.exp([kalman(walk(step=v), YS[:5])[0] for v in values])
    assert_posterior(result.samples["step"], values, weights, 0.04)
    assert result.n_invalid.min() > 0
    stayed = ~result.accepted[:, 1:]
    assert stayed.any() and not np.diff(result.log_likelihood)[stayed].any()


def short(model, n_samples, **options):
    return tj.pmmh(KEY, model, YS, awkward_prior, n_samples=n_samples, **options, **ONLY_STEP)


def test_continuing_equals_one_long_run(tmp_path):
    whole, first = short(walk(), 70, n_warmup=60), short(walk(), 30, n_warmup=60)
    leaves, structure = jax.tree.flatten(first.state)
    np.savez(tmp_path / "state.npz", *leaves)
    stored = structure.unflatten(np.load(tmp_path / "state.npz").values())
    second = short(walk(), 40, state=stored)
    np.testing.assert_array_equal(whole.samples["step"][:, 30:], second.samples["step"])
    for frozen in ("twist", "covariance", "log_scale"):
        chex.assert_trees_all_equal(first.state[frozen], second.state[frozen])
    with pytest.raises(ValueError, match="does not suit"):
        short(walk(), 1, state=stored, bounds={"step": (0, None)})


def test_chains_that_never_find_a_valid_point():
    result = short(walk(when=6, instead=-np.inf), 5, n_warmup=5)
    assert np.isnan(result.samples["step"]).all()
    with pytest.raises(tj.FilterError, match="IMPOSSIBLE at time 6"):
        result.check()
