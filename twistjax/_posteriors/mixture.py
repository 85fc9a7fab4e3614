"""Mixtures of Student's t, fitted to weighted draws by EM (Cappé and others, 2008)."""

import math
from typing import NamedTuple

import numpy as np

MOST_COMPONENTS = 6
_EM_STEPS = 15
_MOST_ROWS = 1000  # for EM, which should cost less than the runs


def log_sum(a: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    peak = np.nan_to_num(a.max(0))
    return peak + np.log(np.exp(a - peak).sum(0))


def resample(rng: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    """Systematic resampling, in a random order."""
    ends = np.cumsum(weights)
    return rng.permutation(np.searchsorted(ends, (np.arange(n) + rng.random()) / n * ends[-1]))


class Mixture(NamedTuple):
    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # Cholesky's, of each component's scale matrix

    @property
    def _freedom(self) -> int:
        """Heavy tails cost more draws in more dimensions, so there they are lighter."""
        return max(5, self.means.shape[1])

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Each component gives its share of the draws, to within one."""
        ends = np.floor(np.cumsum(self.shares)[:-1] * n + rng.random()).astype(int)
        steps = rng.normal(size=(n, self.means.shape[1]))
        steps /= np.sqrt(rng.chisquare(self._freedom, (n, 1)) / self._freedom)
        parts = zip(self.means, self.factors, np.split(steps, ends), strict=True)
        return np.concatenate([mean + part @ factor.T for mean, factor, part in parts])

    def _distances(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's squared distance to each row, and the log of its height."""
        white = (z[None] - self.means[:, None]) @ np.linalg.inv(self.factors).mT
        log_sizes = np.log(np.diagonal(self.factors, 0, 1, 2)).sum(1)
        return (white**2).sum(2), (np.log(self.shares) - log_sizes)[:, None]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        (squares, heights), d, nu = self._distances(z), z.shape[1], self._freedom
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
        return log_sum(heights - (nu + d) / 2 * np.log1p(squares / nu)) + constant

    def normal_parts(self, z: np.ndarray) -> np.ndarray:
        """The log-density of each component at each row, were it normal, up to a constant."""
        squares, heights = self._distances(z)
        return heights - squares / 2

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture(shares, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """Of a matrix that rounding may have left singular, whatever its units."""
    variances = np.diagonal(covariance, 0, -2, -1)[..., None]
    return np.linalg.cholesky(covariance + (1e-9 * variances + 1e-100) * np.eye(len(covariance.T)))


def _from_parts(z: np.ndarray, parts: np.ndarray, ess: float) -> Mixture:
    """`parts` holds each component's weight on each row."""
    parts = parts[parts.sum(1) > 1e-9]
    shares = parts.sum(1)
    means = parts @ z / shares[:, None]
    deviations = z[None] - means[:, None]
    scatter = (parts[..., None] * deviations).mT @ deviations
    # One draw's worth of the pooled covariance keeps a small component from collapsing.
    few = 1 / ess
    covariances = (scatter + few * scatter.sum(0)) / (shares + few)[:, None, None]
    return Mixture(shares / shares.sum(), means, cholesky(covariances))


def one(z: np.ndarray, weights: np.ndarray) -> Mixture:
    return _from_parts(z, weights[None], 1.0)


def _split(z: np.ndarray, weights: np.ndarray, old: Mixture, rng: np.random.Generator) -> Mixture:
    """With one more component, which starts from the draws around one that is fitted badly."""
    ess, parts = 1 / (weights @ weights), old.normal_parts(z)
    badness = weights * old._distances(z)[0].min(0)
    chosen = rng.choice(len(z), p=badness / badness.sum())
    nearest = parts[:, chosen].argmax()
    new = old.joined(Mixture(np.ones(1), z[[chosen]], old.factors[[nearest]] / 2), 0.1)
    for _ in range(_EM_STEPS):
        parts = new.normal_parts(z)
        new = _from_parts(z, weights * np.exp(parts - log_sum(parts)), ess)
    return new


def fitted(z: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """With as many components as the BIC supports. The `weights` sum to 1."""
    ess, best, d = min(1 / (weights @ weights), _MOST_ROWS), one(z, weights), z.shape[1]
    rows, counts = np.unique(resample(rng, weights, int(2 * ess) + d), return_counts=True)
    z, weights = z[rows], counts / counts.sum()
    size = (d + 1) * (d + 2) / 2  # the numbers in one component

    def score(mixture: Mixture) -> float:
        fit = ess * weights @ log_sum(mixture.normal_parts(z))
        return fit - len(mixture.shares) * size * math.log(ess) / 2

    for k in range(2, min(MOST_COMPONENTS, int(ess / size / 2)) + 1):
        best = max(best, *(_split(z, weights, best, rng) for _ in range(2)), key=score)
        if len(best.shares) < k:
            break
    return best
