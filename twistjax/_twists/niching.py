"""Keeping small modes alive in a learning run, by resampling within bands of the state."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from twistjax._filter.twist import Look, Move, Sampler, Step
from twistjax._kernels.base import Kernel, Site
from twistjax._numerics import bits, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, weigh
from twistjax._twists import regression

_EDGES = (-10.0, -4.0, -1.2, 0.0, 1.2, 4.0, 10.0)  # in standard deviations
_POWER = 0.8  # a band of weight w gets a share of w^(1 − this)
_LEAST_MASS = 1e-20


def _log_favour(seed: bits.Seed, x: PyTree, weights: Array) -> Array:
    """The bands lie across a random direction. A far mode is far along almost any."""
    z = particles.flatten(x)
    centre, deviation = regression.centred(z, weights)
    u = deviation * regression.inverse_sd(centre, deviation, weights)
    if len(z) > 1:
        u = u * (2 * bits.unit(bits.child_word(seed[0], bits.counters((len(z), 1)))) - 1)
    along = la.total(u) * math.sqrt(3 / len(z) if len(z) > 1 else 1)
    ends = jnp.array([-math.inf, *_EDGES, math.inf])[:, None]
    inside = ((ends[:-1] < along[None]) & (along[None] <= ends[1:])).astype(weights.dtype)
    return la.dot(-_POWER * jnp.log(la.dot(inside, weights) + _LEAST_MASS), inside)


@dataclasses.dataclass(frozen=True)
class Niching(Sampler):
    """Another sampler, whose look-ahead also favours the bands that have little weight."""

    inner: Sampler

    def plan(self, kernel: Kernel, site: Site, row: PyTree) -> PyTree:
        return self.inner.plan(kernel, site, row)

    def noise(self, seed: bits.Seed, kernel: Kernel, site: Site, n: int) -> PyTree:
        return self.inner.noise(seed, kernel, site, n)

    def look(self, step: Step, x: PyTree, weights: Weights) -> Look:
        look = self.inner.look(step, x, weights)
        if x is None:
            return look._replace(memo=(look.memo, jnp.zeros(1)))
        favour = _log_favour(bits.child(step.seed, 3), x, look.weights.linear)
        favoured = weigh(look.weights.log + favour)
        favoured = favoured._replace(log_total=favoured.log_total + look.weights.log_total)
        return Look(favoured, (look.memo, favour), look.diagnostics)

    def move(self, step: Step, x: PyTree, memo: PyTree, noise: PyTree, log_w: Array) -> Move:
        move = self.inner.move(step, x, memo[0], noise, log_w)
        return move._replace(log_correction=move.log_correction - memo[1])
