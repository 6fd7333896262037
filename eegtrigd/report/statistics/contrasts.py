"""Tests one condition's MEPs against another's: over trials, or over participants."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from eegtrigd.compiled.kernels import Floats
from eegtrigd.report.statistics.means import Interval, t_quantile

LEAST_TRIALS = 3  # in each condition
LEAST_PARTICIPANTS = 2
# How many cosines, from the slowest up, give the variance of a block's mean.
_TRIALS_PER_COSINE, _LEAST_COSINES = 4, 4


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
    parts = [(each.var(ddof=1) / each.size, each.size - 1) for each in (logs, other_logs)]
    difference = logs.mean() - other_logs.mean()
    return _contrast((first, second), (logs.size, other_logs.size), difference, parts, sd)


def between_blocks(first: str, second: str, logs: Floats, other_logs: Floats) -> Contrast | None:
    """Compare log MEPs that were recorded one block after the other, each in the order given.

    Neighbouring MEPs resemble one another, so a block's mean is less certain than its scatter
    suggests. Its variance is therefore taken from the block's slowest fluctuations alone. For
    independent trials that is as valid as Welch's test, only with fewer degrees of freedom.
    """
    if not (usual := between_trials(first, second, logs, other_logs)):
        return None
    parts = []
    for each in (logs, other_logs):
        cosines = min(max(each.size // _TRIALS_PER_COSINE, _LEAST_COSINES), each.size - 1)
        slowest = fft.dct(each, norm="ortho")[1 : cosines + 1]
        parts.append((np.mean(slowest**2) / each.size, cosines))
    sd = math.sqrt((logs.var(ddof=1) + other_logs.var(ddof=1)) / 2)
    return _contrast((first, second), usual.counts, math.log(usual.ratio), parts, sd)


def within_participants(first: str, second: str, log_ratios: Floats) -> Contrast | None:
    """Compare two conditions by a paired t-test, given each participant's log ratio.

    Return None if the ratios are too few, or do not vary.
    """
    count = log_ratios.size
    if count < LEAST_PARTICIPANTS or not np.ptp(log_ratios):
        return None
    sd = float(log_ratios.std(ddof=1))
    parts = [(sd**2 / count, count - 1)]
    return _contrast((first, second), (count, count), log_ratios.mean(), parts, sd)


def _contrast(
    names: tuple[str, str],
    counts: tuple[int, int],
    difference: float,
    parts: list[tuple[float, int]],
    sd: float,
) -> Contrast:
    """Return the t-test of a difference of mean log MEPs, with its ratio and effect size.

    `parts` has the variance of each of the means, with its degrees of freedom.
    """
    total = sum(variance for variance, _ in parts)
    freedom = float(total**2 / sum(variance**2 / own for variance, own in parts))  # Satterthwaite
    standard_error = math.sqrt(total)
    margin, t = t_quantile(freedom) * standard_error, float(difference / standard_error)
    p = float(2 * special.stdtr(freedom, -abs(t)))
    # The noncentralities of the t distributions that have the observed t at either tail.
    sizes = special.nctdtrinc(freedom, [0.975, 0.025], t) * standard_error / sd
    unbiasing = 1 - 3 / (4 * freedom - 1) if freedom > 1 else math.nan  # Hedges' correction
    return Contrast(
        *names,
        counts,
        ratio=math.exp(difference),
        ratio_interval=(math.exp(difference - margin), math.exp(difference + margin)),
        effect_size=float(unbiasing * difference / sd),
        effect_size_interval=(float(sizes[0]), float(sizes[1])),
        t=t,
        degrees_of_freedom=freedom,
        p=p,
        adjusted_p=p,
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
