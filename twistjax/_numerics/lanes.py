"""Batched rejection sampling.

A `vmap` of one loop for each particle would run until the slowest accepted. Here each round has
a fixed number of lanes, dealt out evenly among the particles that still wait, and each particle
takes its first accepted lane. It sees an ordinary sequence of proposals, so the draw is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._numerics import bits, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.resampling import running_sum

# (seed, the particle of each lane) -> (draws, the log of their chance of acceptance)
Propose = Callable[[bits.Seed, Array], tuple[PyTree, Array]]


class Outcome(NamedTuple):
    draws: PyTree
    n_proposals: Array  # for each particle, up to the one that it took
    exhausted: Array
    invalid: Array  # one of its proposals had a chance of NaN
    first_rate: Array  # for each particle, its mean chance in the first round
    n_rounds: Array


def sample(seed: bits.Seed, propose: Propose, live: Array, n_lanes: int, budget: int) -> Outcome:
    """Draw for each live particle. After `budget` rejections, it takes one more proposal unseen.

    The budget is fixed in advance, so whether it runs out does not depend on other particles.
    """
    n = len(live)
    lanes, everyone = jnp.arange(n_lanes, dtype=np.int32), jnp.arange(n, dtype=np.int32)

    def one_round(state: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        waiting, so_far = state
        rank = running_sum(waiting.astype(np.int32)) - 1
        n_waiting = rank[-1] + 1
        queue = jnp.zeros(n, np.int32).at[jnp.where(waiting, rank, n)].set(everyone, mode="drop")
        turn, place = _divide(lanes, jnp.maximum(n_waiting, 1))
        owner = particles.take(queue, place) + 0 * place

        round_seed = bits.child(seed, so_far.n_rounds)
        draws, log_chance = propose(bits.child(round_seed, 0), owner)
        # All who wait have had the same turns, but for the odd lanes at the end of a round.
        turns = n_lanes // jnp.maximum(n_waiting, 1)
        used = jnp.max(jnp.where(waiting, so_far.n_proposals, 0))
        chance = jnp.exp(log_chance)
        accepted = bits.uniform(bits.child(round_seed, 1), (n_lanes,)) < chance
        stops = (turn < turns) & (accepted | (used + turn == budget))
        # A NaN ranks before every turn, so that one reduction finds both.
        code = jnp.where(jnp.isnan(chance), -1, jnp.where(stops, turn, n_lanes))
        first = jnp.full(n, n_lanes, np.int32).at[owner].min(code, mode="promise_in_bounds")

        done = waiting & (first < n_lanes)
        taken = particles.take(draws, jnp.clip(first * n_waiting + rank, 0, n_lanes - 1))
        first_lane = particles.take(chance, jnp.maximum(rank, 0))
        return waiting & ~done, Outcome(
            particles.choose(done, taken, so_far.draws),
            jnp.where(waiting, used + jnp.where(done, first + 1, turns), so_far.n_proposals),
            so_far.exhausted | (done & (used + first == budget)),
            so_far.invalid | (done & (first < 0)),
            jnp.where(so_far.n_rounds == 0, first_lane, so_far.first_rate),
            so_far.n_rounds + 1,
        )

    like = particles.one_like(jax.eval_shape(propose, seed, lanes)[0])
    no, zero = jnp.zeros(n, bool), jnp.zeros(n, np.int32)
    start = Outcome(particles.zeros(like, n), zero, no, no, jnp.zeros(n), zero[0])
    return lax.while_loop(lambda state: state[0].any(), one_round, (live, start))[1]


def _divide(numbers: Array, divisor: Array) -> tuple[Array, Array]:
    """`divmod` through floats, since CPUs have no vector instruction for integer division."""
    guess = (numbers.astype(np.float32) / divisor.astype(np.float32)).astype(np.int32)
    if len(numbers) > 2**24:
        guess = numbers // divisor
    quotient = guess - (guess * divisor > numbers).astype(np.int32)
    quotient = quotient + ((quotient + 1) * divisor <= numbers).astype(np.int32)
    return quotient, numbers - quotient * divisor
