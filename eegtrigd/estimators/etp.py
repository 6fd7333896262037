"""Educated temporal prediction (Shirinpour et al. 2020).

The phase is zero at the last peak of the brick-wall filtered window, and advances by one cycle in
each learned period.
"""

import cmath
import math
from typing import Annotated, cast

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Ints, Struct, kernel
from eegtrigd.config.estimators import Etp
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import (
    Built,
    Estimate,
    Method,
    Parameters,
    Sample,
    Setup,
    Training,
)
from eegtrigd.estimators.parts.design import (
    MAX_WINDOW,
    length_ms,
    samples,
    tone_windows,
    window_samples,
)
from eegtrigd.estimators.parts.training import mean_error, scoring_moments, with_fitted
from eegtrigd.estimators.parts.window import SlidingWindow, advance, clear, complex_dot, push

_PADDING = 2  # zeros as long as the window keep its start from wrapping round into its end
_MAX_BINS = 64
_TRAINING_WINDOWS = 4000


class EtpBin(Struct):
    """One Fourier bin of the brick-wall filter, with its basis functions over the window."""

    value: complex  # the latest window's coefficient
    cosine: Annotated[Floats, MAX_WINDOW]
    sine: Annotated[Floats, MAX_WINDOW]


class EtpState(Struct):
    """The ETP estimator's window and filter, and the last peak that it found."""

    rate_hz: float
    frequency_hz: float  # one over the learned period
    edge: int  # how many of the newest filtered samples are dropped as distorted
    min_peak_distance: float  # in samples
    correction: complex  # undoes what the brick wall does to a tone
    peak_uv: float  # the envelope at the last peak; 0 if there is no peak
    peak_age_s: float
    bin_count: int
    window: SlidingWindow
    filtered: Annotated[Floats, MAX_WINDOW]
    bins: Annotated[list[EtpBin], _MAX_BINS]  # the Fourier bins that the brick wall lets through


@kernel
def reset(state: EtpState) -> None:
    clear(state.window)
    state.peak_uv = state.peak_age_s = 0.0


@kernel
def step(state: EtpState, sample: Sample) -> None:
    window = state.window
    push(window, sample.inputs_uv[0])
    _find_last_peak(state, window.samples[window.start : window.start + window.length])


@kernel
def forecast(state: EtpState, ahead_s: float, estimate: Estimate) -> None:
    since_peak_s = state.peak_age_s + ahead_s
    advance(state.peak_uv * state.correction, state.frequency_hz, since_peak_s, estimate)


@kernel
def _find_last_peak(state: EtpState, latest: Floats) -> None:
    """Filter the window `latest`, and set `peak_uv` and `peak_age_s` from its last peak."""
    kept = state.filtered[: latest.size - state.edge]
    _brick_wall(state, latest, kept)
    peak = _last_peak(kept, state.min_peak_distance)
    if peak == 0:
        state.peak_uv = state.peak_age_s = 0.0
        return
    # A parabola finds the peak between the samples, which matters at low rates.
    before, after = kept[peak] - kept[peak - 1], kept[peak] - kept[peak + 1]
    offset = 0.5 * (before - after) / (before + after)
    state.peak_age_s = (latest.size - 1 - peak - offset) / state.rate_hz
    envelope = 0j
    for etp_bin in state.bins[: state.bin_count]:
        envelope += etp_bin.value * complex(etp_bin.cosine[peak], -etp_bin.sine[peak])
    state.peak_uv = abs(envelope)


@kernel(fast_math=True)
def _brick_wall(state: EtpState, latest: Floats, kept: Floats) -> None:
    """Fill `kept` with the window's start, rebuilt from the Fourier bins in the band alone."""
    for index in range(kept.size):
        kept[index] = 0.0
    for etp_bin in state.bins[: state.bin_count]:
        cosine, sine = etp_bin.cosine, etp_bin.sine
        value = etp_bin.value = complex_dot(latest, cosine, sine) * (2 / _PADDING / latest.size)
        for index in range(kept.size):
            kept[index] += value.real * cosine[index] + value.imag * sine[index]


@kernel
def _last_peak(values: Floats, min_distance: float) -> int:
    """Return the last peak that has no higher one within `min_distance` before it; 0 if none."""
    last = 0
    for index in range(values.size - 2, 0, -1):
        if last and last - index >= min_distance:
            break
        is_peak = values[index - 1] < values[index] >= values[index + 1]
        if is_peak and (not last or values[index] > values[last]):
            last = index
    return last


def build(options: Etp, setup: Setup, parameters: Parameters) -> Built:
    length = window_samples(options.window_ms, setup)
    edge = samples(length_ms(options.edge_ms, 40, setup), setup)
    period_ms = with_fitted(options, parameters).period_ms or 1000 / setup.peak_hz
    low_hz, high_hz = setup.band_hz
    if options.period_ms and not 1000 / high_hz <= period_ms <= 1000 / low_hz:
        raise ConfigError(
            f"estimator.period_ms ({period_ms:g}) must be a period within band_hz: "
            f"{1000 / high_hz:.0f} to {1000 / low_hz:.0f}."
        )
    if (length - edge - 2) / setup.rate_hz < 1 / low_hz:
        raise ConfigError(
            "estimator.window_ms, less edge_ms, must be longer than a cycle of the band's lower "
            "edge, so that it holds a peak."
        )
    bins = _bins_in_band(_PADDING * length, setup)
    state = EtpState.new(
        rate_hz=setup.rate_hz,
        frequency_hz=1000 / period_ms,
        edge=edge,
        min_peak_distance=_min_peak_distance(options, setup),
        bin_count=len(bins),
    )
    state.window.length = length
    for index, cycles in enumerate(bins):
        angles = 2 * np.pi * cycles / (_PADDING * length) * np.arange(length)
        state.bins[index].cosine[:length] = np.cos(angles)
        state.bins[index].sine[:length] = np.sin(angles)
    state.correction = _tone_correction(state, setup)
    reset(state)
    return Built(state, settle_s=length / setup.rate_hz)


def _min_peak_distance(options: Etp, setup: Setup) -> float:
    """Return the least distance between two peaks, in samples."""
    # The paper's 62.5 ms is 13/16 of the shortest period in its band.
    default_ms = 62.5 * 13 / setup.band_hz[1]
    chosen_ms = options.min_peak_distance_ms
    return (default_ms if chosen_ms is None else chosen_ms) / 1000 * setup.rate_hz


def _bins_in_band(length: int, setup: Setup) -> range:
    """Return the bins from the one nearest the lower edge to the one nearest the upper."""
    low, high = (edge_hz * length / setup.rate_hz for edge_hz in setup.band_hz)
    first = max(1, math.floor(low + 0.5))
    bins = range(first, max(first, math.ceil(high - 0.5)) + 1)
    if len(bins) > _MAX_BINS:
        raise ConfigError("estimator.window_ms is too long for so wide a band: shorten it.")
    return bins


def _tone_correction(state: EtpState, setup: Setup) -> complex:
    """Return the factor that undoes the mean error in size and phase on a tone at the peak."""
    length = state.window.length
    tones, truth = tone_windows(setup.peak_hz, setup.rate_hz, length)
    heights_uv, ages_s = _last_peaks(
        state, tones.ravel(), np.arange(1, len(tones) + 1) * length - 1
    )
    shift = cmath.phase(mean_error(np.exp(2j * np.pi * setup.peak_hz * ages_s), truth))
    return cmath.rect(1 / heights_uv.mean(), -shift)


def _last_peaks(state: EtpState, trace_uv: Floats, moments: Ints) -> Floats:
    """Return the height and the age of the last peak at each moment, as two rows."""
    peaks = np.empty((2, moments.size))
    for index, moment in enumerate(moments):
        _find_last_peak(state, trace_uv[moment + 1 - state.window.length : moment + 1])
        peaks[:, index] = state.peak_uv, state.peak_age_s
    return peaks


def fit(options: Etp, setup: Setup, training: Training) -> Parameters:
    """Take the median period from the first half, and adjust it on the second to have no bias."""
    if options.period_ms:
        return {}
    state = cast(EtpState, build(options, setup, {}).state)
    moments = scoring_moments(training, setup, state.window.length, 2 * _TRAINING_WINDOWS)
    second_half = moments[moments.size // 2 :]
    median_s = _median_period_s(training, second_half[0], state.min_peak_distance, setup)
    trace_uv = np.ascontiguousarray(training.inputs_uv[:, 0], float)
    _, ages_s = _last_peaks(state, trace_uv, second_half)

    # The engine will undo the prefilter, and the paper predicts one period past the last peak.
    periods_s = median_s * np.linspace(0.75, 1.25, 201)
    starts: Complexes = state.correction / setup.prefilter_response(1 / periods_s)
    true_rad = np.unwrap(np.angle(training.truth_uv))
    times_s = np.arange(true_rad.size) / setup.rate_hz
    peaks_s = times_s[second_half] - ages_s
    biases = [
        cmath.phase(
            mean_error(start, np.exp(1j * np.interp(peaks_s + period_s, times_s, true_rad)))
        )
        for start, period_s in zip(starts, periods_s, strict=True)
    ]
    return {"period_ms": 1000 * float(periods_s[np.argmin(np.abs(biases))])}


def _median_period_s(training: Training, stop: int, min_distance: float, setup: Setup) -> float:
    """Return the median time between true peaks before sample `stop`, over usable stretches."""
    from scipy.signal import find_peaks

    peaks, _ = find_peaks(training.truth_uv[:stop].real, distance=max(1, min_distance))
    unusable_so_far = np.cumsum(~training.usable)
    intervals = np.diff(peaks)[np.diff(unusable_so_far[peaks]) == 0]
    return float(np.median(intervals)) / setup.rate_hz if intervals.size else 1 / setup.peak_hz


METHOD = Method(reset, step, forecast, build, fit)
