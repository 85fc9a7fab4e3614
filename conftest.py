"""Set-up for the tests and the docstring examples. Most of their time goes on compiling."""

import gc
import os
import tempfile

import jax
import matplotlib
import pytest

import twistjax

matplotlib.use("agg")
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_optimization_level=1",
    )


def pytest_configure(config):
    """Modules and workers share their compiled code, for this run only unless told where."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def _is_heavy(test):
    return test.get_closest_marker("heavy") is not None


def pytest_collection_modifyitems(items):
    """A module's heavy tests go first, or they would reuse the slow code of its others."""
    modules = list(dict.fromkeys(test.path for test in items))
    items.sort(key=lambda test: (modules.index(test.path), not _is_heavy(test)))


def pytest_collection_finish():
    """Tracing makes many objects, and the collector would keep walking over all the others."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _names(doctest_namespace):
    doctest_namespace.update(tj=twistjax, jax=jax, jnp=jax.numpy)


@pytest.fixture(autouse=True)
def _optimise_only_heavy_tests(request):
    jax.config.update("jax_disable_most_optimizations", not _is_heavy(request.node))


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """No test may skip unnoticed."""
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"Skipped: {report.longrepr}"
    return report
