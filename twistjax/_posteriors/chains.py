"""The Markov chains, warming up together and then walking alone.

Their state is a dict of arrays, so that users can store it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twistjax._likelihood.learn import Learner
from twistjax._numerics import bits, control
from twistjax._posteriors.prior import Prior
from twistjax._posteriors.problem import Problem
from twistjax._posteriors.proposal import Proposal
from twistjax._posteriors.scales import scales
from twistjax._posteriors.walk import Draw, Point, Steps, Walker, seed_for
from twistjax._programs.loops import Loops, OnHost

State = dict[str, Any]

FORMAT = 2
CHUNK = 25  # steps between visits to Python

_RELEARN_EVERY = 50  # steps of warm-up
_DISPERSION = 2.0  # of the starts, in sds, so that R-hat can tell whether they were forgotten
_PROBING = 2**31 - 1  # a branch of the seed that no step takes


class Job(NamedTuple):
    seed: bits.Seed
    prior: Prior
    warm_until: Any  # the first step whose draw is kept
    restart: Any  # a step that learns the twists and evaluates each chain where it stands, or −1


def _of(kind: Any, state: State) -> Any:
    return kind(*(state[name] for name in kind._fields))


@dataclasses.dataclass(frozen=True)
class Chains:
    """Step 0 is a restart, which gives no draw. The methods that take `loops` are algorithms."""

    walker: Walker
    learner: Learner | None  # if each chain keeps a twist of its own
    n_chains: int
    finds_scales: bool = False  # at step 0
    disperses: bool = False  # at step 1

    def start(self, problem: Problem) -> State:
        space = self.walker.space
        z: Any = space.position(problem.params)
        xp, z = (jnp, z) if control.is_traced(z) else (np, np.asarray(z))
        twist = jax.tree.leaves(self.learner and problem.blank(self.learner))
        each = {**Point.unknown(z)._asdict(), "centres": z, "twist": twist}
        return {
            **jax.tree.map(lambda a: xp.stack([a] * self.n_chains), each),
            "covariance": xp.diag((0.1 * space.scales(z)) ** 2),
            "log_scale": np.zeros((), z.dtype),
            "step": np.zeros((), np.int32),
            "bounds": space.limits.astype(z.dtype),
            "format": np.array(FORMAT, np.int32),
        }

    def _twists(self, problem: Problem) -> Callable[[State, Any], Any]:
        """A function that gives one chain's twist."""
        if self.learner is None:
            return lambda state, chain: problem.twists
        structure = jax.tree.structure(problem.blank(self.learner))
        return lambda state, chain: jax.tree.unflatten(
            structure, control.row(state["twist"], chain)
        )

    def _relearnt(self, loops: Loops, problem: Problem, job: Job, state: State) -> State:
        def learn(chain: Any) -> list[Any]:
            assert self.learner is not None
            seed = seed_for(job.seed, state["step"], chain, "learning")
            there = problem.at(self.walker.space, state["centres"][chain])
            return jax.tree.leaves(there.learn(loops, self.learner, seed))

        return {**state, "twist": loops.each(learn, self.n_chains)}

    def _afresh(
        self, loops: Loops, problem: Problem, job: Job, twist: Any, i: Any, rows: Any
    ) -> Point:
        """The `i`-th evaluation of some positions, which is no part of any chain."""
        seed, d = bits.child(job.seed, _PROBING), rows.shape[1]

        def one(k: Any) -> Point:
            steps = Steps(seed, k, i, np.int32(1), np.zeros((d, d), rows.dtype))
            inputs = problem, job.prior, twist(k), Point.unknown(rows[k]), steps
            return control.row(self.walker(loops, *inputs, room=CHUNK).point, 0)

        return loops.each(one, len(rows))

    def warm(
        self, loops: Loops, problem: Problem, job: Job, state: State, until: Any
    ) -> tuple[State, Any]:
        """Up to a step, adapting as they go. Also gives each chain's count of invalid proposals."""
        loops, xp, twist_of = _safe(loops, job), loops.xp, self._twists(problem)

        def with_scales(state: State) -> State:
            def log_density(turn: Any, rows: Any) -> Any:
                inputs = problem, job, lambda _: twist_of(state, 0), turn, rows
                points = self._afresh(loops, *inputs)
                return points.log_likelihood + points.log_prior

            found = scales(loops, log_density, self.walker.space, state["position"][0])
            return {**state, "covariance": xp.diag(found**2)}

        def step(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, n_invalid = carry
            i, restarts = state["step"], state["step"] == job.restart
            if self.learner:
                inputs = loops, problem, job
                is_due = restarts | (i % _RELEARN_EVERY == 0)
                state = _when(loops, is_due, lambda s: self._relearnt(*inputs, s), state)
            if self.finds_scales:
                state = _when(loops, i == 0, with_scales, state)
            proposal, disperses = _of(Proposal, state), (i == 1) & self.disperses
            factor = xp.where(restarts, 0, proposal.factor(xp))
            if self.disperses:
                factor = xp.where(disperses, proposal.factor(xp, _DISPERSION), factor)

            def move(chain: Any) -> Draw:
                old = control.row(_of(Point, state), chain)
                first = loops.select(disperses, Point.unknown(old.position), old)
                steps = Steps(job.seed, chain, i, np.int32(1), factor)
                inputs = problem, job.prior, twist_of(state, chain), first, steps
                draw = control.row(self.walker(loops, *inputs, room=CHUNK), 0)
                return draw._replace(point=loops.select(draw.accepted, draw.point, old))

            draw = loops.each(move, self.n_chains)
            late = i > job.warm_until // 2
            adapted = proposal.adapted(xp, draw.point.position, draw.chance.mean(), i, late)
            proposal = loops.select(restarts | disperses, proposal, adapted)
            changes = {**draw.point._asdict(), **proposal._asdict(), "step": i + 1}
            return {**state, **changes}, n_invalid + (draw.invalid & ~restarts)

        first = state, np.zeros(self.n_chains, np.int32)
        return loops.repeat(lambda carry: carry[0]["step"] < until, step, first)

    def sample(
        self,
        loops: Loops,
        problem: Problem,
        job: Job,
        state: State,
        n_steps: int,
        tick: Any = None,
    ) -> Draw:
        """With leading axes (chain, step). On the host, each chain runs alone and calls `tick`."""
        loops, xp, twist_of = _safe(loops, job), loops.xp, self._twists(problem)
        factor = _of(Proposal, state).factor(xp)
        room = CHUNK if isinstance(loops, OnHost) else n_steps

        def alone(chain: Any) -> Draw:
            point, twist, parts = control.row(_of(Point, state), chain), twist_of(state, chain), []
            for done in range(0, n_steps, room):
                n = min(room, n_steps - done)
                steps = Steps(job.seed, chain, state["step"] + done, np.int32(n), factor)
                draws = self.walker(loops, problem, job.prior, twist, point, steps, room=room)
                parts.append(control.row(draws, slice(n)))
                point = control.row(draws.point, n - 1)
                if tick:
                    tick(n)
            return jax.tree.map(lambda *a: xp.concatenate(a), *parts)

        return loops.each(alone, self.n_chains)

    def evaluate(
        self, loops: Loops, problem: Problem, job: Job, state: State, i: Any, rows: Any
    ) -> Any:
        """The `i`-th fresh log-likelihoods of some positions, under each chain's twist in turn."""
        twist_of, n = self._twists(problem), self.n_chains
        inputs = problem, job, lambda k: twist_of(state, k % n), i, rows
        return self._afresh(_safe(loops, job), *inputs).log_likelihood

    def audit(self, loops: Loops, problem: Problem, job: Job, state: State) -> Any:
        """Five fresh log-likelihoods of each chain where it stands, under fresh twists."""
        if self.learner:
            state = self._relearnt(_safe(loops, job), problem, job, state)
        rows = loops.xp.tile(state["position"], (5, 1))
        return self.evaluate(loops, problem, job, state, np.int32(0), rows).reshape(5, -1)


def _when(loops: Loops, condition: Any, update: Any, state: State) -> State:
    if isinstance(loops, OnHost):
        return update(state) if condition else state
    return control.when(condition, update, state)


def _safe(loops: Loops, job: Job) -> Loops:
    """With one thread, if the prior cannot bear more."""
    return OnHost(1) if isinstance(loops, OnHost) and not job.prior.is_thread_safe else loops
