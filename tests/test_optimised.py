"""Every method, compiled as a user's program is. Other tests skip optimisations to save time."""

import jax
import numpy as np
import pytest

import twistjax as tj
from benchmarks import problems
from tests.helpers import KEY, YS, assert_estimates, every_method, kalman, walk
from tests.test_steering import chain, compound

pytestmark = pytest.mark.heavy

XLA_DEFAULTS = (
    {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11)
    else {}
)


def estimate(model, ys, method):
    def call(key, model):
        return tj.estimate(key, model, ys, method=method, n_replicates=32)

    return jax.jit(call, compiler_options=XLA_DEFAULTS)(KEY, model)


@every_method
def test_a_gaussian_kernel(method):
    assert_estimates(estimate(walk(), YS, method), kalman(walk(), YS)[0])


def test_a_poisson_gamma_kernel():
    model, ys, truth = problems.volatility(length=50)
    assert_estimates(estimate(model, ys, tj.Tilt(several_modes=False)), truth)


def test_a_steered_simulator():
    (model, truth), ys = chain(compound), np.array([17.0, 18.0, 15.0, 17.0])

    def call(key):
        twist = tj.learn_twist(key, model, ys, n_particles=256, n_iterations=2)[0]
        return tj.estimate(key, model, ys, twist=twist, n_particles=4096, n_replicates=32)

    fit = jax.jit(call, compiler_options=XLA_DEFAULTS)(KEY)
    assert "Steering" in repr(fit.twist)
    assert_estimates(fit, truth(ys))
