"""Two gammas, whose mixture stands in for a gamma times a Gaussian factor.

A gamma of small shape has a spike at 0, which no factor removes, and the factor adds a bump. A tilt
alone must trade one against the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._numerics.special import log_rising_over_power
from twistjax._numerics.weights import log_add

_RATES = 0.1, 4.0  # the limits, since far from its particles a look-ahead means little
_STEEPEST = 1e4  # of slope and curvature, so that nothing overflows
_SUREST = 30.0  # the log-odds of either part


class TwoGammas(NamedTuple):
    """Each part has the rate 1 − θ. The spike has the plain shape."""

    shape: Array
    theta: Array
    bump_shape: Array
    bump_theta: Array
    log_constant: Array  # of the bump's density, less the spike's
    log_odds: Array  # of the bump

    @staticmethod
    def near(a: Array, slope: Array, curvature: Array) -> "TwoGammas":
        """The gamma of shape a, times exp(slope (g − a) − curvature (g − a)² / 2)."""
        slope, curvature = jnp.clip(slope, -_STEEPEST, _STEEPEST), jnp.minimum(curvature, _STEEPEST)
        rate, size = 1 - slope - curvature * a, a + 0.5
        # Half a power of g is added, or a tiny shape would put the peak in the spike.
        root = jnp.sqrt(rate**2 + 4 * curvature * size)
        pull = jnp.maximum((rate + root) / 2, _RATES[0])
        peak, own = size / pull, jnp.minimum(pull, _RATES[1])
        b = a + 1 + curvature * peak**2
        centre = peak * (1 - 0.5 / b)
        theta, bump_theta = 1 - own, 1 - b / centre
        constant = b * jnp.log1p(-bump_theta) - a * jnp.log1p(-theta)
        constant = constant - log_rising_over_power(a, b - a)
        found = TwoGammas(a, theta, b, bump_theta, constant, jnp.zeros_like(b))
        # The bump makes up what the spike lacks at its centre.
        lack = jnp.clip(centre * (own - rate - 0.5 * curvature * centre), 0, _SUREST)
        log_odds = jnp.log(jnp.exp(lack) - 1) - found._log_bump_over_spike(centre, jnp.log(centre))
        return found._replace(log_odds=jnp.clip(log_odds, -_SUREST, _SUREST))

    def _log_bump_over_spike(self, g: Array, log_g: Array) -> Array:
        power = (self.bump_shape - self.shape) * (log_g - jnp.log(self.shape))
        return self.log_constant + power + (self.bump_theta - self.theta) * g

    def log_over_spike(self, g: Array, log_g: Array) -> Array:
        """The mixture's density, over that of its first part."""
        spike = jnp.zeros_like(g)
        both = log_add(self.log_odds + self._log_bump_over_spike(g, log_g), spike)
        return both - log_add(self.log_odds, spike)
