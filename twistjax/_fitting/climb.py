"""The last stretch: Newton steps on a quadratic that is fitted to twisted runs.

Each round learns a twist at the centre, and runs it at pairs of points on an ellipsoid. The
ellipsoid follows the likelihood's contours, and is as small as the noise allows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._fitting.quadratic import Quadratic, fit_quadratic, root_of
from twistjax._fitting.surface import Effort, Rng, Surface
from twistjax._numerics import bits

MOST_NOISE = 1.0  # the sd of one run, above which more particles are used
EXACT = 0.01  # a noise below which the ellipsoid is at its smallest

_LEAST_NOISE = 1e-4  # rounding
_LEAST_DEPTH, _MOST_DEPTH = 3 * EXACT, 1.0
_PRECISE = 0.05  # a noise below which a twist may be too sharp to lend to other points
_AT_CENTRE = 6  # runs in each round
_REACH = 2.5  # in radii, beyond which earlier points are forgotten
_PATIENCE = 5  # rounds without progress


Note = Callable[[np.ndarray, float], Any]  # is told each centre, and the likelihood there


def ignore(*_: Any) -> None:
    return None


class Peak(NamedTuple):
    """Where a climb ended."""

    w: np.ndarray
    level: float
    covariance: np.ndarray  # the inverse of the curvature, which is large where that is flat
    noise: float
    shortfall: float  # how far below the top it is likely to be
    settled: bool
    walled: bool  # whether runs fail close by
    effort: Effort

    @staticmethod
    def nowhere(w: np.ndarray, effort: Effort) -> "Peak":
        unknown = np.full((len(w), len(w)), np.nan)
        return Peak(w, -np.inf, unknown, np.nan, np.nan, False, True, effort)


def _widest(surface: Surface, w: np.ndarray) -> np.ndarray:
    """How far each coordinate is explored where the likelihood is flat."""
    return np.where(surface.is_logarithmic, 1, 10 * np.maximum(abs(w), 1))


def _confined(surface: Surface, w: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The same ellipsoid, cut down where it is too wide, and kept clear of rounding."""
    units = _widest(surface, w)[:, None]
    left, sizes, right = np.linalg.svd(shape / units)
    return units * (left * np.clip(sizes, 1e-12, 1)) @ right


def _calibrated(
    surface: Surface,
    run: Callable[[Any], np.ndarray],
    w: np.ndarray,
    shape: np.ndarray,
    top: float,
    aim: float,
    noise: float,
) -> np.ndarray:
    """Stretch each axis until the likelihood falls by about `aim` at its ends."""
    shape, todo = shape.copy(), np.arange(len(w))
    for most in (10,) * 9 + (4, 4, 2):
        ends = run(w + np.concatenate([shape.T[todo], -shape.T[todo]]))
        # A fall that noise could explain counts as none, or an axis could stay far too short.
        falls = abs(top - ends.reshape(2, -1).mean(0))
        with np.errstate(divide="ignore"):
            factors = np.maximum(np.sqrt(aim / falls), 2.5 * (falls < 2.5 * noise))
        room = 1 / np.max(abs(shape[:, todo]) / _widest(surface, w)[:, None], 0)
        factors = np.minimum(np.clip(factors, 1 / most, most), room)
        shape[:, todo] *= factors
        todo = todo[abs(np.log(factors)) > math.log(2)]
        if not len(todo):
            break
    return shape


def _design(rng: Rng, d: int) -> np.ndarray:
    """Opposite pairs, in random orthogonal frames, so that slope and curvature do not mix."""
    frames = [np.linalg.qr(rng.normal(size=(d, d)))[0] for _ in range(max(3, -(-12 // d)))]
    return math.sqrt(d) * np.concatenate([*frames, *(-frame for frame in frames)])


def _step(slopes: np.ndarray, curvatures: np.ndarray, length: float) -> np.ndarray:
    """The best step of at most this length."""
    dampings = np.r_[0, np.linalg.norm(slopes) / length * np.geomspace(1e-3, 1, 60)]
    steps = slopes / (curvatures + dampings[:, None])
    return steps[np.argmax(np.linalg.norm(steps, axis=1) <= length * (1 + 1e-9))]


def _firm(fit: Quadratic, depth: float) -> np.ndarray:
    """Curvatures that are safe to divide by."""
    return np.maximum(np.maximum(abs(fit.curvatures), 2 * fit.curvature_errors), depth / 300)


class _Round(NamedTuple):
    centre: np.ndarray
    points: np.ndarray
    values: np.ndarray


class _Climber:
    """The ellipsoid is `w + shape @ u`, for |u| = √d."""

    def __init__(self, surface: Surface, rng: Rng, w: np.ndarray, covariance: np.ndarray):
        self.surface, self.rng, self.w, self.shape = surface, rng, w, root_of(covariance)
        self.depth = 1.0  # the curvature that is wanted in u: the square of the size in sds
        self.prior = np.eye(len(w))  # the curvature that is expected in u
        self.noise, self.gain = np.nan, np.inf
        self.rounds: list[_Round] = []

    def run(self, points: Any) -> np.ndarray:
        return self.surface(self.rng, self.twist, points)

    def at_centre(self) -> np.ndarray:
        """Learn a twist, and measure its noise. Gives the runs that did not fail."""
        self.twist = self.surface.learn(self.rng, self.w)
        values = self.run([self.w] * _AT_CENTRE)
        found = values[values > -np.inf]
        scatter = max(found.std(ddof=1), _LEAST_NOISE) if len(found) > 1 else MOST_NOISE
        comparable = scatter > self.noise / 3  # unless the twist has become much better
        self.noise = math.hypot(self.noise, scatter) / math.sqrt(2) if comparable else scatter
        return found

    def reshape(self, shape: np.ndarray) -> np.ndarray:
        """Take on `shape`, as far as is allowed. Gives the factors by which the axes changed."""
        shape = _confined(self.surface, self.w, shape)
        change = np.linalg.solve(self.shape, shape)
        self.shape, self.prior = shape, change.T @ self.prior @ change
        return np.linalg.svd(change, compute_uv=False)

    def resize(self, top: float, first: bool) -> None:
        """Make the ellipsoid just large enough for its curvature to show above the noise."""
        depth = max(np.clip(3 * self.noise, _LEAST_DEPTH, _MOST_DEPTH), self.noise)
        if first:
            aim = max(depth / 2, 4 * self.noise)
            shape = self.shape * math.sqrt(2 * aim)
            self.shape = _calibrated(self.surface, self.run, self.w, shape, top, aim, self.noise)
            self.prior, self.depth = 2 * aim * self.prior, 2 * aim
        self.reshape(self.shape * math.sqrt(depth / self.depth))
        self.depth = depth

    def survey(self, at_centre: np.ndarray) -> bool:
        """Run at points on the ellipsoid. Gives whether any failed."""
        d, top, effort = len(self.w), at_centre.mean(), self.surface.effort
        points = (self.w + _design(self.rng, d) @ self.shape.T).astype(bits.real()).astype(float)
        if self.noise < _PRECISE and not effort.own_twists:
            lent = self.run(np.repeat(points[:2], 3, 0)).reshape(2, 3)
            if np.isfinite(lent).all() and lent.var(1, ddof=1).mean() > (4 * self.noise) ** 2:
                self.surface = self.surface.replace(effort=effort._replace(own_twists=True))
        values = self.run(points)
        changes = abs(top - values[values > -np.inf])
        # A failure counts as a steep fall, so that the ellipsoid shrinks away from it.
        steep = 4 * max(self.depth * d, np.median(changes) if len(changes) else 0)
        points = np.concatenate([points, np.tile(self.w, (len(at_centre), 1))])
        self.rounds.append(
            _Round(self.w, points, np.r_[np.maximum(values, top - steep), at_centre])
        )
        return len(changes) < len(values)

    def quadratic(self) -> Quadratic:
        def local(points: np.ndarray) -> np.ndarray:
            return np.linalg.solve(self.shape, (points - self.w).T).T

        # Earlier rounds help on the way. At the top they would blur the curvature, which varies.
        radius = math.sqrt(len(self.w))
        reach = max(0.4, 3 * self.noise / self.depth) if self.gain < self.depth else 2 * radius
        self.rounds = [r for r in self.rounds if np.linalg.norm(local(r.centre)) <= reach]
        u = local(np.concatenate([r.points for r in self.rounds]))
        near = np.linalg.norm(u, axis=1) <= _REACH * radius
        near[-len(self.rounds[-1].values) :] = True  # wherever rounding has put them
        values = np.concatenate([r.values for r in self.rounds])
        return fit_quadratic(u[near], values[near], self.noise, self.prior)

    def move(self, fit: Quadratic, axes: np.ndarray, firm: np.ndarray) -> None:
        """The longest step towards the quadratic's top that runs do not speak against."""
        newton, radius = float(np.linalg.norm(fit.slopes / firm)), math.sqrt(len(self.w))
        if newton < radius / 4:
            self.w = self.w + axes @ (fit.slopes / firm)
            return
        lengths = min(newton, 64 * radius) / 2.0 ** np.arange(9)
        lengths = lengths[lengths >= min(newton, radius) / 4]
        points = np.array([self.w + axes @ _step(fit.slopes, firm, length) for length in lengths])
        values = self.run(np.repeat(points, 2, 0)).reshape(-1, 2).mean(1)
        good = values >= max(values.max(), fit.level) - 1.5 * self.noise
        self.w = points[np.argmax(good)] if good.any() else self.w

    def advance(self, at_centre: np.ndarray) -> Peak:
        """One Newton step. Gives what is known of the peak."""
        walled, fit, start = self.survey(at_centre), self.quadratic(), self.w
        firm, axes = _firm(fit, self.depth), self.shape @ fit.axes
        self.gain, doubt = (np.sum(a**2 / firm) / 2 for a in (fit.slopes, fit.slope_errors))
        self.move(fit, axes, firm)
        self.prior = (fit.axes * firm) @ fit.axes.T
        stretches = self.reshape(axes * np.sqrt(np.clip(self.depth / firm, 1 / 16, 6)))

        error = np.sqrt(np.mean((fit.curvature_errors / np.maximum(firm, self.depth)) ** 2))
        shortfall = self.gain + doubt
        settled = bool(
            shortfall < self.tolerance
            and error < (0.06 if self.noise < _PRECISE else 0.12)
            and abs(np.log2(stretches)).max() < 1
        )
        w, covariance = self.w if shortfall < self.tolerance else start, (axes / firm) @ axes.T
        return Peak(
            w, fit.level, covariance, self.noise, shortfall, settled, walled, self.surface.effort
        )

    @property
    def tolerance(self) -> float:
        return 5e-4 + self.noise * max(len(self.w), 5) / 50

    def strengthen(self, stalled: bool) -> bool:
        """Use more particles if noise is what stands in the way. Gives whether it is."""
        n, near = self.surface.effort.n_particles, self.gain < len(self.w) * self.noise
        needed = self.noise > MOST_NOISE and (near or stalled) and n < self.surface.most_particles
        if needed:
            self.surface = self.surface.replace(effort=Effort(4 * n))
            self.rounds, self.noise = [], np.nan
        return needed


def climb(
    surface: Surface,
    rng: Rng,
    w: np.ndarray,
    covariance: np.ndarray | None,
    n_rounds: int,
    note: Note = ignore,
) -> Peak:
    """Climb from `w`. A guess at the `covariance` saves time. `note` may return True to stop."""
    if covariance is None:
        covariance = np.diag(0.1 * surface.scales(w)) ** 2
    climber, peak = _Climber(surface, rng, w, covariance), Peak.nowhere(w, surface.effort)
    levels: list[float] = []
    for i in range(n_rounds):
        found = climber.at_centre()
        if not len(found):
            return peak._replace(settled=False, walled=True)
        top, noise = found.mean(), climber.noise
        if not len(w):
            return Peak(w, top, covariance, noise, 0.0, True, False, surface.effort)
        if note(climber.w, top):
            return peak._replace(w=climber.w, level=top)
        climber.resize(top, first=i == 0)
        peak = climber.advance(found)
        levels.append(peak.level)
        before = max(levels[:-_PATIENCE], default=-np.inf)
        stalled = max(levels[-_PATIENCE:]) < before + 0.002 + noise / 2
        if climber.strengthen(stalled):
            levels = []
        elif peak.settled or stalled:
            return peak._replace(settled=bool(climber.gain < 2 * climber.tolerance + 0.05))
    return peak._replace(settled=False)
