"""Adaptive importance sampling with an estimated likelihood (Tran and others, 2013).

Rounds of draws adapt the proposal. All of them are weighted against the mixture of all proposals so
far (Cornuet and others, 2012), so a mode that was met once is not forgotten. While few draws hold
the weight, the weights are tempered (Korba and Portier, 2022). The answer comes from fresh draws.
"""

import enum
import math
from typing import NamedTuple, Protocol

import numpy as np

from twistjax._posteriors import mixture
from twistjax._posteriors.diagnostics import pareto_k
from twistjax._posteriors.mixture import Mixture, log_sum, resample

Rng = np.random.Generator

_HIGHEST_K = 0.7  # above which importance sampling converges too slowly to be of use
_LEAST_EFFICIENCY = 0.04  # the effective share of the draws, which also caps the work
_MOST_ROUNDS = 40
_LEAST_ESS = 400  # so that the tail can be judged, however few samples are wanted
_ATTEMPTS = 3
_PICKED = 24  # draws at which the target may measure its noise
_DEFENCE = 0.1  # the share of a wide component, which bounds the weights (Hesterberg, 1995)


class Doubt(enum.IntFlag):
    NONE = 0
    NOT_REACHED = 1
    FEW_DRAWS = 2
    HEAVY_TAIL = 4
    TOO_CURVED = 8
    TOO_NOISY = 16


class Target(Protocol):
    @property
    def is_hopeless(self) -> bool:
        """Whether it is too noisy, whatever is tried."""

    def __call__(self, rng: Rng, z: np.ndarray) -> np.ndarray:
        """The log of an unbiased estimate of the density at each row."""

    def adapt(self, rng: Rng, shape: Mixture, z: np.ndarray, power: float) -> None:
        """Prepare for draws from near `shape`, such as `z`, whose weights will get this `power`."""

    def cover(self, rng: Rng, shape: Mixture, n_draws: int) -> None:
        """Prepare for the answer, of at least this many draws."""


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_sum(log_weights))


def ess(log_weights: np.ndarray) -> float:
    return 1 / (normalised(log_weights) ** 2).sum() if log_weights.max() > -np.inf else 0.0


def _truncated(log_weights: np.ndarray, n: int) -> np.ndarray:
    """The `n` largest made equal, so that a few outliers do not call for tempering."""
    return np.minimum(log_weights, np.partition(log_weights, -n)[-n])


def _power(log_weights: np.ndarray, wanted: float) -> float:
    """The largest, up to 1, that leaves this effective sample size."""
    if ess(log_weights) >= wanted:
        return 1.0
    low, high = -60.0, 0.0
    for _ in range(16):
        middle = (low + high) / 2
        is_enough = ess(math.exp(middle) * log_weights) >= wanted
        low, high = (middle, high) if is_enough else (low, middle)
    return math.exp(low)


class Draws(NamedTuple):
    z: np.ndarray
    values: np.ndarray  # of the target
    log_proposal: np.ndarray

    @property
    def log_weights(self) -> np.ndarray:
        return self.values - self.log_proposal

    def joined(self, other: "Draws") -> "Draws":
        return Draws(*map(np.concatenate, zip(self, other, strict=True)))


class Sampler:
    def __init__(self, target: Target, rng: Rng, proposal: Mixture):
        self.target, self.rng, self.proposal = target, rng, proposal
        self._d = d = proposal.means.shape[1]
        self._size = max(128, 40 * d)  # of a round. A quarter of it must fit a covariance.
        self._pool = Draws(np.zeros((0, d)), np.zeros(0), np.zeros(0))
        self._past: list[tuple[int, Mixture]] = []
        self._shape = proposal  # without its defence

    def _draw(self, n: int) -> Draws:
        z = self.proposal.draw(self.rng, n)
        return Draws(z, self.target(self.rng, z), self.proposal.log_density(z))

    def _learn_from(self, new: Draws) -> float:
        """Fit the next proposal. Gives the effective sample size of all draws so far."""
        self._past.append((len(new.z), self.proposal))
        on_old = math.log(len(new.z)) + self.proposal.log_density(self._pool.z)
        on_new = log_sum(np.array([math.log(n) + q.log_density(new.z) for n, q in self._past]))
        old = self._pool._replace(log_proposal=np.logaddexp(self._pool.log_proposal, on_old))
        self._pool = pool = old.joined(new._replace(log_proposal=on_new))
        n_alive = np.isfinite(pool.values).sum()
        if n_alive <= 2 * self._d + 2:
            return 0.0

        wanted = min(self._size / 4, n_alive / 2)
        n_equal = math.ceil(wanted / 4)
        power = _power(_truncated(pool.log_weights, n_equal), wanted)
        weights = normalised(power * _truncated(pool.log_weights, n_equal))
        if power == 1 and len(self._shape.shares) > 1:
            # The ends of a curved ridge are easily missed, so give low ground more weight.
            depth = np.average(pool.values[weights > 0], weights=weights[weights > 0]) - pool.values
            raised = pool.log_weights + np.clip(depth * 3 / (3 + self._d), 0, 3)
            weights = normalised(_truncated(raised, n_equal))
        shape = mixture.fitted(pool.z, weights, self.rng)
        self.proposal, self._shape = (
            self._defended(shape, mixture.one(pool.z, weights), power),
            shape,
        )
        if new.values.max() > -np.inf:
            picked = resample(self.rng, normalised(power * new.log_weights), _PICKED)
            self.target.adapt(self.rng, shape, new.z[picked], power)
        return ess(pool.log_weights)

    def _defended(self, shape: Mixture, whole: Mixture, power: float) -> Mixture:
        """With wider components. On the way to the posterior, one reaches ahead."""
        stride = (whole.means[0] - self._shape.shares @ self._shape.means) * (power < 1)
        spread = whole.factors[0] @ whole.factors[0].T + np.outer(stride, stride)
        wide = Mixture(np.ones(1), whole.means + stride, 2 * mixture.cholesky(spread)[None])
        wide = wide.joined(shape._replace(factors=2 * shape.factors), 0.5 if power == 1 else 0.1)
        return shape.joined(wide, _DEFENCE if power == 1 else 4 * _DEFENCE)

    def _adapt(self) -> bool:
        """Whether the posterior was reached, so that the weights need no tempering."""
        enough = max(150, self._d * (self._d + 20))  # a covariance has d² / 2 numbers to fit
        new = self._draw(2 * self._size)  # the best chance of meeting another mode
        for i in range(_MOST_ROUNDS):
            pooled, k = self._learn_from(new), len(self._shape.shares)
            is_efficient = ess(new.log_weights) > 0.3 * len(new.z)
            if pooled >= enough * (2 * k - 1) * (1 if is_efficient else 2):
                break
            if self.target.is_hopeless or (i >= 2 and self._pool.values.max() == -np.inf):
                break
            new = self._draw(self._size * min(k, 4))
        return pooled >= self._size / 4

    def _answer(self, wanted: int) -> Draws:
        self.target.cover(self.rng, self._shape, wanted)
        draws = self._draw(wanted)
        while _LEAST_EFFICIENCY * len(draws.z) <= (size := ess(draws.log_weights)) < wanted:
            more = min(1.05 * wanted / size - 1, 1) * len(draws.z)
            draws = draws.joined(self._draw(math.ceil(more)))
        return draws

    def __call__(self, n_samples: int) -> tuple[Draws, Doubt]:
        """Draws with an effective size of `n_samples`. If they have a heavy tail, it is learnt."""
        is_reached = self._adapt()
        if self.target.is_hopeless:
            return self._draw(self._size), Doubt.TOO_NOISY
        if not is_reached:
            return self._draw(_LEAST_ESS), Doubt.NOT_REACHED
        wanted = max(n_samples, _LEAST_ESS)
        for attempt in range(1, _ATTEMPTS + 1):
            draws = self._answer(wanted)
            doubt = Doubt.FEW_DRAWS if ess(draws.log_weights) < wanted else Doubt.NONE
            doubt |= Doubt.NONE if pareto_k(draws.log_weights) <= _HIGHEST_K else Doubt.HEAVY_TAIL
            if not doubt or attempt == _ATTEMPTS or self.target.is_hopeless:
                break
            self._learn_from(draws)
        # The weights cannot show a part of a ridge that no draw has reached.
        is_full = len(self._shape.shares) == mixture.MOST_COMPONENTS
        return draws, doubt | (Doubt.TOO_CURVED if is_full else Doubt.NONE)


def first_proposal(z: np.ndarray, factor: np.ndarray, guess: np.ndarray) -> Mixture:
    """Around `z`, at sizes from that of the target there (`factor`) up to that of a `guess`."""
    near = 2 * np.linalg.norm(factor, axis=1)
    far = np.maximum(guess, near)
    factors = [1.5 * factor, np.diag(np.sqrt(near * far)), np.diag(far)]
    return Mixture(np.full(3, 1 / 3), np.tile(z, (3, 1)), np.array(factors))
