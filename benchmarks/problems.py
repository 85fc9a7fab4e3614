"""The reference problems, with their true log-likelihoods where those are known."""

import functools
import importlib.metadata
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import twistjax as tj
from benchmarks import exact


class Problem(NamedTuple):
    model: tj.Model
    observations: Any
    truth: float | None

    def bare(self):
        """The same problem, written as plain simulators."""
        kernels = {name: _bare(getattr(self.model, name)) for name in ("initial", "transition")}
        return self._replace(model=self.model.replace(**kernels))


@functools.cache
def _bare(kernel):
    def normal(key, params, x, t):
        mean, sd = kernel.f(params, x, t)
        return mean + sd * jax.random.normal(key, jnp.shape(mean))

    def of_noise(key, params, x, t):
        return kernel.f(params, x, jax.random.normal(key, kernel.noise_shape), t)

    def poisson_gamma(key, params, x, t):
        (shape, poisson_rate, rate), (count, size) = kernel.f(params, x, t), jax.random.split(key)
        return tj.random.gamma(size, shape + tj.random.poisson(count, poisson_rate)) / rate

    forms = {tj.Gaussian: normal, tj.NoiseDriven: of_noise, tj.PoissonGamma: poisson_gamma}
    return forms.get(type(kernel), kernel)


def _simulated(model, length, data_set):
    return tj.models.simulate(jax.random.key(1000 + data_set), model, length)[1]


def nile():
    return Problem(tj.models.local_level(), jnp.asarray(tj.datasets.nile()), -639.3007)


def wti():
    return Problem(tj.models.log_volatility(), jnp.asarray(tj.datasets.wti()), -17971.2635)


def wti_square_root():
    return Problem(tj.models.square_root_volatility(), wti().observations, -18027.3263)


def thalamic(variance=0.11):
    """The data (Temereanca et al., 2008) are read from the installed `particles` package."""
    path = importlib.metadata.distribution("particles").locate_file("particles/datasets")
    counts = jnp.asarray(np.loadtxt(path / "thaldata.csv", delimiter=","))
    truth = {0.11: -3103.9240, 0.01: -3698.9378}[variance]
    return Problem(tj.models.spike_counts(variance=variance), counts, truth)


@functools.cache
def ricker(data_set=0):
    counts = _simulated(tj.models.ricker(), 100, data_set)
    return Problem(tj.models.ricker(), counts, exact.ricker(counts))


@functools.cache
def kitagawa(data_set=0):
    ys = _simulated(tj.models.kitagawa(), 100, data_set)
    return Problem(tj.models.kitagawa(), ys, exact.kitagawa(ys))


def linear_matrix(d):
    index = np.arange(d)
    return 0.42 ** (abs(index[:, None] - index[None]) + 1)


@functools.cache
def linear(data_set=0, variance=1.0, d=3, length=201):
    """The paper's linear example."""
    matrix, eye = linear_matrix(d), np.eye(d)
    model = tj.models.linear_gaussian(
        initial_mean=np.ones(d), transition_matrix=matrix, observation_sd=variance**0.5
    )
    ys = _simulated(model, length, data_set)
    return Problem(model, ys, exact.kalman(ys, np.ones(d), eye, matrix, eye, variance * eye)[0])


@functools.cache
def volatility(data_set=0, length=2000):
    """The paper's volatility example, which is filtered under other parameters than made it."""
    returns = _simulated(tj.models.square_root_volatility(0.1, 0.5, 0.1, 0.25), length, data_set)
    params = 0.09, 0.45, 0.11, 0.25
    truth = exact.square_root_volatility(returns, *params)
    return Problem(tj.models.square_root_volatility(*params), returns, truth)


def _pushed(p, x, t):
    return jnp.array([x[0] + x[1], x[1]]), p["push"] * jnp.array([[0.5], [1.0]])


def _position(p, x, y, t):
    return jax.scipy.stats.norm.logpdf(y, x[0], 0.5)


def _at_rest(p, x, t):
    return jnp.zeros(2), 1.0


def tracking(push=0.2):
    """A position and a velocity that one noise pushes, so that the covariance is singular."""
    steps, errors = np.random.default_rng(1).normal(size=(2, 120))
    ys, loading = np.cumsum(np.cumsum(0.2 * steps)) + 0.5 * errors, push * np.array([[0.5], [1]])
    inputs = np.zeros(2), np.eye(2), [[1, 1], [0, 1]], loading @ loading.T, 0.25 * np.eye(2)
    model = tj.Model(tj.Gaussian(_at_rest), tj.Gaussian(_pushed), _position, {"push": push})
    return Problem(model, ys, exact.kalman(np.c_[ys, np.nan * ys], *inputs)[0])


def unsolved(model, length, data_set=0):
    """Simulated data, for a model that has no exact answer."""
    return Problem(model, _simulated(model, length, data_set), None)


def sir():
    return unsolved(tj.models.sir(), 60)
