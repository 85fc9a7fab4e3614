"""The steered move. Each particle forecasts its landing, and corrects that after each draw.

Each draw's law depends only on what came before it, and the ratio of the laws is exact. So the plan
affects the variance alone.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from twistjax import _checks
from twistjax._kernels.base import Site, Tiltable, Tilted, TiltedDraw, summed_once
from twistjax._kernels.steering.laws import Aim, Dice, Law
from twistjax._kernels.steering.plan import Plan, make_plan, skeleton
from twistjax._kernels.steering.repeating import repeated
from twistjax._kernels.steering.traced import Traced
from twistjax._numerics import bits, control, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic
from twistjax._tracing.program import Node

_FEW = 10  # coordinates: up to here, XLA is faster with separate numbers than with a vector
_REMOTE = 20.0  # a log ratio that the plain kernel reaches with a chance of about 10⁻⁹


def _parts(w: Array) -> list[Array]:
    return list(w) if len(w) <= _FEW else [w]


@dataclasses.dataclass(frozen=True)
class ClosedLoop(Tiltable):
    """It moves by seeds and uniforms. To repeat a move it takes the seeds, and what was drawn."""

    simulator: Traced

    is_linearised: ClassVar[bool] = True
    tells_misses: ClassVar[bool] = True

    def noise(self, seed: bits.Seed, site: Site, n: int, stratified: bool = False) -> PyTree:
        shape = self.simulator.n_slots, n
        _checks.fits("The noise of one step", shape[0] * n, "Use fewer particles.")
        return bits.seeds(bits.child(seed, 0), n), bits.stratified_signed(
            bits.child(seed, 1), shape
        )

    def push(self, site: Site, x: PyTree, noise: PyTree) -> PyTree:
        return self.replay(site, x, noise, None)[0]

    def replay(self, site: Site, x: PyTree, noise: PyTree, moved: PyTree) -> tuple[PyTree, Array]:
        def source(node: Node, slot: Any, args: list[Any], drawn: Array) -> Array:
            out = node.outputs[0].aval
            return lax.dynamic_slice_in_dim(drawn, slot, out.size).reshape(out.shape)

        return repeated(self.simulator, site, x, noise[0], source, noise[1])

    def plan_tilt(self, site: Site, q: LogQuadratic, anchor: PyTree) -> Plan:
        return make_plan(self.simulator, site, q, anchor)

    def tilt(self, site: Site, x: PyTree, plan: Plan, n: int) -> Tilted:
        def one(law: Law, slot: Any, args: list[Array], cost: Array) -> tuple[Array, Array]:
            leaning = law.leaning(plan.slots.lean[slot], *args)
            narrowing = jnp.log(1 + plan.slots.stiffness[slot] * leaning.variance)
            return law.output(leaning.mean), cost + leaning.cost + 0.5 * narrowing

        def landing(x: PyTree) -> tuple[Array, Array]:
            return skeleton(self.simulator, site, x, one, jnp.zeros(()))

        landed, cost = particles.alone(landing(None)) if x is None else particles.over(landing, x)
        w = plan.q.coordinates(landed)
        climb = plan.slope[:, None] - 0.5 * la.matvec(plan.curvature[..., None], w)
        log_mass = summed_once(plan.level - cost + la.total(w * climb), len(w))
        sound = jnp.isfinite(log_mass)  # if not, the defence alone keeps the particle
        tilted = Tilted(jnp.where(sound, log_mass, -1e30), jnp.where(sound[None], w, 0))
        return particles.spread(tilted, n)

    def push_tilted(
        self, site: Site, x: PyTree, noise: PyTree, plan: Plan, law: Array, chosen: Array
    ) -> TiltedDraw:
        def move(x: PyTree, seed: bits.Seed, signed: Array, w: Array, steered: Array) -> Any:
            def one(law: Law, slot: Any, args: list[Array], memory: Any) -> tuple[Array, Any]:
                (w, total, records), row = memory, control.row(plan.slots, slot)
                leaning = law.leaning(row.lean, *args)
                pull = row.pull - sum(map(jnp.sum, map(jnp.multiply, _parts(row.feedback), w)))
                room = leaning.variance / (1 + row.stiffness * leaning.variance)
                guess = leaning.mean + room * (pull - leaning.theta)
                aim = Aim(leaning.mean, pull, row.stiffness, guess)
                dice = Dice(signed[slot], bits.child((seed[1], seed[0]), slot), steered)
                drawn = law.draw(dice, aim, *args)
                # An invalid draw may be one that the simulator discards, so it must not spread.
                valid = jnp.isfinite(drawn.value)
                surprise = jnp.where(valid, drawn.value - leaning.mean, 0)
                w = [a + b * surprise for a, b in zip(w, _parts(row.effect), strict=True)]
                total = total + jnp.where(valid, drawn.log_ratio, 0)
                output = law.restored(drawn.record, *args)
                return output, (w, total, records.at[slot].set(output))

            memory = _parts(w), jnp.zeros(()), jnp.zeros_like(signed)
            moved, (parts, total, records) = self.simulator.run(seed, site, x, one, memory)
            return moved, jnp.hstack(parts), total, records

        moved, w, log_ratio, records = particles.over(move, x, *noise, law, chosen)
        miss = plan.q.coordinates(particles.flatten(moved)) - w
        return TiltedDraw(moved, log_ratio, (noise[0], records), log_ratio > _REMOTE, miss)
