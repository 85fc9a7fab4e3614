"""R-hat and effective sample size of chains (Vehtari and others, 2021), and Pareto's k."""

from statistics import NormalDist

import numpy as np

_LEAST_DRAWS = 4


def _halves(draws: np.ndarray) -> np.ndarray:
    n = draws.shape[1] // 2
    return np.concatenate([draws[:, :n], draws[:, -n:]])


def _scores(draws: np.ndarray) -> np.ndarray:
    """Normal scores of the ranks. Ties, which every rejection makes, share one."""
    _, index, counts = np.unique(draws, return_inverse=True, return_counts=True)
    levels = (np.cumsum(counts) - (counts - 1) / 2 - 3 / 8) / (draws.size + 1 / 4)
    return np.array([*map(NormalDist().inv_cdf, levels)])[index].reshape(draws.shape)


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within the chains, and in all."""
    return chains.var(1, ddof=1).mean(), chains.var(1).mean() + chains.mean(1).var(ddof=1)


def _is_usable(draws: np.ndarray) -> bool:
    return (
        draws.shape[1] >= _LEAST_DRAWS and np.isfinite(draws).all() and np.ptp(_halves(draws)) > 0
    )


def r_hat(draws: np.ndarray) -> float:
    """For one number's draws, of shape (n_chains, n_samples): the worse of location and spread."""
    if not _is_usable(draws):
        return np.nan
    chains = _halves(draws)
    within, total = np.transpose(
        [_variances(_scores(a)) for a in (chains, abs(chains - np.median(chains)))]
    )
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.fmax(*(total / within))))


def ess(draws: np.ndarray) -> float:
    """Autocorrelations are summed in pairs, for as long as those are positive and falling."""
    if not _is_usable(draws):
        return np.nan
    chains = _scores(_halves(draws))
    n, (within, total) = chains.shape[1], _variances(chains)
    power = abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * n)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(0))[:n] / n) / total
    correlations[0] = 1
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' tail (Vehtari and others, 2024), by Zhang and Stephens's fit."""
    n = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    largest = np.exp(np.sort(log_weights)[-n - 1 :] - log_weights.max())
    excess = largest[1:] - largest[0]
    quartile, m = excess[int(n / 4 + 0.5) - 1], 30 + int(np.sqrt(n))
    if not quartile > 1e-300:  # a handful of draws hold all the weight
        return np.inf
    rates = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    fits = n * (np.log(-rates / shapes) - shapes - 1)
    shape = np.log1p(-np.average(rates, weights=np.exp(fits - fits.max())) * excess).mean()
    return float((n * shape + 5) / (n + 10))  # with their weak prior at ½


def highest_k(n_draws: int) -> float:
    """Above this `pareto_k`, so many draws converge too slowly to be of use."""
    return min(1 - 1 / np.log10(n_draws), 0.7)
