"""A smooth function through noisy log-likelihoods, with its own uncertainty.

It is a Taylor series with Gaussian coefficients, and so a Gaussian process whose kernel is a
polynomial (Rasmussen and Williams, 2006). The marginal likelihood sets the size of the terms past
the second. They vanish on a quadratic, and they hold the bend of a ridge.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg, optimize  # type: ignore[import-untyped]

_DEGREE = 6
_TAILS = 4.0  # the degrees of freedom of the errors: a particle filter's have a long tail
_SHAPING = 0.1  # the error allowed for, as a share of how much too low a value is (Acerbi, 2020)


class Prior(NamedTuple):
    """In powers of 2."""

    cubic: int = -4  # over the quadratic term
    decay: int = -1  # of each later term over the one before
    noise: int = 0  # the variance, over that which was measured

    def neighbours(self) -> list["Prior"]:
        steps = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)]) * [2, 1, 1]
        moved = np.clip(self + steps, [-12, -2, -1], [2, 0, 8])
        return [Prior(*row) for row in moved.tolist()]


def rounded(a: Any) -> Any:
    """Of numbers near 1. The last digits of a large product depend on the threads of BLAS."""
    return np.round(a * 2.0**16) / 2.0**16


class Surrogate:
    """Of the `values` at the rows of `u`, whose usual length is √d.

    The negative Hessian is expected to be `depth` times the identity, which fills in while there
    are fewer points than coefficients. The search for a `prior` begins at the one given.
    """

    def __init__(self, u: np.ndarray, values: np.ndarray, depth: float, noise: float, prior: Prior):
        self._u, self._depth, self._d = u, depth, u.shape[1]
        self._offset = np.median(values)
        self._size = max(depth * self._d / 2, np.median(abs(values - self._offset)))
        target = values - self._guess(u)
        shaping = (_SHAPING * np.maximum(values.max() - values - 4 * self._size, 0)) ** 2
        products, costs = u @ u.T / self._d, {}

        def factor(prior: Prior, extra: Any = 0) -> np.ndarray:
            kernel = _horner(self._terms(prior), products)
            errors = noise**2 * 2.0**prior.noise + shaping + extra + 1e-11 * np.diag(kernel)
            return linalg.cholesky(kernel + np.diag(errors), lower=True, check_finite=False)

        def cost(prior: Prior) -> float:
            if prior not in costs:
                root = factor(prior)
                residuals = linalg.solve_triangular(root, target, lower=True, check_finite=False)
                costs[prior] = residuals @ residuals / 2 + np.log(np.diag(root)).sum()
            return costs[prior]

        while cost(best := min(prior.neighbours(), key=cost)) < cost(prior) - 0.1:
            prior = best
        self.cost = cost(prior)  # minus the log of the marginal likelihood
        precision = linalg.cho_solve((factor(prior), True), np.eye(len(u)))
        variances = 1 / np.diag(precision)  # of each value, given the others
        squares = (precision @ target * variances) ** 2
        self.prior, self._series = prior, self._terms(prior)
        self._root = factor(prior, np.maximum(squares - _TAILS * variances, 0))
        self._weights = linalg.cho_solve((self._root, True), target)

    def _terms(self, prior: Prior) -> np.ndarray:
        later = 2.0 ** (prior.cubic + prior.decay * np.arange(_DEGREE - 2))
        return (self._size * np.r_[10, 10, 1, later]) ** 2

    def _guess(self, u: np.ndarray) -> np.ndarray:
        return self._offset + self._size - self._depth * np.sum(u**2, -1) / 2

    def _kernel(self, u: np.ndarray, v: np.ndarray, order: int = 0) -> np.ndarray:
        """Or its derivative in u·v."""
        terms = polynomial.polyder(self._series, order, 1 / self._d) if order else self._series
        return _horner(terms, u @ v.T / self._d)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._guess(u) + self._kernel(u, self._u) @ self._weights

    def slope(self, u: np.ndarray) -> np.ndarray:
        return (self._kernel(u, self._u, 1) * self._weights) @ self._u - self._depth * u

    def curvature(self, u: np.ndarray) -> np.ndarray:
        """The negative Hessian."""
        weights = self._kernel(u, self._u, 2) * self._weights
        return self._depth * np.eye(self._d) - (self._u.T * weights) @ self._u

    def errors(self, u: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Of the slope and of the curvature at `u` along each row of `axes`, in two rows."""
        h, eye, ones = 0.2, np.eye(len(axes)), np.ones((len(axes), 1))
        points = u + h * np.concatenate([axes, -axes, np.zeros((1, self._d))])
        first, second = np.hstack([eye, -eye, 0 * ones]), np.hstack([eye, eye, -2 * ones])
        differences = np.concatenate([first / (2 * h), second / h**2])
        before = np.sum(differences @ self._kernel(points, points) * differences, 1)
        shared = (differences @ self._kernel(points, self._u)).T
        explained = np.sum(linalg.solve_triangular(self._root, shared, lower=True) ** 2, 0)
        return np.sqrt(abs(before - explained)).reshape(2, -1)

    def top(self, start: np.ndarray, radius: float, rows: np.ndarray, room: np.ndarray) -> Any:
        """A maximum within `radius` of zero, at which `rows @ u` is at most `room`."""
        level = self(start)
        found = optimize.minimize(
            lambda u: ((level - self(u)) / self._size, -self.slope(u) / self._size),
            start,
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda u: np.r_[radius / 2 - u @ u / (2 * radius), room - rows @ u],
                "jac": lambda u: -np.vstack([u / radius, rows]),
            },
            options={"ftol": 1e-8},
        ).x
        found *= radius / np.maximum(np.linalg.norm(found), radius)
        return rounded(found) if self(found) >= level else start


def _horner(terms: np.ndarray, x: np.ndarray) -> np.ndarray:
    total = np.full_like(x, terms[-1])
    for term in terms[-2::-1]:
        total *= x
        total += term
    return total
