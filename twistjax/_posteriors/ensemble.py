"""Many Markov chains on prior × surrogate, which reach what a mixture cannot, at no cost in runs.

Weights say nothing of where no draw went, such as the neck of a funnel or a spike in the prior. If
the chains find mass there, they give half of the draws, and exact weights correct for the surrogate
(Vihola, Helske and Franks, 2020).
"""

import math

import numpy as np
from scipy.special import expit  # type: ignore[import-untyped]

from twistjax._posteriors.draws import NEGLIGIBLE, Draws, Rng, Target, ess, normalised, without_nan
from twistjax._posteriors.funnels import LogDensity, funnels, funnels_near
from twistjax._posteriors.mixture import Mixture, fitted, log_sum, resample
from twistjax._posteriors.surrogate import Surrogate

_CHAINS = 1024  # so that a negligible share is about ten of them
_SWEEPS = 32, 32, 64, 128, 256, 512  # in each stage, until the chains have settled
_BRIDGING = 8 * _CHAINS  # draws of the mixture, so that the chains' error is the larger
_THIN = 10.0  # the mixture is too thin where a draw would have this many times the mean weight
_MEMORY = 0.15  # a correlation over one stage, which is five standard errors
_CHECKS = 48  # runs that tell whether the mass that the chains found is real
_CHECKS_WEIGHT = 0.1  # in the next fit, which must still suit the bulk
_FAR_BELOW = 5.0  # the surrogate. A run that lies lower still must not bend it any further.
_FITS = 3  # of the surrogate, each with the runs that contradicted the last


class Ensemble:
    """A proposal: half `mixture`, and half prior × `surrogate`."""

    def __init__(self, rng: Rng, log_prior: LogDensity, surrogate: Surrogate, mixture: Mixture):
        self.rng, self.log_prior, self.surrogate, self.mixture = rng, log_prior, surrogate, mixture
        first = mixture.draw(rng, _BRIDGING)
        self._of_mixture = self._log_ratio(first)
        self.z = first[resample(rng, normalised(self._of_mixture), _CHAINS)]
        self.log_mass, self.log_mass_se = log_sum(self._of_mixture) - math.log(len(first)), np.inf
        self._funnels, self._n_sweeps, self._unused = funnels(log_prior, self.z), 0, self.z[:0]
        self.is_settled = False

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        return without_nan(self.log_prior(z) + self.surrogate(z))

    def _log_ratio(self, z: np.ndarray) -> np.ndarray:
        return self._log_density(z) - self.mixture.log_density(z)

    @property
    def is_unseen(self) -> np.ndarray:
        """For each chain, whether it stands where the mixture is too thin."""
        return self._log_ratio(self.z) - self.log_mass > math.log(_THIN)

    def _advance(self, n_sweeps: int) -> None:
        """Metropolis steps: afresh from the mixture, in one coordinate, in all, and in a funnel."""
        rng, (n, d), before = self.rng, self.z.shape, self.z
        z, values, sds = before.copy(), self._log_density(before), before.std(0)

        def step(new: np.ndarray, log_correction: np.ndarray | float = 0.0) -> None:
            there = self._log_density(new)
            is_taken = there - values + log_correction > -rng.exponential(size=n)
            z[is_taken], values[is_taken] = new[is_taken], there[is_taken]

        for _ in range(n_sweeps):
            new = rng.permutation(self.mixture.draw(rng, n))
            step(new, self.mixture.log_density(z) - self.mixture.log_density(new))
            step(z + np.eye(d)[rng.integers(d, size=n)] * sds * rng.normal(size=(n, 1)))
            # The gap between two chains has the target's shape (ter Braak, 2006).
            gaps = np.subtract(*before[rng.integers(n, size=(2, n))])
            step(z + gaps * np.exp(rng.normal(-1, 1.5, (n, 1))) / math.sqrt(d))
            for move in self._funnels:
                step(*move(z, rng.normal(size=n) / move.rate))
        self.z = z

    def _weigh(self, z: np.ndarray) -> None:
        """The mass of prior × surrogate, by bridge sampling (Meng and Wong, 1996)."""
        own = self._log_ratio(z)
        for _ in range(20):
            sides = expit(self._of_mixture - self.log_mass), expit(self.log_mass - own)
            self.log_mass += np.log(sides[0].mean() / sides[1].mean())
        self.log_mass_se = math.sqrt(sum(a.var() / a.mean() ** 2 / len(a) for a in sides))

    def _stage(self, n_sweeps: int) -> None:
        """The chains have settled if a stage leaves them no drift, and no memory of its start."""
        start, self._n_sweeps = self.z, n_sweeps
        self._advance(n_sweeps)
        self._weigh(self.z)
        old, new = (np.c_[z, self._log_ratio(z)] for z in (start, self.z))
        memory = ((old - old.mean(0)) * (new - new.mean(0))).mean(0) / old.std(0) / new.std(0)
        drift = (new - old).mean(0) / (new - old).std(0) * math.sqrt(_CHAINS)
        self.is_settled = bool((memory < _MEMORY).all() and (abs(drift) < 4).all())

    def finds_more(self) -> bool:
        """Whether the chains soon find mass where the mixture is too thin."""
        for n_sweeps in _SWEEPS[:2]:
            self._stage(n_sweeps)
        return self.is_unseen.mean() > NEGLIGIBLE

    def settle(self, n_draws: int) -> None:
        """And prepare for about this many draws."""
        own = fitted(self.z, np.full(_CHAINS, 1 / _CHAINS), self.rng)
        self.mixture = self.mixture.joined(own, 0.5)  # which then overlaps the chains better
        self._of_mixture = self._log_ratio(self.mixture.draw(self.rng, _BRIDGING))
        for n_sweeps in _SWEEPS[2:]:
            self._funnels = funnels(self.log_prior, self.z)
            self._stage(n_sweeps)
            if self.is_settled:
                self._stock(n_draws)
                self._weigh(self._unused)
                break

    def _stock(self, n: int) -> None:
        """Have `n` unused states of the chains, a stage apart."""
        while len(self._unused) < n:
            self._advance(self._n_sweeps)
            self._unused = np.concatenate([self._unused, self.rng.permutation(self.z)])

    def draw(self, rng: Rng, n: int) -> np.ndarray:
        half = (n + int(rng.integers(2))) // 2
        self._stock(half)
        own, self._unused = np.split(self._unused, [half])
        return np.concatenate([own, self.mixture.draw(rng, n - half)])

    def log_density(self, z: np.ndarray) -> np.ndarray:
        both = self._log_density(z) - self.log_mass, self.mixture.log_density(z)
        return np.logaddexp(*both) - math.log(2)

    def carries(self, draws: Draws) -> bool:
        """Whether the chains move along a funnel, and fit the posterior better than the mixture.

        They have no move along any other ridge, and seem settled without having reached its ends.
        """
        share = draws.weights @ expit(self._log_ratio(draws.z) - self.log_mass)
        return bool(self._funnels) and share > 0.5


def ensemble_if_needed(target: Target, rng: Rng, mixture: Mixture, draws: Draws) -> Ensemble | None:
    """One, if the prior has a funnel, or there is mass where the `mixture` is too thin."""
    z, values, log_weights = draws.z, draws.values, draws.log_weights
    log_evidence = draws.log_evidence
    # The root of the weights spreads the fit over twice the posterior's variance.
    weights, needed = normalised(log_weights / 2), None
    scales = [move.coordinate for move in funnels_near(target.log_prior, rng, z, log_weights)]
    for _ in range(_FITS):
        surrogate = Surrogate.ignoring(
            scales, z, values - target.log_prior(z), weights / weights.sum()
        )
        ensemble = Ensemble(rng, target.log_prior, surrogate, mixture)
        needed = ensemble if scales else needed
        if not ensemble.finds_more():
            break
        unseen = ensemble.z[ensemble.is_unseen]
        checked = unseen[rng.integers(len(unseen), size=_CHECKS)]
        truth = without_nan(target(rng, checked))
        errors = truth - ensemble._log_density(checked)
        log_share = log_sum(errors) + np.log(len(unseen) / _CHAINS / _CHECKS) + ensemble.log_mass
        if log_share - log_evidence > math.log(NEGLIGIBLE):
            needed = ensemble
            if ess(errors) > _CHECKS / 4 and abs(np.median(errors)) < 1:  # it is right there
                break
        truth = np.maximum(truth, ensemble._log_density(checked) - _FAR_BELOW)
        z, values = np.r_[z, checked], np.r_[values, truth]
        weights = np.r_[weights, np.full(_CHECKS, _CHECKS_WEIGHT / _CHECKS)]
    return needed
