"""Set-up for the tests and the docstring examples. Most of their time goes on compiling."""

import os

import jax
import matplotlib
import pytest

import twistjax

matplotlib.use("agg")
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(tj=twistjax, jax=jax, jnp=jax.numpy)


@pytest.fixture(autouse=True)
def _optimise_only_heavy_tests(request):
    is_heavy = request.node.get_closest_marker("heavy") is not None
    jax.config.update("jax_disable_most_optimizations", not is_heavy)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()
