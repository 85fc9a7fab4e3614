"""Learning: a run forwards, a pass backwards (Algorithm 2), and again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._filter.scan import Cloud, Run, Settings, run_filter
from twistjax._filter.state import FilterState, first_time
from twistjax._kernels.base import Site
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, equal, long_sum, weigh
from twistjax._observations import Series
from twistjax._twists.method import Method, Report, Sample
from twistjax._twists.niching import Niching

_MOST_ITERATIONS = 10
_PATIENCE = 2
_FOR_MODES = 3  # iterations, at least, where a small mode may take a few to find
_LEAST_COVER = 1 / 40  # the smoothing weights' ESS over N, below which a fit is a guess


class Learnt(NamedTuple):
    rows: PyTree
    runs: Run  # with a leading axis over the iterations, as `reports` has
    reports: Report
    level: Array  # the last run's log-likelihood
    witness: Array  # the highest of any run's that is an unbiased estimate
    cover: Array  # at the last pass's worst time
    n_iterations: Array
    is_wanting: Array  # whether that pass gives cause for one more
    n_stalls: Array  # iterations since one did better than all before it
    is_rich: Array  # whether the method was outgrown, and learning began again

    @property
    def is_moving(self) -> Array:
        """Whether learning stopped at its bound while it was still improving."""
        return self.is_wanting & (self.n_stalls == 0)


def _backward(
    seed: bits.Seed,
    iteration: Array,
    model: Model,
    like: PyTree,
    method: Method,
    clouds: Cloud,
    is_rich: Array,
    state: FilterState | None,
) -> tuple[PyTree, Report]:
    length, n = clouds.log_weights.shape

    def sample_at(t: Array, log_h: Array) -> Sample:
        now, before = control.row(clouds, t), control.row(clouds, jnp.maximum(t - 1, 0))
        if state is not None:
            past = before._replace(particles=state.population, log_weights=state.log_weights)
            before = control.select(t == 0, past, before)
        target = now.log_potential + log_h
        usable = jnp.isfinite(now.log_prior + target)
        target = jnp.where(usable, target, -jnp.inf)
        log_prior = jnp.where(now.log_prior < jnp.inf, now.log_prior, -jnp.inf)
        return Sample(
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
            is_rich,
        )

    def step(carry: Any, t: Array) -> tuple[Any, Any]:
        sample = sample_at(t, carry[0])
        fitted = method.fit(sample)
        # Time 0 passes through here too, so that the fit is compiled once. Its row is redone.
        site = sample.site._replace(t=jnp.maximum(sample.site.t, 1))
        row, log_h, report = method.calibrate(sample._replace(site=site), fitted)
        return (log_h, carry[0], fitted), (row, {**report, "smoothing_ess": sample.posterior.ess})

    zero, flat = jnp.zeros((), np.int32), jnp.zeros(n)
    unfitted = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(lambda: method.fit(sample_at(zero, flat)))
    )
    times = jnp.arange(length, dtype=np.int32)
    (_, log_h, fitted), passed = lax.scan(step, (flat, flat, unfitted), times, reverse=True)
    if state is not None:  # the first move is a transition like the others
        return method.finish(*passed)

    first = sample_at(zero, log_h)._replace(
        seed=bits.child(seed, length),
        kernel=model.initial,
        site=Site(model.params, zero, None),
        parents=None,
        parent_weights=equal(n),
    )
    row, _, report = method.calibrate(first, fitted)
    report = {**report, "smoothing_ess": first.posterior.ess}
    return method.finish(*jax.tree.map(lambda a, b: a.at[0].set(b), passed, (row, report)))


def learn(
    seed: bits.Seed,
    model: Model,
    series: Series,
    like: PyTree,
    method: Method,
    n_particles: int,
    n_iterations: int,
    adaptive: bool,
    state: FilterState | None = None,
) -> Learnt:
    """If `adaptive`, go on after `n_iterations` until settled, rewriting the last record."""
    model, series, state = lax.stop_gradient((model, series, state))
    settings = Settings(n_particles, history=True, forgiving=True)
    sampler = Niching(method) if method.keeps_modes else method

    jump = 3 + series.length / 100  # in log-likelihood, which is more than noise

    @jax.jit  # so that it is traced once
    def iterate(i: Array, rows: PyTree, is_rich: Array) -> tuple[PyTree, Run, Report, Array]:
        forward, backward = bits.children(bits.child(seed, i), 2)
        exploring = method.exploring(rows)
        run = run_filter(forward, model, series, like, sampler, exploring, settings, state)
        clouds = run.records.cloud
        assert clouds is not None
        rows, report = _backward(backward, i, model, like, method, clouds, is_rich, state)
        forgiven = ~jnp.isfinite(clouds.log_prior + clouds.log_potential).any(1).all()
        return rows, run._replace(records=run.records._replace(cloud=None)), report, forgiven

    def turn(before: Learnt) -> Learnt:
        i = before.n_iterations
        rows, run, report, forgiven = iterate(i, before.rows, before.is_rich)
        level = long_sum(run.records.log_increment)
        cover = jnp.where(report["failed"], n_particles, report["smoothing_ess"]).min()
        is_better = (level > before.witness + 1) | (cover > 1.5 * before.cover)
        # A run far from the best before it shows that one of the two missed something.
        is_wanting = (cover < _LEAST_COVER * n_particles) | (jnp.abs(level - before.witness) > jump)
        is_wanting |= before.is_rich & (i + 1 < _FOR_MODES)
        place = jnp.minimum(i, n_iterations - 1)
        runs, reports = jax.tree.map(lambda a, b: a.at[place].set(b), before[1:3], (run, report))
        after = Learnt(
            rows,
            runs,
            reports,
            level,
            jnp.fmax(before.witness, jnp.where(forgiven, -jnp.inf, level)),
            cover,
            i + 1,
            is_wanting & adaptive,
            jnp.where(is_better, 0, before.n_stalls + 1),
            before.is_rich,
        )
        restart = start._replace(witness=after.witness, is_rich=jnp.array(True))
        return control.select(~before.is_rich & method.outgrown(report), restart, after)

    def goes_on(learnt: Learnt) -> Array:
        i = learnt.n_iterations
        is_hopeful = (i < _MOST_ITERATIONS) & (learnt.n_stalls < _PATIENCE)
        is_able = ~(learnt.is_rich & method.is_trial)
        return is_able & ((i < n_iterations) | (learnt.is_wanting & is_hopeful))

    blank, zero = control.repeat(method.blank(like), series.length), jnp.zeros((), np.int32)
    no = jnp.array(False)
    records = jax.tree.map(jnp.zeros_like, jax.eval_shape(iterate, zero, blank, no)[1:3])
    lowest = jnp.full((), -jnp.inf, bits.real())
    runs, reports = control.repeat(records, n_iterations)
    start = Learnt(blank, runs, reports, lowest, lowest, lowest, zero, no, zero, no)
    return lax.stop_gradient(lax.while_loop(goes_on, turn, start))
