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
from twistjax._programs import checkpoint
from twistjax._programs import runs as programs

POINTS = {"step": np.geomspace(0.2, 20, 12)}
QUICK = {"params": {"step": [1.0, 2.0]}, "method": tj.Bootstrap()}
RACE = {"params": POINTS, "tolerance": 0.003, "within": 3}


def sweep(path, key=KEY, model=None, observations=YS, **options):
    return tj.sweep(key, model or walk(), observations, checkpoint=path, progress=False, **options)


@pytest.fixture
def runs(monkeypatch):
    """Counts the launches, and interrupts at `limit`."""
    counts, run = {"done": 0, "limit": np.inf}, programs.batch

    def counted(*arguments, **options):
        if counts["done"] >= counts["limit"]:
            raise KeyboardInterrupt
        counts["done"] += 1
        return run(*arguments, **options)

    monkeypatch.setattr(programs, "batch", counted)
    monkeypatch.setenv("TWISTJAX_THREADS", "1")
    return counts


STEP = {"free": ["step"], "bounds": {"step": (0, None)}, "progress": False}
CALLS = {
    "race": lambda path: sweep(path, **RACE),
    "plain": lambda path: sweep(path, **QUICK | {"params": POINTS}),
    "fit": lambda path: tj.maximize(KEY, walk(), YS, n_starts=1, checkpoint=path, **STEP),
    "profile": lambda path: tj.profile(
        KEY, walk(), YS, "step", n_starts=1, checkpoint=path, **STEP
    ),
    "posterior": lambda path: tj.posterior(
        KEY, walk(), YS, lambda p: -p["step"], n_samples=100, checkpoint=path, **STEP
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_an_interrupted_call_goes_on(tmp_path, runs, call):
    unbroken, path = call(None), tmp_path / "new" / "sweep"
    whole = runs["done"]
    for _ in range(3):
        runs.update(done=0, limit=whole // 4)
        with pytest.raises(KeyboardInterrupt):
            call(path)
    runs.update(done=0, limit=0.75 * whole)
    chex.assert_trees_all_equal(call(path), unbroken)
    runs.update(done=0, limit=0)
    chex.assert_trees_all_equal(call(str(path)), unbroken)
    assert list(path.parent.iterdir()) == [path]


def test_a_killed_process_leaves_a_file_that_another_reads(tmp_path, runs):
    path, options = tmp_path / "sweep", QUICK | {"params": {"step": np.linspace(1, 2, 100)}}
    script = f"""
import jax, numpy as np, time, twistjax as tj
from tests.helpers import KEY, YS, walk
from twistjax._programs import runs
jax.config.update("jax_disable_most_optimizations", True)
run = runs.batch
runs.batch = lambda *a: time.sleep(0.05) or run(*a)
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
        (lambda whole: whole.replace(b"float64", b"float16"), "damaged"),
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


def test_a_file_of_another_version_is_used_with_a_notice(tmp_path, runs):
    first = sweep(path := tmp_path / "sweep", **QUICK)
    path.write_bytes(rewritten(path.read_bytes(), versions="twistjax 0.0, JAX 0.1"))
    runs["limit"] = 0
    with pytest.warns(tj.ModelWarning, match="saved by twistjax 0.0, JAX 0.1"):
        chex.assert_trees_all_equal(sweep(path, **QUICK), first)


def test_a_panel(tmp_path, runs):
    panel, data = tj.Panel({"a": walk(), "b": walk()}, shared=["step"]), {"a": YS, "b": -YS}
    first = sweep(tmp_path / "sweep", KEY, panel, data, **QUICK)
    runs["limit"] = 0
    chex.assert_trees_all_equal(sweep(tmp_path / "sweep", KEY, panel, data, **QUICK), first)
    with pytest.raises(ValueError, match="data"):
        sweep(tmp_path / "sweep", KEY, panel, {"a": YS, "b": YS}, **QUICK)
