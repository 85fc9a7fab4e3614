"""Random draws as single equations.

JAX's samplers leave no reliable trace: `binomial` is inlined, and after `vmap` a jaxpr does not
show which values share a key. So while `marking` is on, in this thread alone, each sampler binds
one primitive instead. Left alone, that primitive runs the sampler itself.
"""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from twistjax._numerics import devices

Sampler = Callable[..., Array]

# The keys have a shape B. The arguments and the result have the shape B + `event`.
draw_p = Primitive("draw")

MOST_OUTCOMES = 8  # of a categorical draw that is marked
_CATEGORICAL = {"axis", "replace", "shape", "batch_shape"}  # what its sampler must take

_ON = jax.make_user_context(False)  # part of jit's cache key, so helpers are traced afresh
# As checkpoints know a model: a unit uniform is scaled like any other, and no precision is added.
IN_FULL = jax.make_user_context(False)
_LOCK = threading.RLock()


def _plain(keys: Array, *args: Array, sampler: Sampler, **_: Any) -> Array:
    for _axis in keys.shape:
        sampler = jax.vmap(sampler)
    with _ON(False), devices.tracing():  # it may be called as late as when a program is lowered
        return sampler(keys, *args)


def _batched(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    leading = [batching.bdim_at_front(a, b, size) for a, b in zip(operands, axes, strict=True)]
    return draw_p.bind(*leading, **params), 0


draw_p.def_impl(_plain)
draw_p.def_abstract_eval(
    lambda keys, *args, event, dtype, **_: jax.core.ShapedArray(keys.shape + event, dtype)
)
mlir.register_lowering(draw_p, mlir.lower_fun(_plain, multiple_results=False))
batching.primitive_batchers[draw_p] = _batched


def draw(kind: str, sampler: Sampler, key: Array, *args: Any, splits: bool = False) -> Array:
    """`sampler(key, *args)`, whose values are independent and follow the law `kind`.

    `splits` says that the sampler derives more keys from its own.
    """
    typed = jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key) and key.shape == ()
    if not (_ON.value and typed):
        return sampler(key, *args)
    with _ON(False):
        out = jax.eval_shape(sampler, key, *args)
    spread = [jnp.broadcast_to(a, out.shape) for a in args]
    params = {"kind": kind, "splits": splits, "event": out.shape, "dtype": out.dtype}
    return draw_p.bind(key, *spread, sampler=sampler, **params)


def _marked(original: Sampler, kind: str, names: tuple[str, ...]) -> Sampler:
    signature = inspect.signature(original)

    @functools.wraps(original)
    def stand_in(*args: Any, **kwargs: Any) -> Array:
        given = signature.bind(*args, **kwargs).arguments
        dtype = given.get("dtype", float)
        is_odd = jnp.issubdtype(dtype, jnp.complexfloating) or jnp.dtype(dtype).itemsize < 4
        if not _ON.value or (is_odd and kind != "poisson"):
            with _ON(False):
                return original(*args, **kwargs)
        key, values = given.pop("key"), [given.pop(name) for name in names]

        def sampler(key: Array, *values: Any) -> Array:
            return original(key, **dict(zip(names, values, strict=True)), **given)

        if kind == "uniform":
            unit = draw(kind, lambda key: sampler(key, 0.0, 1.0), key)
            is_unit = all(isinstance(a, int | float) for a in values) and values == [0, 1]
            if is_unit and not IN_FULL.value:
                return unit  # bare, so that a comparison of it can be recognised
            low, high = (jnp.broadcast_to(a, unit.shape).astype(unit.dtype) for a in values)
            return jnp.maximum(low, unit * (high - low) + low)
        if kind == "binomial":
            values[0] = jnp.floor(values[0])  # as JAX does
        law = "loggamma" if given.get("log_space") else kind
        return draw(law, sampler, key, *values, splits=kind in ("gamma", "poisson", "binomial"))

    return stand_in


def _marked_categorical(original: Sampler) -> Sampler:
    """Its arguments are the logits of each outcome. One with many stays a set of uniforms."""

    def stand_in(key: Array, logits: Array, *, axis: int, **options: Any) -> Array:
        if not (_ON.value and options["replace"] and logits.shape[axis] <= MOST_OUTCOMES):
            return original(key, logits, axis=axis, **options)
        if options["shape"] != options["batch_shape"] or logits.dtype.itemsize < 4:
            return original(key, logits, axis=axis, **options)

        def sampler(key: Array, *columns: Array) -> Array:
            return original(key, jnp.stack(columns, axis), axis=axis, **options)

        return draw("categorical", sampler, key, *jnp.unstack(logits, axis=axis))

    return stand_in


_NAMESPACE = inspect.unwrap(jax.random.normal).__globals__
_ARGUMENTS = {
    "normal": (),
    "uniform": ("minval", "maxval"),
    "gamma": ("a",),
    "poisson": ("lam",),
    "binomial": ("count", "prob"),
    "bernoulli": ("p",),
}
# A sampler that a later JAX writes in another way is left unmarked, and so runs as it is.
_STAND_INS = {
    f"_{kind}": _marked(original, kind, names)
    for kind, names in _ARGUMENTS.items()
    if (original := _NAMESPACE.get(f"_{kind}"))
    and {"key", *names} <= inspect.signature(original).parameters.keys()
}
if (original := _NAMESPACE.get("_categorical")) and inspect.signature(
    original
).parameters.keys() >= _CATEGORICAL:
    _STAND_INS["_categorical"] = _marked_categorical(original)


@contextlib.contextmanager
def marking() -> Iterator[None]:
    with _LOCK, _ON(True):
        before = {name: _NAMESPACE[name] for name in _STAND_INS}
        _NAMESPACE.update(_STAND_INS)
        try:
            yield
        finally:
            _NAMESPACE.update(before)
