"""Turns numbers into what JSON can hold. It has no NaN and no infinity."""

import math

import numpy as np
from numpy.typing import ArrayLike


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def listed(values: ArrayLike, decimals: int) -> list[float | None]:
    """Return the values rounded, with None for each that is not finite."""
    rounded = np.round(np.asarray(values, float), decimals)
    cells: list[float | None] = np.where(np.isfinite(rounded), rounded, np.array(None)).tolist()
    return cells
