"""Whether the score of a model's simulators is known, so that a gradient would be right.

Continuous draws are held fixed while the parameters move what is made of them. That misses a jump:
a rounding or comparison of something that depends on both.
"""

from typing import Any

import jax
import jax.numpy as jnp

from twistjax._kernels.base import Kernel, Site
from twistjax._kernels.simulator import Simulator
from twistjax._kernels.steering.laws import LAWS
from twistjax._kernels.steering.traced import Traced, remembering, traced
from twistjax._model import Model
from twistjax._numerics.particles import PyTree
from twistjax._tracing.constants import captures_tracers
from twistjax._tracing.flow import Flow
from twistjax._tracing.keys import Obstacle
from twistjax._tracing.program import Node
from twistjax._tracing.smoothing import COMPARISONS, is_rounding

_JUMPS = (*COMPARISONS, "lt_to", "le_to", "argmax", "argmin", "sign", "top_k")


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(getattr(var, "aval", var).dtype, jnp.floating)


def _is_draw(node: Node) -> bool:
    return node.form == "draw"


def _is_continuous(node: Node) -> bool:
    return _is_draw(node) and not LAWS[node.params["kind"]].is_count


def _named(node: Node) -> str:
    return f"{node.params['kind']} draw at {node.line}"


def _jump(simulator: Traced, noisy: Flow, moved: Flow, flags: list[bool]) -> str | None:
    """A jump that the parameters carry a continuous draw across."""
    for node in simulator.program.walk():
        if node.is_ours or not (node.name in _JUMPS or is_rounding(node)):
            continue
        if any(map(_is_float, node.inputs)) and any(noisy.inputs[node]) and any(moved.inputs[node]):
            feeding = (
                f"The {_named(draw)}"
                for draw in filter(_is_continuous, simulator.draws)
                if any(Flow(simulator.program, flags, {draw}.__contains__, _is_draw).inputs[node])
            )
            return (
                f"{next(feeding, 'A continuous draw of an earlier time')} is rounded or compared "
                f"at {node.line}, where `params` move the jump, so its score is unknown. Use "
                "jnp.maximum or jnp.clip for a limit, and a Bernoulli, binomial or Poisson draw "
                "for a choice or a count."
            )
    return None


def _examine(
    kernel: Kernel, site: Site, n: int, noisy: list[bool], moved: list[bool]
) -> tuple[str | None, list[bool], list[bool]]:
    """An obstacle; and which of the state's `n` leaves then depend on noise, and on `params`."""
    if not isinstance(kernel, Simulator):
        return None, [True] * n, [True] * n
    if fault := kernel.fault(site):
        return f"Its simulator could not be traced: {fault}", noisy, moved
    simulator, params = traced(kernel.f, site), jax.tree.leaves(site.params)
    program, quiet = simulator.program, [False] * (1 + len(params))
    by_noise = Flow(program, [*quiet, *noisy, False], _is_continuous, _is_draw)
    flags = [False, *map(_is_float, params), *moved, False]
    captures = captures_tracers(program)  # which may enter anywhere
    by_params = Flow(program, flags, lambda node: captures and not _is_draw(node), _is_draw)
    for node, obstacle in simulator.draws.items():
        if obstacle == Obstacle.LOOPED or (obstacle and any(by_params.inputs[node][1:])):
            why = (
                f"The score of the {_named(node)} is unknown, since {obstacle.why}. {obstacle.mend}"
            )
            return why, noisy, moved
    jump = _jump(simulator, by_noise, by_params, [False] * len(program.inputs))
    return jump, by_noise.result, by_params.result


@remembering()
def unknown_score(model: Model, like: PyTree, continues: bool) -> str | None:
    """Why the gradient would be wrong, if it would."""
    t, n = jnp.zeros((), "int32"), len(jax.tree.leaves(like))
    obstacle, *before = _examine(model.initial, Site(model.params, t, None), n, [], [])
    obstacle = None if continues else obstacle
    before = [flags or [True] * n for flags in before]
    while not obstacle:
        obstacle, *after = _examine(model.transition, Site(model.params, t, like), n, *before)
        merged = [list(map(max, a, b)) for a, b in zip(before, after, strict=True)]
        if merged == before:
            break
        before = merged
    return obstacle
