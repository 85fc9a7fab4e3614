"""A simulator that draws only normals is tilted as a declared kernel.

That is `Gaussian` if it is affine in them, and `NoiseDriven` if it is smooth.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from twistjax._kernels.base import Site, Tiltable
from twistjax._kernels.gaussian import Gaussian
from twistjax._kernels.noise_driven import NoiseDriven
from twistjax._kernels.steering.repeating import Record, Recorded, Repeatable
from twistjax._kernels.steering.traced import Traced
from twistjax._numerics import bits
from twistjax._numerics.particles import PyTree
from twistjax._tracing.flow import Flow
from twistjax._tracing.holding import is_affine
from twistjax._tracing.interpreter import Interpreter
from twistjax._tracing.program import Node
from twistjax._tracing.smoothing import is_rounding

_OPAQUE = ("custom_vjp_call", "pure_callback", "io_callback")
_MOST_EXACT = 8  # draws. An exact tilt may factor a matrix of this size for each particle.


@dataclasses.dataclass(frozen=True)
class _OfNoise:
    simulator: Traced

    def __call__(self, params: PyTree, x: PyTree, noise: Array, t: Any) -> PyTree:
        def handler(node: Node, slot: Any, *_: Any) -> tuple[Array, None]:
            out = node.outputs[0].aval
            part = jax.lax.dynamic_slice_in_dim(noise, slot, out.size, allow_negative_indices=False)
            return part.reshape(out.shape).astype(out.dtype), None

        simulator = self.simulator
        args = simulator.arguments(jnp.zeros(2, np.uint32), Site(params, t, None), x)
        machine = Interpreter(simulator.steered, handler)
        return simulator.state(machine.run(simulator.program, args, None)[0])


@dataclasses.dataclass(frozen=True)
class _Moments:
    simulator: Traced

    def __call__(self, params: PyTree, x: PyTree, t: Any) -> tuple[Array, Array]:
        def flat(noise: Array) -> tuple[Array, Array]:
            moved = ravel_pytree(_OfNoise(self.simulator)(params, x, noise, t))[0]
            return moved, moved

        scale, mean = jax.jacfwd(flat, has_aux=True)(jnp.zeros(self.simulator.n_slots))
        return mean, scale[0] if scale.size == 1 else scale


class _OfSlots(Repeatable):
    """Its noise is what the simulator draws in each slot."""

    f: Any

    def params_at(self, site: Site) -> PyTree:
        return site.params  # its program takes only the arrays

    def record(self, site: Site, noise: Array) -> Record:
        seeds = jnp.zeros((2, noise.shape[-1]), np.uint32)
        return Recorded(self.f.simulator).record(site, (seeds, noise))


class _Smooth(_OfSlots, NoiseDriven):
    pass


class _Affine(_OfSlots, Gaussian):
    def _as_state(self, site: Site, z: Array) -> PyTree:
        leaves = jax.tree.leaves(self.f.simulator.like)
        parts = jnp.split(z, np.cumsum([a.size for a in leaves])[:-1])
        shaped = [
            a.reshape(*like.shape, z.shape[-1]) for a, like in zip(parts, leaves, strict=True)
        ]
        return self.f.simulator.state(shaped)


def as_tiltable(simulator: Traced) -> Tiltable | None:
    program, steered = simulator.program, simulator.steered
    if simulator.uses_key or any(node.params["kind"] != "normal" for node in simulator.draws):
        return None
    if any(a.dtype != bits.real() for a in jax.tree.leaves(simulator.like)):
        return None
    soft = Flow(program, [False] * len(program.inputs), steered.__contains__).inputs
    if any(
        node.name in _OPAQUE or (is_rounding(node) and any(soft[node])) for node in program.walk()
    ):
        return None
    if simulator.n_slots <= _MOST_EXACT and is_affine(program, steered):
        return _Affine(_Moments(simulator))
    return _Smooth(_OfNoise(simulator), simulator.n_slots)
