"""The scale of each coordinate, from how fast the target falls to either side of a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._programs.loops import Loops
from twistjax._space import Space

N_REPEATS = 4  # runs at the point itself, which show the noise

_MOST_TURNS = 16  # of a factor of 8 each, so the guess may be off by 10¹²
_LONGEST_LOG = 3.0  # a longer step on a log scale could ask a simulator for absurd values


class _Search(NamedTuple):
    turn: Any
    step: Any
    too_short: Any
    too_long: Any
    scale: Any  # NaN until it is found


def scales(loops: Loops, log_density: Callable[[Any, Any], Any], space: Space, z: Any) -> Any:
    """The sd of each coordinate given the others, were the target normal; or else a guess.

    `log_density(turn, positions)` may be noisy. Each step is lengthened, shortened and then
    bisected until the fall stands clear of that noise, yet is not much larger.
    """
    xp, d, guess = loops.xp, len(z), 0.1 * space.scales(z)
    longest = np.where(space.is_logarithmic, _LONGEST_LOG, np.inf).astype(z.dtype)
    pattern = np.concatenate([np.eye(d), -np.eye(d), np.zeros((N_REPEATS, d))]).astype(z.dtype)

    def turn(old: _Search) -> _Search:
        values = log_density(old.turn, z[None] + pattern * old.step[None])
        level, sides = values[2 * d :].mean(), values[: 2 * d].reshape(2, d)
        least = 2 + 3 * values[2 * d :].std() + 1e-6 * abs(level)
        # At the edge of the support, one side speaks for both.
        sides = xp.where(xp.isfinite(sides), sides, sides[::-1])
        fall = abs(level - sides.mean(0))
        is_short, is_long = fall < least, ~(fall < 16 * least)
        low = xp.where(is_short, old.step, old.too_short)
        high = xp.where(is_long, old.step, old.too_long)
        is_found = ~(is_short | is_long) | (high < 2 * low) | (low >= longest)
        found = old.step / xp.sqrt(2 * xp.where(is_short | is_long, least, fall))
        found = xp.where(xp.isfinite(least), xp.where(is_found, found, np.nan), guess)
        step = xp.where(low == 0, high / 8, xp.minimum(8 * low, xp.sqrt(low) * xp.sqrt(high)))
        is_open = xp.isnan(old.scale)
        step = xp.where(is_open & ~is_found, xp.minimum(step, longest), old.step)
        return _Search(old.turn + 1, step, low, high, xp.where(is_open, found, old.scale))

    def goes_on(search: _Search) -> Any:
        return (search.turn < _MOST_TURNS) & xp.isnan(search.scale).any()

    first = _Search(np.int32(0), guess, 0 * guess, np.inf * guess, np.nan * guess)
    found = loops.repeat(goes_on, turn, first).scale
    return xp.where(xp.isnan(found), guess, found)
