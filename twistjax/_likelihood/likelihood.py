"""The likelihood as a noisy function of the parameters, for the calls that Python drives."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from twistjax import _progress
from twistjax._likelihood import costs
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.learn import Evidence
from twistjax._likelihood.planning import Need, Plan, Planner, Rng, Routine, seeds_from
from twistjax._likelihood.points import Points
from twistjax._likelihood.runner import Done, Recipe, Request, Runner
from twistjax._likelihood.verdict import Doubt, Verdict, judge
from twistjax._panels.units import Units
from twistjax._programs.checkpoint import checkpointed
from twistjax._programs.runs import Runs
from twistjax._programs.scheduler import Scheduler

Plans = list[Plan]  # one for each unit, as is every list here

# Outside its region a twist may follow the wrong mode, so there a plain run has this share of each
# value. It lowers the log by little, and shows a mode that is over a hundred times as likely.
_DEFENCE = 0.01


class Values(NamedTuple):
    """With a row for each point, and a column for each repeat."""

    log_likelihoods: np.ndarray
    failed_at: int  # the last time at which a run failed, or −1


def _pooled(runs: np.ndarray) -> np.ndarray:
    """Over the last axis. One NaN makes it NaN."""
    return np.logaddexp.reduce(runs, -1) - math.log(runs.shape[-1])


class Likelihood:
    """It alone pilots, chooses between plain and twisted runs, and sizes them.

    A plan is settled before the runs that follow it, so every value is unbiased, whatever it is.
    """

    def __init__(self, run: Runner):
        self.run, self.n_units = run, len(run.units.names)

    @staticmethod
    @contextlib.contextmanager
    def opened(
        call: str,
        key: Array,
        units: Units,
        estimator: Estimator,
        mesh: Mesh | None,
        progress: bool,
        checkpoint: Any = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Iterator["Likelihood"]:
        """With its workers, its bar, and the journal of a `call` that has these `settings`."""
        units = units.fetched()
        workers, pairs = units.workers(mesh), dict(zip(units.names, units.pairs, strict=True))
        with (
            checkpointed(checkpoint, call, key, pairs, workers, settings or {}) as journal,
            _progress.shown(progress),
            np.errstate(all="ignore"),
        ):
            yield Likelihood(Runner(units, estimator, Scheduler(workers, journal)))

    def _planners(
        self, rng: Rng, used: Sequence[Points], around: Sequence[Points], need: Need
    ) -> list[Planner]:
        """Each unit has an equal share of the variance, and they share their compiling."""
        need = need._replace(
            variance=need.variance / self.n_units, n_in_all=need.n_in_all * self.n_units
        )
        must_twist = self.run.estimator.method is not None
        rows = enumerate(zip(rng.spawn(self.n_units), used, around, strict=True))
        return [Planner(self.run, u, *own, need, must_twist) for u, own in rows]

    def plan(
        self,
        rng: Rng,
        used: Sequence[Points],
        around: Sequence[Points],
        need: Need,
        earlier: Plans | None = None,
        keeps: bool = False,
    ) -> Plans:
        """For points like those `used`, with any twist learnt for the region `around` them.

        If it `keeps` an earlier plan for about the same region, that is not measured again.
        """
        plans, routines = dict(enumerate(earlier or ())), dict[int, Routine]()
        for u, planner in enumerate(self._planners(rng, used, around, need)):
            if not (keeps and u in plans and planner.serves(plans[u])):
                routines[u] = planner(plans.get(u))
        replies: dict[int, Any] = dict.fromkeys(routines)
        while replies:
            wanted = {}
            for u, reply in replies.items():
                try:
                    wanted[u] = routines[u].send(reply)
                except StopIteration as end:
                    plans[u] = end.value
            done = iter(self.run("pilots", [request for own in wanted.values() for request in own]))
            replies = {u: [next(done) for _ in own] for u, own in wanted.items()}
        return [plans[u] for u in range(self.n_units)]

    def moved(
        self, rng: Rng, plans: Plans, used: Sequence[Points], around: Sequence[Points]
    ) -> Plans:
        """The same runs, with a new twist for each unit whose region does not hold the points."""
        planners = self._planners(rng, used, around, Need(1, 0, 0, 1))
        return [planner.moved(plan) for planner, plan in zip(planners, plans, strict=True)]

    def at(
        self,
        rng: Rng,
        plans: Plans,
        points: Sequence[Points],
        n_repeats: Any = 1,
        common: bool = False,
    ) -> list[Values]:
        """Fresh values. With `common` random numbers, those in a column differ less by chance."""
        repeats, wanted = np.broadcast_to(n_repeats, self.n_units).tolist(), []
        for u, (plan, own, n) in enumerate(zip(plans, points, repeats, strict=True)):
            each = n * plan.n_runs
            seeds = np.resize(seeds_from(rng, each * (1 if common else own.n)), (each * own.n, 2))
            parts = plan.requests(u, own.take(np.arange(own.n).repeat(each)), seeds)
            inside = [twist.region.holds(own.coordinates) for twist in plan.twists]
            outside = np.flatnonzero(~np.any(inside, 0)) if inside else np.zeros(0, int)
            size, there = self.run.sizes(u, False)[0], own.take(outside.repeat(n))
            defence = [Request(u, None, size, there, seeds_from(rng, there.n))] * bool(there.n)
            wanted.append((parts, outside, [request for _, request in parts] + defence))
        done = iter(self.run("runs", [request for *_, own in wanted for request in own]))

        found = []
        for (parts, outside, requests), plan, own, n in zip(
            wanted, plans, points, repeats, strict=True
        ):
            results, runs = [next(done) for _ in requests], np.zeros(own.n * n * plan.n_runs)
            for (rows, _), result in zip(parts, results, strict=False):
                runs[rows] = result.values
            values = _pooled(runs.reshape(own.n, n, plan.n_runs))
            if len(outside):
                plain = results[-1].values.reshape(-1, n) + math.log(_DEFENCE)
                values[outside] = np.logaddexp(values[outside] + math.log1p(-_DEFENCE), plain)
            found.append(Values(values, max(int(r.runs.failed_at.max()) for r in results)))
        return found

    def verdicts(self, rng: Rng, plans: Plans, points: Sequence[Points], n_values: Any) -> Verdict:
        """At one point, from the runs of so many values; with a row for each unit.

        They take turns with the plan's twist and a new one. Where small runs cannot show their own
        error, those of an estimate's size take their place.
        """
        group, counts = self.run.estimator.n_replicates, np.broadcast_to(n_values, self.n_units)
        plans = self.moved(rng, plans, points, points)
        twins: list[list[Recipe | None]] = [
            [p.twists[p.nearest(own.coordinates)[0]], Recipe(u, seeds_from(rng), own)]
            if p.twists
            else [None, None]
            for u, (p, own) in enumerate(zip(plans, points, strict=True))
        ]

        def judged(sizes: dict[int, int]) -> dict[int, Verdict]:
            requests = []
            for u, size in sizes.items():
                n = max(
                    counts[u] * plans[u].n_runs * plans[u].n_particles / size, min(counts[u], 32)
                )
                half = points[u].take(np.zeros(group * math.ceil(n / group) // 2, int))
                requests += [Request(u, t, size, half, seeds_from(rng, half.n)) for t in twins[u]]
            done = iter(self.run("answers", requests))
            turns = {u: in_turns([next(done), next(done)]) for u in sizes}
            return {
                u: judge(np, runs, len(runs.status), group, sizes[u], Evidence())
                for u, runs in turns.items()
            }

        found = judged({u: plan.n_particles for u, plan in enumerate(plans)})
        usual = {
            u: costs.LARGE if plan.twists else costs.PLAIN_PARTICLES for u, plan in enumerate(plans)
        }
        found |= judged(
            {
                u: size
                for u, size in usual.items()
                if found[u].doubts & (Doubt.COLLAPSED | Doubt.SCATTERED)
                and plans[u].n_particles < size <= self.run.sizes(u, False)[-1]
                and not self.run.estimator.n_particles
            }
        )

        return jax.tree.map(lambda *a: np.stack(a), *found.values())


def in_turns(done: Sequence[Done]) -> Runs:
    """One run from each in turn. They are equally many."""
    return jax.tree.map(
        lambda *a: np.stack(a, 1).reshape(-1, *a[0].shape[1:]), *(own.runs for own in done)
    )
