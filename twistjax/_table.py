"""Results that print as tables."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def is_one_result(status: Any, ndim: int = 0) -> bool:
    """Whether a result holds values, and is neither traced nor one of a stack."""
    known = isinstance(status, jax.Array | np.ndarray) and not isinstance(status, jax.core.Tracer)
    return known and status.ndim == ndim


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column set left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
