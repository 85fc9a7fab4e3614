"""A model's functions, traced once for each set of shapes."""

from typing import NamedTuple

from twistjax._model import Model, state_like
from twistjax._numerics.particles import PyTree
from twistjax._observations import Series


class Traces(NamedTuple):
    like: PyTree


def traces_of(model: Model, series: Series | None) -> Traces:
    return Traces(state_like(model, series))
