"""The Newton steps of a panel's fit, on a likelihood that is known, with noise for the filters'."""

import numpy as np
import pytest
from scipy import optimize

from twistjax._fitting.newton.arrow import Arrow, covariance_of
from twistjax._fitting.newton.climb import PanelPeak, climb, goal_of
from twistjax._fitting.newton.differences import differences, stencil


class Variances:
    """Two normal samples in each unit, of variances σ² + τ² and σ² + 4τ². A position has logs.

    It is skewed, has a ridge, and has some units' τ at 0 if `tau` is small.
    """

    def __init__(self, n_units, noise, tau):
        self.noise, self.weights, self.n = noise, np.array([1, 4]), 40
        chance = np.random.default_rng(0).chisquare(self.n, (n_units, 2)) / self.n
        self.squares = (1 + tau**2 * self.weights) * chance

    def exact(self, sigma, tau, unit=slice(None)):
        variances = np.exp(2 * sigma)[..., None] + np.exp(2 * tau)[..., None] * self.weights
        return -self.n / 2 * (np.log(variances) + self.squares[unit] / variances).sum(-1)

    def profile(self, sigma):
        return self.exact(np.array(sigma), np.linspace(-8, 2, 2000)[:, None]).max(0).sum()

    def prepare(self, rng, requests):
        pass

    def runs(self, rng, requests):
        def one(unit, request):
            z = np.tile(request.z[[0, 1 + unit]], (len(request.offsets), 1))
            z[:, np.minimum(request.places, 1)] += request.offsets
            noise = self.noise * rng.normal(size=(request.n_runs, len(z)))
            return self.exact(*z.T, unit) + noise - self.noise**2 / 2

        return [one(*pair) for pair in enumerate(requests)]


def test_differences_are_exact_for_a_cubic():
    slope, curvature = np.array([1.0, -2, 3]), np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 4]])
    x = stencil(3)
    values = x @ slope - (x @ curvature * x).sum(1) / 2 + (x @ [1, 2, 3]) ** 3
    found = differences(np.stack([values, values]), 3)
    np.testing.assert_allclose(found.slope, slope)
    np.testing.assert_allclose(found.curvature, curvature, atol=1e-9)


@pytest.mark.parametrize(
    ("n_units", "noise", "tau"), [(100, 0.03, 1.0), (30, 0.2, 1.0), (30, 0.03, 0.3), (1, 0.03, 0.6)]
)
def test_the_climb_finds_the_top_and_its_curvature(n_units, noise, tau):
    objective, rng = Variances(n_units, noise, tau), np.random.default_rng(1)
    z, own = np.append(0.7, np.full(n_units, np.log(tau / 2))), 1 + np.arange(n_units)[:, None]
    arrow = Arrow.of(np.array([0]), list(own), np.full(len(z), 0.1))
    peak = climb(objective, rng, PanelPeak.at(z, arrow), np.full(len(z), 1.5), 30)
    best = optimize.minimize_scalar(lambda sigma: -objective.profile(sigma), bounds=(-2, 1))
    assert peak.settled
    assert objective.exact(peak.z[0], peak.z[1:]).sum() > -best.fun - 3 * goal_of(arrow)
    fall = -2 * best.fun - objective.profile(best.x - 0.02) - objective.profile(best.x + 0.02)
    variance = covariance_of(peak.arrow, peak.last, len(z))[0, 0]
    assert variance**0.5 == pytest.approx(0.02 / fall**0.5, rel=0.15)
