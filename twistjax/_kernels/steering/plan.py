"""The plan of one time, which all particles share.

The *skeleton* is the simulator with each draw at its mean under a tilt. Gauss–Newton steps choose
the tilts: the likeliest way from a typical parent to where q is large. Then q is blurred backwards
through the draws, which gives each its aim, and leaves the look-ahead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._kernels.base import Site
from twistjax._kernels.steering.laws import LAWS, Law
from twistjax._kernels.steering.traced import OneDraw, Traced
from twistjax._numerics import control, particles
from twistjax._numerics import linalg as la
from twistjax._numerics.particles import PyTree
from twistjax._numerics.quadratic import LogQuadratic

_LINEARISATIONS = 3


class Slots(NamedTuple):
    """One row for each steered number. w is the forecast of the landing, in q's coordinates."""

    lean: Array
    effect: Array  # of the value on w
    pull: Array  # at w = 0
    feedback: Array  # how the pull falls with w
    stiffness: Array


class Plan(NamedTuple):
    """Before the first draw, the log of the look-ahead is level + slope·w − ½ wᵀ curvature w."""

    q: LogQuadratic
    slots: Slots
    level: Array
    slope: Array
    curvature: Array


class _Linear(NamedTuple):
    lean: Array
    theta: Array
    variance: Array
    effect: Array
    toll: Array  # the value's effect on the cost of the later tilts


def skeleton(simulator: Traced, site: Site, x: PyTree, one: OneDraw, memory: Any) -> Any:
    """One particle's landing as a flat vector. Draws that are not steered use a fixed key."""
    landed, memory = simulator.run(jnp.zeros(2, np.uint32), site, x, one, memory, smooth=True)
    return particles.flatten(particles.alone(landed))[:, 0], memory


def _linearised(
    simulator: Traced, site: Site, q: LogQuadratic, anchor: PyTree, lean: Array
) -> tuple[Array, _Linear, Array]:
    """The landing, each draw's effect on it, and the number of each draw's law.

    Differences across a standard deviation see through jumps and loops, where derivatives do not.
    """
    n = len(lean)

    def probe(which: Array, is_high: Array) -> Any:
        def one(law: Law, slot: Any, args: list[Array], memory: Any) -> tuple[Array, Any]:
            leaning = law.leaning(lean[slot], *args)
            low, high = law.probes(leaning, *args)
            value = jnp.where(slot == which, jnp.where(is_high, high, low), leaning.mean)
            kind = float(list(LAWS.values()).index(law))
            seen = control.select(slot == which, (value, *leaning[::2], kind), memory[1])
            return law.output(value), (memory[0] + leaning.cost, seen)

        return skeleton(simulator, site, anchor, one, (jnp.zeros(()), (jnp.zeros(()),) * 4))

    index = np.arange(2 * n + 1, dtype=np.int32)  # the last probe changes nothing
    which, is_high = np.where(index < 2 * n, index % n, -1).astype(np.int32), index >= n
    landed, (cost, (value, theta, variance, kind)) = particles.over(probe, which, is_high)
    w = q.coordinates(landed)

    def slope(a: Array) -> Array:
        rise = (a[..., n:-1] - a[..., :n]).T
        return rise / jnp.expand_dims(value[n:-1] - value[:n], range(1, a.ndim))

    found = w[:, -1], _Linear(lean, theta[:n], variance[:n], slope(w), slope(cost))
    return *jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), found), kind[:n]


def _improved(simulator: Traced, q: LogQuadratic, w: Array, linear: _Linear, kind: Array) -> Array:
    lean, theta, variance, effect, toll = linear
    root, spread = jnp.sqrt(q.curvature), la.dot(effect.T * variance[None], effect)
    untilted = w - la.dot(variance * (theta + toll), effect)
    wish = q.slope - q.curvature * untilted[:, None]
    system = jnp.eye(len(w)) + root * spread * root.T
    force = wish - root * la.solve(system, root * la.dot(spread, wish))
    change = jnp.nan_to_num(la.dot(effect, force[:, 0]) - toll - theta)
    for i, (name, law) in enumerate(LAWS.items()):
        if any(node.params["kind"] == name for node in simulator.steered):
            moved = jnp.clip(lean + law.stride(lean, change), -law.most_lean, law.most_lean)
            lean = jnp.where(kind == i, moved, lean)
    return lean


def _blurred(q: LogQuadratic, linear: _Linear) -> Plan:
    def blur(after: Any, draw: _Linear) -> tuple[Any, Slots]:
        level, slope, curvature = after
        feedback = (curvature * draw.effect[None]).sum(1)
        stiffness = jnp.maximum((feedback * draw.effect).sum(), 0)
        pull = (slope * draw.effect).sum() - draw.toll
        room, excess = draw.variance / (1 + stiffness * draw.variance), pull - draw.theta
        before = (
            level + 0.5 * room * excess**2,
            slope - room * excess * feedback,
            curvature - room * jnp.outer(feedback, feedback),
        )
        return before, Slots(draw.lean, draw.effect, pull, feedback, stiffness)

    last = jnp.zeros(()), q.slope[:, 0], jnp.diag(q.curvature[:, 0])
    first, slots = lax.scan(blur, last, linear, reverse=True)
    plan = Plan(q, slots, *first)
    return control.select(control.all_finite(plan), plan, jax.tree.map(jnp.zeros_like, plan))


def make_plan(simulator: Traced, site: Site, q: LogQuadratic, anchor: PyTree) -> Plan:
    def step(lean: Array, _: None) -> tuple[Array, _Linear]:
        w, linear, kind = _linearised(simulator, site, q, anchor, lean)
        return _improved(simulator, q, w, linear, kind), linear

    linears = lax.scan(step, jnp.zeros(simulator.n_slots), length=_LINEARISATIONS)[1]
    return _blurred(q, control.row(linears, -1))
