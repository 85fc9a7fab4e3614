"""Checkpoints, through `sweep`."""

import io
import json
import subprocess
import sys
import time

import chex
import jax
import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY, YS, walk
from twistjax._likelihood.estimator import Estimator
from twistjax._programs import checkpoint

POINTS = {"step": np.geomspace(0.2, 20, 12)}
QUICK = {"params": {"step": [1.0, 2.0]}, "method": tj.Bootstrap()}
RACE = {"params": POINTS, "tolerance": 0.003, "within": 3}


def sweep(path, key=KEY, model=None, observations=YS, **options):
    return tj.sweep(key, model or walk(), observations, checkpoint=path, progress=False, **options)


@pytest.fixture
def runs(monkeypatch):
    """Counts the runs, and interrupts at `limit`."""
    counts, run = {"done": 0, "limit": np.inf}, Estimator.run

    def counted(*arguments):
        if counts["done"] >= counts["limit"]:
            raise KeyboardInterrupt
        counts["done"] += 1
        return run(*arguments)

    monkeypatch.setattr(Estimator, "run", counted)
    monkeypatch.setenv("TWISTJAX_THREADS", "1")
    return counts


@pytest.mark.parametrize("options", [RACE, QUICK | {"params": POINTS}], ids=["race", "plain"])
def test_an_interrupted_sweep_goes_on(tmp_path, runs, options):
    unbroken, path = sweep(None, **options), tmp_path / "new" / "sweep"
    whole = runs["done"]
    for _ in range(3):
        runs.update(done=0, limit=whole // 4)
        with pytest.raises(KeyboardInterrupt):
            sweep(path, **options)
    runs.update(done=0, limit=0.75 * whole)
    chex.assert_trees_all_equal(sweep(path, **options), unbroken)
    runs.update(done=0, limit=0)
    chex.assert_trees_all_equal(sweep(str(path), **options), unbroken)
    assert list(path.parent.iterdir()) == [path]


def test_a_killed_process_leaves_a_file_that_another_reads(tmp_path, runs):
    path, options = tmp_path / "sweep", QUICK | {"params": {"step": np.linspace(1, 2, 100)}}
    script = f"""
import jax, numpy as np, time, twistjax as tj
from tests.helpers import KEY, YS, walk
from twistjax._likelihood.estimator import Estimator
jax.config.update("jax_disable_most_optimizations", True)
run = Estimator.run
Estimator.run = lambda *a: time.sleep(0.05) or run(*a)
points = {{"step": np.linspace(1, 2, 100)}}
tj.sweep(KEY, walk(), YS, points, method=tj.Bootstrap(), checkpoint={str(path)!r}, progress=False)
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        try:
            while process.poll() is None and not (path.exists() and len(np.load(path)["data"])):
                time.sleep(0.1)
        finally:
            process.kill()
    resumed = sweep(path, **options)
    assert 0 < runs["done"] < 800
    chex.assert_trees_all_equal(resumed, sweep(None, **options))


def closing_over(scale):
    return walk().replace(log_potential=lambda p, x, y, t: -scale[t] * (x - y) ** 2)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"key": jax.random.key(1)}, "`key`"),
        ({"model": walk(noise=2.0)}, r"model \(its `params`\)"),
        ({"model": closing_over(jax.numpy.ones(20))}, r"model \(its functions\)"),
        ({"observations": YS + 1}, "data .*"),
        ({"missing": np.arange(20) == 3}, "data .*"),
        ({"params": {"step": [1.0, 3.0]}}, "`params`"),
        ({"tolerance": 0.1}, "`tolerance`"),
        ({"method": tj.Tilt()}, "`method`"),
        ({"n_replicates": 4}, "`n_replicates`"),
    ],
)
def test_another_call_is_refused_by_name(tmp_path, changes, name):
    sweep(path := tmp_path / "sweep", **QUICK)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"differs in: {name}\. It is left"):
        sweep(path, **QUICK | changes)
    assert path.read_bytes() == before


def test_a_model_is_known_by_what_it_computes(tmp_path):
    sweep(path := tmp_path / "sweep", model=closing_over(jax.numpy.ones(20)), **QUICK)
    sweep(path, model=closing_over(jax.numpy.ones(20)), **QUICK)
    with pytest.raises(ValueError, match="its functions"):
        sweep(path, model=closing_over(jax.numpy.ones(20).at[7].set(2)), **QUICK)


def rewritten(whole, **changes):
    arrays, file = dict(np.load(io.BytesIO(whole))), io.BytesIO()
    header = json.dumps(json.loads(arrays["header"].tobytes()) | changes).encode()
    np.savez(file, header=np.frombuffer(header, "u1"), data=arrays["data"])
    return file.getvalue()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda whole: whole[:-30], "damaged"),
        (lambda whole: whole.replace(b"float32", b"float16"), "damaged"),
        (lambda whole: b"my notes", "not a checkpoint"),
        (lambda whole: rewritten(whole, twistjax_checkpoint=99), "has format 99"),
        (lambda whole: rewritten(whole, call="maximize"), "from `maximize`, not `sweep`"),
    ],
)
def test_a_bad_file_is_refused_and_kept(tmp_path, spoil, message):
    sweep(path := tmp_path / "sweep", **QUICK)
    path.write_bytes(spoilt := spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        sweep(path, **QUICK)
    assert path.read_bytes() == spoilt


def test_a_save_that_fails_keeps_the_old_file_and_the_work(tmp_path, monkeypatch, runs):
    runs["limit"] = 8
    with pytest.raises(KeyboardInterrupt):
        sweep(path := tmp_path / "sweep", **QUICK)
    runs["limit"], before = np.inf, path.read_bytes()

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(checkpoint.os, "fsync", full)
    with pytest.warns(tj.ModelWarning, match="could not be saved"):
        sweep(path, **QUICK).check()
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_misuse(tmp_path):
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda: sweep(tmp_path / "sweep", **QUICK))()
    with pytest.raises(TypeError, match="path of a file"):
        sweep(True, **QUICK)
    with pytest.raises(IsADirectoryError):
        sweep(tmp_path, **QUICK)


def test_a_panel(tmp_path):
    panel, data = tj.Panel({"a": walk(), "b": walk()}, shared=["step"]), {"a": YS, "b": -YS}
    first, again = (sweep(tmp_path / "sweep", KEY, panel, data, **QUICK) for _ in range(2))
    chex.assert_trees_all_equal(first, again)
    with pytest.raises(ValueError, match="data"):
        sweep(tmp_path / "sweep", KEY, panel, {"a": YS, "b": YS}, **QUICK)
