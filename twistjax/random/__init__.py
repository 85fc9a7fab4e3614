"""Samplers made for use inside a simulator.

They are called like JAX's own, but stay fast under `vmap` and accurate in float32. All return
floats, so that an invalid or NaN parameter can give NaN.
"""

from twistjax.random._compound import (
    euler_multinomial,
    gamma_white_noise,
    multinomial,
    negative_binomial,
)
from twistjax.random._counts import binomial, poisson
from twistjax.random._gamma import gamma

__all__ = [
    "binomial",
    "euler_multinomial",
    "gamma",
    "gamma_white_noise",
    "multinomial",
    "negative_binomial",
    "poisson",
]
