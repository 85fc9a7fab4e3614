"""Acceptance rates (Proposition 3.1), and tempering to reach one (Algorithm 3).

Values of ψ at the inner draws come as an array (Ñ, N): Ñ draws from each of N particles.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from twistjax._numerics import control
from twistjax._numerics.weights import average

_LEAST_LOG2_BETA = -32.0
_BISECTIONS = 11


def moments(psi: Array) -> tuple[Array, Array]:
    """Unbiased estimates of M(ψ) and of its square, from distinct pairs, for each particle."""
    k = len(psi)
    total = psi.sum(0)
    return total / k, jnp.maximum(total**2 - (psi**2).sum(0), 0) / (k * (k - 1))


def acceptance(psi: Array, weights: Array) -> Array:
    """The mean of M(ψ) over the particles that resampling by W·M(ψ) would pick."""
    mean, square = moments(psi)
    return average(square, weights) / average(mean, weights)


def relative_variance(psi: Array, weights: Array) -> Array:
    """Of the mean of the draws as an estimate of M(ψ), pooled over particles. NaN for Ñ = 1."""
    mean, square = moments(psi)
    return average(mean**2, weights) / average(square, weights) - 1


def temperature(rate: Callable[[Array], Array], target: Array) -> Array:
    """The largest β ≤ 1 whose `rate` reaches `target`, by bisection on log β."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        return control.select(rate(jnp.exp2(middle)) >= target, (middle, high), (low, middle))

    def search(beta: Array) -> Array:
        ends = beta * _LEAST_LOG2_BETA, beta * 0
        return jnp.exp2(lax.fori_loop(0, _BISECTIONS, halve, ends)[0])

    one = jnp.ones(())
    return control.when(rate(one) < target, search, one)
