"""No twist."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from twistjax._data.observations import Series
from twistjax._filter.twist import Twist, state_signature
from twistjax._inspection.traces import traces_of
from twistjax._model import Model
from twistjax._numerics.particles import PyTree
from twistjax._twists.backward import TimeByTime
from twistjax._twists.method import Report
from twistjax._twists.sample import Sample


@dataclasses.dataclass(frozen=True)
class Bootstrap(TimeByTime):
    """No twist: the bootstrap filter, for any kernel."""

    def blank(self, like: PyTree) -> None:
        return None

    def fit(self, sample: Sample) -> None:
        return None

    def calibrate(self, sample: Sample, fitted: None) -> tuple[None, Array, Report]:
        return None, jnp.zeros_like(sample.target), {"failed": jnp.array(False)}


def untwisted(model: Model, series: Series) -> Twist:
    """What learning would give, without its runs."""
    return Twist(None, Bootstrap(), state_signature(traces_of(model, series).like), series.length)
