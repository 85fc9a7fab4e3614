"""Which entries of `params` a model reads by time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import twistjax as tj
from twistjax._inspection.time_reads import IRREGULAR, TimeRead, time_reads
from twistjax._inspection.traces import traces_of

SHAPES = {"a": (), "beta": (3,), "u": (9,), "v": (9,), "w": (1, 3), "X": (9, 3)}
PARAMS = {name: np.ones(shape) for name, shape in SHAPES.items()}
ROW, OTHER = TimeRead(0, 9, False, 1), TimeRead(0, 9, False, IRREGULAR)


def reads(transition, params=PARAMS):
    model = tj.Model(lambda key, p, x, t: 0.0, transition, lambda p, x, y, t: -x * x, params)
    found = time_reads(traces_of(model, None), model.params)
    return {name: read for name, read in zip(sorted(params), found, strict=True) if read}


def smoothed(u):
    return lax.scan(lambda level, row: (0.5 * level + row, level), 0.0, u)[1]


INDEXED = {
    "plain": (lambda p, x, t: p["a"] * p["u"][t] + p["beta"][0], {"u": ROW}),
    "lag": (lambda p, x, t: p["u"][jnp.maximum(t - 2, 0)], {"u": ROW}),
    "season": (lambda p, x, t: p["u"][t % 9], {"u": OTHER}),
    "slower": (lambda p, x, t: p["u"][t // 4], {"u": ROW._replace(pace=0.25)}),
    "repeated": (lambda p, x, t: jnp.repeat(p["u"], 4)[t], {"u": ROW._replace(pace=0.25)}),
    "one row": (lambda p, x, t: (p["X"] * p["w"])[t].sum(), {"X": ROW}),
    "scaled": (lambda p, x, t: (p["a"] * p["u"] + p["v"])[t], {"u": ROW, "v": ROW}),
    "product": (lambda p, x, t: (p["X"] @ p["beta"])[t], {"X": ROW}),
    "broadcast": (lambda p, x, t: (p["X"] * p["beta"]).sum(1)[t], {"X": ROW}),
    "row": (lambda p, x, t: p["X"][t] @ p["beta"], {"X": ROW}),
    "turned": (lambda p, x, t: p["X"].T[1, t], {"X": ROW}),
    "column": (lambda p, x, t: p["X"][0, t], {"X": TimeRead(1, 3, False, 1)}),
    "window": (lambda p, x, t: p["X"].T[jnp.arange(3), t - jnp.arange(3)].sum(), {"X": ROW}),
    "stacked": (lambda p, x, t: jnp.stack([p["u"], p["v"]])[:, t].sum(), {"u": ROW, "v": ROW}),
    "convolved": (lambda p, x, t: jnp.convolve(p["u"], p["beta"])[t], {"u": ROW}),
    "smoothed": (lambda p, x, t: smoothed(p["u"])[t], {"u": ROW}),
    "loop": (lambda p, x, t: lax.fori_loop(0, 2, lambda i, s: s + p["u"][t + i], x), {"u": ROW}),
    "so far": (lambda p, x, t: lax.fori_loop(0, t, lambda i, s: s + p["u"][i], x), {"u": OTHER}),
    "branch": (lambda p, x, t: lax.cond(x > 0, lambda: p["u"][t], lambda: x), {"u": ROW}),
    "one hot": (lambda p, x, t: p["u"] @ jax.nn.one_hot(t, 9), {"u": OTHER}),
    "by state": (lambda p, x, t: p["u"][x.astype(int)] * t, {}),
    "harmonics": (lambda p, x, t: p["beta"] @ jnp.cos(jnp.arange(3) * t), {}),
}


@pytest.mark.parametrize("case", INDEXED)
def test_a_table_is_told_from_the_numbers_that_multiply_it(case):
    mean, expected = INDEXED[case]
    assert reads(tj.Gaussian(lambda p, x, t: (mean(p, x, t), 1.0))) == expected


@pytest.mark.parametrize("interpolate", [tj.interpolate, jnp.interp])
def test_both_times_and_values_are_interpolated(interpolate):
    found = reads(lambda key, p, x, t: interpolate(t - p["a"], p["u"], p["X"] @ p["beta"]))
    assert {name: read[:3] for name, read in found.items()} == dict.fromkeys("uX", (0, 9, True))


def test_the_clock_counts_as_time_and_a_draw_does_not():
    def step(key, p, x, s, dt):
        return x + p["u"][s.astype(int)] + p["v"][tj.random.poisson(key, s).astype(int)]

    assert reads(tj.substeps(step, n_steps=7, interval=7.0)) == {"u": ROW._replace(pace=7)}


def test_traced_params_will_do():
    found = {}
    jax.eval_shape(lambda q: found.update(reads(lambda key, p, x, t: p["u"][t], q)), PARAMS)
    assert found == {"u": ROW}
