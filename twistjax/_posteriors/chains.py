"""The Markov chains, warming up together and then walking alone.

Their state is a dict of arrays, so that users can store it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twistjax._filter.settings import Settings
from twistjax._filter.twist import Twist
from twistjax._likelihood.following import SAMPLE, SMALL, WIDENING, is_lesson
from twistjax._likelihood.learn import Learner
from twistjax._likelihood.planning import _squares, _typical
from twistjax._numerics import bits, control
from twistjax._panels.units import ByGroup
from twistjax._posteriors.prior import Prior
from twistjax._posteriors.problem import Problem
from twistjax._posteriors.proposal import Proposal
from twistjax._posteriors.scales import scales
from twistjax._posteriors.walk import Draw, Point, Steps, Walker, seed_for
from twistjax._programs.loops import Loops, OnHost

State = dict[str, Any]

FORMAT = 2
CHUNK = 25  # steps between visits to Python

_BEARABLE = 0.7  # the variance of a small run. Chains with it mix about half as fast as with none.
_PAIRS = 16  # of runs, which measure that
_DISPERSION = 2.0  # of the starts, in sds, so that R-hat can tell whether they were forgotten
_PROBING = 2**31 - 1  # a branch of the seed that no step takes


class Job(NamedTuple):
    seed: bits.Seed
    prior: Prior
    warm_from: Any
    warm_until: Any  # the first step whose draw is kept
    restart: Any  # a step that learns the twists and evaluates each chain where it stands, or −1


class _Filters(NamedTuple):
    """How the likelihood is estimated. Its leaves are a state's "twist"."""

    twists: ByGroup | None
    is_small: Any = False


@functools.partial(jax.jit, static_argnames="d")
def _normals(seed: bits.Seed, d: int) -> Any:
    return bits.normal(seed, (SAMPLE, d))


def _of(kind: Any, state: State) -> Any:
    return kind(*(state[name] for name in kind._fields))


@dataclasses.dataclass(frozen=True)
class Chains:
    """Step 0 is a restart, which gives no draw. The methods that take `loops` are algorithms."""

    walker: Walker
    learner: Learner | None  # if the chains learn their twists, which they share
    n_chains: int
    finds_scales: bool = False  # at step 0
    disperses: bool = False  # at step 1
    may_be_small: bool = False  # its runs. Each size compiles a program, so only the host chooses

    def start(self, problem: Problem) -> State:
        space = self.walker.space
        z: Any = space.position(problem.params)
        xp, z = (jnp, z) if control.is_traced(z) else (np, np.asarray(z))
        each = {**Point.unknown(z)._asdict(), "centres": z}
        return {
            **jax.tree.map(lambda a: xp.stack([a] * self.n_chains), each),
            "twist": jax.tree.leaves(self._blank(problem)),
            "covariance": xp.diag((0.1 * space.scales(z)) ** 2),
            "log_scale": np.zeros((), z.dtype),
            "step": np.zeros((), np.int32),
            "bounds": space.limits.astype(z.dtype),
            "format": np.array(FORMAT, np.int32),
        }

    def _blank(self, problem: Problem) -> _Filters | None:
        if self.learner is None:
            return None
        return _Filters(problem.blank(self.learner, self.walker.space), np.False_)

    def _filters(self, problem: Problem) -> Callable[[State], _Filters]:
        if self.learner is None:
            return lambda state: _Filters(problem.twists)
        structure = jax.tree.structure(self._blank(problem))
        return lambda state: jax.tree.unflatten(structure, state["twist"])

    def _walk(self, loops: Loops, problem: Problem, job: Job, filters: _Filters) -> Any:
        """A function of a point and its steps."""
        walker, twists = self.walker, filters.twists
        if isinstance(loops, OnHost):
            twists = jax.tree.map(_specialised, twists, is_leaf=lambda a: isinstance(a, Twist))
            if self.may_be_small and filters.is_small:
                walker = dataclasses.replace(walker, settings=Settings(SMALL))
        return functools.partial(walker, loops, problem, job.prior, twists)

    def _region(self, xp: Any, problem: Problem, job: Job, state: State, seed: bits.Seed) -> Any:
        """A sample of positions around the chains' recent means. The first is the most central."""
        proposal, chains = _of(Proposal, state), np.arange(SAMPLE) % self.n_chains
        offsets = proposal.centres - proposal.centres.mean(0)[None]
        central = (offsets**2 / xp.diag(proposal.covariance)[None]).sum(1).argmin()
        chains = xp.append(central, chains[1:])
        steps = xp.asarray(_normals(seed, offsets.shape[1])) @ proposal.factor(xp, WIDENING).T
        has_scales = (state["step"] > 0) | (not self.finds_scales)
        z = proposal.centres[chains] + xp.where(
            has_scales & (np.arange(SAMPLE) > 0)[:, None], steps, 0
        )
        is_possible = xp.asarray(job.prior(z, problem.params)) > -np.inf
        return xp.where(is_possible[:, None], z, state["position"][chains])

    def _learnt(self, loops: Loops, problem: Problem, job: Job, state: State) -> State:
        """With twists for the chains' region, and with small runs if those are precise enough."""
        assert self.learner is not None
        seeds = [seed_for(job.seed, state["step"], np.int32(k), "learning") for k in (0, 1)]
        z = self._region(loops.xp, problem, job, state, seeds[0])
        twists = problem.learn_over(loops, self.learner, seeds[1], self.walker.space, z)
        is_small: Any = np.False_
        if self.may_be_small and isinstance(loops, OnHost):
            inputs = problem, job, _Filters(twists, True), ~state["step"], z[:_PAIRS].repeat(2, 0)
            pairs = self._afresh(loops, *inputs).log_likelihood.reshape(-1, 2, 1)
            is_small = np.less(_typical(_squares(pairs)), _BEARABLE)
        return {**state, "twist": jax.tree.leaves(_Filters(twists, is_small))}

    def _afresh(
        self, loops: Loops, problem: Problem, job: Job, filters: _Filters, i: Any, rows: Any
    ) -> Point:
        """The `i`-th evaluation of some positions, which is no part of any chain."""
        seed, d = bits.child(job.seed, _PROBING), rows.shape[1]
        walk = self._walk(loops, problem, job, filters)

        def one(k: Any) -> Point:
            steps = Steps(seed, k, i, np.int32(1), np.zeros((d, d), rows.dtype))
            return control.row(walk(Point.unknown(rows[k]), steps, room=CHUNK).point, 0)

        return loops.each(one, len(rows))

    def warm(
        self, loops: Loops, problem: Problem, job: Job, state: State, until: Any
    ) -> tuple[State, Any]:
        """Up to a step, adapting as they go. Also gives each chain's count of invalid proposals."""
        loops, xp, filters_of = _safe(loops, job), loops.xp, self._filters(problem)

        def with_scales(state: State) -> State:
            def log_density(turn: Any, rows: Any) -> Any:
                points = self._afresh(loops, problem, job, filters_of(state), turn, rows)
                return points.log_likelihood + points.log_prior

            found = scales(loops, log_density, self.walker.space, state["position"][0])
            return {**state, "covariance": xp.diag(found**2)}

        def step(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, n_invalid = carry
            i, restarts = state["step"], state["step"] == job.restart
            if self.learner:
                is_due = is_lesson(i - job.warm_from, job.warm_until - job.warm_from)
                is_due |= restarts | ((i == 1) & self.finds_scales)
                state = _when(loops, is_due, lambda s: self._learnt(loops, problem, job, s), state)
            if self.finds_scales:
                state = _when(loops, i == 0, with_scales, state)
            proposal, disperses = _of(Proposal, state), (i == 1) & self.disperses
            factor = xp.where(restarts, 0, proposal.factor(xp))
            if self.disperses:
                factor = xp.where(disperses, proposal.factor(xp, _DISPERSION), factor)

            walk = self._walk(loops, problem, job, filters_of(state))

            def move(chain: Any) -> Draw:
                old = control.row(_of(Point, state), chain)
                first = loops.select(disperses, Point.unknown(old.position), old)
                steps = Steps(job.seed, chain, i, np.int32(1), factor)
                draw = control.row(walk(first, steps, room=CHUNK), 0)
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
        loops, xp, factor = _safe(loops, job), loops.xp, _of(Proposal, state).factor(loops.xp)
        walk = self._walk(loops, problem, job, self._filters(problem)(state))
        room = CHUNK if isinstance(loops, OnHost) else n_steps

        def alone(chain: Any) -> Draw:
            point, parts = control.row(_of(Point, state), chain), []
            for done in range(0, n_steps, room):
                n = min(room, n_steps - done)
                steps = Steps(job.seed, chain, state["step"] + done, np.int32(n), factor)
                draws = walk(point, steps, room=room)
                parts.append(control.row(draws, slice(n)))
                point = control.row(draws.point, n - 1)
                if tick:
                    tick(n)
            return jax.tree.map(lambda *a: xp.concatenate(a), *parts)

        return loops.each(alone, self.n_chains)

    def evaluate(
        self, loops: Loops, problem: Problem, job: Job, state: State, i: Any, rows: Any
    ) -> Any:
        """The `i`-th fresh log-likelihoods of some positions."""
        inputs = problem, job, self._filters(problem)(state), i, rows
        return self._afresh(_safe(loops, job), *inputs).log_likelihood

    def audit(self, loops: Loops, problem: Problem, job: Job, state: State) -> Any:
        """Five fresh log-likelihoods of each chain where it stands, under fresh twists."""
        if self.learner:
            state = self._learnt(_safe(loops, job), problem, job, state)
        rows = loops.xp.tile(state["position"], (5, 1))
        return self.evaluate(loops, problem, job, state, np.int32(0), rows).reshape(5, -1)


def _specialised(node: Any) -> Any:
    if not isinstance(node, Twist):
        return node
    return dataclasses.replace(node, _sampler=node._sampler.specialised(node._rows))


def _when(loops: Loops, condition: Any, update: Any, state: State) -> State:
    if isinstance(loops, OnHost):
        return update(state) if condition else state
    return control.when(condition, update, state)


def _safe(loops: Loops, job: Job) -> Loops:
    """With one thread, if the prior cannot bear more."""
    return OnHost(1) if isinstance(loops, OnHost) and not job.prior.is_thread_safe else loops
