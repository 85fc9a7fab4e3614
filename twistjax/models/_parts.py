"""What the ready-made models share."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import logpmf, random
from twistjax._numerics import linalg as la
from twistjax._numerics.bits import real

Params = dict[str, Array]


class Observed(abc.ABC):
    """A log-potential that can also draw an observation, for `simulate` and `forecast`.

    Each is a frozen dataclass of named functions, so that a model pickles and stays equal.
    """

    @abc.abstractmethod
    def log_density(self, params: Params, x: Any, y: Array) -> Array: ...

    @abc.abstractmethod
    def observe(self, key: Array, params: Params, x: Any, t: Any) -> Array: ...

    def __call__(self, params: Params, x: Any, y: Any, t: Any) -> Array:
        return self.log_density(params, x, jnp.asarray(y).astype(real()))


@dataclasses.dataclass(frozen=True)
class NormalNoise(Observed):
    """Independent normal errors with `moments(params, x)` = (mean, sd). NaN entries are skipped."""

    moments: Callable[[Params, Any], tuple[Array, Array]]

    def log_density(self, params: Params, x: Any, y: Array) -> Array:
        mean, sd = self.moments(params, x)
        if y.size != mean.size:
            raise ValueError(f"Each observation must hold {mean.size} number(s), not {y.size}.")
        y = y.reshape(mean.shape)
        seen = ~jnp.isnan(y)
        z = (jnp.where(seen, y, 0) - mean) / sd
        terms = jnp.where(seen, -0.5 * (z * z + math.log(2 * math.pi)) - jnp.log(sd), 0)
        return la.total(terms.reshape(-1))

    def observe(self, key: Array, params: Params, x: Any, t: Any) -> Array:
        mean, sd = self.moments(params, x)
        return mean + sd * jax.random.normal(key, mean.shape)


@dataclasses.dataclass(frozen=True)
class PoissonCounts(Observed):
    mean: Callable[[Params, Any], Array]

    def log_density(self, params: Params, x: Any, y: Array) -> Array:
        return logpmf.poisson(y, self.mean(params, x))

    def observe(self, key: Array, params: Params, x: Any, t: Any) -> Array:
        return random.poisson(key, self.mean(params, x))


def floats(**values: Any) -> Params:
    return {name: jnp.asarray(value, real()) for name, value in values.items()}


def overridden(published: dict[str, Any], changes: dict[str, Any]) -> Params:
    if unknown := changes.keys() - published.keys():
        raise TypeError(f"The model's parameters are {list(published)}, not {sorted(unknown)}.")
    return floats(**published | changes)


def census(years: Any, **columns: Any) -> list[np.ndarray]:
    """A table of covariates, in double precision until its times are counted from the start."""
    table = {name: np.asarray(a, float) for name, a in {"years": years, **columns}.items()}
    for name, column in table.items():
        if column.shape != (table["years"].size,) or column.size < 2:
            raise ValueError(
                f"`{name}` must list a number for each of two or more `years`, but has shape "
                f"{column.shape}."
            )
        if not np.all(np.isfinite(column) & (column >= 0)):
            raise ValueError(f"`{name}` must be finite and not negative. Drop rows with gaps.")
    if np.any(np.diff(table["years"]) <= 0):
        raise ValueError("`years` must increase.")
    return list(table.values())


def floored(log_density: Array) -> Array:
    """The density plus 10⁻¹⁸, so that one wild observation cannot end a run."""
    return jnp.logaddexp(log_density, math.log(1e-18))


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
