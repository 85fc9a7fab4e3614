"""What learning asks of a family of functions log ψ."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from twistjax import _checks
from twistjax._kernels.base import Site
from twistjax._numerics import bits, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._twists.pool import ALONE, Pool

_QUADRATURE_POINTS = 32


class Family(abc.ABC):
    """Functions log ψ, each given by a PyTree of coefficients."""

    @abc.abstractmethod
    def blank(self, like: PyTree) -> PyTree:
        """Finite coefficients of the right shapes."""

    @abc.abstractmethod
    def n_coefficients(self, like: PyTree) -> int: ...

    @abc.abstractmethod
    def fit(
        self, seed: bits.Seed, x: PyTree, target: Array, weights: Array, pool: Pool = ALONE
    ) -> PyTree:
        """Match log ψ to `target` up to a constant. Particles of weight zero may hold anything."""

    def restrained(
        self, coefficients: PyTree, x: PyTree, target: Array, weights: Array, pool: Pool = ALONE
    ) -> PyTree:
        """A fit that leads no farther from the particles than its errors allow."""
        return coefficients

    @abc.abstractmethod
    def log_psi(self, coefficients: PyTree, site: Site, x: PyTree) -> Array: ...


class FeatureFamily(Family):
    """A family over a flat vector z: the state's features, or the state itself."""

    features: Callable[[Any], Any] | None

    @abc.abstractmethod
    def at(self, coefficients: PyTree, z: Array) -> Array: ...

    def embed(self, x: PyTree) -> Array:
        return particles.flatten(x if self.features is None else particles.over(self.features, x))

    def dimension(self, like: PyTree) -> int:
        if self.features is None:
            return particles.size(like)
        return len(particles.shapes_of(self.embed, like))

    def log_psi(self, coefficients: PyTree, site: Site, x: PyTree) -> Array:
        return self.at(coefficients, self.embed(x))

    def blurred(self, seed: bits.Seed, coefficients: PyTree, mean: Array, scale: Array) -> Array:
        """log E ψ(mean + scale ε), up to a constant, for standard normal ε."""
        d, n = mean.shape
        offsets = la.matvec(scale, bits.stratified_normal(seed, (d, _QUADRATURE_POINTS)))
        points = (offsets[:, :, None] + mean[:, None]).reshape(d, -1)
        return logsumexp(self.at(coefficients, points).reshape(-1, n), 0)


@dataclasses.dataclass(frozen=True)
class Given(Family):
    """Your own twisting function, for `Rejection` to cap and temper. Nothing is fitted.

    Args:
        f: `f(params, x, t)` gives log ψ_t(x), up to a constant for each time.
    """

    f: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        _checks.function("f", self.f, "f(params, x, t)")

    def blank(self, like: PyTree) -> None:
        return None

    def n_coefficients(self, like: PyTree) -> int:
        return 0

    def fit(
        self, seed: bits.Seed, x: PyTree, target: Array, weights: Array, pool: Pool = ALONE
    ) -> None:
        return None

    def log_psi(self, coefficients: None, site: Site, x: PyTree) -> Array:
        return particles.over(lambda x: scalar(self.f(site.params, x, site.t)), x)


def scalar(log_psi: Any) -> Array:
    if jnp.shape(log_psi) != ():
        raise ValueError(f"A twist's log ψ must be a scalar, but has shape {jnp.shape(log_psi)}.")
    return jnp.asarray(log_psi).astype(bits.real())
