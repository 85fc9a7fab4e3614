"""The free entries of `params`, as one unconstrained vector: the *position*.

One bound is removed by a log, two by a logit, and a simplex by the logs of ratios to its last
share. Bounds that lie far to both sides of zero are meant as none, and a logit would round away the
values between them. There it is shifted and scaled, so that near zero the position is the value.
The maps take NumPy arrays as well as JAX's, and then work on the host in float64.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._names import labels, paths_of, spelt
from twistjax._numerics.bits import real
from twistjax._numerics.particles import PyTree

Bounds = Mapping[str, tuple[Any, Any] | str]

SIMPLEX = "simplex"

_FAR = 1e3  # from here on, a logit in float32 leaves values near zero only four decimals
_FARTHEST = 1e30  # so that float32 holds a far bound and its inverse


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """The leaves by their paths, such as "rho" or "noise.sd"."""
    return dict(zip(map(spelt, paths_of(tree)), jax.tree.leaves(tree), strict=True))


def with_leaves(tree: PyTree, changes: Mapping[str, Any]) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(tree), {**named_leaves(tree), **changes}.values())


def depends_on(f: Callable[[PyTree], Any], params: PyTree, name: str) -> bool:
    """Whether the entry `name` reaches the result of `f`. Nothing is computed."""
    one = named_leaves(params)[name]
    shared = jax.vmap(lambda a: f(with_leaves(params, {name: a})), out_axes=None)
    try:
        jax.eval_shape(shared, jax.ShapeDtypeStruct((2, *one.shape), one.dtype))
    except (ValueError, NotImplementedError):  # vmap found that the result varies, or cannot tell
        return True
    return False


def _without_none(tree: PyTree) -> PyTree:
    if not isinstance(tree, dict):
        return tree
    return {key: _without_none(value) for key, value in tree.items() if jax.tree.leaves(value)}


def _library(a: Any) -> Any:
    return np if isinstance(a, np.ndarray) else jnp


@dataclasses.dataclass(frozen=True)
class Entry:
    """A free leaf of `params`. It has a `low` and a `high` for each coordinate of its position."""

    name: str
    shape: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    simplex: bool = False

    @staticmethod
    def of(name: str, leaf: Array, given: Any) -> "Entry":
        """`given` is a value of `bounds`."""
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"The parameter {name!r} is {leaf.dtype}, and only floats can vary. Write it as a "
                "float, or name it in `fixed`."
            )
        shape = leaf.shape
        if isinstance(given, str) and given == SIMPLEX:
            if not shape or shape[-1] < 2:
                raise ValueError(
                    f"A simplex needs at least two shares on its last axis, but {name!r} has "
                    f"shape {shape}. Put the shares in one vector."
                )
            n = leaf.size - leaf.size // shape[-1]
            return Entry(name, shape, (-math.inf,) * n, (math.inf,) * n, simplex=True)
        try:
            low, high = [given] if isinstance(given, str) else given
            ends = -math.inf if low is None else low, math.inf if high is None else high
            limits = np.stack([np.broadcast_to(np.asarray(e, float), shape).ravel() for e in ends])
        except (TypeError, ValueError):
            limits = np.zeros((2, 1))
        if not np.all(limits[0] < limits[1]):
            raise ValueError(
                f"The `bounds` of {name!r} must be (low, high), with low < high and None for no "
                f'bound, or "simplex", not {given!r}.'
            )
        return Entry(name, shape, tuple(limits[0].tolist()), tuple(limits[1].tolist()))

    @property
    def bounds(self) -> Any:
        """As a user would give them."""
        ends = self.low, self.high
        return SIMPLEX if self.simplex else tuple(np.reshape(end, self.shape) for end in ends)

    @property
    def is_confined(self) -> bool:
        return self.simplex or bool(np.isfinite([self.low, self.high]).all())

    @property
    def limits(self) -> np.ndarray:
        """Each coordinate's bounds in two rows, with far ones as none."""
        return np.where(self.is_far, [[-np.inf], [np.inf]], [self.low, self.high])

    @property
    def is_far(self) -> np.ndarray:
        ends = np.array([self.low, self.high])
        return (ends[0] <= -_FAR) & (ends[1] >= _FAR) & np.isfinite(ends).any(0)

    def _far(self, like: Any) -> tuple[np.ndarray, ...]:
        """The unit u of the position, and u over the distance to each bound. Those sum to 1."""
        distances = np.where(self.is_far, np.abs([self.low, self.high]), 1)
        rates = np.where(np.isinf(distances), 0, 1 / np.minimum(distances, _FARTHEST))
        return tuple((np.array([np.ones(len(self.low)), *rates]) / rates.sum(0)).astype(like.dtype))

    def _far_value(self, z: Any) -> tuple[Any, Any]:
        """And the log of its slope."""
        xp, (unit, below, above) = _library(z), self._far(z)
        z = xp.where(self.is_far, z, 0)
        unit = xp.where(z < 0, -unit, unit)
        decay = xp.exp(-z / unit)
        divisor = xp.where(z < 0, below + above * decay, above + below * decay)
        return -unit * xp.expm1(-z / unit) / divisor, -z / unit - 2 * xp.log(divisor)

    def _ends(self, like: Any) -> tuple[np.ndarray, ...]:
        """The `limits`, with 0 for a missing one, and which are there."""
        ends = self.limits
        return *np.where(np.isfinite(ends), ends, 0).astype(like.dtype), *np.isfinite(ends)

    def position(self, x: Any) -> Any:
        xp = _library(x)
        if self.simplex:
            # An error of rounding in the sum is forgiven, and any other is not.
            logs = xp.log(xp.where(abs(x.sum(-1, keepdims=True) - 1) < 1e-3, x, np.nan))
            return (logs[..., :-1] - logs[..., -1:]).ravel()
        x = x.ravel()
        low, high, has_low, has_high = self._ends(x)
        logs = xp.log(xp.where(has_low, x - low, 1)) - xp.log(xp.where(has_high, high - x, 1))
        if self.is_far.any():
            unit, below, above = self._far(x)
            ratio = xp.where(self.is_far, x, 0) / unit
            x = xp.where(
                self.is_far, unit * (xp.log1p(below * ratio) - xp.log1p(-above * ratio)), x
            )
        return xp.where(has_low | has_high, logs, x)

    def value(self, z: Any) -> Any:
        xp = _library(z)
        if self.simplex:
            logs = z.reshape(*self.shape[:-1], -1)
            logs = xp.concatenate([logs, xp.zeros_like(logs[..., :1])], -1)
            shares = xp.exp(logs - logs.max(-1, keepdims=True))
            return shares / shares.sum(-1, keepdims=True)
        x, (low, high, has_low, has_high) = z, self._ends(z)
        # From the bound that is nearer to zero, since the other may be large enough to round it.
        both, from_low = has_low & has_high, abs(low) <= abs(high)
        for where, value in (
            (both & from_low, lambda: low + (high - low) * (1 / (1 + xp.exp(-z)))),
            (both & ~from_low, lambda: high - (high - low) * (1 / (1 + xp.exp(z)))),
            (has_low & ~has_high, lambda: low + xp.exp(z)),
            (has_high & ~has_low, lambda: high - xp.exp(-z)),
            (self.is_far, lambda: self._far_value(z)[0]),
        ):
            x = xp.where(where, value(), x) if where.any() else x
        return x.reshape(self.shape)

    def log_jacobian(self, z: Array) -> Array:
        if self.simplex:
            return jnp.log(self.value(z)).sum()
        _, _, has_low, has_high = self._ends(z)
        both = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        rest = self._far_value(z)[1] if self.is_far.any() else 0.0
        return jnp.select([has_low & has_high, has_low, has_high], [both, z, -z], rest).sum()

    def former_scale(self) -> np.ndarray:
        """Rows a, b and c, for positions z that were stored when far bounds had plain logits.

        Today's position is b·(z − a), and its `log_jacobian` is greater by c.
        """
        below, above = (np.where(np.isfinite(e), np.abs(e), 1) for e in (self.low, self.high))
        unit = self._far(np.zeros(()))[0]
        with np.errstate(all="ignore"):
            width = np.where(np.isfinite([self.low, self.high]).all(0), below + above, 1)
            rows = np.log(below / above), unit, np.log(width / unit)
        return np.where(self.is_far, rows, [[0], [1], [0]])


@dataclasses.dataclass(frozen=True)
class Space:
    entries: tuple[Entry, ...]

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.entries]

    @property
    def labels(self) -> list[str]:
        """One for each of the `values`."""
        return [label for entry in self.entries for label in labels(entry.name, entry.shape)]

    @property
    def limits(self) -> np.ndarray:
        """Each coordinate's low and high bound in two rows, with far ones as none."""
        return np.concatenate([entry.limits for entry in self.entries], 1)

    @property
    def former_scale(self) -> np.ndarray:
        return np.concatenate([entry.former_scale() for entry in self.entries], 1)

    def upgraded(self, state: dict[str, Any]) -> dict[str, Any]:
        """The `state` of chains on today's scale. Its "bounds" tell which scale it is on."""
        given = np.concatenate([[entry.low, entry.high] for entry in self.entries], 1)
        if np.array_equal(given, self.limits) or np.shape(state.get("bounds", ())) != given.shape:
            return state
        is_former = jnp.isclose(state["bounds"], given, rtol=1e-6, atol=0).all()
        shift, unit, gain = self.former_scale
        new = {name: (state[name] - shift) * unit for name in ("position", "centres")}
        new["covariance"] = state["covariance"] * np.outer(unit, unit)
        new |= {"log_prior": state["log_prior"] + gain.sum(), "bounds": self.limits}
        return state | {name: jnp.where(is_former, a, state[name]) for name, a in new.items()}

    @property
    def is_logarithmic(self) -> np.ndarray:
        """The coordinates that have no units, so that a step of 1 is neither tiny nor huge."""
        in_simplex = [entry.simplex for entry in self.entries for _ in entry.low]
        return np.isfinite(self.limits).any(0) | in_simplex

    @property
    def is_share(self) -> np.ndarray:
        """For each of the `values`."""
        return np.array([e.simplex for e in self.entries for _ in range(math.prod(e.shape))])

    @property
    def value_bounds(self) -> np.ndarray:
        """The low and high bound of each of the `values`, in two rows."""
        rows = [
            np.outer([0, 1], np.ones(math.prod(e.shape))) if e.simplex else [e.low, e.high]
            for e in self.entries
        ]
        return np.concatenate(rows, 1)

    def directions(self) -> np.ndarray:
        """For each of the `values`, a row: the step in position that raises it."""
        rows, steps = [], np.eye(self.limits.shape[1])
        for entry, part in self.parts(steps):
            if entry.simplex:
                part = part.reshape(-1, entry.shape[-1] - 1, len(steps))
                part = np.concatenate([part, -part.sum(1, keepdims=True)], 1)
            rows.append(part.reshape(-1, len(steps)))
        return np.concatenate(rows)

    def parts(self, z: Any) -> Iterator[tuple[Entry, Any]]:
        """Each entry, with its part of `z`."""
        for entry in self.entries:
            yield entry, z[: len(entry.low)]
            z = z[len(entry.low) :]

    def position(self, params: PyTree) -> Array:
        leaves = named_leaves(params)
        return jnp.concatenate([e.position(leaves[e.name].astype(real())) for e in self.entries])

    def scales(self, z: Any) -> Any:
        """A guess at the size of a large step in each coordinate."""
        return _library(z).where(self.is_logarithmic | (z == 0), 1, abs(z))

    def log_jacobian(self, z: Array) -> Array:
        return sum((entry.log_jacobian(part) for entry, part in self.parts(z)), jnp.zeros(()))

    def params(self, z: Any, base: PyTree) -> PyTree:
        """`base`, with its free entries at the position `z`."""
        old = named_leaves(base)
        new = {e.name: e.value(part).astype(old[e.name].dtype) for e, part in self.parts(z)}
        return with_leaves(base, new)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The free numbers on their own scale, in one vector."""
        with np.errstate(all="ignore"):
            return np.concatenate([entry.value(part).ravel() for entry, part in self.parts(z)])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Of `values`."""
        steps = 1e-5 * np.where(self.is_logarithmic, 1, np.maximum(abs(z), 1))
        changes = [self.values(z + step) - self.values(z - step) for step in np.diag(steps)]
        return np.transpose(changes) / (2 * steps)

    def inverse_jacobian(self, z: Array) -> Array:
        """Of the position, in the `values`."""
        blocks = [
            jax.jacfwd(e.position)(e.value(part)).reshape(len(part), -1)
            for e, part in self.parts(z)
        ]
        return jax.scipy.linalg.block_diag(*blocks)

    def unflatten(self, values: Any, base: PyTree) -> PyTree:
        """`values`, on the last axis, shaped as the free entries of `base`."""
        leaves = {}
        for entry in self.entries:
            size = math.prod(entry.shape)
            leaves[entry.name] = values[..., :size].reshape((*values.shape[:-1], *entry.shape))
            values = values[..., size:]
        return self.only_free(with_leaves(base, leaves))

    def only_free(self, params: PyTree) -> PyTree:
        """Fixed entries are left out of a dict, and are None elsewhere."""
        fixed = dict.fromkeys(named_leaves(params).keys() - set(self.names))
        return _without_none(with_leaves(params, fixed))
