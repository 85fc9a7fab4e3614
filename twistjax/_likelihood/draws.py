"""Plans for a caller that makes its own runs, at each of some draws of the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._data.observations import Series
from twistjax._filter.twist import Twist
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.likelihood import Likelihood
from twistjax._likelihood.planning import FAR_APART, Need
from twistjax._likelihood.points import Points
from twistjax._likelihood.runner import Runner
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._panels.units import Units, moved
from twistjax._programs.loops import Loops, OnHost
from twistjax._programs.scheduler import Scheduler
from twistjax._programs.workers import Workers
from twistjax._twists.methods.bootstrap import Bootstrap

_PAIRS = 24  # of runs, which give their variance to within a third

# From each draw's twist, by its number, and the variance of a run.
Use = Callable[[Callable[[Any], Twist | None], Any], Any]


class AtDraws(NamedTuple):
    estimator: Estimator
    model: Model
    series: Series
    rows: dict[int, Any]  # the leaves that vary, by their numbers
    n: int

    def planned(
        self,
        loops: Loops,
        seed: bits.Seed,
        twist: Twist | None,
        variance: float,
        pilot: Callable[[Twist | None, Any, Any], Any],
        use: Use,
    ) -> Any:
        """`use` the runs that suit this `variance` at each draw.

        Under `jit`, or if a `twist` is given, one serves all the draws. It is then measured by
        `pilot(twist, draw, repeat)`, the log-likelihood of a run of the caller's own.
        """
        if isinstance(loops, OnHost) and twist is None:
            return use(*self._over_their_region(loops, seed, variance))
        xp, inputs = loops.xp, (self.series, seed, twist, variance**0.5, self.n)
        tuning = self.estimator.tune(loops, self._central(xp), *inputs)

        def under(twist: Twist | None) -> Any:
            n = min(self.n, _PAIRS)
            values = loops.each(lambda k: pilot(twist, k // 2 * (self.n // n), k % 2), 2 * n)
            first, second = values.reshape(n, 2).T
            squares = xp.nan_to_num(xp.minimum((first - second) ** 2 / 2, FAR_APART))
            return use(lambda _: twist, xp.maximum(squares.mean(), tuning.pilots.variance))

        learnt = tuning.twist
        is_plain = isinstance(learnt._sampler, Bootstrap) or learnt._is_plain
        is_plain = False if is_plain is None else is_plain
        return loops.branch(is_plain, lambda: under(None), lambda: under(learnt._alone()))

    def _central(self, xp: Any) -> Model:
        if not self.rows:
            return self.model
        columns = [a.reshape(self.n, -1).astype(bits.real()) for a in self.rows.values()]
        gaps = abs((table := xp.concatenate(columns, 1)) - xp.median(table, 0)[None])
        nearest = xp.argmin(((gaps / (gaps.mean(0)[None] + 1e-30)) ** 2).sum(1))
        return moved(self.model, control.row(self.rows, nearest))

    def _over_their_region(self, loops: OnHost, seed: bits.Seed, variance: float) -> Any:
        units = Units.alone(self.model, self.model, self.series).fetched()
        run = Runner(units, self.estimator, Scheduler(Workers.of(None, loops.n_threads)))
        points, rng = (
            Points.listed(jax.device_get(self.rows), self.n),
            np.random.default_rng(np.asarray(seed)),
        )
        need = Need(variance, self.n, self.n, most_runs=1)
        (plan,) = Likelihood(run).plan(rng, [points], [points], need)
        twists = [run.learnt(recipe) for recipe in plan.twists]

        def twist_of(i: int) -> Twist | None:
            if not twists:
                return None
            (k,) = plan.nearest(there := points.coordinates[[i]])
            return twists[k]._at(plan.twists[k].region.places(there)[0].astype(bits.real()))

        return twist_of, plan.variance
