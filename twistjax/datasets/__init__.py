"""Two public-domain series, as NumPy arrays."""

from importlib import resources

import numpy as np

__all__ = ["nile", "nile_years", "wti", "wti_dates"]


def _column(file: str, index: int) -> list[str]:
    lines = resources.files(__name__).joinpath(file).read_text().splitlines()[1:]
    return [line.split(",")[index] for line in lines]


def nile() -> np.ndarray:
    """The annual flow of the Nile at Aswan, 1871–1970, in 10⁸ m³.

    From Cobb (1978), Biometrika 65.
    """
    return np.array(_column("nile.csv", 1), float)


def nile_years() -> np.ndarray:
    """The years of `nile`."""
    return np.array(_column("nile.csv", 0), int)


def wti() -> np.ndarray:
    """8,610 daily returns of West Texas Intermediate crude oil, 1986–2019.

    Each is 100 × the log of the price over the last price before it. The 290 holidays are NaN.
    From the U.S. Energy Information Administration, through FRED series DCOILWTICO.
    """
    return np.array([value or "nan" for value in _column("wti.csv", 1)], float)


def wti_dates() -> np.ndarray:
    """The dates of `wti`."""
    return np.array(_column("wti.csv", 0), "datetime64[D]")
