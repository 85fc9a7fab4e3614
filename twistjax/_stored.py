"""Keeps what users stored readable: pickles, however the private modules move, and checkpoints.

A pickle names each class by its module. Today's name `twistjax` itself, and `upgrade` answers for
the private paths that earlier releases wrote.
"""

import importlib
import json
import sys
import types
from typing import Any

# Each old module, and where what it held is now.
_MOVED = {
    "_inference": None,
    "_inference.estimate": "_likelihood.estimate",
    "_inference.explain": "_likelihood.explain",
    "_inference.forecast": "_states.forecast",
    "_inference.learn": "_likelihood.learn",
    "_inference.smooth": "_states.smooth",
    "_inference.space": "_space",
    "_inference.sweep": "_likelihood.sweep",
    "_learning": None,
    "_learning.family": "_twists.families.family",
    "_learning.modes": "_twists.families.modes",
    "_learning.parametric": "_twists.families.parametric",
    "_learning.quadratic": "_twists.families.quadratic",
    "_mcmc": None,
    "_mcmc.posterior": "_posteriors.result",
    "_methods": None,
    "_methods.bootstrap": "_twists.methods.bootstrap",
    "_methods.lookahead": "_twists.methods.lookahead",
    "_methods.partial": "_twists.methods.partial",
    "_methods.rejection": "_twists.methods.rejection",
    "_methods.tilt": "_twists.methods.tilt",
}


def upgrade(exports: dict[str, Any]) -> None:
    for value in exports.values():
        if isinstance(value, type):
            value.__module__ = "twistjax"
    for old, new in _MOVED.items():
        name = f"twistjax.{old}"
        sys.modules[name] = (
            importlib.import_module(f"twistjax.{new}") if new else types.ModuleType(name)
        )


def sweep_journal(old: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """From format 1, which only counted a sweep's stages and their tasks.

    Today's rules may give those numbers to other tasks. But the answers lie in the order of the
    points, and no other result has a status as its fourth number.
    """
    new = {}
    for name, arrays in old.items():
        stage, task = json.loads(name)
        if isinstance(stage, str):
            new[name] = arrays
        elif len(arrays) == 8 and arrays[3].dtype.kind == "i" and arrays[2].dtype == bool:
            new[json.dumps(["answers", task])] = arrays
    return new
