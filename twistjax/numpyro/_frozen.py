"""A site's model as it was at the call of `observe`.

Its functions run later, when a variable that they close over, such as a loop's, may have changed.
"""

import contextlib
import copy
import functools
import types
from typing import Any

import numpy as np

from twistjax._data.observations import Series
from twistjax._inspection.closures import _names
from twistjax._inspection.traces import traces_of
from twistjax._model import Model

_DEPTH = 8  # references from a model's function to a value that may change
_LONGEST = 1000  # a longer list holds data, and not functions


def afresh(model: Model) -> Model:
    """An equal model, for which the library looks again at what the functions close over."""
    return model.replace(log_potential=model.log_potential)


def _snapshot(value: Any, copies: dict[int, Any], depth: int = _DEPTH) -> Any:
    """A copy of all that `value` can reach by name, short of modules, classes and JAX's own."""
    if id(value) in copies or not depth:
        return copies.get(id(value), value)
    inner = functools.partial(_snapshot, copies=copies, depth=depth - 1)
    owner = value if isinstance(value, types.FunctionType) else type(value)
    module = getattr(owner, "__globals__", {}).get("__name__", owner.__module__)
    if isinstance(value, type | types.ModuleType) or str(module).startswith("jax"):
        return value
    if isinstance(value, types.FunctionType):
        old, names = value.__closure__ or (), dict(value.__globals__)
        cells = tuple(types.CellType() for _ in old)
        new = copies[id(value)] = types.FunctionType(value.__code__, names, None, None, cells)
        new.__defaults__, new.__kwdefaults__ = inner((value.__defaults__, value.__kwdefaults__))
        vars(new).update(vars(value))
        names.update({name: inner(names[name]) for name in _names(value.__code__) if name in names})
        for cell, source in zip(cells, old, strict=True):
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                cell.cell_contents = inner(source.cell_contents)
        return new
    if isinstance(value, functools.partial):
        return functools.partial(inner(value.func), *inner(value.args), **inner(value.keywords))
    if isinstance(value, types.MethodType):
        return types.MethodType(inner(value.__func__), inner(value.__self__))
    if type(value) is dict:
        return {key: inner(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(inner, value) if len(value) <= _LONGEST else value)
    if isinstance(value, np.ndarray):
        return value.copy()
    with contextlib.suppress(Exception):  # an object that has no attributes, or allows no copy
        fields, twin = vars(value), copy.copy(value)
        if twin is not value:
            copies[id(value)] = twin
            vars(twin).update({name: inner(item) for name, item in fields.items()})
    return copies.get(id(value), value)


class Frozen:
    def __init__(self, name: str, model: Model, series: Series):
        self._name, self._model, self._series = name, model, series
        self._traces, copies = traces_of(model, series), dict[int, Any]()
        functions = "initial", "transition", "log_potential"
        self._copy = model.replace(**{f: _snapshot(getattr(model, f), copies) for f in functions})

    @property
    def code(self) -> Any:
        """Equal for sites that compute the same. A fingerprint cannot tell tracers apart."""
        return self if self._traces.captures_tracers else self._traces.fingerprint

    @functools.cached_property
    def model(self) -> Model:
        """Ask once the NumPyro model has run. It is the original, if that is still the same."""
        options = [afresh(self._model)] * (not self._traces.captures_tracers) + [self._copy]
        for model in options:
            with contextlib.suppress(Exception):  # it may not even run any more
                if traces_of(model, self._series).fingerprint == self._traces.fingerprint:
                    return model
        raise ValueError(
            f"The functions of site {self._name!r} read a value that changed after its `observe` "
            "call. Put that value in the model's `params`."
        )
