"""The log-likelihood as a noisy function on the host, behind three compiled programs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._filter.settings import Settings
from twistjax._filter.twist import Twist
from twistjax._fitting.swarm import Pass, wander
from twistjax._likelihood.learn import Learner
from twistjax._model import Model
from twistjax._numerics import bits
from twistjax._observations import Series
from twistjax._programs import runs as programs
from twistjax._programs.loops import drive
from twistjax._programs.workers import Workers
from twistjax._space import Space

Rng = np.random.Generator


def _seeds(rng: Rng, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


class Effort(NamedTuple):
    """What is spent on each likelihood."""

    n_particles: int
    own_twists: bool = False  # whether each point learns one, in place of the one that it is lent


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    """A function of w, which stands for the position `origin + basis @ w` in `space`."""

    copies: dict[Any, tuple[Model, Series]]  # on each device
    space: Space
    learner: Learner
    workers: Workers
    count: Callable[[], Any]  # told of each run
    acts_later: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    effort: Effort
    most_particles: int
    is_whitened: bool = False  # so that w is in sds, and not made of whole coordinates

    @property
    def length(self) -> int:
        return self._inputs[1].length

    @property
    def is_logarithmic(self) -> np.ndarray:
        return (self.basis[~self.space.is_logarithmic] == 0).all(0) & (not self.is_whitened)

    @property
    def _inputs(self) -> tuple[Model, Series]:
        return self.copies[self.workers.local[0]]

    def replace(self, **changes: Any) -> "Surface":
        return dataclasses.replace(self, **changes)

    def position(self, w: np.ndarray) -> np.ndarray:
        return self.origin + self.basis @ w

    def scales(self, w: np.ndarray) -> np.ndarray:
        return np.where(self.is_logarithmic | (w == 0), 1, abs(w))

    def map(self, f: Callable[["Surface", Any], Any], tasks: Sequence[Any]) -> list[Any]:
        return self.workers.map(lambda worker, task: f(self.replace(workers=worker), task), tasks)

    def map_with_rng(
        self, f: Callable[["Surface", Rng, Any], Any], rng: Rng, tasks: Sequence[Any]
    ) -> list[Any]:
        """Each task gets a generator of its own, so that the order of the work does not matter."""
        pairs = list(zip(rng.spawn(len(tasks)), tasks, strict=True))
        return self.map(lambda on, pair: f(on, *pair), pairs)

    def _floats(self, *arrays: np.ndarray) -> list[np.ndarray]:
        with np.errstate(over="ignore"):
            return [a.astype(bits.real()) for a in arrays]

    def wander(
        self,
        rng: Rng,
        w: np.ndarray,
        scales: np.ndarray,
        kick: np.ndarray,
        step: np.ndarray,
        n: int,
    ) -> Pass:
        """A pass of iterated filtering. The basis must be one of whole coordinates."""
        basis = self.basis
        matrices = (basis @ a @ basis.T for a in (kick, step))
        arrays = self._floats(self.position(w), basis @ scales, *matrices)
        done = wander(_seeds(rng), *self._inputs, *arrays, space=self.space, n=n)
        increments, mean, covariance = (np.asarray(a, float) for a in done)
        self.count()
        return Pass(increments, mean @ basis, basis.T @ covariance @ basis)

    def learn(self, rng: Rng, w: np.ndarray) -> Twist:
        return drive(self.learner.one, self._at(w), self._inputs[1], _seeds(rng))[0]

    def _at(self, w: np.ndarray) -> Model:
        model = self._inputs[0]
        with np.errstate(all="ignore"):
            params = self.space.params(self.position(w), model.params)
        return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(params))

    def increments(self, rng: Rng, twist: Twist, points: Sequence[np.ndarray]) -> np.ndarray:
        """One run at each point. Its increments are added up in float64, to keep their digits."""

        def run(on: Surface, task: Any) -> np.ndarray:
            settings = Settings(on.effort.n_particles)
            outcome = programs.run(task[0], on._at(task[1]), on._inputs[1], twist, settings)
            self.count()
            return outcome.log_increments

        runs = self.map(run, list(zip(_seeds(rng, len(points)), points, strict=True)))
        return np.array(runs, float).reshape(len(points), self.length)

    def __call__(self, rng: Rng, twist: Twist, points: Any) -> np.ndarray:
        """Log-likelihoods, with −inf for any failure."""
        if self.effort.own_twists:

            def run(on: Surface, rng: Rng, w: np.ndarray) -> float:
                return on.increments(rng, on.learn(rng, w), [w]).sum()

            values = np.array(self.map_with_rng(run, rng, points))
        else:
            values = self.increments(rng, twist, points).sum(1)
        return np.where(np.isfinite(values), values, -np.inf)
