"""Learning: a run forwards, a pass backwards (Algorithm 2), and again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._filter.scan import Cloud, Run, Settings, run_filter
from twistjax._filter.state import FilterState, first_time
from twistjax._kernels.base import Site
from twistjax._kernels.steering.traced import remembering
from twistjax._learning.method import Lesson, Method, Report
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, equal, weigh
from twistjax._observations import Series


def _backward(
    seed: bits.Seed,
    iteration: Array,
    model: Model,
    like: PyTree,
    method: Method,
    clouds: Cloud,
    state: FilterState | None,
) -> tuple[PyTree, Report]:
    length, n = clouds.log_weights.shape

    def lesson_at(t: Array, log_h: Array) -> Lesson:
        now, before = control.row(clouds, t), control.row(clouds, jnp.maximum(t - 1, 0))
        if state is not None:
            past = before._replace(particles=state.population, log_weights=state.log_weights)
            before = control.select(t == 0, past, before)
        target = now.log_potential + log_h
        usable = jnp.isfinite(now.log_prior + target)
        target = jnp.where(usable, target, -jnp.inf)
        log_prior = jnp.where(now.log_prior < jnp.inf, now.log_prior, -jnp.inf)
        return Lesson(
            bits.child(seed, t),
            iteration,
            model.transition,
            Site(model.params, first_time(state) + t, like),
            now.particles,
            weigh(log_prior),
            target,
            weigh(log_prior + target),
            before.particles,
            Weights(before.log_weights, jnp.exp(before.log_weights), jnp.zeros(())),
            now.ancestors,
        )

    def step(carry: Any, t: Array) -> tuple[Any, Any]:
        lesson = lesson_at(t, carry[0])
        fitted = method.fit(lesson)
        # Time 0 passes through here too, so that the fit is compiled once. Its row is redone.
        site = lesson.site._replace(t=jnp.maximum(lesson.site.t, 1))
        row, log_h, report = method.calibrate(lesson._replace(site=site), fitted)
        return (log_h, carry[0], fitted), (row, report)

    zero, flat = jnp.zeros((), np.int32), jnp.zeros(n)
    unfitted = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(lambda: method.fit(lesson_at(zero, flat)))
    )
    times = jnp.arange(length, dtype=np.int32)
    (_, log_h, fitted), passed = lax.scan(step, (flat, flat, unfitted), times, reverse=True)
    if state is not None:  # the first move is a transition like the others
        return method.finish(*passed)

    first = lesson_at(zero, log_h)._replace(
        seed=bits.child(seed, length),
        kernel=model.initial,
        site=Site(model.params, zero, None),
        parents=None,
        parent_weights=equal(n),
    )
    row, _, report = method.calibrate(first, fitted)
    return method.finish(*jax.tree.map(lambda a, b: a.at[0].set(b), passed, (row, report)))


@remembering()
def learn(
    seed: bits.Seed,
    model: Model,
    series: Series,
    like: PyTree,
    method: Method,
    n_particles: int,
    n_iterations: int,
    state: FilterState | None = None,
) -> tuple[PyTree, Run, Report]:
    """The last rows; and for each iteration, its run and the report of its backward pass."""
    model, series, state = lax.stop_gradient((model, series, state))
    settings = Settings(n_particles, history=True, forgiving=True)

    def iterate(rows: PyTree, i: Array) -> tuple[PyTree, Any]:
        forward, backward = bits.children(bits.child(seed, i), 2)
        exploring = method.exploring(rows)
        run = run_filter(forward, model, series, like, method, exploring, settings, state)
        assert run.records.cloud is not None
        rows, report = _backward(backward, i, model, like, method, run.records.cloud, state)
        return rows, (run._replace(records=run.records._replace(cloud=None)), report)

    blank = control.repeat(method.blank(like), series.length)
    rows, (runs, reports) = lax.scan(iterate, blank, jnp.arange(n_iterations, dtype=np.int32))
    return lax.stop_gradient((rows, runs, reports))
