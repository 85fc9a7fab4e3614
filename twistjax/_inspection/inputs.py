"""What one call supplies to the checks, with what matching its tables has found."""

from typing import Any

import jax
import numpy as np

from twistjax._data.observations import Series
from twistjax._inspection.traces import Inputs
from twistjax._model import Model, matched_of

ARRANGED, BLURRED = "arrangements", "blurred leaves"  # sources, on which a finding may rest


class MatchedInputs(Inputs):
    def __init__(self, model: Model, series: Series | None, start: Any, length: int):
        super().__init__(model, series, start, length)
        self.matched = matched_of(model)

    def fetch(self, source: Any) -> np.ndarray | None:
        if source == BLURRED:
            return np.isin(range(len(jax.tree.leaves(self.params))), list(self.matched.blurred))
        if source == ARRANGED:
            own = self.matched.arrangements.items()
            return np.array([repr((i, a.first, a.span, a.rows.tobytes())) for i, a in own])
        return super().fetch(source)
