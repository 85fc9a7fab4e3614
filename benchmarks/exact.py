"""Exact answers in NumPy and float64, which share no code with the library. Tests use them too."""

import numpy as np
from scipy import sparse, stats


def forward(first, move, potentials):
    """A finite-state filter: each time's log-increment and filtering distribution.

    `move(t)` is the matrix of moves into time t, and `potentials` has a row of G for each time.
    """
    law, increments, laws = first, [], []
    for t, potential in enumerate(potentials):
        joint = (law @ move(t) if t else law) * potential
        increments.append(np.log(joint.sum()))
        law = joint / joint.sum()
        laws.append(law)
    return np.array(increments), np.array(laws)


def _normal_moves(grid, means, sd):
    exponent = np.maximum(-0.5 * ((grid[None] - means[:, None]) / sd) ** 2, -200)
    return np.exp(exponent) * (exponent > -200) * ((grid[1] - grid[0]) / (sd * np.sqrt(2 * np.pi)))


def ricker(counts, log_growth=3.8, sigma=0.3, detection=10.0):
    grid = np.arange(-70, 6, 0.02)
    moves = sparse.csr_array(_normal_moves(grid, log_growth + grid - np.exp(grid), sigma))
    first = _normal_moves(grid, np.log([7.0]), 0.3)[0]
    potentials = stats.poisson.pmf(np.asarray(counts)[:, None], detection * np.exp(grid))
    return forward(first, lambda t: moves, potentials)[0].sum()


def kitagawa(ys):
    grid = np.arange(-45, 45, 0.08)
    drift = grid / 2 + 25 * grid / (1 + grid**2)
    first = _normal_moves(grid, np.zeros(1), 5**0.5)[0]

    def move(t):
        return _normal_moves(grid, drift + 8 * np.cos(1.2 * t), 10**0.5)

    return forward(first, move, stats.norm.pdf(np.asarray(ys)[:, None], grid**2 / 20))[0].sum()


def square_root_volatility(returns, phi1, phi2, phi3, sigma, n_points=600):
    """On a grid that is even in √x, across all but 10⁻¹⁴ of the stationary law."""
    stationary = stats.gamma(2 * phi1 / phi3**2, scale=phi3**2 / (2 * phi2))
    step = np.sqrt(stationary.isf(1e-14)) / n_points
    root = (np.arange(n_points) + 0.5) * step
    grid, widths = root**2, 2 * root * step
    c = 2 * phi2 / (phi3**2 * -np.expm1(-phi2))
    centrality = 2 * c * np.exp(-phi2) * grid[:, None]
    moves = stats.ncx2.pdf(2 * c * grid[None], 4 * phi1 / phi3**2, centrality) * 2 * c * widths
    returns = np.asarray(returns, float)[:, None]
    potentials = np.where(np.isnan(returns), 1, stats.norm.pdf(returns, 0, sigma * root))
    return forward(stationary.pdf(grid) * widths, lambda t: moves, potentials)[0].sum()


def kalman(ys, mean, covariance, matrix, noise, error):
    """For X′ = matrix X + N(0, noise) and Y = X + N(0, error), with NaN for a missing entry.

    Gives the log-likelihood, and the filtering and the smoothing (means, covariances).
    """
    mean, (covariance, matrix, noise, error) = (
        np.atleast_1d(mean).astype(float),
        map(np.atleast_2d, (covariance, matrix, noise, error)),
    )
    total, filtered = 0.0, []
    for y in np.asarray(ys, float).reshape(len(ys), -1):
        seen = ~np.isnan(y)
        if seen.any():
            spread = (covariance + error)[np.ix_(seen, seen)]
            total += stats.multivariate_normal.logpdf(y[seen], mean[seen], spread)
            gain = covariance[:, seen] @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (y - mean)[seen], covariance - gain @ covariance[seen]
        filtered.append((mean, covariance))
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + noise

    smoothed = [filtered[-1]]
    for mean, covariance in filtered[-2::-1]:
        later_mean, later_covariance = smoothed[-1]
        predicted = matrix @ covariance @ matrix.T + noise
        gain = covariance @ matrix.T @ np.linalg.pinv(predicted)
        covariance = covariance + gain @ (later_covariance - predicted) @ gain.T
        smoothed.append((mean + gain @ (later_mean - matrix @ mean), covariance))

    def stacked(pairs):
        return tuple(map(np.array, zip(*pairs, strict=True)))

    return total, stacked(filtered), stacked(smoothed[::-1])
