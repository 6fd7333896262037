"""Statistics of phase errors."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Guggenberger et al. 2023: so many phase bins can be told apart below this circular SD.
_SD_LIMITS_DEG = {2: 17.6, 4: 9.7, 8: 5.1, 16: 2.5, 32: 1.3}


class ErrorSummary(NamedTuple):
    """The circular statistics of a set of phase errors."""

    count: int  # type: ignore[assignment]  # hides tuple.count
    bias_deg: float  # the circular mean
    sd_deg: float  # sqrt(-2 ln R)
    accuracy: float  # 1 - mean |error| / 180 degrees; chance is 0.5


def circular_sd_deg(resultant: float) -> float:
    """Return the circular SD that goes with the length of a mean unit vector."""
    return math.degrees(math.sqrt(2 * math.log(1 / min(max(resultant, 1e-12), 1.0))))


def summarise(errors_rad: ArrayLike, weights: ArrayLike | None = None) -> ErrorSummary:
    """Return the statistics of the errors that are not NaN.

    With no such errors, the count is 0 and the rest is NaN.
    """
    errors = np.asarray(errors_rad, dtype=np.float64)
    known = np.isfinite(errors)
    units = np.exp(1j * errors[known])
    if not units.size:
        return ErrorSummary(0, math.nan, math.nan, math.nan)
    shares = None if weights is None else np.asarray(weights)[known]
    mean = np.average(units, weights=shares)
    return ErrorSummary(
        count=units.size,
        bias_deg=math.degrees(np.angle(mean)),
        sd_deg=circular_sd_deg(abs(mean)),
        accuracy=float(1 - np.average(np.abs(np.angle(units)), weights=shares) / math.pi),
    )


def distinguishable_bins(sd_deg: float) -> int:
    """Return how many phase bins this circular SD can tell apart; 1 means not even two."""
    return max((bins for bins, limit in _SD_LIMITS_DEG.items() if sd_deg < limit), default=1)
