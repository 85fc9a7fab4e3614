"""Kernels for stochastic differential equations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from twistjax import _checks
from twistjax._kernels.clock import Clock
from twistjax._kernels.noise_driven import NoiseDriven
from twistjax._numerics import linalg as la

Coefficient = Callable[[Any, Array, Array], Any]


@dataclasses.dataclass(frozen=True)
class _Euler:
    """A class, not a closure, so that equal solvers share their compiled code."""

    drift: Coefficient
    diffusion: Coefficient
    clock: Clock

    def __call__(self, params: Any, x: Array, noise: Array, t: Array) -> Array:
        n_steps = len(noise)
        start, interval = self.clock(params, t)
        dt = jnp.asarray(interval / n_steps, x.dtype)

        def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            i, e = inputs
            time = (start + i * dt).astype(x.dtype)
            scale = jnp.asarray(self.diffusion(params, x, time))
            is_matrix = scale.ndim == 2 and x.ndim == 1
            if e.shape != (scale.shape[1:] if is_matrix else x.shape):
                raise ValueError(
                    f"`noise_shape` is {e.shape}, but the state has shape {x.shape} and the "
                    f"diffusion {scale.shape}. Give the state's shape, or (k,) for a d × k matrix."
                )
            kick = la.matvec(scale[..., None], e[:, None])[:, 0] if is_matrix else scale * e
            return x + self.drift(params, x, time) * dt + kick * jnp.sqrt(dt), None

        return lax.scan(step, x, (jnp.arange(n_steps, dtype=x.dtype), noise.astype(x.dtype)))[0]


def euler_maruyama(
    drift: Coefficient,
    diffusion: Coefficient,
    *,
    n_steps: int,
    noise_shape: int | Sequence[int] = (),
    interval: float | Callable[[Any, Any], Any] = 1.0,
    start: Callable[[Any, Any], Any] | None = None,
) -> NoiseDriven:
    """The kernel of dX = drift ds + diffusion dW between observations, by Euler–Maruyama steps.

    Args:
        drift: `drift(params, x, s)`, in the shape of the state. `s` is continuous time.
        diffusion: `diffusion(params, x, s)`: a number, one for each coordinate, or a d × k matrix.
        n_steps: The steps from one observation to the next.
        noise_shape: The shape of dW: the state's, or `(k,)` for a matrix.
        interval: The time from one observation to the next, or `interval(params, t)` for the time
            from observation t − 1 to observation t.
        start: `start(params, t)` is the time of observation t − 1. Without it, the clock `s` is 0
            at the first observation and sums the intervals.

    Examples:
        >>> tj.euler_maruyama(lambda p, x, s: -x, lambda p, x, s: 0.5, n_steps=10).noise_shape
        (10,)
    """
    _checks.function("drift", drift, "drift(params, x, s)")
    _checks.function("diffusion", diffusion, "diffusion(params, x, s)")
    sizes = noise_shape if isinstance(noise_shape, Sequence) else (noise_shape,)
    solver = _Euler(drift, diffusion, Clock(interval, start))
    return NoiseDriven(solver, (_checks.count("n_steps", n_steps), *sizes))
