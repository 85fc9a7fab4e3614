"""Ready-made models. Each keeps its numbers in `params`, under the names of its arguments."""

from twistjax.models._cholera import cholera
from twistjax.models._counts import ricker, sir, spike_counts
from twistjax.models._kalman import kalman_log_likelihood
from twistjax.models._linear import linear_gaussian, local_level
from twistjax.models._measles import measles
from twistjax.models._nonlinear import kitagawa, lorenz63, lotka_volterra
from twistjax.models._simulate import simulate
from twistjax.models._volatility import log_volatility, square_root_volatility

__all__ = [
    "cholera",
    "kalman_log_likelihood",
    "kitagawa",
    "linear_gaussian",
    "local_level",
    "log_volatility",
    "lorenz63",
    "lotka_volterra",
    "measles",
    "ricker",
    "simulate",
    "sir",
    "spike_counts",
    "square_root_volatility",
]
