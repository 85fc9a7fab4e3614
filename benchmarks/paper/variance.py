"""Propositions 3.2 and 3.3, on a finite-state model with multinomial resampling at every step."""

import jax
import numpy as np

import twistjax as tj
from benchmarks import finite, measure


def asymptotic_variance(n_inner):
    """N × the variance of Ẑ/Z as N grows, and the largest relative variance C of a weight."""
    psi, last = finite.POOR_TWIST, len(finite.POOR_TWIST) - 1
    mass = psi @ finite.MOVES.T
    noise = ((psi**2 @ finite.MOVES.T) / mass**2 - 1) / n_inner
    ahead, noise = np.vstack([mass[1:], np.ones(3)]), np.vstack([noise[1:], np.zeros(3)])
    potentials = finite.POTENTIALS * ahead / psi
    moves = finite.MOVES[None] * psi[:, None] / mass[:, :, None]

    futures = [potentials[last]]
    for t in range(last, 0, -1):
        futures.insert(0, potentials[t - 1] * (moves[t] @ futures[0]))
    law = finite.FIRST * psi[0] / (finite.FIRST @ psi[0])
    # The first weight is a mean of N × Ñ draws of ψ₀.
    total = (finite.FIRST @ psi[0] ** 2 / (finite.FIRST @ psi[0]) ** 2 - 1) / n_inner
    initial_noise = total
    for t, future in enumerate(futures):
        total += law @ ((1 + noise[t]) * future**2) / (law @ future) ** 2 - 1
        if t < last:
            law = (law * potentials[t]) @ moves[t + 1] / (law @ potentials[t])
    return total, max(noise.max(), initial_noise)


def empirical_variance(n_inner, n_particles, n_runs):
    """N × the mean of (Ẑ/Z − 1)², and its standard error."""
    twist = finite.poor_twist(n_inner=n_inner)[0]
    options = {"n_particles": n_particles, "resampler": "multinomial", "threshold": 1}

    def run(key):
        result = tj.particle_filter(key, finite.MODEL, finite.OBSERVATIONS, twist=twist, **options)
        return result.log_likelihood

    values = jax.lax.map(run, jax.random.split(jax.random.key(n_inner), n_runs))
    squares = n_particles * np.expm1(np.asarray(values, float) - finite.LOG_INCREMENTS.sum()) ** 2
    return squares.mean(), squares.std() / np.sqrt(n_runs)


def upper_bound(n_inner):
    """Proposition 3.3 (ii), with one C for each random weight."""
    c = asymptotic_variance(n_inner)[1]
    return (c + 1) * asymptotic_variance(np.inf)[0] + len(finite.OBSERVATIONS) * c


def main(quick):
    table = measure.Table("paper_variance")
    for n_inner in [2] if quick else [1, 2, 5, 25]:
        value, error = empirical_variance(n_inner, 500, 500 if quick else 20000)
        table.add(
            {"Ñ": n_inner, "N × variance": value, "standard error": error}
            | {"exact": asymptotic_variance(n_inner)[0], "upper bound": upper_bound(n_inner)}
            | {"with exact weights": asymptotic_variance(np.inf)[0]}
        )
