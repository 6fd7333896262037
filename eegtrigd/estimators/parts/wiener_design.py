"""The Wiener filter's shape, and its taps for a model spectrum: 1/f plus a peak in the band."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.estimators.interface import MAX_AHEAD_S, Setup
from eegtrigd.estimators.parts.true_band import true_band_gain

MAX_STRIDE = 32
MAX_LAGS = 64
HORIZONS = 16

_PEAK_OVER_BACKGROUND = 4.0  # a modest rhythm: guessing too high costs more than too low
_WHITE_ABOVE_HZ = 300.0


@dataclass(frozen=True)
class TapLayout:
    """The filter sees each input's newest sample, then the means of `lags` blocks before it."""

    stride: int  # samples per block; the first block ends with the newest sample
    lags: int
    horizon_step_s: float  # there is a set of taps for each multiple of it

    @classmethod
    def for_band(cls, rate_hz: float, band_hz: tuple[float, float]) -> Self:
        low_hz, high_hz = band_hz
        span = rate_hz * max(4 / low_hz, min(2 / (high_hz - low_hz), 0.5))
        # About ten blocks to a cycle; down to four where the span needs it.
        stride = max(round(rate_hz / (10 * high_hz)), math.ceil(span / MAX_LAGS))
        stride = max(1, min(stride, int(rate_hz / (4 * high_hz)), MAX_STRIDE))
        horizon_step_s = min(MAX_AHEAD_S / (HORIZONS - 1), 0.1 / (high_hz - low_hz))
        return cls(stride, min(round(span / stride), MAX_LAGS), horizon_step_s)

    def horizons_s(self) -> Floats:
        return np.arange(HORIZONS, dtype=np.float64) * self.horizon_step_s

    def responses(self, cycles_per_sample: Floats) -> Complexes:
        """Return each feature's response to one input, shape (frequencies, 1 + lags)."""
        delay = -2j * np.pi * cycles_per_sample[:, None]
        block = np.exp(delay * np.arange(self.stride)).mean(axis=1, keepdims=True)
        blocks = block * np.exp(delay * self.stride * np.arange(self.lags))
        return np.hstack([np.ones_like(block), blocks])


def model_moments(layout: TapLayout, setup: Setup) -> tuple[Floats, Complexes]:
    """Return the covariance of the montage's features, and theirs with each horizon's truth.

    The shapes are (1 + lags, 1 + lags) and (1 + lags, HORIZONS), for a truth of unit power.
    """
    low_hz, high_hz = setup.band_hz
    length = 2 * round(setup.rate_hz * max(2.0, 8 / low_hz))
    hz = np.fft.rfftfreq(length, 1 / setup.rate_hz)[1:].astype(np.float64)
    half_width_hz = max((high_hz - low_hz) / 4, 0.5)
    peak = _PEAK_OVER_BACKGROUND / (1 + ((hz - setup.peak_hz) / half_width_hz) ** 2)
    power = peak + setup.peak_hz * (1 / hz + 1 / _WHITE_ABOVE_HZ)
    gain = true_band_gain(setup.rate_hz, setup.band_hz, length)[1:]
    power /= 2 * power @ gain**2
    features = layout.responses(hz / setup.rate_hz) * setup.prefilter_response(hz)[:, None]
    truth = gain[:, None] * np.exp(2j * np.pi * np.outer(hz, layout.horizons_s()))
    weighted = features.conj().T * power
    covariance = (weighted @ features).real
    # With blocks of one sample, the first two features are the same.
    covariance += 1e-6 * covariance[0, 0] * np.eye(len(covariance))
    return covariance, weighted @ truth


def design_taps(layout: TapLayout, setup: Setup) -> Complexes:
    """Return the best taps that get a tone at the peak exactly right, (1 + lags, HORIZONS)."""
    covariance, with_truth = model_moments(layout, setup)
    peak_hz = np.array([setup.peak_hz])
    tone = layout.responses(peak_hz / setup.rate_hz)[0] * setup.prefilter_response(peak_hz)
    # A real tone has two frequencies: the positive one is to pass, the negative one not.
    both = np.array([tone, tone.conj()])
    wanted = np.outer([2, 0], np.exp(2j * np.pi * setup.peak_hz * layout.horizons_s()))
    best = np.linalg.solve(covariance, with_truth)
    best *= 2 / np.abs(tone @ best)
    cheapest = np.linalg.solve(covariance, both.conj().T)
    taps: Complexes = best + cheapest @ np.linalg.solve(both @ cheapest, wanted - both @ best)
    return taps
