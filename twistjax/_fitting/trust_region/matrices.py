"""Symmetric matrices on the host, whose rows may differ greatly in size."""

from collections.abc import Callable

import numpy as np


def spectral(matrix: np.ndarray, f: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A function of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * f(values)) @ vectors.T


def root_of(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diag(covariance))
    root = spectral(covariance / np.outer(sd, sd), lambda v: np.sqrt(np.maximum(v, 1e-10)))
    return sd[:, None] * root


def inverse(matrix: np.ndarray) -> np.ndarray:
    units = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * units + 1e-14 * np.eye(len(matrix))) * units


def conditional(covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The covariance given the `held` coordinates, whose rows are zero."""
    result, kept = np.zeros_like(covariance), np.ix_(~held, ~held)
    result[kept] = inverse(inverse(covariance)[kept])
    return result
