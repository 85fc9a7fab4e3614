"""Following a ridge that may bend: whether it is flat, where it ends, and which peaks it joins."""

from typing import NamedTuple

import numpy as np

from twistjax._fitting.climb import EXACT, Peak, climb
from twistjax._fitting.probes import inverse, slack
from twistjax._fitting.quadratic import root_of
from twistjax._fitting.surface import Rng, Surface

_SDS = 1.96
_EDGE = _SDS**2 / 2  # the fall at the ends of a 95% interval
_FLAT = 0.5  # a fall, where a quadratic's would be `_EDGE`
_UNFINISHED = 0.1  # what a short climb may fall short by
_FARTHEST = 4.0  # that a log is moved along an axis
_FORETOLD = 2.4  # in sds: how far a quadratic's end may seem to lie, through noise
_MOST_STEPS = 4
_MOST_ROUNDS = 4


class Ridge(NamedTuple):
    flat_shares: np.ndarray  # for each coordinate, the share of its variance on a flat ridge
    ends: list[np.ndarray]  # where the ridge that was followed has fallen by `_EDGE`


def _crest(surface: Surface, rng: Rng, w: np.ndarray, across: np.ndarray, n_rounds: int) -> Peak:
    """The highest point of the plane through `w`, whose axes `across` are each one sd long."""
    cut = surface.replace(origin=surface.position(w), basis=surface.basis @ across)
    cut, d = cut.replace(most_particles=0, is_whitened=True), across.shape[1]
    peak = climb(cut, rng, np.zeros(d), np.eye(d), min(n_rounds, _MOST_ROUNDS))
    return peak._replace(w=w + across @ peak.w)


def _walk(
    surface: Surface, rng: Rng, peak: Peak, along: np.ndarray, across: np.ndarray, n_rounds: int
) -> tuple[float, np.ndarray]:
    """Follow the crest from the step `along`. Gives the last fall, and where it is `_EDGE`."""
    farthest = _FARTHEST / max(np.max(abs(along) * surface.is_logarithmic), 1e-9)
    inner, inner_fall, gone, stride, guess = peak.w, 0.0, 0.0, 1.0, peak.w + along
    for _ in range(_MOST_STEPS):
        crest = _crest(surface, rng, guess, across, n_rounds)
        fall, gone = max(peak.level - crest.level, 0), gone + stride
        if fall > _EDGE:
            share = (_EDGE**0.5 - inner_fall**0.5) / (fall**0.5 - inner_fall**0.5)
            return fall, inner + share * (crest.w - inner)
        slope = (crest.w - inner) / stride
        stride = min(gone * (1.2 * _EDGE / max(fall, 0.6 * _EDGE) - 1), farthest - gone)
        if fall > 0.9 * _EDGE or stride < gone / 10:
            break
        inner, inner_fall, guess = crest.w, fall, crest.w + stride * slope
    return fall, crest.w


def _axes(covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Rows that are one sd long, the longest first, and zero in the `held` coordinates."""
    precision = inverse(covariance)[np.ix_(~held, ~held)]
    units = np.diag(precision) ** -0.5
    curvatures, vectors = np.linalg.eigh(precision * np.outer(units, units))
    axes = np.zeros((len(curvatures), len(held)))
    axes[:, ~held] = (vectors / np.sqrt(np.maximum(curvatures, 1e-14))).T * units
    return axes


def _are_flat(falls: np.ndarray, slack: float) -> np.ndarray:
    """From the falls on both sides. A peak with one gentle side is still a peak."""
    return (falls.max(0) < _FLAT) | (falls.min(0) < min(slack, _FLAT))


def explore(surface: Surface, rng: Rng, peak: Peak, held: np.ndarray, n_rounds: int) -> Ridge:
    """Go two sds along each axis, but for the `held` coordinates.

    A flat, straight ridge does not fall there. One that bends falls too steeply, and rises again
    once the other axes are refitted. The steepest axis is followed in that way, or else the
    longest, unless the likelihood is all but exact.
    """
    shares, ends = np.zeros(len(peak.w)), []
    if held.all():
        return Ridge(shares, [])
    axes = _axes(peak.covariance, held)
    reach = np.max(abs(axes) * surface.is_logarithmic, 1, keepdims=True)
    steps = np.multiply.outer([-1, 1], axes / np.maximum(1 / _SDS, reach / _FARTHEST))

    points = peak.w + np.repeat(np.concatenate([np.zeros((2, len(held))), *steps]), 4, 0)
    values = np.median(surface(rng, surface.learn(rng, peak.w), points).reshape(-1, 4), 1)
    peak = peak._replace(level=values[:2].mean())
    falls = peak.level - values[2:].reshape(2, -1)
    flat = _are_flat(falls, slack(peak.noise))

    steepest = falls.min(0).argmax()
    bends = falls[:, steepest].min() > 2 * _EDGE + 3 * peak.noise
    if n_rounds and len(axes) > 1 and not flat.any() and (bends or peak.noise > EXACT):
        k = steepest if bends else 0
        across = np.delete(axes, k, 0).T
        walks = [_walk(surface, rng, peak, step, across, n_rounds) for step in steps[:, k]]
        falls = np.array([fall for fall, _ in walks])
        flat[k] = bends and _are_flat(falls, slack(peak.noise) + _UNFINISHED)
        ends = [] if flat[k] else [end for _, end in walks]
    shares[~held] = np.sum(axes[flat] ** 2, 0)[~held] / np.sum(axes**2, 0)[~held]
    return Ridge(shares, ends)


def widened(covariance: np.ndarray, surface: Surface, peak: Peak, ridge: Ridge) -> np.ndarray:
    """A covariance of the free numbers, stretched until ± 1.96 sds reach both of a ridge's ends.

    It is left alone where the quadratic foretold those ends, and for a likelihood that is all but
    exact, whose curvature is then the observed information itself.
    """
    if not ridge.ends or peak.noise < EXACT:
        return covariance
    if np.all(abs(np.array(ridge.ends) - peak.w) < _FORETOLD * np.sqrt(np.diag(peak.covariance))):
        return covariance
    low, high = (surface.space.values(end) - surface.space.values(peak.w) for end in ridge.ends)
    lacking = np.maximum(low**2, high**2) / _SDS**2 - np.diag(covariance)
    stretch = np.copysign(np.sqrt(np.maximum(lacking, 0)), high - low)
    return covariance + np.outer(stretch, stretch)


def are_joined(surface: Surface, rng: Rng, lower: Peak, higher: Peak, n_rounds: int) -> bool:
    """Whether a crest leads from one peak to the other, without sinking below the lower."""
    root = root_of(higher.covariance)
    chord = np.linalg.solve(root, lower.w - higher.w)
    across = root @ np.linalg.svd(chord[None])[2][1:].T
    floor = lower.level - _FLAT - 2 * higher.noise
    return all(
        _crest(surface, rng, lower.w + share * (higher.w - lower.w), across, n_rounds).level > floor
        for share in (0.5, 0.25, 0.75)
    )
