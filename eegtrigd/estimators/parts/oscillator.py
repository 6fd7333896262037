"""The model behind both Kalman filters (Fedosov et al.), and its steady-state gain.

The rhythm is a complex state z[t] = transition z[t-1] + w[t], of which the real part is observed
in noise. Its parameters are in hertz and decibels, so that they hold at every sample rate.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.config.estimators import KalmanModel
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Parameters, Setup
from eegtrigd.estimators.parts.tone import Correction, correction_for
from eegtrigd.estimators.parts.training import with_fitted

_GRID_S = 32  # spectra are sampled finely enough for responses this long
_UNSETTLED_ENERGY = 0.003  # the share of the impulse response that may still be to come


@dataclass(frozen=True)
class SteadyFilter:
    transition: complex
    gain: complex  # the Kalman gain of the two oscillator states
    noise_weights: Floats  # autoregressive, nearest lag first
    noise_gains: Floats  # the Kalman gain of the noise's states
    frequency_hz: float  # of the rhythm, which a fitted oscillator may be tuned beside
    correction: Correction
    settle_s: float


def with_defaults(options: KalmanModel, setup: Setup, fitted: Parameters) -> Parameters:
    """Return each parameter as the user set it, or else as fitted, or else its default."""
    low_hz, high_hz = setup.band_hz
    if options.frequency_hz and not low_hz <= options.frequency_hz <= high_hz:
        raise ConfigError(
            f"estimator.frequency_hz ({options.frequency_hz:g}) must lie within band_hz."
        )
    defaults = {
        "frequency_hz": setup.peak_hz,
        "bandwidth_hz": min(max(0.3 * (high_hz - low_hz), 0.1), 50.0),
        "snr_db": 12.0,
        "alpha": 1.5,
    }
    return defaults | with_fitted(options, fitted).model_dump(exclude_none=True)


def steady_filter(
    options: KalmanModel, setup: Setup, model: Parameters, noise_weights: Floats, white_share: float
) -> SteadyFilter:
    """Return the filter for noise that is autoregressive with these weights, plus white.

    The gain that solves the Riccati equation is each state's covariance with the innovation, over
    the innovation's variance. Factorising the spectrum gives that in a few transforms, where a
    Riccati solver needs seconds for several hundred states.
    """
    size = 2 ** math.ceil(math.log2(_GRID_S * setup.rate_hz))
    delay = np.exp(-2j * np.pi * np.arange(size) / size)
    pole = complex(-math.pi * model["bandwidth_hz"], 2 * math.pi * model["frequency_hz"])
    transition = cmath.exp(pole / setup.rate_hz)
    peak = round(model["frequency_hz"] / setup.rate_hz * size)

    # All are power spectra, in units of the noise at the oscillator's frequency.
    resonance = 1 / (1 - transition * delay)
    rhythm = np.abs(resonance * (1 - abs(transition))) ** 2 * 10 ** (model["snr_db"] / 10)
    coloured = np.abs(np.fft.fft(np.append(1, -noise_weights), size)) ** -2
    coloured *= (1 - white_share) / coloured[peak]
    observed = rhythm + np.roll(rhythm[::-1], 1) + coloured + white_share
    whitener, innovation_variance = _whitening_filter(observed)
    gain = complex(np.mean(2 * rhythm * whitener.conj())) / innovation_variance
    noise_gains = np.fft.ifft(coloured * whitener).real[: noise_weights.size] / innovation_variance

    response = gain * resonance * whitener
    frequency_hz = options.frequency_hz or setup.peak_hz
    at_tone = np.array([1, -1]) * frequency_hz / setup.rate_hz * size
    passed, leaked = np.interp(at_tone % size, np.arange(size), response) / 2
    energy = np.cumsum(np.abs(np.fft.ifft(response)[: size // 2]) ** 2)
    settle_s = float(np.sum(energy <= (1 - _UNSETTLED_ENERGY) * energy[-1]) + 1) / setup.rate_hz
    correction = correction_for(passed, leaked)
    return SteadyFilter(
        transition, gain, noise_weights, noise_gains, frequency_hz, correction, settle_s
    )


def _whitening_filter(spectrum: Floats) -> tuple[Complexes, float]:
    """Return the response that turns a process into its innovations, and their variance."""
    cepstrum = np.fft.ifft(np.log(spectrum)).real
    variance = math.exp(cepstrum[0])
    cepstrum[0] = cepstrum[spectrum.size // 2 :] = 0
    return np.exp(-np.fft.fft(cepstrum)), variance
