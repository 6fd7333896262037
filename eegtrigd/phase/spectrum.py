"""A trace's power spectrum, its 1/f background, and how far a rhythm stands out from it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.errors import EegtrigdError

SEGMENT_S = 2.0  # the length of one window of Welch's method
MIN_BAND_SHARE = 0.25  # Stefanou et al. 2019 admit participants above this
MIN_PEAK_DB = 5.0  # a minute of plain 1/f noise stays below it
_BROADBAND_HZ = (1.0, 45.0)
_BACKGROUND_HZ = ((2.0, 7.0), (35.0, 45.0))  # the flanks that the 1/f line is fitted to
_MOST_WINDOWS = 2000  # those of a longer trace are thinned out, which bounds the memory
_TINY = 1e-30  # keeps the logarithm of a flat trace's power finite
# A window holds a transient above these multiples of the median window's power. Plain EEG does not
# reach them.
_TRANSIENT_OUTSIDE_BAND = 4
_TRANSIENT_ANYWHERE = 25


@dataclass(frozen=True)
class Spectrum:
    """A trace's mean power spectrum, and the measures of the rhythm in its band."""

    frequencies_hz: Floats  # above 0
    power: Floats  # uV^2 / Hz
    background: Floats  # the 1/f line, in the same unit
    slope: float  # the line's, on log-log axes
    peak_hz: float  # the highest peak over the line within the band; else the band's centre
    peak_db: float  # the height over the line at `peak_hz`
    band_share: float  # band power over 1-45 Hz power
    has_rhythm: bool  # the band holds a peak of at least MIN_PEAK_DB
    windows: int  # how many were clean, and averaged


def welch(
    trace_uv: ArrayLike, rate_hz: float, clean: Bools | None = None, segment_s: float = SEGMENT_S
) -> tuple[Floats, Floats]:
    """Return frequencies and power density, from half-overlapping Hamming windows.

    A window is left out if it holds a sample that is not finite, or not `clean`.
    """
    frequencies_hz, powers = _periodograms(trace_uv, rate_hz, clean, segment_s)
    return frequencies_hz, powers.mean(axis=0)


def _periodograms(
    trace_uv: ArrayLike,
    rate_hz: float,
    clean: Bools | None,
    segment_s: float,
    detrend: bool = False,
) -> tuple[Floats, Floats]:
    """Return frequencies and (windows, frequencies). `detrend` takes each window's drift out."""
    trace = np.asarray(trace_uv, dtype=np.float64)
    good = np.isfinite(trace) if clean is None else np.isfinite(trace) & clean
    length = round(segment_s * rate_hz)
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False))
    starts = [
        start
        for first, stop in edges.reshape(-1, 2)
        for start in range(first, stop - length + 1, length - length // 2)
    ]
    if not starts:
        raise EegtrigdError(f"A spectrum needs {segment_s:g} s of clean signal. Record for longer.")
    starts = starts[:: 1 + len(starts) // _MOST_WINDOWS]
    window = np.hamming(length + 1)[:-1]
    ramp = np.linspace(-1, 1, length)
    padded = max(length, round(SEGMENT_S * rate_hz))  # so that a band always has the same edges
    powers = np.empty((len(starts), padded // 2 + 1))
    for row, start in enumerate(starts):
        segment = trace[start : start + length] - trace[start : start + length].mean()
        if detrend:
            segment -= ramp * (segment @ ramp) / (ramp @ ramp)
        powers[row] = np.abs(np.fft.rfft(window * segment, padded)) ** 2
    powers[:, 1 : (padded + 1) // 2] *= 2
    frequencies_hz = np.fft.rfftfreq(padded, 1 / rate_hz).astype(np.float64)
    return frequencies_hz, powers / (rate_hz * window @ window)


def _without_transients(powers: Floats, in_band: Bools, broadband: Bools) -> Bools:
    """Mark the windows that are free of transients, one of which can outweigh minutes of EEG.

    A burst of the rhythm itself stays, as its power lies in the band.
    """
    inside, outside = powers @ in_band, powers @ (broadband & ~in_band)
    has_transient = outside > np.maximum(_TRANSIENT_OUTSIDE_BAND * np.median(outside), inside)
    has_transient |= inside + outside > _TRANSIENT_ANYWHERE * np.median(inside + outside)
    return ~has_transient


def measure_spectrum(
    trace_uv: ArrayLike,
    rate_hz: float,
    band_hz: tuple[float, float],
    clean: Bools | None = None,
    segment_s: float = SEGMENT_S,
    *,
    keep_transients: bool = False,
) -> Spectrum:
    """Return the spectrum of the clean signal, with its peak and both signal-to-noise ratios.

    `keep_transients` keeps drift and transients in.
    """
    frequencies_hz, powers = _periodograms(trace_uv, rate_hz, clean, segment_s, not keep_transients)
    frequencies_hz, powers = frequencies_hz[1:], powers[:, 1:]
    in_band, broadband = _within(frequencies_hz, band_hz), _within(frequencies_hz, _BROADBAND_HZ)
    kept = _without_transients(powers, in_band, broadband) | keep_transients
    power = np.maximum(kept @ powers / kept.sum(), _TINY)
    flanks = _background_bins(frequencies_hz, band_hz)
    slope, offset = np.polyfit(np.log(frequencies_hz[flanks]), np.log(power[flanks]), 1)
    background = np.exp(offset) * frequencies_hz**slope
    over_db = 10 * np.log10(power / background)
    peak = _highest_peak(frequencies_hz, power / background, band_hz)
    peak_hz = sum(band_hz) / 2 if peak is None else peak
    peak_db = float(over_db[np.argmin(np.abs(frequencies_hz - peak_hz))])
    return Spectrum(
        frequencies_hz,
        power,
        background,
        float(slope),
        peak_hz,
        peak_db,
        band_share=float(power[in_band].sum() / power[in_band | broadband].sum()),
        has_rhythm=peak is not None and peak_db >= MIN_PEAK_DB,
        windows=int(kept.sum()),
    )


def _within(frequencies_hz: Floats, span_hz: tuple[float, float]) -> Bools:
    return (frequencies_hz >= span_hz[0]) & (frequencies_hz <= span_hz[1])


def _background_bins(frequencies_hz: Floats, band_hz: tuple[float, float]) -> Bools:
    """Return the bins for the 1/f line: those of the usual flanks that the band leaves free."""
    free = ~_within(frequencies_hz, band_hz)
    flanks = [_within(frequencies_hz, span_hz) for span_hz in _BACKGROUND_HZ]
    return np.any([flank & free if (flank & free).sum() > 1 else flank for flank in flanks], axis=0)


def spectrum_to_fit(trace_uv: ArrayLike, rate_hz: float, band_hz: tuple[float, float]) -> Spectrum:
    """Return the spectrum as an estimator will see it, with drift and transients.

    Only the band share is that of the signal without them.
    """
    with_transients = measure_spectrum(trace_uv, rate_hz, band_hz, keep_transients=True)
    return replace(
        with_transients, band_share=measure_spectrum(trace_uv, rate_hz, band_hz).band_share
    )


def _highest_peak(
    frequencies_hz: Floats, over_background: Floats, band_hz: tuple[float, float]
) -> float | None:
    """Return the frequency of the band's highest peak over the background, or None if none."""
    # Smoothing keeps one noisy bin on a broad peak from deciding.
    height = np.log(np.convolve(over_background, [0.25, 0.5, 0.25], mode="same"))
    is_top = np.r_[False, (height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]), False]
    tops = np.flatnonzero(is_top & _within(frequencies_hz, band_hz))
    if not tops.size:
        return None
    top = tops[np.argmax(height[tops])]
    left, middle, right = height[top - 1 : top + 2]
    shift = (left - right) / (2 * (left - 2 * middle + right))  # the parabola's vertex, in bins
    return float(np.clip(frequencies_hz[top] + shift * frequencies_hz[0], *band_hz))
