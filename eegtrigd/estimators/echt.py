"""The endpoint-corrected Hilbert transform.

It multiplies the window's positive frequencies by a causal band-pass response, and reads the last
sample of the inverse transform. All of that is linear, so it is one FIR filter.
"""

from typing import cast

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.config.estimators import Echt
from eegtrigd.estimators.interface import Built, Method, Parameters, Setup
from eegtrigd.estimators.parts.design import window_samples
from eegtrigd.estimators.parts.window import build_from, forecast, reset, step


def build(options: Echt, setup: Setup, parameters: Parameters) -> Built:
    length = window_samples(options.window_ms, setup)
    frequencies_hz = np.fft.fftfreq(length, 1 / setup.rate_hz).astype(np.float64)
    positive = frequencies_hz > 0
    response = np.zeros(frequencies_hz.size, complex)
    response[positive] = 2 * _butterworth(frequencies_hz[positive], options.filter_order, setup)
    return build_from(np.fft.ifft(response), setup)


def _butterworth(frequencies_hz: Floats, order: int, setup: Setup) -> Complexes:
    """Return a digital Butterworth band-pass's response. scipy.signal is too slow to import."""
    low, high = np.tan(np.pi * np.array(setup.band_hz) / setup.rate_hz)
    warped = np.tan(np.pi * frequencies_hz / setup.rate_hz)
    as_lowpass = 1j * (warped**2 - low * high) / (warped * (high - low))
    poles = -np.exp(0.5j * np.pi * np.arange(1 - order, order, 2) / order)
    return cast(Complexes, 1 / np.prod(as_lowpass[:, None] - poles, axis=1))


METHOD = Method(reset, step, forecast, build)
