"""Fits the straight line under a cloud of times, plotted against sample numbers.

Transport only ever adds delay, so the earliest times are the true ones. Each quarter of a second is
a bin, which keeps only its earliest point. Together these points are the floor. The line follows
the edge of their lower convex hull that lies under the middle bin.
"""

import math
from typing import Annotated

from eegtrigd.compiled.kernels import Floats, Ints, Struct, kernel

_BIN_S = 0.25
_MAX_BINS = 120
_NOISE_BINS = 24  # this many of the latest bins say how noisy the floor is
_DOUBTFUL_BINS = 4  # when the lock is lost, this many of the latest may come from after a gap
_USUAL_BINS = 8  # this many before those give the floor's usual level
_MAX_DRIFT = 0.01  # a drift is the relative error of the nominal sample period
_USUAL_DRIFT = 0.001
_EXCESS_MEMORY_S = 2.0
_MAX_TOLERANCE_S = 0.02
_MAX_NOISE_S = 0.008


class Envelope(Struct):
    """The line under one series of times, and the bins to which it is fitted.

    A time is split in two: `nominal_s` is the time since the first point at the nominal sample
    rate, and `extra_s` is the rest.
    """

    period_s: float  # the nominal sample period
    least_tolerance_s: float
    points: int
    origin_index: int  # the first point's sample number
    origin_s: float  # the first point's time
    offset_s: float  # the line is extra_s = offset_s + drift * nominal_s
    drift: float
    sunk_s: float  # how far points have pushed the line down since it was last fitted
    noise_s: float  # the scatter between neighbouring bins, which a step does not raise
    misfit_s: float  # the bins' mean height above the line, which a step does raise
    excess_s: float  # all points' mean height above the line
    open_until_s: float  # when the open bin, which is still being filled, closes; 0 if none is open
    open_nominal_s: float  # with `open_extra_s`, the open bin's earliest point
    open_extra_s: float
    open_points: int
    open_excess_s: float  # the summed heights of the open bin's points above the line
    last_excess_s: float  # the mean height in the last closed bin
    bins: int
    nominal_s: Annotated[Floats, _MAX_BINS]  # with `extra_s`, each closed bin's earliest point
    extra_s: Annotated[Floats, _MAX_BINS]
    hull: Annotated[Ints, _MAX_BINS]  # working space
    scatter_s: Annotated[Floats, _NOISE_BINS]  # working space


@kernel
def clear_envelope(envelope: Envelope) -> None:
    envelope.points = envelope.bins = 0
    envelope.offset_s = envelope.drift = envelope.open_until_s = 0.0
    envelope.noise_s = envelope.misfit_s = envelope.excess_s = 0.0


@kernel
def line_s(envelope: Envelope, index: int) -> float:
    """Return the line's time for a sample number."""
    nominal_s = (index - envelope.origin_index) * envelope.period_s
    return envelope.origin_s + nominal_s * (1 + envelope.drift) + envelope.offset_s


@kernel
def tolerance_s(envelope: Envelope) -> float:
    """Return how near the line a point must be to confirm it."""
    return min(envelope.least_tolerance_s + 5 * envelope.noise_s, _MAX_TOLERANCE_S)


@kernel
def jitter_limit_s(envelope: Envelope) -> float:
    """Return how far above the line a point may be, as part of the stream's usual jitter."""
    return tolerance_s(envelope) + 3 * envelope.excess_s


@kernel
def is_straight(envelope: Envelope) -> bool:
    """Return whether the floor is quiet enough, and fits the line as well as its noise allows."""
    allowed_s = 3 * envelope.noise_s + envelope.least_tolerance_s / 2
    return envelope.noise_s <= _MAX_NOISE_S and envelope.misfit_s <= allowed_s


@kernel
def drift_uncertainty(envelope: Envelope) -> float:
    """Return how far the fitted drift may be off."""
    span_s = envelope.nominal_s[envelope.bins - 1] - envelope.nominal_s[0]
    return 4 * max(envelope.noise_s, envelope.misfit_s) / span_s


@kernel
def dip_s(envelope: Envelope) -> float:
    """Return how far a few unusually early points have pulled the line below the usual floor."""
    stop = envelope.bins - _DOUBTFUL_BINS
    start, usual_s = max(0, stop - _USUAL_BINS), 0.0
    for k in range(start, stop):
        level_s, lower = _level_s(envelope, k), 0
        for other in range(start, stop):
            lower += _level_s(envelope, other) < level_s
        if 4 * lower <= stop - start:  # the lower quartile
            usual_s = max(usual_s, level_s - envelope.offset_s)
    return usual_s


@kernel
def _level_s(envelope: Envelope, k: int) -> float:
    """Return the `extra_s` of bin k with the drift taken out."""
    return envelope.extra_s[k] - envelope.drift * envelope.nominal_s[k]


@kernel
def forget_early_excess(envelope: Envelope) -> None:
    """Keep a backlog during the learning of the line from counting as the usual jitter."""
    envelope.excess_s = min(envelope.excess_s, 1.5 * envelope.last_excess_s)
    # The point that completed the line may be the first of a backlog. Its bin would widen every
    # tolerance, so the bin is discarded.
    on_line_s = envelope.offset_s + envelope.drift * envelope.open_nominal_s
    if envelope.open_extra_s - on_line_s > jitter_limit_s(envelope):
        envelope.open_until_s = 0.0


@kernel
def add_point(envelope: Envelope, index: int, time_s: float, arrived_s: float) -> None:
    """Add a sample's time to the open bin. A point below the line lowers the line at once."""
    if envelope.points == 0:
        envelope.origin_index, envelope.origin_s = index, time_s
    envelope.points += 1
    # Bins follow arrival times, so that each holds a whole chunk however long the chunks are.
    if 0 < envelope.open_until_s <= arrived_s:
        _close_bin(envelope)
    nominal_s = (index - envelope.origin_index) * envelope.period_s
    extra_s = time_s - envelope.origin_s - nominal_s
    height_s = extra_s - envelope.offset_s - envelope.drift * nominal_s
    lowest_s = envelope.open_extra_s + envelope.drift * (nominal_s - envelope.open_nominal_s)
    if envelope.open_until_s == 0 or extra_s <= lowest_s:
        envelope.open_nominal_s, envelope.open_extra_s = nominal_s, extra_s
    if envelope.open_until_s == 0:
        envelope.open_until_s = arrived_s + _BIN_S
        envelope.open_points, envelope.open_excess_s = 0, 0.0
    envelope.open_points += 1
    envelope.open_excess_s += max(height_s, 0.0)
    envelope.offset_s += min(height_s, 0.0)
    envelope.sunk_s -= min(height_s, 0.0)
    memory = min(envelope.points * 1.0, _EXCESS_MEMORY_S / envelope.period_s)
    envelope.excess_s += (max(height_s, 0.0) - envelope.excess_s) / memory


@kernel
def _close_bin(envelope: Envelope) -> None:
    """Store the open bin's earliest point, and fit the line again."""
    if envelope.bins == _MAX_BINS:
        envelope.bins -= 1
        for k in range(envelope.bins):
            envelope.nominal_s[k] = envelope.nominal_s[k + 1]
            envelope.extra_s[k] = envelope.extra_s[k + 1]
    envelope.nominal_s[envelope.bins] = envelope.open_nominal_s
    envelope.extra_s[envelope.bins] = envelope.open_extra_s
    envelope.last_excess_s = envelope.open_excess_s / envelope.open_points
    envelope.bins += 1
    envelope.open_until_s = envelope.sunk_s = 0.0
    if envelope.bins < 3:
        return
    envelope.noise_s = _median_scatter_s(envelope)
    # A slope from a few noisy bins is mostly noise: shrink it towards the nominal rate.
    span_s = envelope.nominal_s[envelope.bins - 1] - envelope.nominal_s[0]
    uncertainty = 2 * envelope.noise_s / span_s / math.sqrt(envelope.bins) / _USUAL_DRIFT
    envelope.drift = max(-_MAX_DRIFT, min(_MAX_DRIFT, _hull_slope(envelope) / (1 + uncertainty**2)))
    lowest_s, total_s = math.inf, 0.0
    for k in range(envelope.bins):
        level_s = _level_s(envelope, k)
        lowest_s, total_s = min(lowest_s, level_s), total_s + level_s
    envelope.offset_s = lowest_s
    envelope.misfit_s = total_s / envelope.bins - lowest_s


@kernel
def _slope(envelope: Envelope, first: int, second: int) -> float:
    rise_s = envelope.extra_s[second] - envelope.extra_s[first]
    return rise_s / (envelope.nominal_s[second] - envelope.nominal_s[first])


@kernel
def _hull_slope(envelope: Envelope) -> float:
    """Return the slope of the bins' lower convex hull at the middle bin."""
    hull, corners = envelope.hull, 0
    for k in range(envelope.bins):
        while corners >= 2 and _slope(envelope, hull[corners - 2], hull[corners - 1]) >= _slope(
            envelope, hull[corners - 1], k
        ):
            corners -= 1
        hull[corners] = k
        corners += 1
    edge = 1
    while hull[edge] < envelope.bins // 2:
        edge += 1
    return _slope(envelope, hull[edge - 1], hull[edge])


@kernel
def _median_scatter_s(envelope: Envelope) -> float:
    """Return the median distance of a bin from the line between its two neighbours."""
    count, sorted_s = min(envelope.bins - 2, _NOISE_BINS), envelope.scatter_s
    for done in range(count):
        k = envelope.bins - 2 - done
        bend = _slope(envelope, k - 1, k) - _slope(envelope, k - 1, k + 1)
        distance_s = abs(bend) * (envelope.nominal_s[k] - envelope.nominal_s[k - 1])
        slot = done
        while slot > 0 and sorted_s[slot - 1] > distance_s:
            sorted_s[slot] = sorted_s[slot - 1]
            slot -= 1
        sorted_s[slot] = distance_s
    return sorted_s[count // 2]
