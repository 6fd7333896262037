"""Means with their confidence intervals, and quartiles for skewed values."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from eegtrigd.compiled.kernels import Floats

Interval = tuple[float, float]  # 95 %


@dataclass(frozen=True)
class Mean:
    """A mean with its 95 % interval, which is None for fewer than two values."""

    count: int
    mean: float
    interval: Interval | None


@dataclass(frozen=True)
class MepMean:
    """The geometric and the arithmetic mean of a set of MEPs.

    MEPs are close to log-normal, so the interval is that of the geometric mean.
    """

    trials: int
    geometric_mean_uv: float
    interval_uv: Interval | None
    mean_uv: float
    sd_uv: float


@dataclass(frozen=True)
class Quartiles:
    """The median of a set of trials, with the lower and the upper quartile."""

    trials: int
    median: float
    quartiles: tuple[float, float] | None


def t_quantile(freedom: float) -> float:
    """Return how many standard errors a 95 % interval reaches to either side."""
    return float(special.stdtrit(freedom, 0.975))


def mean_of(values: Floats, possible: Interval = (-math.inf, math.inf)) -> Mean:
    """Return the mean of the finite values, with Student's interval, cut to what is possible."""
    values = values[np.isfinite(values)]
    if values.size < 2:
        return Mean(values.size, float(values[0]) if values.size else math.nan, None)
    mean = float(values.mean())
    margin = t_quantile(values.size - 1) * values.std(ddof=1) / math.sqrt(values.size)
    return Mean(
        values.size, mean, (max(mean - margin, possible[0]), min(mean + margin, possible[1]))
    )


def mep_mean(amplitudes_uv: Floats) -> MepMean:
    logs = mean_of(np.log(amplitudes_uv))
    middle_uv = math.exp(logs.mean)
    if logs.interval is None:
        return MepMean(logs.count, middle_uv, None, middle_uv, math.nan)
    interval_uv = math.exp(logs.interval[0]), math.exp(logs.interval[1])
    sd_uv = amplitudes_uv.std(ddof=1)
    return MepMean(logs.count, middle_uv, interval_uv, amplitudes_uv.mean(), sd_uv)


def quartiles_of(values: Floats) -> Quartiles:
    """Return the quartiles of the finite values."""
    values = values[np.isfinite(values)]
    if not values.size:
        return Quartiles(0, math.nan, None)
    lower, median, upper = np.percentile(values, [25, 50, 75]).tolist()
    return Quartiles(values.size, median, (lower, upper))


def known_mean(values: Iterable[float], weights: Iterable[float] | None = None) -> float:
    """Return the weighted mean of the finite values, or NaN if there are none."""
    known = [
        pair
        for pair in zip(values, weights or itertools.repeat(1), strict=False)
        if math.isfinite(pair[0])
    ]
    total = sum(weight for _, weight in known)
    return sum(value * weight for value, weight in known) / total if total else math.nan


def by_participant(values: pd.Series, weights: pd.Series) -> pd.Series:
    """Return each participant's weighted mean. Both series have `participant` in their index."""
    sums = (values * weights).groupby("participant").sum(min_count=1)
    return sums / weights.groupby("participant").sum()
