"""The way to the top: a trust-region search on a surrogate of all the runs nearby.

Each round runs the filter at a design around the centre, refits the surrogate, and moves to its
maximum (Conn, Scheinberg and Vicente, 2009). The design has the shape of the surrogate's curvature,
and is as small as the noise allows. Design, surrogate and step are all in coordinates that bend
with the ridge, as in geodesic acceleration (Transtrum and Sethna, 2012).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._fitting.job import Rng
from twistjax._fitting.trust_region.matrices import conditional, inverse, root_of, spectral
from twistjax._fitting.trust_region.objective import TOLERANCE, Objective
from twistjax._fitting.trust_region.surrogate import Prior, Surrogate, rounded

CUTOFF = 1.92  # the fall at the ends of a 95% interval

_LEAST_NOISE = 1e-4  # rounding
_LEAST_DEPTH, _MOST_DEPTH = 0.1, 1.0
_BRIEF_DEPTH = 0.3  # the least, so that one round can reach the top
_BRIEF_TOLERANCE = 0.25  # the gain of a last step, after which little is left
_REPEATS = 4  # points of each design that are run twice, to measure the noise
_STALE, _HARMLESS = 3.0, 0.4  # a noise that calls for a new twist: over that planned, and at least
_REACH = 3.0  # in radii of the design, for earlier runs to count
_PATIENCE = 4  # rounds without progress

# Is told each centre and the likelihood there, and may return True to stop.
Note = Callable[[Objective, np.ndarray, float], Any]


def ignore(*_: Any) -> None:
    return None


class Bend(NamedTuple):
    """A parabola: a step moves the other coordinates by `sizes` × the square of its `k`-th."""

    k: int = 0
    sizes: Any = 0.0

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        return steps + self.sizes * steps[..., [self.k]] ** 2

    def undone(self, offsets: np.ndarray) -> np.ndarray:
        return offsets - self.sizes * offsets[..., [self.k]] ** 2

    def carried(self, shape: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The axes in the columns of `shape`, as they lie after a `step`."""
        return shape + np.outer(2 * step[self.k] * self.sizes, shape[self.k])


class Peak(NamedTuple):
    """Where a climb ended, in the coordinates of the chart of its `objective`."""

    objective: Objective
    w: np.ndarray
    level: float
    covariance: Any = None  # the inverse of the curvature, which is large where that is flat
    noise: float = 0.0
    shortfall: float = np.nan  # how far below the top it is likely to be
    settled: bool = False
    at_bound: Any = False  # for each coordinate, whether the likelihood rises all the way to one
    vague: Any = ()  # the axes along which no curvature shows
    failures: Any = ()  # the points at which a run failed
    bend: Bend = Bend()

    @property
    def z(self) -> np.ndarray:
        return self.objective.chart.position(self.w)


def _directions(rng: Rng, d: int, is_brief: bool = False) -> np.ndarray:
    """Opposite pairs in random orthogonal frames, at lengths that tell one degree from another."""
    lengths = math.sqrt(d) * np.linspace(0.7, 1.25, 2 if is_brief else max(3, -(-10 // d)))
    half = np.concatenate([length * np.linalg.qr(rng.normal(size=(d, d)))[0] for length in lengths])
    return np.concatenate([half, -half])


class _Climber:
    """The design is `w + bend(shape @ u)`, for |u| near √d. In u, `depth` is the curvature."""

    def __init__(
        self,
        objective: Objective,
        rng: Rng,
        w: np.ndarray,
        covariance: np.ndarray,
        bend: Bend,
        is_final: bool,
    ):
        self.objective, self.rng, self.w, self.is_final = objective, rng, w, is_final
        self.shape, self.depth, self.widths = root_of(covariance), 1.0, np.zeros(len(w))
        self.prior, self.bend, self.may_relearn = Prior(), bend, True
        self.points, self.values = np.zeros((0, len(w))), np.zeros(0)
        self.repeats: list[float] = []
        self.departure = -np.inf  # the level at which the last step began, which runs vouch for
        self.objective = self.suited(_directions(rng, len(w), True))
        self.take_level()

    def take_level(self) -> None:
        first = self.run([self.w] * (2 if self.objective.is_brief else _REPEATS))
        self.compare(first[:-1], first[1:])
        self.level = np.median(first[first > -np.inf]) if first.max() > -np.inf else -np.inf

    def run(self, points: Any) -> np.ndarray:
        values = self.objective(self.rng, points)
        self.points, self.values = np.r_[self.points, points], np.r_[self.values, values]
        return values

    def compare(self, first: np.ndarray, second: np.ndarray) -> None:
        both = np.minimum(first, second) > -np.inf
        self.repeats += abs(first[both] - second[both]).tolist()

    @property
    def noise(self) -> float:
        """The sd of a value. Two of them differ by about that, in the median."""
        return max(float(np.median(self.repeats[-4 * _REPEATS :] or 1)), _LEAST_NOISE)

    @property
    def least_depth(self) -> float:
        """At which the curvature shows above the noise."""
        clear, least = (5, _BRIEF_DEPTH) if self.objective.is_brief else (10, _LEAST_DEPTH)
        depth = np.clip(clear * self.noise / math.sqrt(len(self.w)), least, _MOST_DEPTH)
        return max(depth, self.noise)

    @property
    def tolerance(self) -> float:
        if self.objective.is_brief:
            return _BRIEF_TOLERANCE
        return 1e-3 + self.noise * max(len(self.w), 5) / 40

    def samples(self, u: np.ndarray) -> list[np.ndarray]:
        """The points of a design, and a wider region, so that its twist lasts for some rounds.

        A large design costs more than its twist, which fails if it spans several posteriors.
        """
        wider = np.r_[u, (1 + 2 / max(len(self.w), 2)) * u]
        return [self.objective.chart.inside(self.place(a)) for a in (u, wider)]

    def suited(self, u: np.ndarray) -> Objective:
        """To a design. A final climb chooses its runs, unless its twisted ones have about the
        noise that it wants. Any other only moves their twist."""
        objective, (design, around) = self.objective, self.samples(u)
        # Far from the top, the falls across a design are deep, and show through more noise.
        tolerance = TOLERANCE * max(self.depth / 2, 1)
        is_right = bool(self.repeats) and tolerance / 2.5 < self.noise < 1.5 * tolerance
        if not self.is_final or (is_right and objective.is_twisted):
            return objective.near(self.rng, design, around)
        # Pilots can understate the noise.
        is_understated = (
            bool(self.repeats) and objective.expected_noise < TOLERANCE < self.noise / 1.5
        )
        return objective.planned(self.rng, design, around, not is_understated, tolerance)

    def mend_twist(self, u: np.ndarray) -> None:
        """Once in a climb, if runs are far noisier than planned, as when a region is too wide."""
        objective, allowed = self.objective, max(_STALE * self.objective.expected_noise, _HARMLESS)
        if objective.is_twisted and self.may_relearn and self.repeats and self.noise > allowed:
            self.may_relearn = False
            self.adopt(objective.relearnt(self.rng, *self.samples(u)), is_new=True)

    def adopt(self, objective: Objective, is_new: bool = False) -> None:
        """Where its runs are far quieter, the old ones are dropped."""
        noise, ratio = self.noise, objective.expected_noise / self.objective.expected_noise
        self.objective = objective
        if is_new or ratio < 0.5 or ratio > 2:
            n_old, self.repeats = len(self.values), []
            self.take_level()
            if is_new or noise > 4 * self.noise:
                self.points, self.values = self.points[n_old:], self.values[n_old:]

    def calibrate(self, todo: np.ndarray) -> None:
        """Stretch these axes until the likelihood falls by half the `depth` at their ends."""
        chart, before = self.objective.chart, self.shape.copy()
        widest = np.where(chart.is_logarithmic, 1, np.ptp(chart.box, axis=0) / 2)
        for most in (10,) * 20 + (4, 4, 2):
            if not len(todo):
                break
            axes = self.shape.T[todo]
            ends = self.objective(self.rng, chart.inside(self.w + np.concatenate([axes, -axes])))
            falls = abs(self.level - ends.reshape(2, -1).mean(0))
            # A fall that noise could explain counts as none, or an axis could stay far too short.
            factors = np.sqrt(self.depth / 2 / np.maximum(falls, 1e-9))
            factors = np.clip(np.maximum(factors, 2.5 * (falls < 2.5 * self.noise)), 1 / most, most)
            factors /= np.maximum(factors * np.max(abs(axes) / widest, 1), 1)
            self.shape[:, todo] *= factors
            todo = todo[abs(np.log2(factors)) > 1]
        self.shape[:, todo] = before[:, todo]  # they have no effect

    def linearise(self) -> bool:
        """Take off the log scale each number whose bound is about as likely as the centre."""
        chart, d = self.objective.chart, len(self.w)
        sds = np.linalg.norm(self.shape, axis=1) / min(math.sqrt(self.depth), 1)
        wide = np.flatnonzero(chart.is_logarithmic & (sds > 0.7))
        values = self.objective(self.rng, [chart.at_bound(self.w, k) for k in wide.tolist()])
        which = np.isin(np.arange(d), wide[values > self.level - CUTOFF])
        if not which.any():
            return False
        z = chart.position(self.w)
        self.objective = self.objective.replace(chart=(chart := chart.linearised(which, z)))
        self.w = chart.inside(chart.coordinates(z))
        distances = np.maximum(abs(chart.box - self.w).min(0), 1e-6 * abs(self.w))
        precision = inverse(self.shape @ self.shape.T) * np.outer(~which, ~which)
        self.shape = root_of(
            inverse(precision + np.diag(which / np.maximum(distances, 1e-30) ** 2))
        )
        self.points, self.values, self.bend = self.points[:0], self.values[:0], Bend()
        self.take_level()
        self.calibrate(np.flatnonzero(which))
        self.widths = np.linalg.norm(self.shape, axis=1)
        return True

    def place(self, u: np.ndarray) -> np.ndarray:
        return self.w + self.bend(u @ self.shape.T)

    def local(self, points: np.ndarray, bend: Bend) -> np.ndarray:
        return np.linalg.solve(self.shape, bend.undone(points - self.w).T).T

    def run_design(self) -> np.ndarray:
        """Run a design. Gives a curvature that would draw it in from where runs failed."""
        d, chart, is_brief = len(self.w), self.objective.chart, self.objective.is_brief
        u = _directions(self.rng, d, is_brief)
        self.adopt(self.suited(u))
        self.mend_twist(u)
        design = chart.inside(2 * chart.inside(self.place(u)) - self.place(u))  # reflected
        n_repeats, n_centres = (2, 0) if is_brief else (_REPEATS, 2)
        repeated = self.rng.choice(len(u), n_repeats, replace=False)
        values = self.run(np.r_[design, design[repeated], np.tile(self.w, (n_centres, 1))])
        self.compare(values[repeated], values[len(u) : len(u) + n_repeats])
        failed = (values[: len(u)] == -np.inf).reshape(2, -1)
        side, both = 2 * failed.ravel() @ u / len(u), u[: len(u) // 2][failed.all(0)]
        return 8 * np.outer(side, side) + 2 * both.T @ both / d

    def fitted(self) -> Surrogate | None:
        """The surrogate of the runs nearby, under the bend that explains them best."""
        d, distances = len(self.w), np.linalg.norm(self.local(self.points, self.bend), axis=1)
        kept = np.flatnonzero((distances < _REACH * math.sqrt(d)) & (self.values > -np.inf))
        kept = kept[-max(300, d * (d + 12) // 2) :]
        if not len(kept):
            return None

        def under(bend: Bend) -> tuple[Surrogate, Bend]:
            u = self.local(self.points[kept], bend)
            return Surrogate(u, self.values[kept], self.depth, self.noise, self.prior), bend

        first = under(self.bend)
        self.prior, others = first[0].prior, map(under, self.bends(first[0]))
        surrogate, self.bend = min([first, *others], key=lambda pair: pair[0].cost)
        self.prior = surrogate.prior
        return surrogate

    def bends(self, surrogate: Surrogate) -> list[Bend]:
        """The present one corrected, and the largest of those in other coordinates.

        Each is the Newton step back onto the ridge, from a point on its tangent. A coordinate that
        has met a bound does not bend, so that the box stays one.
        """
        chart, zero = self.objective.chart, 0 * self.w
        is_boxed = (chart.linear & chart.space.is_logarithmic)[chart.free]
        curvature = rounded(surrogate.curvature(zero) / self.depth)
        inner = spectral(curvature, lambda a: 1 / np.maximum(abs(a), 0.25))
        covariance, back = self.shape @ inner @ self.shape.T, np.linalg.inv(self.shape)
        found = {}
        for k in range(len(zero)):
            tangent = back @ covariance[k]
            tangent *= 1.5 / np.linalg.norm(tangent)
            slopes = surrogate.slope(np.array([tangent, -tangent, zero]))
            pull = rounded(np.array([0.5, 0.5, -1]) @ slopes / self.depth) @ back
            offset = conditional(covariance, is_boxed | (np.arange(len(zero)) == k)) @ pull
            sizes = offset / (self.shape[k] @ tangent) ** 2 + (k == self.bend.k) * self.bend.sizes
            if (size := np.linalg.norm(back @ offset)) > 0.1:
                found[k] = size, Bend(k, sizes)
        present = [found.pop(self.bend.k)[1]] if self.bend.k in found else []
        return present + [bend for _, bend in sorted(found.values(), key=lambda f: f[0])[-1:]]

    def step(self, surrogate: Surrogate) -> tuple[list[np.ndarray], int, float]:
        """The centre and the surrogate's maxima in wider balls; which to take, and its level."""
        chart, radius = self.objective.chart, math.sqrt(len(self.w)) / 2
        norms = np.tile(np.linalg.norm(self.shape, axis=1), 2)
        room = np.r_[self.w - chart.box[0], chart.box[1] - self.w] / norms
        rows = np.r_[-self.shape, self.shape] / norms[:, None]
        path, is_near = [0 * self.w], room < 100 * radius
        for reach in radius * 2.0 ** np.arange(6):
            path.append(surrogate.top(path[-1], reach, rows[is_near], room[is_near]))
            if np.linalg.norm(path[-1]) < 0.99 * reach:
                break
        if len(path) == 2 and self.values[-6 * len(self.w) :].min() > -np.inf:
            return path, 1, float(surrogate(path[1]))
        # The longest step that runs do not speak against.
        points = np.repeat(chart.inside(self.place(np.array(path[1:]))), 2, 0)
        values = np.r_[surrogate(path[0]), self.run(points).reshape(-1, 2).mean(1)]
        chosen = np.flatnonzero(values >= values.max() - 1.5 * self.noise)[-1]
        return path, chosen, float(values[chosen] if chosen > 2 else surrogate(path[chosen]))

    def reshape(self, change: np.ndarray) -> np.ndarray:
        """Apply `change` to the shape, as far as is allowed. Gives the factors of its axes."""
        chart, old = self.objective.chart, self.shape
        linear = np.minimum(
            10 * np.maximum(abs(self.w), self.widths), np.ptp(chart.box, axis=0) / 2
        )
        units = np.where(chart.is_logarithmic, 1, linear)[:, None]
        left, sizes, right = np.linalg.svd(old @ change / units)
        self.shape = units * (left * np.clip(sizes, 1e-9, 1)) @ right
        return np.linalg.svd(np.linalg.solve(old, self.shape), compute_uv=False)

    def advance(self) -> Peak | None:
        """One round. A final climb is not settled until it knows the curvature too."""
        d, chart, depth = len(self.w), self.objective.chart, self.depth
        barrier = self.run_design()
        if (surrogate := self.fitted()) is None:
            return None
        path, chosen, self.level = self.step(surrogate)
        self.departure = float(surrogate(path[0]))
        trusted = path[min(chosen, 2)]  # within the design
        gain = depth * rounded((surrogate(path[:3][-1]) - surrogate(path[0])) / depth)
        self.w = chart.inside(self.place(path[chosen]))
        self.shape = self.bend.carried(self.shape, self.shape @ path[chosen])

        # From here on in units of the depth.
        at_bound, pressure = self.against_bounds(surrogate, trusted)
        curvature = rounded(surrogate.curvature(trusted) / depth)
        sizes, vectors = np.linalg.eigh(curvature + np.outer(pressure, pressure))
        slope_errors, errors = rounded(surrogate.errors(trusted, vectors.T) / depth)
        firm = np.maximum(np.maximum(abs(sizes), errors), 1 / 300)
        shortfall = max(gain, self.level - surrogate(path[0]))
        shortfall += depth * np.sum(slope_errors**2 / firm) / 2
        principal = self.shape @ vectors
        covariance = (principal / (depth * firm)) @ principal.T
        vague = principal.T[sizes < np.maximum(2 * errors, 1 / 4)]

        # The design shrinks away from failures, and is wider while there is far to go.
        wanted = (vectors * firm) @ vectors.T + barrier
        self.depth = max(self.least_depth, np.clip(gain / d**2, depth / 12, 4 * depth))
        change = spectral(wanted, lambda a: np.sqrt(np.clip(self.depth / depth / a, 1 / 25, 6)))
        stretches = self.reshape(change)

        settled = shortfall < self.tolerance and abs(np.log2(stretches)).max() < 1
        if self.is_final:
            error = np.sqrt(np.mean((errors / np.maximum(firm, 1)) ** 2))
            settled &= error < np.clip(3 * self.noise, 0.03, 0.15)
        failures = self.points[self.values == -np.inf]
        found = covariance, self.noise, shortfall, bool(settled), at_bound, vague, failures
        return Peak(self.objective, self.w, self.level, *found, self.bend)

    def against_bounds(self, surrogate: Surrogate, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the likelihood clearly rises up to the box's edge, and that part of its slope."""
        slope = rounded(surrogate.slope(u) / self.depth)
        distances = abs(self.objective.chart.box - self.w)
        touches = distances.min(0) < 1e-3 * np.linalg.norm(self.shape, axis=1)
        if not touches.any():
            return touches, 0 * slope
        ways = np.linalg.pinv(self.shape[touches]).T
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        rises = ways @ slope * np.where(distances.argmin(0), 1, -1)[touches]
        touches[touches] = rises > 0.1 + 3 * surrogate.errors(u, ways)[0] / self.depth
        return touches, np.linalg.pinv(self.shape[touches]) @ self.shape[touches] @ slope


def climb(
    objective: Objective,
    rng: Rng,
    w: np.ndarray,
    covariance: np.ndarray | None,
    n_rounds: int,
    note: Note = ignore,
    is_final: bool = False,
    slack: float = 0.0,
    bend: Bend | None = None,
) -> Peak:
    """Climb from `w`. A guess at the `covariance` and the `bend` saves time.

    A final climb chooses its runs. One that may fall short by `slack` ends sooner.
    """
    if not len(w):
        return Peak(objective, w, objective.apart(rng, [w] * 2).mean(), shortfall=0, settled=True)
    sds = 0.1 * np.where(objective.chart.is_logarithmic | (w == 0), 1, abs(w))
    guess = np.diag(sds**2) if covariance is None else covariance
    climber = _Climber(objective, rng, w, guess, bend or Bend(), is_final)
    peak = Peak(climber.objective, w, climber.level, covariance, climber.noise)
    if climber.level == -np.inf:
        return peak
    if covariance is None:
        climber.depth = max(1, 8 * climber.noise)
        climber.calibrate(np.arange(len(w)))
    climber.widths = np.linalg.norm(climber.shape, axis=1)
    if covariance is not None:
        climber.widths /= 10  # so that a flat ridge's design does not grow with every climb
    if covariance is not None or climber.objective.is_twisted:
        before, climber.depth = climber.depth, climber.least_depth
        climber.reshape(math.sqrt(climber.depth / before) * np.eye(len(w)))

    levels: list[float] = []
    for _ in range(n_rounds):
        if note(climber.objective, climber.w, climber.level):
            break
        if climber.linearise():
            levels = []
        if (new := climber.advance()) is None:
            break
        was_close = peak.shortfall < 2 * climber.tolerance
        peak, levels = new, [*levels, climber.departure]
        # One brief design has too few points to tell a flat ridge from the curvature guessed.
        is_confirmed = len(levels) > 1 or not objective.is_brief
        # And under noise, one design can take a ridge that rises gently for the top.
        is_confirmed &= was_close or not is_final or climber.least_depth < _MOST_DEPTH
        if (peak.settled and is_confirmed) or peak.shortfall < slack:
            break
        lagging = np.maximum.accumulate(levels) > max(levels) - 0.002 - peak.noise / 2
        is_close = peak.shortfall < 2 * climber.tolerance + 0.02
        if lagging.sum() > _PATIENCE * (1 if is_close else 2):
            return peak._replace(settled=bool(is_close))
    return peak
