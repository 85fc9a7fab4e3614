"""What `pmmh` returns."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._numerics.particles import PyTree
from twistjax._posteriors import diagnostics
from twistjax._space import labels, named_leaves
from twistjax._status import Checked, Status
from twistjax._table import is_one_result, table

_TELLING_DRAWS = 50  # in fewer, a healthy chain may happen not to move
_LEAST_ACCEPTANCE = 0.01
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
        return "\n  ".join([super().__repr__(), *table(rows)])

    def _warn_if_unmixed(self) -> None:
        stuck = (np.asarray(self.acceptance_rate) < _LEAST_ACCEPTANCE) & (
            np.asarray(self.status) == Status.OK
        )
        if self.accepted.shape[-1] < _TELLING_DRAWS:
            return
        if stuck.any():
            _checks.warn(
                f"{stuck.sum()} of {stuck.size} chains are stuck: they accepted under 1% of their "
                "proposals, so their draws do not describe the posterior. Raise `n_particles` if "
                "the likelihood is noisy, and give `bounds` for any constraint of the prior, such "
                'as "simplex".'
            )
        elif is_one_result(self.status, ndim=1):
            values = {label: diagnostics.r_hat(draws) for label, draws in columns(self.samples, 2)}
            if high := {label: value for label, value in values.items() if value > _HIGHEST_R_HAT}:
                worst = max(high, key=high.__getitem__)
                _checks.warn(
                    f"The chains have not mixed: R-hat is {high[worst]:.2f} for {worst!r}, and "
                    f"above {_HIGHEST_R_HAT} for {len(high)} of {len(values)} free numbers. Raise "
                    "`n_warmup` and `n_samples`, or pass `start=tj.maximize(...)`."
                )

    def check(self) -> Self:
        """Return the result, or raise `FilterError` for a failed chain. Poor mixing warns."""
        super().check()._warn_if_unmixed()
        return self

    def to_arviz(self) -> Any:
        """The draws in ArviZ's format. This needs the `arviz` extra."""
        stats = {"log_likelihood_estimate": self.log_likelihood, "accepted": self.accepted}
        return for_arviz(posterior=named_leaves(self.samples), sample_stats=stats)
