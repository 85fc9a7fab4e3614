"""No twist."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from twistjax._learning.method import Lesson, Method, Report
from twistjax._numerics.particles import PyTree


@dataclasses.dataclass(frozen=True)
class Bootstrap(Method):
    """No twist: the bootstrap filter, for any kernel."""

    def blank(self, like: PyTree) -> None:
        return None

    def fit(self, lesson: Lesson) -> None:
        return None

    def calibrate(self, lesson: Lesson, fitted: None) -> tuple[None, Array, Report]:
        return None, jnp.zeros_like(lesson.target), {"failed": jnp.array(False)}
