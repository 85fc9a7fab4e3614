"""How large a program is: in operations, which take time to compile, and in memory."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

_LIVE = 8  # arrays as large as the largest that may be held at once


def _equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def n_operations(closed: Any) -> int:
    return sum(1 for _ in _equations(closed.jaxpr))


def _bytes(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ())) * variable.aval.dtype.itemsize


def footprint(closed: Any) -> int:
    """The bytes of one call, roughly."""
    jaxpr = closed.jaxpr
    made = (v for eqn in _equations(jaxpr) for v in eqn.outvars if hasattr(v.aval, "dtype"))
    largest = max(map(_bytes, made), default=0)
    return sum(map(_bytes, [*jaxpr.invars, *jaxpr.outvars])) + _LIVE * largest
