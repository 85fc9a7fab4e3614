"""Cutting a list of runs into launches: a few thousand particles on a CPU core, or up to a memory
budget on an accelerator."""

import dataclasses

import numpy as np

from twistjax import _lockstep
from twistjax._data.observations import Series
from twistjax._filter.settings import Settings
from twistjax._inspection.traces import traces_of
from twistjax._model import Model
from twistjax._numerics import particles
from twistjax._numerics.devices import is_accelerated

_ON_A_CORE, _WIDEST_ON_A_CORE = 2048, 32  # particles, and runs: more no longer fit its cache
SMALL = 256  # particles: larger runs gain nothing from a batch on a CPU

# Bytes, for each number of a particle's state, and for each number and time of a run's own twist.
_PARTICLE, _TWIST = 256, 1024


def width_on_a_core(n_particles: int) -> int:
    return min(_ON_A_CORE // n_particles, _WIDEST_ON_A_CORE) if n_particles <= SMALL else 1


def for_answers(settings: Settings) -> Settings:
    """On a CPU, answers share the program that learns. Its history would fill an accelerator."""
    changes = {"history": False, "can_learn": False}
    return dataclasses.replace(settings, **changes) if is_accelerated() else settings  # type: ignore[arg-type]


def cut(
    model: Model, series: Series, n_runs: int, n_particles: int, on_a_core: int = 1
) -> np.ndarray:
    """The runs of each launch, in rows. The last run is repeated to fill the last row."""
    width = on_a_core
    if is_accelerated():
        d = particles.size(traces_of(model, series).like)
        width = _lockstep.padded(n_runs, d * (_PARTICLE * n_particles + _TWIST * series.length))
    return np.minimum(np.arange(n_runs + -n_runs % width), n_runs - 1).reshape(-1, width)
