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

from twistjax._numerics.linalg import dot
from twistjax._numerics.particles import PyTree
from twistjax._space import Entry, Space, named_leaves, with_leaves
from twistjax._status import Checked, Status
from twistjax._table import is_one_result, table

STATIC = {"static": True}

_MOST_ROWS = 12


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
        not_quadratic: Those of `names` for which the estimate ± 1.96 standard errors is no fair
            interval. `profile` gives one. A panel's fit does not look for them.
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
    not_quadratic: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    _kinds: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)  # of a panel's entries

    _shown = ("log_likelihood", "standard_error", "converged", "status")

    def __getstate__(self) -> dict[str, Any]:
        """With the space as plain tuples, so that the pickle names nothing private."""
        return super().__getstate__() | {"_space": dataclasses.astuple(self._space)[0]}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        if isinstance(self._space, Space):  # from when far bounds had plain logits
            shift, unit, _ = self._space.former_scale
            vars(self)["_rivals"] = (np.asarray(self._rivals) - shift) * unit
        else:
            vars(self)["_space"] = Space(tuple(Entry(*fields) for fields in stored["_space"]))

    @property
    def names(self) -> list[str]:
        """The free numbers, such as "rho", "noise.sd" or "beta[2]"."""
        return self._space.labels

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
        leaves = named_leaves(self.params)
        values = np.concatenate([np.ravel(leaves[name]) for name in self._space.names])
        errors = np.sqrt(np.diag(self.covariance))

        def interval(name: str, value: float, error: float) -> str:
            if name in self.not_quadratic:
                return "needs a profile"
            ends = value - 1.96 * error, value + 1.96 * error
            digits = np.clip(2 + np.log10(max(abs(value), error) / error), 3, 8) if error > 0 else 0
            return " to ".join(f"{end:.{round(digits)}g}" for end in ends) if digits else "unknown"

        rows: list[tuple[str, ...]] = [
            (name, f"{value:.6g}", f"{error:.3g}", interval(name, value, error))
            for name, value, error in zip(self.names, values, errors, strict=True)
        ]
        header = "parameter", "estimate", "standard error", "95% interval"
        if self._kinds:
            rows = [*self._briefly(values, errors)]
        lines = [
            f"log_likelihood: {self.log_likelihood:.3f} ± {self.standard_error:.2g}",
            f"converged: {self.converged}" + f". {self.reason}" * bool(self.reason),
            f"status: {Status(int(self.status)).name}",
            *table([header[: len(rows[0])], *rows]),
        ]
        if self.not_quadratic:
            lines.append(
                f"The likelihood is far from quadratic in {', '.join(self.not_quadratic)}. For an "
                f'interval, call tj.profile(key, model, observations, "{self.not_quadratic[0]}", '
                "starts=fit)."
            )
        return "\n  ".join(["Fit", *lines])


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
