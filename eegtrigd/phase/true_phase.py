"""The phase that an estimator is scored against: a two-pass FIR and the Hilbert transform.

`analytic_signal` defines it. Calibration uses that function, since it fits on every sample.
Everything that scores single moments, live or afterwards, does so through `TruePhase`.
"""

import math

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


def epochs_at(trace_uv: Floats, positions: Floats, first: int, stop: int) -> Floats:
    """Return (positions, samples) at these offsets from fractional samples; NaN beyond the ends."""
    at = positions[:, None] + np.arange(first, stop)
    is_inside = (at >= 0) & (at <= trace_uv.size - 1)
    # Unlike np.interp, this makes no array of the trace's length.
    before = np.where(is_inside, at, 0).astype(int)
    epochs_uv, share = trace_uv[before].astype(float), at - before
    with np.errstate(invalid="ignore"):
        step_uv = trace_uv[np.minimum(before + 1, trace_uv.size - 1)] - epochs_uv
        np.add(epochs_uv, share * step_uv, out=epochs_uv, where=share > 0)
    epochs_uv[~is_inside] = np.nan
    return epochs_uv


def without_trend(taps: Complexes) -> Complexes:
    """Make filters, one to a row, blind to offset and drift, which can be 1000 times the rhythm."""
    ramp = np.linspace(-1, 1, taps.shape[-1])
    centred = taps - taps.mean(axis=-1, keepdims=True)
    return centred - (centred * ramp).sum(axis=-1, keepdims=True) * ramp / (ramp**2).sum()


class TruePhase:
    """Scores moments against the true phase, from the `reach` samples on either side of each."""

    def __init__(self, rate_hz: float, band_hz: tuple[float, float]) -> None:
        self.reach = math.ceil(reach_s(band_hz) * rate_hz)
        impulse = np.eye(1, 2 * self.reach + 1, self.reach)[0]
        self.taps = without_trend(analytic_signal(impulse, rate_hz, band_hz)[::-1])

    def analytic_uv(self, trace_uv: Floats, positions: Floats) -> Complexes:
        """Return the analytic signal at fractional samples.

        It is NaN where an end of the trace, or a sample that is not finite, is within reach.
        """
        if not trace_uv.size:
            return np.full(len(positions), complex(math.nan))
        epochs_uv = epochs_at(trace_uv, positions, -self.reach, self.reach + 1)
        epochs_uv[np.isinf(epochs_uv)] = np.nan
        # Unlike a matrix product, this cannot wake a pool of threads beside the loop.
        analytic_uv: Complexes = np.einsum("ij,j", epochs_uv, self.taps)
        return analytic_uv

    def errors_rad(self, trace_uv: Floats, positions: Floats, targets_deg: ArrayLike) -> Floats:
        """Return true minus target phase, so that positive is late. It is not wrapped."""
        return np.angle(self.analytic_uv(trace_uv, positions)) - np.radians(targets_deg)
