"""A simulator that is a smooth function of normal draws is tilted as a `NoiseDriven` kernel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax._kernels.base import Site
from twistjax._kernels.noise_driven import NoiseDriven
from twistjax._kernels.steering.repeating import Record, Recorded, Repeatable
from twistjax._kernels.steering.traced import Traced
from twistjax._numerics import bits
from twistjax._numerics.particles import PyTree
from twistjax._tracing.flow import Flow
from twistjax._tracing.interpreter import Interpreter
from twistjax._tracing.program import Node
from twistjax._tracing.smoothing import is_rounding

_OPAQUE = ("custom_vjp_call", "pure_callback", "io_callback")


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


class _Traced(Repeatable, NoiseDriven):
    f: _OfNoise

    def record(self, site: Site, noise: Array) -> Record:
        seeds = jnp.zeros((2, noise.shape[-1]), np.uint32)
        return Recorded(self.f.simulator).record(site, (seeds, noise))


def as_noise_driven(simulator: Traced) -> NoiseDriven | None:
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
    return _Traced(_OfNoise(simulator), simulator.n_slots)
