"""Twisted particle filters in JAX."""

from twistjax import datasets, logpmf, models, plot, random
from twistjax._checks import ModelWarning
from twistjax._covariates import interpolate
from twistjax._filter.result import FilterResult, History, particle_filter
from twistjax._filter.twist import Twist
from twistjax._fitting.maximize import Fit, maximize
from twistjax._fitting.profile import Profile, profile
from twistjax._inference.estimate import Estimate, estimate
from twistjax._inference.explain import Explanation, explain
from twistjax._inference.forecast import Forecast, forecast
from twistjax._inference.learn import LearningInfo, learn_twist
from twistjax._inference.smooth import Smoothed, smooth
from twistjax._inference.sweep import Sweep, grid, sweep
from twistjax._kernels.gaussian import Gaussian
from twistjax._kernels.noise_driven import NoiseDriven
from twistjax._kernels.poisson_gamma import PoissonGamma
from twistjax._kernels.sde import euler_maruyama
from twistjax._kernels.simulator import Simulator
from twistjax._kernels.substeps import substeps
from twistjax._learning.family import Given
from twistjax._learning.parametric import Parametric, two_modes
from twistjax._learning.quadratic import Quadratic
from twistjax._mcmc.pmmh import Posterior, pmmh
from twistjax._methods.bootstrap import Bootstrap
from twistjax._methods.lookahead import Lookahead
from twistjax._methods.partial import Partial
from twistjax._methods.rejection import Rejection
from twistjax._methods.tilt import Tilt
from twistjax._model import Model
from twistjax._status import FilterError, Status

__all__ = [
    "Bootstrap",
    "Estimate",
    "Explanation",
    "FilterError",
    "FilterResult",
    "Fit",
    "Forecast",
    "Gaussian",
    "Given",
    "History",
    "LearningInfo",
    "Lookahead",
    "Model",
    "ModelWarning",
    "NoiseDriven",
    "Parametric",
    "Partial",
    "PoissonGamma",
    "Posterior",
    "Profile",
    "Quadratic",
    "Rejection",
    "Simulator",
    "Smoothed",
    "Status",
    "Sweep",
    "Tilt",
    "Twist",
    "datasets",
    "estimate",
    "euler_maruyama",
    "explain",
    "forecast",
    "grid",
    "interpolate",
    "learn_twist",
    "logpmf",
    "maximize",
    "models",
    "particle_filter",
    "plot",
    "pmmh",
    "profile",
    "random",
    "smooth",
    "substeps",
    "sweep",
    "two_modes",
]
