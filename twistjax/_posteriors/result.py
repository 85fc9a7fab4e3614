"""What `pmmh` returns."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._numerics import control
from twistjax._numerics.particles import PyTree
from twistjax._posteriors import diagnostics, reasons
from twistjax._space import labels, named_leaves
from twistjax._status import Checked, Status
from twistjax._table import is_one_result, table

_TELLING_DRAWS = 50  # in fewer, a healthy chain may happen not to move
_LEAST_ACCEPTANCE = 0.01
LEAST_ESS = 100  # with fewer, R-hat cannot be trusted (Vehtari and others, 2021)
_HIGHEST_R_HAT = 1.05  # a few hundred effective draws can exceed 1.01 by chance


def columns(samples: PyTree, n_axes: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each free number's label and draws, which lie along the leading `n_axes`."""
    for name, leaf in named_leaves(samples).items():
        flat = np.asarray(leaf, float).reshape(*leaf.shape[:n_axes], -1)
        yield from zip(labels(name, leaf.shape[n_axes:]), np.moveaxis(flat, -1, 0), strict=True)


def summary(draws: np.ndarray) -> list[str]:
    return [f"{a:.4g}" for a in (draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975]))]


def for_arviz(**groups: Any) -> Any:
    import arviz

    leaves = groups["posterior"]
    axes = {f"{name}_dim_{i}" for name, a in leaves.items() for i in range(a.ndim - 2)}
    if taken := sorted(leaves.keys() & {"chain", "draw", *axes}):
        raise ValueError(
            f"ArviZ names an axis {taken[0]!r}, and would drop the parameter of that name. Rename "
            "it in `params`, or pass `samples` to arviz.from_dict under other names."
        )
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**jax.device_get(groups))
    return arviz.from_dict(jax.device_get(groups))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Checked):
    """Draws from the posterior of the parameters, after warm-up. It prints as a table.

    Attributes:
        samples: The free entries of `params`, with leading axes (n_chains, n_samples). They are
            NaN while a chain has found no point of positive density.
        log_likelihood: The estimate that came with each draw.
        accepted: Whether the chain had moved since the draw before.
        acceptance_rate: For each chain, the share of proposals accepted after warm-up.
        n_invalid: For each chain, the proposals rejected for a NaN, warm-up included.
        status: Each chain's `Status`: that of its first kept draw.
        failed_at: The time at which that draw's filter failed, or −1.
        state: A dict of arrays, from which `pmmh` can continue.
    """

    samples: PyTree
    log_likelihood: Array
    accepted: Array
    acceptance_rate: Array
    n_invalid: Array
    status: Array
    failed_at: Array
    state: dict[str, Any]
    _invalid_at: PyTree = None  # a point beside the mass where the density is NaN, or else NaNs
    _findings: str = dataclasses.field(default="", metadata={"static": True})  # outside `jit`

    _shown = ("samples", "acceptance_rate", "n_invalid", "status")

    def _of_each(self, f: Callable[[np.ndarray], float]) -> PyTree:
        axes = self.accepted.ndim - 2, self.accepted.ndim - 1
        each = np.vectorize(f, [float], signature="(c,n)->()")
        return jax.tree.map(
            lambda a: each(np.moveaxis(np.asarray(a, float), axes, (-2, -1))), self.samples
        )

    @property
    def r_hat(self) -> PyTree:
        """The rank-normalised split R-hat of each free number. It should be below 1.01."""
        return self._of_each(diagnostics.r_hat)

    @property
    def ess(self) -> PyTree:
        """The bulk effective sample size of each free number, over all chains."""
        return self._of_each(diagnostics.ess)

    def __repr__(self) -> str:
        if not is_one_result(self.status, ndim=1):
            return super().__repr__()
        rows = [["parameter", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS"]]
        for label, draws in columns(self.samples, 2):
            mixing = f"{diagnostics.r_hat(draws):.3f}", f"{diagnostics.ess(draws):.0f}"
            rows.append([label, *summary(draws), *mixing])
        lines = [f"why not reliable: {reason}"] if (reason := self.reason) else []
        return "\n  ".join([super().__repr__(), *lines, *table(rows)])

    @property
    def _least_ess(self) -> float:
        return min(np.nan_to_num(a).min() for a in jax.tree.leaves(self.ess))

    def _of_nan(self) -> str:
        """Under `jit`, the point is known but its cause is not."""
        point, batch = self._invalid_at, np.ndindex(self.status.shape[:-1])
        points = (control.row(point, index) for index in batch) if point is not None else ()
        found = (p for p in points if not np.isnan(jax.tree.leaves(p)[0]).any())
        return next(map(reasons.of_nan, found), "")

    def _of_mixing(self) -> str:
        if self.accepted.shape[-1] < _TELLING_DRAWS:
            return ""
        is_running = np.asarray(self.status) == Status.OK
        stuck = (np.asarray(self.acceptance_rate) < _LEAST_ACCEPTANCE) & is_running
        if stuck.any():
            return (
                f"{stuck.sum()} of {stuck.size} chains are stuck: they accepted under 1% of their "
                "proposals, so their draws do not describe the posterior. Raise `n_particles` if "
                "the likelihood is noisy, and give `bounds` for any constraint of the prior, such "
                'as "simplex".'
            )
        values = {label: a.max() for label, a in columns(self.r_hat, self.status.ndim - 1)}
        if high := {label: value for label, value in values.items() if value > _HIGHEST_R_HAT}:
            worst = max(high, key=high.__getitem__)
            return (
                f"The chains have not mixed: R-hat is {high[worst]:.2f} for {worst!r}, and above "
                f"{_HIGHEST_R_HAT} for {len(high)} of {len(values)} free numbers. Raise `n_warmup` "
                "and `n_samples`, or pass `start=tj.maximize(...)`."
            )
        return ""

    def _faults(self) -> str:
        return f"{self._findings or self._of_nan()} {self._of_mixing()}".strip()

    @property
    def reason(self) -> str:
        """Why `reliable` is false and what to try, or ""."""
        if np.any(np.asarray(self.status) != Status.OK):
            hint = self._findings or "`check()` tells where the filter failed."
            return f"A chain found no positive density. {hint}"
        if faults := self._faults():
            return faults
        if self.accepted.shape[-1] < _TELLING_DRAWS or self._least_ess < LEAST_ESS:
            return f"The chains are too short to judge: each number needs an ESS of {LEAST_ESS}."
        return ""

    @property
    def reliable(self) -> bool:
        """Whether the draws can be trusted. Like `r_hat`, this is worked out on the host."""
        return not self.reason

    def _warn(self) -> None:
        if faults := self._faults():
            _checks.warn(faults)

    def check(self) -> Self:
        """Return the result, or raise `FilterError` for a failed chain. Other faults warn."""
        super().check()._warn()
        return self

    def to_arviz(self) -> Any:
        """The draws in ArviZ's format. This needs the `arviz` extra."""
        stats = {"log_likelihood_estimate": self.log_likelihood, "accepted": self.accepted}
        return for_arviz(posterior=named_leaves(self.samples), sample_stats=stats)
