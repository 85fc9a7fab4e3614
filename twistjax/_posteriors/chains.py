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
from twistjax._filter.settings import Settings
from twistjax._filter.twist import Twist
from twistjax._likelihood.learn import Learner
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._observations import Series
from twistjax._posteriors.proposal import Proposal
from twistjax._programs.loops import drive
from twistjax._programs.workers import n_threads, on_threads, stacked
from twistjax._space import Space

State = dict[str, Any]

FORMAT = 2
CHUNK = 25  # steps between visits to Python
_USES = ("learning", "proposing", "filtering", "deciding")  # of each step's randomness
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


def _relearns(i: Any, restart: Any, warm_until: Any) -> Any:
    return (i == restart) | ((i < warm_until) & (i % _RELEARN_EVERY == 0))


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

    @functools.partial(jax.jit, static_argnums=0, inline=True)  # so that it is traced once
    def _learn(self, job: Job, seed: bits.Seed, z: Array) -> Twist:
        return drive(self.learner.best, self._at(job, z), job.series, seed)

    def _own_twist(self, job: Job) -> Twist | None:
        """The shapes of the twist that each chain keeps, if it keeps one."""
        if self.relearn or job.twist is not None:
            return None
        return Chains._learn.eval_shape(self, job, job.seed, self.space.position(job.model.params))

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
            twist = (job.twist or own or drive(self.learner.best, model, job.series, seed))._alone()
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

    def _twists(self, job: Job, leaves: list[Array]) -> Twist | None:
        return jax.tree.unflatten(jax.tree.structure(self._own_twist(job)), leaves)

    def _seed(self, job: Job, i: Array, use: str) -> bits.Seed:
        return bits.child(bits.child(job.seed, i), _USES.index(use))

    def _relearnt(self, job: Job, state: State, chain: Array) -> list[Array]:
        seed = bits.child(self._seed(job, state["step"], "learning"), chain)
        return jax.tree.leaves(self._learn(job, seed, state["centres"][chain]))

    def _proposed(self, job: Job, state: State, chain: Array, twist: list[Array]) -> State:
        i, proposal = state["step"], Proposal(*(state[name] for name in Proposal._fields))
        steps = jnp.where(i == job.restart, 0, proposal.steps(self._seed(job, i, "proposing")))
        seed, z = bits.child(self._seed(job, i, "filtering"), chain), state["position"] + steps
        return self._evaluate(job, seed, z[chain], self._twists(job, twist))

    def _step(self, job: Job, state: State) -> tuple[State, Draw]:
        chains, twists = jnp.arange(self.n_chains, dtype=np.int32), state["twist"]
        if twists:
            twists = control.when(
                _relearns(state["step"], job.restart, job.warm_until),
                lambda _: control.each(lambda chain: self._relearnt(job, state, chain), chains),
                twists,
            )
        new = control.each(lambda chain: self._proposed(job, state, *chain), (chains, twists))
        return self._decided(job, {**state, "twist": twists}, new)

    def _decided(self, job: Job, state: State, new: State) -> tuple[State, Draw]:
        i, n = state["step"], self.n_chains
        restarting, deciding = i == job.restart, self._seed(job, i, "deciding")
        warming = ~restarting & (i < job.warm_until)
        proposal = Proposal(*(state[name] for name in Proposal._fields))
        old = {name: state[name] for name in new}
        gain = sum(new[name] - old[name] for name in ("log_likelihood", "log_prior"))
        gain = jnp.where(jnp.isfinite(old["log_likelihood"]), gain, 0)
        chance = jnp.where(jnp.isfinite(new["log_likelihood"]), jnp.exp(jnp.minimum(gain, 0)), 0)
        accepted = (bits.uniform(deciding, (n,)) < chance) | restarting
        now = jax.vmap(control.select)(accepted, new, old)

        adapted = proposal.adapted(now["position"], chance.mean(), i, 2 * i > job.warm_until)
        proposal = control.select(warming, adapted, proposal)
        changes = {**now, **proposal._asdict(), "step": i + 1}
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

    def advance_on_cores(self, job: Job, state: State, n_steps: int) -> tuple[State, Draw]:
        """As `advance`, with Python taking each step, and the chains shared among threads."""
        chains, draws = list(np.arange(self.n_chains, dtype=np.int32)), []
        twists = [jax.device_put(control.row(jax.device_get(state["twist"]), c)) for c in chains]
        state, most = {**state, "twist": []}, n_threads(job.model, job.series)
        first, restart, warm_until = int(state["step"]), int(job.restart), int(job.warm_until)

        def proposed(chain: int) -> State:
            return _proposed(self, job, state, chain, twists[chain])

        for i in range(first, first + n_steps + (first == restart)):
            if twists[0] and _relearns(i, restart, warm_until):
                twists = on_threads(functools.partial(_relearnt, self, job, state), chains, most)
            state, draw = _decided(self, job, state, on_threads(proposed, chains, most))
            draws.append(draw)
        return {**state, "twist": jax.device_put(stacked(twists))}, stacked(draws[-n_steps:])


_relearnt = jax.jit(Chains._relearnt, static_argnums=0)
_proposed = jax.jit(Chains._proposed, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _decided(chains: Chains, job: Job, state: State, new: list[State]) -> tuple[State, Draw]:
    return chains._decided(job, state, jax.tree.map(lambda *a: jnp.stack(a), *new))
