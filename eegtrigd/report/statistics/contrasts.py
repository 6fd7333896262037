"""Tests one condition's MEPs against another's: over trials, or over participants."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from eegtrigd.compiled.kernels import Floats
from eegtrigd.report.statistics.means import Interval, t_quantile

LEAST_TRIALS = 3  # in each condition
LEAST_PARTICIPANTS = 2


@dataclass(frozen=True)
class Contrast:
    """The result of a t-test of one condition's log MEPs against another's."""

    first: str
    second: str
    counts: tuple[int, int]  # trials of each, or participants
    ratio: float  # of the geometric means, first over second
    ratio_interval: Interval
    effect_size: float  # of log MEP: Hedges' g over trials, g_z over participants
    effect_size_interval: Interval
    t: float
    degrees_of_freedom: float
    p: float
    adjusted_p: float  # by Holm's method, within its family


def between_trials(first: str, second: str, logs: Floats, other_logs: Floats) -> Contrast | None:
    """Compare two conditions' log MEPs. Return None if they are too few, or do not vary.

    The test is Welch's, as the scatter of MEPs changes with their size.
    """
    if min(logs.size, other_logs.size) < LEAST_TRIALS:
        return None
    sd = math.sqrt((logs.var(ddof=1) + other_logs.var(ddof=1)) / 2)
    if not sd:
        return None
    # scipy warns if the MEPs of one of the two conditions do not vary.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        test = stats.ttest_ind(logs, other_logs, equal_var=False)
    return _contrast((first, second), (logs.size, other_logs.size), test, sd)


def within_participants(first: str, second: str, log_ratios: Floats) -> Contrast | None:
    """Compare two conditions by a paired t-test, given each participant's log ratio.

    Return None if the ratios are too few, or do not vary.
    """
    count = log_ratios.size
    if count < LEAST_PARTICIPANTS or not np.ptp(log_ratios):
        return None
    test = stats.ttest_1samp(log_ratios, 0)
    return _contrast((first, second), (count, count), test, float(log_ratios.std(ddof=1)))


def _contrast(names: tuple[str, str], counts: tuple[int, int], test: Any, sd: float) -> Contrast:
    """Add the ratio and the effect size to scipy's t-test of the log MEPs."""
    low, high = test.confidence_interval(0.95)
    difference = (low + high) / 2
    freedom = float(test.df)
    standard_error = (high - difference) / t_quantile(freedom)
    # The noncentralities of the t distributions that have the observed t at either tail.
    sizes = special.nctdtrinc(freedom, [0.975, 0.025], test.statistic) * standard_error / sd
    unbiasing = 1 - 3 / (4 * freedom - 1) if freedom > 1 else math.nan  # Hedges' correction
    return Contrast(
        *names,
        counts,
        ratio=math.exp(difference),
        ratio_interval=(math.exp(low), math.exp(high)),
        effect_size=float(unbiasing * difference / sd),
        effect_size_interval=(float(sizes[0]), float(sizes[1])),
        t=float(test.statistic),
        degrees_of_freedom=freedom,
        p=float(test.pvalue),
        adjusted_p=float(test.pvalue),
    )


def as_family(contrasts: list[Contrast | None]) -> list[Contrast]:
    """Return the contrasts that are not None, with p-values adjusted for their number."""
    made = [contrast for contrast in contrasts if contrast]
    adjusted = holm([contrast.p for contrast in made])
    return [replace(one, adjusted_p=p) for one, p in zip(made, adjusted, strict=True)]


def holm(p_values: Sequence[float]) -> list[float]:
    """Return the p-values, corrected for the number of tests by Holm's method."""
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(np.take(p_values, order) * np.arange(order.size, 0, -1))
    return [min(float(steps[rank]), 1.0) for rank in np.argsort(order)]
