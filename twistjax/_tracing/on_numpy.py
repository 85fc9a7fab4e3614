"""JAX's primitives in NumPy, so that a function can be examined without compiling it.

Every array has one more axis, the first, over cases. It has length 1 where they share the value.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Literal

Rule = Callable[..., Any]


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _log_gamma(a: np.ndarray) -> np.ndarray:
    usable = (a > 0) & (a < 1e300)
    return np.where(usable, np.vectorize(math.lgamma, [float])(np.where(usable, a, 1)), np.nan)


def _same(a: np.ndarray) -> np.ndarray:
    return a


_ALIKE = "add abs sign floor ceil exp exp2 expm1 log log1p sqrt square sin cos tan tanh"

# Results are cast to the primitive's type afterwards. None means that the value stays unknown.
ELEMENTWISE: dict[str, Rule | None] = {
    **{name: getattr(np, name) for name in _ALIKE.split()},
    **dict.fromkeys(["convert_element_type", "copy", "stop_gradient"], _same),
    **dict.fromkeys(["erf", "erfc", "erf_inv", "digamma", "atan", "atan2", "sinh", "cosh"]),
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.power,
    "integer_pow": np.power,
    "rsqrt": lambda a: a**-0.5,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "lgamma": _log_gamma,
    "round": np.round,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, a, high: np.clip(a, low, high),
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "lt_to": np.less,
    "le_to": np.less_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}


def elementwise(eqn: Any, *arrays: np.ndarray) -> np.ndarray | None:
    rule = ELEMENTWISE.get(eqn.primitive.name)
    exponent = [float(eqn.params["y"])] if eqn.primitive.name == "integer_pow" else []
    operands = [ranked(a, eqn.outvars[0].aval.ndim) for a in arrays]
    return None if rule is None else rule(*operands, *exponent)


def ranked(a: np.ndarray, ndim: int) -> np.ndarray:
    """A scalar operand, ready to broadcast against arrays of rank `ndim`."""
    return a.reshape(*a.shape, *[1] * (ndim + 1 - a.ndim))


def aligned(arrays: Any) -> list[np.ndarray]:
    """With the same number of cases."""
    n = max(map(len, arrays))
    return [np.broadcast_to(a, (n, *a.shape[1:])) for a in arrays]


def _past(axes: Any) -> tuple[int, ...]:
    return tuple(int(axis) + 1 for axis in axes)


def _broadcast(eqn: Any, a: np.ndarray) -> np.ndarray:
    shape, kept = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    return np.expand_dims(a, _past(i for i in range(len(shape)) if i not in kept))


def _reshape(eqn: Any, a: np.ndarray) -> np.ndarray:
    if eqn.primitive.name == "reshape" and eqn.params["dimensions"]:
        a = a.transpose(0, *_past(eqn.params["dimensions"]))
    return a.reshape(len(a), *eqn.outvars[0].aval.shape)


def _slice(eqn: Any, a: np.ndarray) -> np.ndarray:
    p = eqn.params
    return a[:, *map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim)]


def _split(eqn: Any, a: np.ndarray) -> list[np.ndarray]:
    return np.split(a, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"] + 1)


# These only move entries about.
MOVING: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "split": _split,
    "transpose": lambda eqn, a: a.transpose(0, *_past(eqn.params["permutation"])),
    "rev": lambda eqn, a: np.flip(a, _past(eqn.params["dimensions"])),
    "tile": lambda eqn, a: np.tile(a, (1, *eqn.params["reps"])),
    "concatenate": lambda eqn, *a: np.concatenate(aligned(a), eqn.params["dimension"] + 1),
    "stack": lambda eqn, *a: np.stack(aligned(a), eqn.params["axis"] + 1),
    "unstack": lambda eqn, a: list(np.moveaxis(a, eqn.params["axis"] + 1, 0)),
}
PICKING = {"slice", "split", "unstack"}


def _reduce(f: Rule, eqn: Any, a: np.ndarray) -> np.ndarray:
    return f(a, _past(eqn.params["axes"]))


def _iota(eqn: Any) -> np.ndarray:
    return np.indices(eqn.params["shape"], sparse=True)[eqn.params["dimension"]][None]


def _cumsum(eqn: Any, a: np.ndarray) -> np.ndarray:
    axis = eqn.params["axis"] + 1
    turned = (axis,) if eqn.params["reverse"] else ()
    return np.flip(np.flip(a, turned).cumsum(axis), turned)


def _dot(eqn: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = eqn.params["dimension_numbers"]
    left, right = list(range(a.ndim - 1)), list(range(a.ndim, a.ndim + b.ndim - 1))
    for i, j in zip((*summed_a, *batch_a), (*summed_b, *batch_b), strict=True):
        right[j] = i
    free = [i for i in left if i not in right] + [j for j in right if j not in left]
    return np.einsum(a, [..., *left], b, [..., *right], [..., *batch_a, *free])


_REDUCTIONS: dict[str, Rule] = {
    "sum": np.sum,
    "prod": np.prod,
    "max": np.max,
    "min": np.min,
    "and": np.all,
    "or": np.any,
}

# These mix entries.
MIXING: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, f) for name, f in _REDUCTIONS.items()},
    "argmax": lambda eqn, a: a.argmax(*_past(eqn.params["axes"])),
    "argmin": lambda eqn, a: a.argmin(*_past(eqn.params["axes"])),
    "cumsum": _cumsum,
    "dot_general": _dot,
    "iota": _iota,
}

READS = {"dynamic_slice", "gather"}
WRITES = {"scatter", "scatter-add"}


def _layout(eqn: Any) -> tuple[Any, ...]:
    """The window's axes and sizes, the table's axes that are indexed, and the batching axes."""
    numbers, rank = eqn.params.get("dimension_numbers"), eqn.invars[0].aval.ndim
    if numbers is None:
        return range(rank), range(rank), eqn.params["slice_sizes"], range(rank), {}
    window, dropped, indexed, of_table, of_index = numbers
    kept = [axis for axis in range(rank) if axis not in (*dropped, *of_table)]
    sizes = eqn.params.get("slice_sizes")
    if sizes is None:
        written = dict(zip(kept, (eqn.invars[2].aval.shape[i] for i in window), strict=True))
        sizes = [written.get(axis, 1) for axis in range(rank)]
    return window, kept, sizes, indexed, dict(zip(of_table, of_index, strict=True))


def places(eqn: Any, indices: list[np.ndarray | None]) -> tuple[Any, np.ndarray]:
    """For each entry read or written: its place in the table, and whether JAX had to clamp it.

    The places are None unless all `indices` are known.
    """
    window, kept, sizes, indexed, batching = _layout(eqn)
    if eqn.primitive.name != "dynamic_slice":
        (index,) = indices
        indices = [None] * len(indexed) if index is None else list(np.moveaxis(index, -1, 0))
    starts = dict(zip(indexed, indices, strict=True))
    batch = () if eqn.primitive.name == "dynamic_slice" else eqn.invars[1].aval.shape[:-1]
    grid = np.indices((1, *batch, *(sizes[axis] for axis in kept)), sparse=True)
    offsets = dict(zip(kept, grid[1 + len(batch) :], strict=True))
    found, outside = [], np.zeros([1] * len(grid), bool)
    for axis, length in enumerate(eqn.invars[0].aval.shape):
        start = starts.get(axis, grid[1 + batching[axis]] if axis in batching else grid[0])
        if start is not None:
            start = ranked(start.astype(np.int64), len(grid) - 1)
            clamped = np.clip(start, 0, length - sizes[axis])
            found.append(clamped + offsets.get(axis, 0))
            outside = outside | (clamped != start)

    def arranged(a: np.ndarray) -> np.ndarray:
        return np.moveaxis(a, range(1 + len(batch), len(grid)), _past(window))

    known = len(found) == eqn.invars[0].aval.ndim
    return [arranged(a) for a in found] if known else None, arranged(outside)


def filling(eqn: Any) -> Any:
    """What a read gives out of range, or None if it gives the nearest entry."""
    fills = eqn.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
    return eqn.params["fill_value"] if fills else None


def is_unguarded(eqn: Any) -> bool:
    """Whether the user left it to JAX what a read gives out of range."""
    # A plain a[i] also becomes a clipping gather under `vmap`, but one that drops no axis.
    clips = eqn.params.get("mode") == lax.GatherScatterMode.CLIP
    if clips and eqn.params["dimension_numbers"].collapsed_slice_dims:
        return False
    if (fill := filling(eqn)) is not None:
        dtype = eqn.outvars[0].aval.dtype
        if not (np.isnan(fill) or (dtype.kind == "i" and fill == np.iinfo(dtype).min)):
            return False
    # Only the call stack tells `a.at[i].get(mode="clip")` from `a[i]`.
    frames = getattr(eqn.source_info.traceback, "frames", ())
    return not any(frame.function_name.endswith("IndexUpdateRef.get") for frame in frames)


def read(table: np.ndarray, at: list[np.ndarray]) -> np.ndarray:
    return table[ranked(np.arange(len(table)), at[0].ndim - 1), *at]


def write(table: np.ndarray, at: list[np.ndarray], new: np.ndarray, how: Any) -> np.ndarray:
    """A copy with `new` written at these places: combined by the ufunc `how`, or else set."""
    table = aligned([table, new, *at])[0].copy()
    *where, new = np.broadcast_arrays(ranked(np.arange(len(table)), new.ndim - 1), *at, new)
    if how is None:
        table[*where] = new
    else:
        how.at(table, tuple(where), new)
    return table


def index_wraps(eqns: list[Any]) -> list[Any]:
    """Of the equations of one jaxpr, those that count a negative index from the end."""
    makers = {var: eqn for eqn in eqns for var in eqn.outvars}

    def is_wrap(eqn: Any) -> bool:
        if eqn.primitive.name != "select_n" or str(eqn.outvars[0].aval.dtype)[:3] != "int":
            return False
        made = [None if isinstance(v, Literal) else makers.get(v) for v in eqn.invars[::2]]
        return [each and each.primitive.name for each in made] == ["lt", "add"]

    return list(filter(is_wrap, eqns))
