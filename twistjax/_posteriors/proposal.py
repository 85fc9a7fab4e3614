"""The random-walk proposal, and its adaptation during warm-up (Andrieu and Thoms, 2008)."""

import math
from typing import Any, NamedTuple

import numpy as np

_TARGET_ACCEPTANCE = 0.23


class Proposal(NamedTuple):
    centres: Any  # each chain's recent mean
    covariance: Any  # about those, pooled
    log_scale: Any

    def factor(self, xp: Any, size: Any = None) -> Any:
        """The matrix that turns standard normals into a step, of `size` sds if that is given."""
        d, sd = len(self.covariance), xp.sqrt(xp.diag(self.covariance))
        correlation = xp.nan_to_num(self.covariance / sd[:, None] / sd[None])
        root = xp.linalg.cholesky(correlation + 1e-5 * np.eye(d))
        size = xp.exp(self.log_scale) * (2.38 / math.sqrt(d)) if size is None else size
        return (size * sd[:, None] * root).astype(sd.dtype)

    def adapted(self, xp: Any, positions: Any, acceptance: Any, step: Any, late: Any) -> "Proposal":
        """Adaptive Metropolis with a global scale, at rates that forget the start."""
        i = step.astype(positions.dtype)
        rate, deviations = 5 / (i + 25), positions - self.centres
        spread = (deviations[:, :, None] * deviations[:, None]).mean(0)
        log_scale = self.log_scale + 2 * (i + 1) ** -0.6 * (acceptance - _TARGET_ACCEPTANCE)
        # A noisy likelihood caps the acceptance rate, and must not shrink the steps to nothing.
        log_scale = xp.clip(log_scale, xp.where(late, -0.7, -5.0), 3).astype(positions.dtype)
        covariance = self.covariance + rate * (spread - self.covariance)
        return Proposal(self.centres + rate * deviations, covariance, log_scale)
