"""What `maximize` returns."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._likelihood.verdict import reasons
from twistjax._numerics import bits
from twistjax._numerics.linalg import dot
from twistjax._numerics.particles import PyTree
from twistjax._space import Entry, Space, named_leaves, with_leaves
from twistjax._status import Checked, Status
from twistjax._table import is_one_result, table

STATIC = {"static": True}

_MOST_ROWS = 12
_FAIR = 0.25  # the most that a fair Wald interval misses an end by, over its own half-width


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Checked):
    """A maximum of the likelihood. It prints as a table.

    Attributes:
        params: All of the model's `params`, with the free ones at the maximum.
        log_likelihood: From fresh runs there, which played no part in the search.
        standard_error: Its Monte Carlo error.
        params_se: The standard errors of the free entries, on their own scale. They are NaN at a
            bound and along a flat ridge, and the others then take those entries as known. All are
            NaN if the search has not settled.
        covariance: The inverse of the observed information, with a row for each of `names`.
        converged: Whether this is one clear maximum inside the bounds.
        status: A `Status`. It is OK if a finite likelihood was found, converged or not.
        failed_at: Otherwise the time at which the filter failed, and −1 if it did not.
        trace: The search, in a dict with a row for each step: its "start", its "params", a rough
            "log_likelihood", and whether its runs were "twisted".
        reason: Why `converged` is false, or "".
        intervals: The 95% likelihood interval `(low, high)` of each of `names` that has one. They
            are not sought for a panel, for many free numbers or for a slow model. `profile` gives
            any that is left out.
        not_quadratic: Those of `names` whose estimate ± 1.96 standard errors is not known to be a
            fair interval: it is far from the one in `intervals`, or there is none to compare with.
    """

    params: PyTree
    log_likelihood: Array
    standard_error: Array
    params_se: PyTree
    covariance: Array
    converged: Array
    status: Array
    failed_at: Array
    trace: dict[str, Any]
    reason: str = dataclasses.field(metadata=STATIC)
    _space: Space = dataclasses.field(metadata=STATIC)
    _rivals: np.ndarray  # the positions at which the other starts ended
    intervals: dict[str, tuple[Array, Array]] = dataclasses.field(default_factory=dict)
    not_quadratic: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    _kinds: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)  # of a panel's entries
    _doubts: int = dataclasses.field(default=0, metadata=STATIC)  # of the runs at the estimate

    _shown = ("log_likelihood", "standard_error", "converged", "status")

    def __getstate__(self) -> dict[str, Any]:
        """With the space as plain tuples, so that the pickle names nothing private."""
        return super().__getstate__() | {"_space": dataclasses.astuple(self._space)[0]}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        vars(self)["_space"] = Space(tuple(Entry(*fields) for fields in vars(self)["_space"]))

    @property
    def names(self) -> list[str]:
        """The free numbers, such as "rho", "noise.sd" or "beta[2]"."""
        return self._space.labels

    @property
    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """And their standard errors, in the order of `names`."""
        leaves = named_leaves(self.params)
        values = np.concatenate([np.ravel(leaves[name]) for name in self._space.names])
        return values, np.sqrt(np.diag(self.covariance))

    def _with_intervals(self, intervals: dict[str, tuple[Array, Array]]) -> "Fit":
        def is_fair(name: str, value: float, error: float) -> bool:
            ends = (np.array(intervals.get(name, np.nan)) - value) / (1.96 * error)
            return bool(np.all(abs(ends - [-1, 1]) < _FAIR))

        rows = zip(self.names, *self._estimates, strict=True)
        unfair = tuple(row[0] for row in rows if row[2] > 0 and not is_fair(*row))
        return dataclasses.replace(self, intervals=intervals, not_quadratic=unfair)

    def _briefly(self, values: np.ndarray, errors: np.ndarray) -> Iterator[tuple[str, ...]]:
        """A panel's rows. In a long table, an entry has one for all the units."""
        sizes = [math.prod(entry.shape) for entry in self._space.entries]
        kinds, names = np.repeat(self._kinds, sizes), self.names
        for kind in dict.fromkeys(self._kinds):
            own = np.flatnonzero(kinds == kind)
            if len(names) <= _MOST_ROWS or self._kinds.count(kind) == 1:
                yield from ((names[i], f"{values[i]:.6g}", f"{errors[i]:.3g}") for i in own)
            else:
                spans = (
                    f"{np.fmin.reduce(a[own]):.3g} to {np.fmax.reduce(a[own]):.3g}"
                    for a in (values, errors)
                )
                yield f"{kind} ({len(own):,} values)", *spans

    def __repr__(self) -> str:
        if not is_one_result(self.status):
            return super().__repr__()
        values, errors = self._estimates
        header = ["parameter", "estimate", "standard error"]
        rows = [
            (name, f"{value:.6g}", f"{error:.3g}")
            for name, value, error in zip(self.names, values, errors, strict=True)
        ]
        lines = [
            f"log_likelihood: {self.log_likelihood:.3f} ± {self.standard_error:.2g}",
            f"converged: {self.converged}" + f". {self.reason}" * bool(self.reason),
            f"status: {Status(int(self.status)).name}",
        ]
        if self._kinds:
            lines += table([header, *self._briefly(values, errors)])
        elif self.intervals:
            spans = {name: _span(*map(float, ends)) for name, ends in self.intervals.items()}
            lines += table([[*header, "95% interval"], *([*r, spans.get(r[0], "")] for r in rows)])
        else:
            lines += table([header, *rows])
        others = np.array(self.names)[~self._space.is_share].tolist()
        if lacking := [name for name in others if name not in self.intervals]:
            lines.append(
                f'For an interval, call tj.profile(key, model, observations, "{lacking[0]}", '
                "starts=fit)."
            )
        return "\n  ".join(["Fit", *lines])


def array(a: Any, dtype: Any = None) -> Array:
    """Converted on the host, where that compiles nothing."""
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(a, dtype or bits.real()))


def _span(low: float, high: float) -> str:
    """With digits enough to show the width to about a hundredth."""
    digits = round(np.clip(2.5 + np.log10(max(-low, high) / (high - low)), 3, 8))
    return " to ".join(f"{float(f'{end:.{digits}g}'):.8g}" for end in (low, high))


def doubted(doubts: int, where: str = "the estimate") -> list[str]:
    """What to tell the user, if a verdict has `doubts`."""
    advice = reasons(Status.OK, doubts, 0)
    return [f"The runs at {where} are not reliable. {advice}"] if doubts else []


def params_from(fit: Fit, space: Space, base: PyTree) -> PyTree:
    """`base`, with the fit's values for the entries that are free both there and in `space`."""
    old, new = named_leaves(fit.params), named_leaves(base)
    names = [name for name in space.names if name in fit._space.names]
    if wrong := [name for name in names if old[name].shape != new[name].shape]:
        raise ValueError(f"The fit is of another model: it has other shapes for {wrong}.")
    return with_leaves(base, {name: old[name].astype(new[name].dtype) for name in names})


@functools.partial(jax.jit, static_argnames="space")
def covariance_from(fit: Fit, space: Space, z: Array) -> Array:
    """The fit's covariance at the position `z` of `space`, with a guess where it has none."""
    padded = jnp.pad(fit.covariance.astype(z.dtype), (0, 1), constant_values=jnp.nan)
    rows = [fit.names.index(name) if name in fit.names else -1 for name in space.labels]
    own, back = padded[np.ix_(rows, rows)], space.inverse_jacobian(z)
    known = ~jnp.any((back != 0) & ~(jnp.diag(own) > 0)[None], 1)
    covariance = dot(dot(back, jnp.where(jnp.isfinite(own), own, 0)), back.T)
    known &= (jnp.diag(covariance) > 0) & jnp.isfinite(jnp.diag(covariance))
    # Next to a bound, a log's sd says nothing of how far a step should go.
    shrink = jnp.where(space.is_logarithmic, jnp.minimum(2 / jnp.diag(covariance) ** 0.5, 1), 1)
    covariance *= shrink[:, None] * shrink[None]
    guess = jnp.diag(0.1 * space.scales(z)) ** 2
    return jnp.where(known[:, None] & known[None], covariance, guess)
