"""Draws built from binomial, Poisson and gamma ones, and so steered as those are."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from twistjax import _notes
from twistjax._data.arrays import as_real
from twistjax.random._arguments import broadcast
from twistjax.random._counts import binomial, poisson
from twistjax.random._gamma import gamma

_UNROLLED = 4  # with more outcomes than this, a loop compiles faster
_SUM_TOLERANCE = 1e-4


def _outcomes(name: str, values: Any, *others: ArrayLike) -> tuple[list[Array], list[Array], int]:
    """An array for each outcome, `others` in the same shape, and the axis that the outcomes had."""
    listed = isinstance(values, Sequence) and not any(isinstance(v, Sequence) for v in values)
    if not listed:
        values = as_real(values)
        values = jnp.unstack(values, axis=-1) if values.ndim else ()
    if not values:
        raise ValueError(f"`{name}` must hold a number for each outcome, as in `[a, b]`.")
    arrays = broadcast(None, *values, *others)
    return arrays[: len(values)], arrays[len(values) :], 0 if listed else -1


def _share_out(key: Array, n: Array, weights: list[Array]) -> list[Array]:
    """Deal `n` among the outcomes in proportion to `weights`, one outcome at a time."""

    def deal(left: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        key, weight, rest = inputs
        # Draw the rarer side, whose chance a float holds precisely.
        rare, total = weight <= rest, weight + rest
        chance = jnp.where(rare, weight, rest) / jnp.where(total == 0, 1, total)
        drawn = binomial(key, left, chance)
        return jnp.where(rare, left - drawn, drawn), jnp.where(rare, drawn, left - drawn)

    if len(weights) == 1:
        return [n]
    rests = [weights[-1]]
    for weight in weights[-2:0:-1]:
        rests.insert(0, rests[0] + weight)
    keys, counts = jax.random.split(key, len(rests)), []
    if len(weights) > _UNROLLED:
        n, dealt = lax.scan(deal, n, (keys, jnp.stack(weights[:-1]), jnp.stack(rests)))
        return [*dealt, n]
    for i, rest in enumerate(rests):
        n, count = deal(n, (keys[i], weights[i], rest))
        counts.append(count)
    return [*counts, n]


def _total(weights: list[Array]) -> Array:
    """The sum, or NaN if any is negative."""
    first, *others = (jnp.where(w >= 0, w, jnp.nan) for w in weights)
    return sum(others, first)


def multinomial(key: Array, n: ArrayLike, p: ArrayLike | Sequence[ArrayLike]) -> Array:
    """How many of `n` fall to each outcome; NaN unless `n` is a count and `p` ≥ 0 sums to 1.

    `p` is a list with an item for each outcome, or an array with them on its last axis. The result
    is an array laid out in the same way.

    Examples:
        >>> tj.random.multinomial(jax.random.key(0), 7, [0.0, 1.0, 0.0]).tolist()
        [0.0, 7.0, 0.0]
    """
    chances, (trials,), axis = _outcomes("p", p, n)
    total = _total(chances)
    is_law = jnp.abs(total - 1) < _SUM_TOLERANCE
    _notes.at_least_zero("`multinomial`", p=jnp.stack(chances))
    _notes.note("`multinomial` got a `p` that sums to {}, not to 1", total, is_law)
    valid = _notes.is_count(trials) & is_law
    return jnp.stack([jnp.where(valid, c, jnp.nan) for c in _share_out(key, trials, chances)], axis)


def euler_multinomial(
    key: Array, n: ArrayLike, rates: ArrayLike | Sequence[ArrayLike], dt: ArrayLike
) -> Array:
    """How many of `n` leave by each of the competing `rates` within `dt`.

    Each leaves with chance 1 − exp(−dt Σ rates), by an exit chosen in proportion to its rate.
    `rates` and the result are laid out as for `multinomial`. A negative rate or `dt` gives NaN.

    Examples:
        >>> recovered, died = tj.random.euler_multinomial(jax.random.key(0), 50, [1e3, 0.0], 1.0)
        >>> int(recovered), int(died)
        (50, 0)
    """
    hazards, (present, span), axis = _outcomes("rates", rates, n, dt)
    _notes.at_least_zero("`euler_multinomial`", rates=jnp.stack(hazards), dt=span)
    leave, choose = jax.random.split(key)
    chance = -jnp.expm1(-_total(hazards) * jnp.where(span >= 0, span, jnp.nan))
    return jnp.stack(_share_out(choose, binomial(leave, present, chance), hazards), axis)


def _unit_gamma(key: Array, a: Array, noisy: Array) -> Array:
    """A gamma draw of shape `a` and mean 1 where `noisy`, and exactly 1 elsewhere."""
    a = jnp.where(noisy, a, 1)
    return jnp.where(noisy, gamma(key, a) / a, 1)


def negative_binomial(
    key: Array, mean: ArrayLike, size: ArrayLike, shape: Sequence[int] | None = None
) -> Array:
    """Counts with variance mean + mean²/size, as floats; NaN unless 0 ≤ mean < ∞ and size ≥ 0.

    A `size` of ∞ gives Poisson draws, and one of 0 gives 0.

    Examples:
        >>> tj.random.negative_binomial(jax.random.key(0), jnp.array([0.0, -1.0]), 2.0).tolist()
        [0.0, nan]
    """
    m, r = broadcast(shape, mean, size)
    _notes.at_least_zero("`negative_binomial`", mean=m, size=r)
    mix, count = jax.random.split(key)
    rate = m * jnp.where(r == 0, 0, _unit_gamma(mix, r, (r != 0) & (r != jnp.inf)))
    return poisson(count, jnp.where(m >= 0, rate, m))


def gamma_white_noise(
    key: Array, sigma: ArrayLike, dt: ArrayLike, shape: Sequence[int] | None = None
) -> Array:
    """A gamma process's increment, with mean `dt` and variance sigma² dt; NaN if either is < 0.

    Multiply a rate by this over `dt` to make it noisy.

    Examples:
        >>> float(tj.random.gamma_white_noise(jax.random.key(0), 0.0, 0.25))
        0.25
    """
    sd, span = broadcast(shape, sigma, dt)
    _notes.at_least_zero("`gamma_white_noise`", sigma=sd, dt=span)
    noisy = (sd**2 > span * jnp.finfo(sd.dtype).eps ** 2) & (span > 0)  # or else lost in rounding
    draw = span * _unit_gamma(key, span / jnp.where(noisy, sd, 1) ** 2, noisy)
    return jnp.where((sd >= 0) & (span >= 0), draw, jnp.nan)
