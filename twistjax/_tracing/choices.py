"""`uniform(key) < p` as the Bernoulli draw that it is, so that it is steered and has a score."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import Literal

from twistjax._tracing.marks import draw_p

# For each comparison, the side on which the lesser stands.
_LESSER = {"lt": 0, "le": 0, "gt": 1, "ge": 1}


def _fused(draw: Any, comparison: Any, side: int) -> Any:
    """One equation in place of both. Left alone, it gives the same bits."""
    is_below = side == _LESSER[comparison.primitive.name]

    def sampler(key: Array, p: Array) -> Array:
        pair = draw.params["sampler"](key), p
        holds = comparison.primitive.bind(pair[side], pair[1 - side])
        return holds if is_below else ~holds

    def choice(keys: Array, p: Array) -> Array:
        p = jnp.broadcast_to(p, draw.outvars[0].aval.shape)
        law = {"kind": "bernoulli", "sampler": sampler, "dtype": jnp.dtype(bool)}
        below = draw_p.bind(keys, p, **draw.params | law)
        return below if is_below else ~below & ~jnp.isnan(p)

    inputs = [draw.invars[0], comparison.invars[1 - side]]
    with source_info_util.user_context(draw.source_info.traceback):
        (call,) = jax.make_jaxpr(jax.jit(choice))(*(var.aval for var in inputs)).eqns
    return call.replace(invars=inputs, outvars=comparison.outvars)


def with_choices(jaxpr: Any) -> list[Any]:
    """Its equations, with each uniform whose only use is one comparison joined to that."""
    draws = (eqn for eqn in jaxpr.eqns if eqn.primitive is draw_p)
    uniforms = {eqn.outvars[0]: eqn for eqn in draws if eqn.params["kind"] == "uniform"}
    if not uniforms:
        return jaxpr.eqns
    read = (*jaxpr.outvars, *(var for eqn in jaxpr.eqns for var in eqn.invars))
    uses = collections.Counter(var for var in read if not isinstance(var, Literal))
    eqns = {id(eqn): eqn for eqn in jaxpr.eqns}
    for eqn in (eqn for eqn in jaxpr.eqns if eqn.primitive.name in _LESSER):
        for side, var in enumerate(eqn.invars):
            is_alone = not isinstance(var, Literal) and var in uniforms and uses[var] == 1
            if is_alone and var.aval.shape == eqn.outvars[0].aval.shape:
                eqns[id(eqn)] = _fused(eqns.pop(id(uniforms[var])), eqn, side)
                break
    return list(eqns.values())
