"""Scouts: particles that follow a rare event, in case the data turn out to need it.

A run that never meets such an event looks precise, and is wrong. So each rare draw gets a least
chance. The weights stay exact, and a particle that took the chance would die at the next
resampling. It runs up a *debt* instead: the log of the boost, which resampling overlooks, as it
does any look-ahead (Pitt and Shephard, 1999). Data that favour the scouts pay their debts off.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from twistjax._numerics import particles
from twistjax._numerics.weights import Weights, times, weigh

T = TypeVar("T")

_MOST_SHARE = 0.25  # of the particles, so that scouts add at most a third to the variance
_REMOTE = 10.0  # a debt for an event that plain runs would hardly have met


class Debts(NamedTuple):
    size: Array
    age: Array  # in observations, from 1

    @staticmethod
    def none(n: int) -> "Debts":
        return Debts(jnp.zeros(n), jnp.ones(n))

    @property
    def remote(self) -> Array:
        return self.size > _REMOTE

    def plus(self, new: Array) -> "Debts":
        return Debts(self.size + new, jnp.where(new > 0, 1, self.age))

    def older(self) -> "Debts":
        """A scout's share falls as 1 / age, since nothing tells how long the data will take."""
        return Debts(jnp.maximum(self.size - jnp.log(1 + 1 / self.age), 0), self.age + 1)

    def written_down(self, selection: Weights) -> tuple["Debts", Weights]:
        """Until the scouts hold no more than their share of `selection`, which includes them."""
        scouts, others = (
            jnp.sum(jnp.where(group, selection.linear, 0))
            for group in (self.size > 0, self.size == 0)
        )
        excess = jnp.log(scouts / others) - math.log(_MOST_SHARE / (1 - _MOST_SHARE))
        paid = jnp.clip(jnp.nan_to_num(excess), 0, self.size)
        return self._replace(size=self.size - paid), weigh(times(selection.log, -paid))


def owed(debts: Debts | None) -> Array | float:
    return 0.0 if debts is None else debts.size


def resampled(
    choose: Callable[[Array], Array], selection: Weights, debts: Debts | None, population: T
) -> tuple[T, Debts | None, Array]:
    """The particles that `choose(weights)` picks, their debts, and their weights for selection."""
    log_total: Array | float = 0.0
    if debts is not None:
        debts, selection = debts.written_down(selection)
        log_total = selection.log_total
    log_w = jnp.full_like(selection.log, log_total - math.log(len(selection.log)))
    population, debts = particles.take((population, debts), choose(selection.linear))
    return population, debts, log_w
