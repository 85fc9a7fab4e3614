"""A quadratic through noisy values, with its own uncertainty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MISFITS = np.geomspace(0.003, 3, 7)  # as shares of the usual drop
_TAILS = 4.0  # the degrees of freedom of the errors


def spectral(matrix: np.ndarray, f: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A function of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * f(values)) @ vectors.T


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A square root, for rows that differ greatly in size."""
    sd = np.sqrt(np.diag(covariance))
    root = spectral(covariance / np.outer(sd, sd), lambda v: np.sqrt(np.maximum(v, 1e-8)))
    return sd[:, None] * root


class Quadratic(NamedTuple):
    """level + slopes·v − ½ Σ curvatures·v², where v holds the coordinates along `axes`."""

    level: float
    axes: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    slope_errors: np.ndarray
    curvature_errors: np.ndarray
    misfit: float  # the error that noise does not explain, at the usual radius

    @property
    def matrix(self) -> np.ndarray:
        return (self.axes * self.curvatures) @ self.axes.T


def fit_quadratic(u: np.ndarray, y: np.ndarray, noise: float, prior: np.ndarray) -> Quadratic:
    """Bayesian regression of `y` on the rows of `u`, whose usual length is √d.

    A value's error is the `noise`, and a misfit that grows with the cube of its distance. The
    misfit's size is the one that best explains the data. `prior` is a guess at the curvature
    matrix, which fills in until there are more points than coefficients.
    """
    d = u.shape[1]
    rows, columns = np.triu_indices(d)
    halves = np.where(rows == columns, 0.5, 1.0)
    features = np.hstack([np.ones((len(u), 1)), u, -halves * u[:, rows] * u[:, columns]])
    size = max(np.trace(prior) / d, noise)
    spreads = np.r_[np.full(1 + d, 1e3 * size * d), size * np.where(halves < 1, 0.7, 0.7 / d**0.5)]
    guess = np.r_[np.median(y), np.zeros(d), prior[rows, columns]]
    x, target = features * spreads, y - features @ guess
    reach = (np.sum(u**2, 1) / d) ** 1.5

    def solve(variances: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        precision = x.T @ (x / variances[:, None]) + np.eye(len(guess))
        beta = np.linalg.solve(precision, x.T @ (target / variances))
        cost = np.sum((target - x @ beta) ** 2 / variances + np.log(variances)) + beta @ beta
        return cost + np.linalg.slogdet(precision)[1], beta, precision

    misfit = min(_MISFITS * size * d / 2, key=lambda m: solve(noise**2 + (m * reach) ** 2)[0])
    usual = variances = noise**2 + (misfit * reach) ** 2
    for _ in range(3):  # a particle filter's errors have a long tail
        _, beta, precision = solve(variances)
        variances = np.maximum((_TAILS * usual + (target - x @ beta) ** 2) / (_TAILS + 1), usual)
    coefficients = guess + spreads * beta
    covariance = np.linalg.inv(precision) * np.outer(spreads, spreads)

    matrix = np.zeros((d, d))
    matrix[rows, columns] = matrix[columns, rows] = coefficients[1 + d :]
    curvatures, axes = np.linalg.eigh(matrix)
    linear, square = slice(1, 1 + d), slice(1 + d, None)

    def errors(part: slice, directions: np.ndarray) -> np.ndarray:
        return np.sqrt(abs(np.sum(directions * (covariance[part, part] @ directions), 0)))

    return Quadratic(
        coefficients[0],
        axes,
        coefficients[linear] @ axes,
        curvatures,
        errors(linear, axes),
        errors(square, 2 * halves[:, None] * axes[rows] * axes[columns]),
        misfit,
    )
