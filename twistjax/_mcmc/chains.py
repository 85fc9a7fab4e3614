"""The Markov chains. Their state is a dict of arrays, so that users can store it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._filter.result import run_twisted, summarise
from twistjax._filter.scan import Settings
from twistjax._filter.twist import Twist
from twistjax._inference.learn import Learner
from twistjax._mcmc.proposal import Proposal
from twistjax._inference.space import Space
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._observations import Series

State = dict[str, Any]

FORMAT = 2
CHUNK = 25  # steps between visits to Python
_RELEARN_EVERY = 50  # steps of warm-up


class Job(NamedTuple):
    seed: bits.Seed
    model: Model
    series: Series
    twist: Twist | None
    warm_until: Array  # the first step whose draw is kept
    restart: Array  # a step that learns the twists and evaluates each chain where it stands, or −1


class Draw(NamedTuple):
    """One step of every chain."""

    position: Array
    log_likelihood: Array
    log_prior: Array
    failed_at: Array
    accepted: Array
    invalid: Array


@dataclasses.dataclass(frozen=True)
class Chains:
    """Step 0 is a restart, which gives no draw. Each step's randomness depends on its number."""

    log_prior: Callable[[PyTree], Any]
    space: Space
    learner: Learner
    settings: Settings
    relearn: bool
    n_chains: int

    def _at(self, job: Job, z: Array) -> Model:
        return job.model.replace(params=self.space.params(z, job.model.params))

    def _learn(self, job: Job, seed: bits.Seed, z: Array) -> Twist:
        return self.learner(seed, self._at(job, z), job.series)[0]

    def _own_twist(self, job: Job) -> Twist | None:
        """The shapes of the twist that each chain keeps, if it keeps one."""
        if self.relearn or job.twist is not None:
            return None
        return jax.eval_shape(self._learn, job, job.seed, self.space.position(job.model.params))

    def start(self, job: Job) -> State:
        z = self.space.position(job.model.params)
        twist = [jnp.zeros(a.shape, a.dtype) for a in jax.tree.leaves(self._own_twist(job))]
        each = {
            "position": z,
            "log_likelihood": jnp.zeros(()),
            "log_prior": jnp.zeros(()),
            "failed_at": jnp.zeros((), np.int32),
            "centres": z,
            "twist": twist,
        }
        return {
            **control.repeat(each, self.n_chains),
            "covariance": jnp.diag((0.1 * self.space.scales(z)) ** 2),
            "log_scale": jnp.zeros(()),
            "step": jnp.zeros((), np.int32),
            "bounds": jnp.asarray(self.space.limits),
            "format": jnp.array(FORMAT, np.int32),
        }

    def _log_prior(self, job: Job, z: Array) -> Array:
        log_prior = jnp.asarray(self.log_prior(self._at(job, z).params)).astype(bits.real())
        if log_prior.shape != ():
            raise ValueError(f"`log_prior` must return a scalar, not shape {log_prior.shape}.")
        log_prior = log_prior + self.space.log_jacobian(z)
        return jnp.where(jnp.isfinite(z).all() & (log_prior != jnp.inf), log_prior, jnp.nan)

    @functools.partial(jax.jit, static_argnames="self")
    def log_priors(self, job: Job, positions: Array) -> Array:
        return lax.map(functools.partial(self._log_prior, job), positions)

    def _evaluate(self, job: Job, seed: bits.Seed, z: Array, own: Twist | None) -> State:
        model, log_prior = self._at(job, z), self._log_prior(job, z)

        def likelihood() -> tuple[Array, Array]:
            twist = self.learner.unless_given(job.twist or own, seed, model, job.series)
            run = run_twisted(bits.child(seed, 0), model, job.series, twist, self.settings)
            result = summarise(run)
            return result.log_likelihood, result.failed_at

        log_likelihood, failed_at = lax.cond(
            log_prior > -jnp.inf, likelihood, lambda: (log_prior, jnp.zeros((), np.int32))
        )
        return {
            "position": z,
            "log_likelihood": log_likelihood,
            "log_prior": log_prior,
            "failed_at": failed_at,
        }

    def _step(self, job: Job, state: State) -> tuple[State, Draw]:
        i, n = state["step"], self.n_chains
        learning, proposing, filtering, deciding = bits.children(bits.child(job.seed, i), 4)
        restarting = i == job.restart
        warming = ~restarting & (i < job.warm_until)

        twists = jax.tree.unflatten(jax.tree.structure(self._own_twist(job)), state["twist"])
        if state["twist"]:
            inputs = bits.children(learning, n), state["centres"]
            twists = control.when(
                restarting | (warming & (i % _RELEARN_EVERY == 0)),
                lambda _: control.each(lambda chain: self._learn(job, *chain), inputs),
                twists,
            )

        proposal = Proposal(*(state[name] for name in Proposal._fields))
        z = state["position"] + jnp.where(restarting, 0, proposal.steps(proposing))
        new = control.each(
            lambda chain: self._evaluate(job, *chain), (bits.children(filtering, n), z, twists)
        )
        old = {name: state[name] for name in new}
        gain = sum(new[name] - old[name] for name in ("log_likelihood", "log_prior"))
        gain = jnp.where(jnp.isfinite(old["log_likelihood"]), gain, 0)
        chance = jnp.where(jnp.isfinite(new["log_likelihood"]), jnp.exp(jnp.minimum(gain, 0)), 0)
        accepted = (bits.uniform(deciding, (n,)) < chance) | restarting
        now = jax.vmap(control.select)(accepted, new, old)

        adapted = proposal.adapted(now["position"], chance.mean(), i, 2 * i > job.warm_until)
        proposal = control.select(warming, adapted, proposal)
        changes = {**now, **proposal._asdict(), "twist": jax.tree.leaves(twists), "step": i + 1}
        draw = Draw(**now, accepted=accepted, invalid=jnp.isnan(new["log_likelihood"]))
        return {**state, **changes}, draw

    @functools.partial(jax.jit, static_argnames=("self", "room"))
    def advance(self, job: Job, state: State, n_steps: int, room: int) -> tuple[State, Draw]:
        """Take `n_steps` steps, which fill the first of `room` rows of draws, after any restart."""

        def step(j: Array, carry: tuple[State, Draw]) -> tuple[State, Draw]:
            state, draw = self._step(job, carry[0])
            return state, jax.tree.map(lambda a, b: a.at[jnp.maximum(j, 0)].set(b), carry[1], draw)

        no = jnp.zeros(self.n_chains, bool)
        blank = Draw(*(state.get(name, no) for name in Draw._fields))
        first = jnp.where(state["step"] == job.restart, -1, 0)
        return lax.fori_loop(first, n_steps, step, (state, control.repeat(blank, room)))
