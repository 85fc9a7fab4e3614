"""A stand-in for the log-likelihood that costs no runs: a concave quadratic, with a ceiling."""

from typing import NamedTuple

import numpy as np

_MOST_COUPLED = 40  # coordinates. With more, their products would cost more to fit than the runs.
_AS_WELL, _EXACT = 1.1, 0.01  # a ratio of mean squared errors, and one that is too small to matter


class Surrogate(NamedTuple):
    centre: np.ndarray
    level: float
    slope: np.ndarray
    root: np.ndarray  # of the curvature
    ceiling: float  # so that it cannot rise for ever along a direction without curvature

    @staticmethod
    def fitted(z: np.ndarray, log_likelihoods: np.ndarray, weights: np.ndarray) -> "Surrogate":
        """By weighted least squares. The `weights` sum to 1."""
        z, values, weights = (a[weights > 0] for a in (z, log_likelihoods, weights))
        centre, d = weights @ z, z.shape[1]
        sds = np.sqrt(weights @ (z - centre) ** 2)
        x = (z - centre) / sds
        i, j = np.triu_indices(d) if d <= _MOST_COUPLED else np.diag_indices(d)
        linear = np.c_[np.ones(len(x)), x]

        def regression(design: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.linalg.lstsq((design.T * weights) @ design, (design.T * weights) @ y)[0]

        upper = np.zeros((d, d))
        upper[i, j] = regression(np.c_[linear, x[:, i] * x[:, j]], values)[d + 1 :]
        sizes, axes = np.linalg.eigh(-(upper + upper.T) / 2)
        root = axes * np.sqrt(np.maximum(sizes, 0))
        level, *slope = regression(linear, values + ((x @ root) ** 2).sum(1))
        # The best of the draws lies below the peak by less than a typical one, which is d / 2.
        return Surrogate(centre, level, slope / sds, root / sds[:, None], values.max() + d / 2)

    @staticmethod
    def ignoring(
        coordinates: list[int], z: np.ndarray, log_likelihoods: np.ndarray, weights: np.ndarray
    ) -> "Surrogate":
        """Level in these coordinates if that fits as well, since noise would grow along them."""
        full = Surrogate.fitted(z, log_likelihoods, weights)
        if not coordinates:
            return full
        kept = np.delete(np.eye(z.shape[1]), coordinates, 1)
        centre, level, slope, root, ceiling = Surrogate.fitted(z @ kept, log_likelihoods, weights)
        lean = Surrogate(kept @ centre, level, kept @ slope, kept @ root, ceiling)
        errors = [
            weights @ np.where(weights > 0, f(z) - log_likelihoods, 0) ** 2 for f in (lean, full)
        ]
        return lean if errors[0] <= _AS_WELL * errors[1] + _EXACT else full

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = z - self.centre
        return np.minimum(self.level + x @ self.slope - ((x @ self.root) ** 2).sum(1), self.ceiling)
