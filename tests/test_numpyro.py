import pickle
import types

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers, infer
from numpyro.contrib import control_flow

import twistjax as tj
from benchmarks import ward
from tests.helpers import KEY, YS, assert_mean, kalman, walk
from tests.test_docs import PAGES
from tests.test_pmmh import assert_posterior
from twistjax.numpyro import ParticleNUTS, observe

DATA = {"first": YS[:6], "second": YS[6:12] - YS[6]}


def seen(key, p, x, t):
    return x + p["noise"] * jax.random.normal(key)


def two_series(data, n_particles=4):
    step = numpyro.sample("step", dist.LogNormal(0, 0.7))
    numpyro.deterministic("variance", step**2)
    options = {"n_particles": n_particles, "method": tj.Tilt(several_modes=False)}
    for name, ys in data.items():
        observe(name, walk(step=step), ys, length=6, observe=seen, **options)


def sampled(kernel, n_samples, *args):
    options = {"num_chains": 12, "chain_method": "vectorized", "progress_bar": False}
    chains = infer.MCMC(kernel, num_warmup=100, num_samples=n_samples, thinning=4, **options)
    chains.run(KEY, *args, extra_fields=("key_accept_prob", "num_steps"))
    return chains


@pytest.mark.heavy
def test_two_sites_from_a_poor_start_and_into_arviz():
    far = infer.init_to_value(values={"step": 300.0})
    chains = sampled(ParticleNUTS(two_series, init_strategy=far), 480, DATA)
    samples = chains.get_samples(group_by_chain=True)
    assert sorted(samples) == ["step", "variance"]
    logs = np.linspace(-3.5, 2.5, 100)
    exact = np.array([[kalman(walk(step=v), ys)[0] for ys in DATA.values()] for v in np.exp(logs)])
    weights = np.exp(exact.sum(1) - (logs / 0.7) ** 2 / 2)
    assert_posterior(np.log(samples["step"]), logs, weights, 0.08)

    data = arviz.from_numpyro(chains, log_likelihood=True)
    np.testing.assert_allclose(data.observed_data["first"], DATA["first"], 1e-6)
    truth = [kalman(walk(step=v), DATA["second"])[0] for v in np.ravel(samples["step"])]
    assert_mean(np.exp(data.log_likelihood["second"].values.ravel() - truth), 1, 0.04)
    state = pickle.loads(pickle.dumps(jax.device_get(chains.last_state._replace(rng_key=None))))
    assert type(state).__module__ == "twistjax.numpyro"
    with pytest.raises(ValueError, match="Run warm-up again"):  # ca942a2 kept bare twists there
        chains.sampler.sample(state._replace(tuned=[own.twist for own in state.tuned]), (DATA,), {})


@pytest.mark.heavy
def test_a_count_simulator_with_noisy_runs():
    def model():
        stay, catch = numpyro.sample("stay", dist.Beta(4, 3)), numpyro.sample("c", dist.Beta(2, 3))
        own = ward.MODEL.replace(params={"stay": stay, "catch": 0.8 * catch})
        observe("reports", own, ward.REPORTS, n_particles=32, method=tj.Bootstrap())

    chains, (points, weights, _) = sampled(ParticleNUTS(model), 400), ward.posterior()
    samples = chains.get_samples(group_by_chain=True)
    assert chains.get_extra_fields()["key_accept_prob"].mean() < 0.9
    assert_posterior(samples["stay"], points["stay"], weights, 0.08)
    assert_posterior(0.8 * samples["c"], points["catch"], weights, 0.08)


def test_predictive_draws_new_series_or_repeats_the_data():
    predictive = infer.Predictive(two_series, {"step": jnp.full(4000, 2.0)})
    drawn = predictive(KEY, dict.fromkeys(DATA))
    assert_mean(drawn["first"] ** 2 / (2 + 4 * np.arange(6)), 1, 0.03)
    assert_mean(drawn["first"][:, 0] * drawn["second"][:, 0], 0, 0.04)
    np.testing.assert_allclose(predictive(KEY, DATA)["second"][7], DATA["second"], 1e-6)


def plain(ys=YS[:6], model=walk):
    step = numpyro.sample("step", dist.LogNormal(0, 0.7))
    observe("ys", model(step=step), ys, method=tj.Bootstrap(), n_particles=1024)


def run(kernel):
    infer.MCMC(kernel, num_warmup=1, num_samples=1, progress_bar=False).run(KEY)


@pytest.mark.parametrize(
    "kernel", [infer.NUTS(plain), infer.SA(plain), infer.NUTS(handlers.seed(plain, 0))]
)
def test_other_samplers_are_refused(kernel):
    with pytest.raises(TypeError, match="ParticleNUTS"):
        run(kernel)


def test_a_seeded_model_can_be_evaluated():
    values = infer.log_likelihood(handlers.seed(plain, 0), {"step": 1 + np.arange(50) / 1e6})["ys"]
    assert_mean(np.exp(values - kalman(walk(), YS[:6])[0]), 1, 0.02)


DOSES = {"a": 1.0, "b": 3.0, "c": 1.0}
STILL = tj.Gaussian(lambda p, x, t: (0.0, 1.0))


def dosed(way):
    """Each series is exactly its dose times 2, and its potential ignores the state."""
    effect, clinic = numpyro.sample("effect", dist.Normal(0, 1)), types.SimpleNamespace()

    def potential(p, x, y, t):
        means = {
            "variable": lambda: p * DOSES[name],
            "attribute": lambda: p * clinic.dose,
            "sampled": lambda: mean,
        }
        return jax.scipy.stats.norm.logpdf(y, means[way]())

    model = tj.Model(STILL, STILL, potential, effect)
    for name, clinic.dose in DOSES.items():
        mean = effect * clinic.dose if way == "sampled" else None
        observe(name, model, np.full(2, 2 * clinic.dose), method=tj.Bootstrap(), n_particles=1)


@pytest.mark.parametrize("way", ["variable", "attribute", "sampled"])
def test_functions_are_taken_as_they_were_at_the_call(way):
    def exact(effect):
        means = np.repeat(list(DOSES.values()), 2)
        return dist.Normal().log_prob(jnp.append(means * (2 - effect), effect)).sum()

    value = infer.util.log_density(handlers.seed(dosed, 0), (way,), {}, {"effect": 0.5})[0]
    np.testing.assert_allclose(value, exact(0.5), 1e-5)
    if way != "attribute":
        kernel = ParticleNUTS(dosed)
        state = jax.jit(lambda s: kernel.sample(s, (way,), {}))(kernel.init(KEY, 0, None, (way,)))
        found = -state.potential_energy, -state.z_grad["effect"]
        np.testing.assert_allclose(found, jax.value_and_grad(exact)(state.z["effect"]), 1e-4)


def within(loop):
    step = numpyro.sample("step", dist.LogNormal(0, 0.7))

    def body(ys):
        observe("ys", walk(step=step), ys, method=tj.Bootstrap())

    if loop is control_flow.cond:
        return loop(step > 1, body, body, jnp.ones(6))
    return loop(lambda _, ys: (None, body(ys)), None, jnp.ones((2, 6)))


@pytest.mark.parametrize("loop", [control_flow.scan, control_flow.cond, jax.lax.scan])
def test_a_site_inside_traced_control_flow_is_named(loop):
    with pytest.raises(ValueError, match="'ys' is inside `scan`, `cond`"):
        run(ParticleNUTS(lambda: within(loop)))


def rounding(step):
    def move(key, p, x, t):
        return jnp.round(x + p["step"] * jax.random.normal(key) ** 3)

    return walk(step=step).replace(transition=move)


MISTAKES = {
    "Cannot differentiate.*tj.posterior": lambda: plain(model=rounding),
    "inside a plate": lambda: handlers.scale(plain, 0.5)(),
    "pass the `length`": lambda: plain(None),
    "only `Predictive`": lambda: two_series({"first": None}),
    "no `twistjax.numpyro.observe` site": lambda: two_series({}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(ParticleNUTS(MISTAKES[message]))


@pytest.mark.heavy
def test_the_blackjax_example_samples_the_exact_posterior():
    names = {"jax": jax, "jnp": jnp, "tj": tj, "key": KEY, "flow": tj.datasets.nile()}
    exec(PAGES["numpyro.md"][-1], names)
    logs, ys = np.linspace(7, 13, 200), names["ys"]
    levels = jax.vmap(lambda a: tj.models.local_level(noise_variance=jnp.exp(a)))(logs)
    exact = jax.vmap(tj.models.kalman_log_likelihood, (0, None))(levels, ys)
    weights = np.exp(np.asarray(exact, float) - (logs - 9.5) ** 2 / 2)
    assert_posterior(names["log_noises"].reshape(20, -1), logs, weights, 0.12)
