"""What the ready-made models share."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._numerics import linalg as la
from twistjax._numerics.bits import real

Params = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Observed:
    """A log-potential that can also draw an observation, for `simulate`."""

    log_density: Callable[[Params, Any, Array], Array]
    draw: Callable[[Array, Params, Any], Array]

    def __call__(self, params: Params, x: Any, y: Any, t: Any) -> Array:
        return self.log_density(params, x, jnp.asarray(y).astype(real()))

    def observe(self, key: Array, params: Params, x: Any, t: Any) -> Array:
        return self.draw(key, params, x)


def normal_noise(moments: Callable[[Params, Any], tuple[Array, Array]]) -> Observed:
    """Independent normal errors with `moments(params, x)` = (mean, sd). NaN entries are skipped."""

    def log_density(params: Params, x: Any, y: Array) -> Array:
        mean, sd = moments(params, x)
        if y.size != mean.size:
            raise ValueError(f"Each observation must hold {mean.size} number(s), not {y.size}.")
        y = y.reshape(mean.shape)
        seen = ~jnp.isnan(y)
        z = (jnp.where(seen, y, 0) - mean) / sd
        terms = jnp.where(seen, -0.5 * (z * z + math.log(2 * math.pi)) - jnp.log(sd), 0)
        return la.total(terms.reshape(-1))

    def draw(key: Array, params: Params, x: Any) -> Array:
        mean, sd = moments(params, x)
        return mean + sd * jax.random.normal(key, mean.shape)

    return Observed(log_density, draw)


def floats(**values: Any) -> Params:
    return {name: jnp.asarray(value).astype(real()) for name, value in values.items()}


def require(params: Params, names: str, holds: Callable[[np.ndarray], Any], what: str) -> None:
    """Refuse values that make no sense. Traced ones pass, and get a status when they are run."""
    for name in names.split():
        if not isinstance(params[name], jax.core.Tracer):
            value = np.asarray(params[name])
            if not np.all(np.isfinite(value) & holds(value)):
                raise ValueError(f"`{name}` must be {what}, not {value}.")


def require_positive(params: Params, names: str, *, zero: bool = False) -> None:
    what = "zero or positive" if zero else "positive"
    require(params, names, lambda v: v >= 0 if zero else v > 0, f"finite and {what}")


def non_negative(value: Array) -> Array:
    """NaN for a negative value, so that it gets a status rather than passing for its negative."""
    return jnp.where(value >= 0, value, jnp.nan)
