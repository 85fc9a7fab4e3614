"""Families that optax fits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.special import logsumexp

from twistjax import _checks
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._twists import regression
from twistjax._twists.families.family import FeatureFamily, scalar
from twistjax._twists.pool import ALONE, Pool


class _Fit(NamedTuple):
    centre: Array
    inverse_sd: Array
    theta: PyTree


@dataclasses.dataclass(frozen=True)
class Parametric(FeatureFamily):
    """Any differentiable log ψ, fitted at each time by weighted least squares with optax.

    Args:
        f: `f(theta, z)` gives log ψ, up to a constant. `z` is the flattened state or features,
            standardised to mean 0 and variance 1 at each time, so `theta` can be near 1 in size.
        init: `init(key, d)` gives a starting `theta`, a PyTree of floats, for `z` of length d.
        features: `features(x)`, as for `Quadratic`.
        n_steps: The optimiser's steps at each time.
        optimizer: An optax optimiser. The default is Adam, with a rate that decays from 0.2.

    Examples:
        >>> laplace = tj.Parametric(
        ...     lambda theta, z: -jnp.sum(theta["rate"] * jnp.abs(z - theta["mode"])),
        ...     lambda key, d: {"rate": jnp.ones(d), "mode": jnp.zeros(d)},
        ... )
        >>> method = tj.Rejection(family=laplace)
    """

    f: Callable[[Any, Array], Any]
    init: Callable[[Array, int], Any]
    features: Callable[[Any], Any] | None = None
    n_steps: int = 200
    optimizer: optax.GradientTransformation | None = None

    def __post_init__(self) -> None:
        _checks.function("f", self.f, "f(theta, z)")
        _checks.function("init", self.init, "init(key, d)")
        _checks.count("n_steps", self.n_steps)

    def _start(self, seed: bits.Seed, d: int) -> PyTree:
        theta = self.init(jax.random.wrap_key_data(seed, impl="threefry2x32"), d)
        return jax.tree.map(lambda a: jnp.asarray(a).astype(bits.real()), theta)

    def _evaluate(self, theta: PyTree, u: Array) -> Array:
        return particles.over(lambda z: scalar(self.f(theta, z)), u)

    def blank(self, like: PyTree) -> _Fit:
        d = self.dimension(like)
        return _Fit(jnp.zeros((d, 1)), jnp.zeros((d, 1)), self._start(jnp.zeros(2, "uint32"), d))

    def n_coefficients(self, like: PyTree) -> int:
        return particles.size(jax.eval_shape(lambda: self.blank(like).theta))

    def at(self, coefficients: _Fit, z: Array) -> Array:
        centre, inverse_sd, theta = coefficients
        return self._evaluate(theta, (z - centre) * inverse_sd)

    def fit(
        self, seed: bits.Seed, x: PyTree, target: Array, weights: Array, pool: Pool = ALONE
    ) -> _Fit:
        centre, deviation = regression.centred(self.embed(x), weights)
        inverse_sd = regression.inverse_sd(centre, deviation, weights)
        u, response = deviation * inverse_sd, regression.centred(target[None], weights)[1][0]
        optimizer = self.optimizer or optax.adam(optax.cosine_decay_schedule(0.2, self.n_steps))

        def loss(theta: PyTree) -> Array:
            error = self._evaluate(theta, u) - response
            # The log keeps the gradient's size steady as the error falls by orders of magnitude.
            return jnp.log(1e-6 + jnp.sum(weights * (error - jnp.sum(weights * error)) ** 2))

        def descend(_: Array, state: Any) -> Any:
            theta, memory, best = state
            value, gradient = jax.value_and_grad(loss)(theta)
            best = control.select(value < best[0], (value, theta), best)
            updates, memory = optimizer.update(gradient, memory, theta)
            return optax.apply_updates(theta, updates), memory, best

        theta = self._start(seed, len(u))
        state = theta, optimizer.init(theta), (jnp.full((), jnp.inf, u.dtype), theta)
        return _Fit(centre, inverse_sd, lax.fori_loop(0, self.n_steps, descend, state)[2][1])


def _two_bumps(theta: dict[str, Array], z: Array) -> Array:
    distance = (z[None] - theta["mode"]) * jnp.exp(theta["log_sharpness"])
    return logsumexp(theta["log_height"] - 0.5 * jnp.sum(distance**2, 1))


def _either_side(key: Array, d: int) -> dict[str, Array]:
    mode = jnp.stack([-jnp.ones(d), jnp.ones(d)])
    return {"mode": mode, "log_sharpness": jnp.zeros((2, d)), "log_height": jnp.zeros(2)}


def two_modes(features: Callable[[Any], Any] | None = None, n_steps: int = 200) -> Parametric:
    """The family in which ψ is a sum of two diagonal normal bumps, and so can have two modes.

    Args:
        features: `features(x)`, as for `Quadratic`.
        n_steps: The optimiser's steps at each time.
    """
    return Parametric(_two_bumps, _either_side, features, n_steps)
