"""A rhythm's power as the papers measure it, and its percentiles over the recent signal."""

import math
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Ints, Struct, kernel

# For BandPower.
_MAX_WINDOW = 2000
_MAX_BINS = 410
_HANN_ENERGY = 3 / 8  # the mean square of a Hann window

# For RecentPower, whose histogram runs from 0.01 to 1000 uV on a log scale.
_ENTRIES_PER_S = 25
_MAX_ENTRIES = 600 * _ENTRIES_PER_S
_LEAST_ENTRIES = 5 * _ENTRIES_PER_S
_BINS = 768  # each 1.5 % wide
_LOWEST_UV = 0.01
_BINS_PER_LOG = _BINS / math.log(1000 / _LOWEST_UV)


class BandPower(Struct):
    """Measures the power in a band with a sliding Fourier transform.

    It keeps the band's bins, and one more on each side for the Hann window.
    """

    length: int  # of the window, in samples; 0 if this measure is not in use
    bins: int
    position: int  # of the oldest sample in `window`
    turns: Annotated[Complexes, _MAX_BINS]  # each bin's rotation per sample
    sums: Annotated[Complexes, _MAX_BINS]
    # These replace `sums` once per window, so that rounding errors do not add up.
    fresh_sums: Annotated[Complexes, _MAX_BINS]
    window: Annotated[Floats, _MAX_WINDOW]


@kernel
def reset_band_power(power: BandPower) -> None:
    power.position = 0
    for slot in range(power.length):
        power.window[slot] = 0.0
    for k in range(power.bins):
        power.sums[k] = power.fresh_sums[k] = 0j


@kernel
def step_band_power(power: BandPower, value_uv: float) -> float:
    """Take in a sample, and return the amplitude in uV of a sine wave with the band's power."""
    change_uv = value_uv - power.window[power.position]
    power.window[power.position] = value_uv
    power.position = (power.position + 1) % power.length
    for k in range(power.bins):
        power.sums[k] = power.sums[k] * power.turns[k] + change_uv
        power.fresh_sums[k] = power.fresh_sums[k] * power.turns[k] + value_uv
        if power.position == 0:
            power.sums[k], power.fresh_sums[k] = power.fresh_sums[k], 0j
    energy = 0.0
    for k in range(1, power.bins - 1):
        tapered = 0.5 * power.sums[k] - 0.25 * (power.sums[k - 1] + power.sums[k + 1])
        energy += tapered.real**2 + tapered.imag**2
    return 2 * math.sqrt(energy / _HANN_ENERGY) / power.length


def set_up_band_power(
    power: BandPower, window_s: float, band_hz: tuple[float, float], rate_hz: float
) -> None:
    power.length = round(window_s * rate_hz)
    low, high = (edge_hz * power.length / rate_hz for edge_hz in band_hz)
    first, last = math.ceil(low), math.floor(high)
    if first > last:  # the band falls between two bins
        first = last = max(1, round((low + high) / 2))
    bins = np.arange(first - 1, last + 2)
    power.bins = len(bins)
    power.turns[: len(bins)] = np.exp(2j * np.pi * bins / power.length)


class RecentPower(Struct):
    """A histogram of the recent power, from which percentiles are read."""

    length: int  # the most entries that it holds; 0 if percentiles are not tracked
    stride: int  # working samples per entry
    seen: int  # working samples so far
    entries: int  # entries so far, including those that have dropped out
    counts: Annotated[Ints, _BINS]
    history: Annotated[Ints, _MAX_ENTRIES]  # a ring of each entry's bin


@kernel
def add_power(recent: RecentPower, power_uv: float) -> None:
    """Take in the power at a clean sample. Every `stride`-th value enters the histogram."""
    recent.seen += 1
    if recent.length == 0 or recent.seen % recent.stride:
        return
    slot = recent.entries % recent.length
    if recent.entries >= recent.length:
        recent.counts[recent.history[slot]] -= 1
    level = math.log(power_uv / _LOWEST_UV) if power_uv > _LOWEST_UV else 0.0
    recent.history[slot] = int(min(_BINS - 1.0, level * _BINS_PER_LOG))
    recent.counts[recent.history[slot]] += 1
    recent.entries += 1


@kernel
def recent_percentile_uv(recent: RecentPower, percentile: float) -> float:
    """Return a percentile of the recent power, or NaN before five seconds of clean signal."""
    if recent.entries < _LEAST_ENTRIES:
        return math.nan
    wanted = percentile / 100 * min(recent.entries, recent.length)
    for level in range(_BINS):
        count = recent.counts[level]
        if count > 0 and count >= wanted:
            return _LOWEST_UV * math.exp((level + wanted / count) / _BINS_PER_LOG)
        wanted -= count
    return math.nan


def set_up_recent_power(recent: RecentPower, track_s: float, rate_hz: float) -> None:
    recent.stride = math.ceil(rate_hz / _ENTRIES_PER_S)
    recent.length = round(track_s * rate_hz / recent.stride)
