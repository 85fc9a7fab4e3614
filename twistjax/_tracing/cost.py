"""What a program costs to run, counted from its operations, so that no result depends on a clock.

The unit is one simple operation on one number, which is about 0.03 ns on a CPU. The count is good
to a factor of about two.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params
from jax.interpreters import partial_eval

from twistjax._numerics.entrywise import entrywise_p

_CALL = 2000.0  # of any operation, whatever its size
_TURNS = "turns: "  # begins the name of a call, and is followed by their number
_LOOPING_DRAW = 20_000  # JAX's own gamma, Poisson or binomial
_OF_ONE_NUMBER = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "slice", "stop_gradient"), 0),
    **dict.fromkeys(("div", "sqrt", "rsqrt", "reduce_sum", "reduce_max"), 4),
    **dict.fromkeys(("exp", "log", "logistic", "tanh", "gather", "scatter", "scatter-add"), 12),
    **dict.fromkeys(("expm1", "log1p", "erf"), 50),
    **dict.fromkeys(("sin", "cos", "pow", "lgamma", "atan2", "erfc", "erf_inv"), 250),
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in"), 80),
    "draw": 100,
    "dot_general": 4,  # for each product, with the arrays that it reads and writes
}


def typical_turns(n: int) -> Callable[[Callable[[Any], Any]], Callable[[Any], Any]]:
    """Marks the body of a while loop that should count as `n` turns."""

    def marked(turn: Callable[[Any], Any]) -> Callable[[Any], Any]:
        turn.__name__ = f"{_TURNS}{n}"
        return jax.jit(turn)

    return marked


def _size(variables: Any) -> int:
    return max((math.prod(getattr(var.aval, "shape", ())) for var in variables), default=0)


@functools.cache
def _of_one_entry(f: Callable[..., Any], *dtypes: Any) -> tuple[float, float]:
    """What `f` costs for each entry, and what it costs whatever their number."""
    two, three = (
        _total(jax.make_jaxpr(f)(*(jax.ShapeDtypeStruct((n,), dtype) for dtype in dtypes)))
        for n in (2, 3)
    )
    return three - two, 3 * two - 2 * three


def _of_equation(eqn: Any) -> float:
    name, inner = eqn.primitive.name, [_total(jaxpr) for jaxpr in jaxprs_in_params(eqn.params)]
    if name == entrywise_p.name:
        each, overhead = _of_one_entry(eqn.params["f"], *(var.aval.dtype for var in eqn.invars))
        return each * _size(eqn.outvars) + overhead * (_size(eqn.outvars) > 1)
    if "branches_platforms" in eqn.params:
        return inner[0]  # the CPU's
    if name == "jit" and eqn.params["name"].startswith(_TURNS):
        return inner[0] * int(eqn.params["name"].removeprefix(_TURNS))
    if inner and not name.startswith("scatter"):
        return (max if name == "cond" else sum)(inner) * eqn.params.get("length", 1)
    size = _size(eqn.invars if name.startswith("reduce") else eqn.outvars)
    if name == "dot_general":
        size *= math.prod(
            eqn.invars[0].aval.shape[i] for i in eqn.params["dimension_numbers"][0][0]
        )
    each = _LOOPING_DRAW if eqn.params.get("splits") else _OF_ONE_NUMBER.get(name, 1)
    return each * size + _CALL * (size > 1)


def _total(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def cost(closed: Any) -> float:
    """An unmarked while loop counts as one turn, and what no output needs counts as nothing."""
    return _total(partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))[0])
