"""What `method=None` means."""

from typing import Any

import numpy as np

from twistjax import _checks
from twistjax._kernels.base import Site
from twistjax._kernels.simulator import Simulator
from twistjax._model import Model
from twistjax._numerics import particles
from twistjax._numerics.particles import PyTree
from twistjax._twists.method import Method
from twistjax._twists.methods.bootstrap import Bootstrap
from twistjax._twists.methods.lookahead import Lookahead
from twistjax._twists.methods.tilt import Tilt

# The largest states for which learning is affordable.
LARGEST_TILT, LARGEST_LOOKAHEAD = 128, 32


def default_method(model: Model, like: PyTree) -> Method:
    kernel, size = model.transition, particles.size(like)
    site = Site(model.params, np.int32(1), like)  # type: ignore[arg-type]
    is_tiltable = kernel.stages(site) if isinstance(kernel, Simulator) else kernel.tiltable(site)
    if size <= LARGEST_TILT and is_tiltable:
        return Tilt()
    if size <= LARGEST_TILT and isinstance(kernel, Simulator) and (fault := kernel.fault(site)):
        _checks.warn(f"`transition` is not steered, since tracing it met something new: {fault}")
    return Lookahead() if size <= LARGEST_LOOKAHEAD else Bootstrap()


def check_method(method: Any) -> None:
    if not isinstance(method, Method | None):
        raise TypeError(f"`method` must be a method, such as tj.Tilt(), or None, not {method!r}.")
