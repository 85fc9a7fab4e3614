"""No twist."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from twistjax._filter.twist import Twist, state_signature
from twistjax._inspection.traces import traces_of
from twistjax._learning.method import Lesson, Method, Report
from twistjax._model import Model
from twistjax._numerics.particles import PyTree
from twistjax._observations import Series


@dataclasses.dataclass(frozen=True)
class Bootstrap(Method):
    """No twist: the bootstrap filter, for any kernel."""

    def blank(self, like: PyTree) -> None:
        return None

    def fit(self, lesson: Lesson) -> None:
        return None

    def calibrate(self, lesson: Lesson, fitted: None) -> tuple[None, Array, Report]:
        return None, jnp.zeros_like(lesson.target), {"failed": jnp.array(False)}


def untwisted(model: Model, series: Series) -> Twist:
    """What learning would give, without its runs."""
    return Twist(None, Bootstrap(), state_signature(traces_of(model, series).like), series.length)
