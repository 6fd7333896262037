"""The phase that an estimator is scored against: a two-pass FIR and the Hilbert transform."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.estimators.parts.true_band import true_band_gain, true_band_taps


def reach_s(band_hz: tuple[float, float]) -> float:
    """Return how far to either side the signal still bears on the true phase."""
    return 3 / band_hz[0]


def bridge_gaps(trace_uv: ArrayLike) -> Floats:
    """Return a copy in which a straight line replaces each run of NaN or infinity."""
    trace = np.array(trace_uv, dtype=np.float64)
    known = np.isfinite(trace)
    if not known.any():
        return np.zeros_like(trace)
    if not known.all():
        trace[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), trace[known])
    return trace


def analytic_signal(trace_uv: ArrayLike, rate_hz: float, band_hz: tuple[float, float]) -> Complexes:
    """Return the band's analytic signal, shape (samples,). Its angle is 0 at a positive peak.

    It means nothing within `reach_s` of either end, or of samples that are not finite.
    """
    trace = bridge_gaps(trace_uv)
    if not trace.size:
        return np.zeros(0, np.complex128)
    margin = 3 * true_band_taps(rate_hz, band_hz).size
    padded = np.pad(trace - trace.mean(), margin, mode="reflect", reflect_type="odd")
    length = fft.next_fast_len(padded.size, real=True)
    positive = 2 * fft.rfft(padded, length) * true_band_gain(rate_hz, band_hz, length)
    positive[0] = 0
    analytic: Complexes = fft.ifft(positive, length)
    return analytic[margin : margin + trace.size]


def phase_at(analytic_uv: Complexes, rate_hz: float, times_s: ArrayLike) -> Floats:
    """Return an analytic signal's phase in radians, -pi to pi, between its samples too."""
    position = np.clip(np.asarray(times_s, dtype=np.float64) * rate_hz, 0, analytic_uv.size - 1)
    before = position.astype(np.int64)
    after = np.minimum(before + 1, analytic_uv.size - 1)
    step_rad = np.angle(analytic_uv[after] * analytic_uv[before].conj())
    return np.angle(analytic_uv[before] * np.exp(1j * step_rad * (position - before)))


def true_phase_at(
    trace_uv: ArrayLike, rate_hz: float, band_hz: tuple[float, float], times_s: ArrayLike
) -> Floats:
    """Return the true phase in radians at times counted from the trace's first sample."""
    return phase_at(analytic_signal(trace_uv, rate_hz, band_hz), rate_hz, times_s)
