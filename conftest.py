"""The names that docstring examples take for granted."""

import jax
import matplotlib
import pytest

import twistjax

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(tj=twistjax, jax=jax, jnp=jax.numpy)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()
