"""The model behind both Kalman filters (Fedosov et al.): its steady-state gain, and its fit.

The rhythm is a complex state z[t] = transition z[t-1] + w[t], of which the real part is observed
in noise. Its parameters are in hertz and decibels, so that they hold at every sample rate.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eegtrigd.compiled import Complexes, Floats
from eegtrigd.config.estimators import Oscillator
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Parameters, Setup, Training
from eegtrigd.estimators.tone import Correction, correction_for
from eegtrigd.estimators.training import mean_error, scoring_moments, with_fitted

_GRID_S = 32  # spectra are sampled finely enough for responses this long
_UNSETTLED_ENERGY = 0.003  # the share of the impulse response that may still be to come
_FIT_SAMPLES_PER_CYCLE = 12  # at the band's upper edge; more would only slow the search
_FIT_HISTORY_S = 0.5
_FIT_MOMENTS = 6000
_FIT_EVALUATIONS = 200
_PRIOR_SD = 0.25  # as a share of each parameter's range
_UNUSABLE_COST = 1e3


@dataclass(frozen=True)
class SteadyFilter:
    transition: complex
    gain: complex  # the Kalman gain of the two oscillator states
    noise_gains: Floats  # that of the noise's states, newest first
    frequency_hz: float  # of the rhythm, which a fitted oscillator may be tuned beside
    correction: Correction
    settle_s: float


def with_defaults(options: Oscillator, setup: Setup, fitted: Parameters) -> Parameters:
    """Return each parameter as the user set it, or else as fitted, or else its default."""
    low_hz, high_hz = setup.band_hz
    if options.frequency_hz and not low_hz <= options.frequency_hz <= high_hz:
        raise ConfigError(
            f"estimator.frequency_hz ({options.frequency_hz:g}) must lie within band_hz."
        )
    defaults = {
        "frequency_hz": setup.peak_hz,
        "bandwidth_hz": max(0.1, 0.3 * (high_hz - low_hz)),
        "snr_db": 12.0,
        "alpha": 1.5,
    }
    return defaults | with_fitted(options, fitted).model_dump(exclude_none=True)


def steady_filter(
    options: Oscillator, setup: Setup, model: Parameters, noise_ar: Floats, white_share: float
) -> SteadyFilter:
    """Return the filter for noise that is autoregressive with weights `noise_ar`, plus white.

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
    coloured = np.abs(np.fft.fft(np.append(1, -noise_ar), size)) ** -2
    coloured *= (1 - white_share) / coloured[peak]
    observed = rhythm + np.roll(rhythm[::-1], 1) + coloured + white_share
    whitener, innovation_variance = _whitening_filter(observed)
    gain = complex(np.mean(2 * rhythm * whitener.conj())) / innovation_variance
    noise_gains = np.fft.ifft(coloured * whitener).real[: noise_ar.size] / innovation_variance

    response = gain * resonance * whitener
    frequency_hz = options.frequency_hz or setup.peak_hz
    at_tone = np.array([1, -1]) * frequency_hz / setup.rate_hz * size
    passed, leaked = np.interp(at_tone % size, np.arange(size), response) / 2
    energy = np.cumsum(np.abs(np.fft.ifft(response)[: size // 2]) ** 2)
    settle = np.searchsorted(energy, (1 - _UNSETTLED_ENERGY) * energy[-1]) + 1
    correction = correction_for(passed, leaked)
    return SteadyFilter(
        transition, gain, noise_gains, frequency_hz, correction, float(settle) / setup.rate_hz
    )


def _whitening_filter(spectrum: Floats) -> tuple[Complexes, float]:
    """Return the response that turns a process into its innovations, and their variance."""
    cepstrum = np.fft.ifft(np.log(spectrum)).real
    variance = math.exp(cepstrum[0])
    cepstrum[0] = cepstrum[spectrum.size // 2 :] = 0
    return np.exp(-np.fft.fft(cepstrum)), variance


def fit_oscillator(
    options: Oscillator,
    setup: Setup,
    training: Training,
    run: Callable[[Setup, Parameters, Floats], Complexes],
) -> Parameters:
    """Return the free parameters with the least circular variance, as the paper's search does.

    A weak pull towards the defaults keeps a few seconds of data from being overfitted.
    `run` filters a trace with the given parameters.
    """
    from scipy.optimize import minimize

    low_hz, high_hz = setup.band_hz
    ranges = {
        "frequency_hz": (low_hz, high_hz),
        "bandwidth_hz": (0.1, max(0.2, high_hz - low_hz)),
        "snr_db": (-10.0, 40.0),
        "alpha": (0.0, 1.8),
    }
    free = [name for name, value in options if name in ranges and value is None]
    if not free:
        return {}
    lowest, highest = np.array([ranges[name] for name in free]).T
    setup, training = _thinned(setup, training)
    moments = scoring_moments(training, setup, round(_FIT_HISTORY_S * setup.rate_hz), _FIT_MOMENTS)
    trace_uv = np.where(training.usable, training.inputs_uv[:, 0], 0.0)[: moments[-1] + 1]
    truth_uv = training.truth_uv[moments]

    def parameters_at(shares: Floats) -> Parameters:
        return dict(zip(free, (lowest + shares * (highest - lowest)).tolist(), strict=True))

    defaults = with_defaults(options, setup, {})
    start = (np.array([defaults[name] for name in free]) - lowest) / (highest - lowest)
    independent_errors = training.usable.sum() / setup.rate_hz * (high_hz - low_hz)

    def cost(shares: Floats) -> float:
        try:
            estimates = run(setup, parameters_at(shares), trace_uv)
        except ConfigError:
            return _UNUSABLE_COST
        variance = max(1 - abs(mean_error(estimates[moments], truth_uv)), 1e-9)
        pull = np.sum(((shares - start) / _PRIOR_SD) ** 2) / independent_errors
        return math.log(variance) + float(pull)

    simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, 0.2, -0.2))])
    limits = {"maxfev": _FIT_EVALUATIONS, "xatol": 0.01, "fatol": 1e-3, "initial_simplex": simplex}
    found = minimize(cost, start, method="Nelder-Mead", bounds=[(0, 1)] * len(free), options=limits)
    return parameters_at(found.x)


def _thinned(setup: Setup, training: Training) -> tuple[Setup, Training]:
    """Return the data at a lower rate, as the means of blocks."""
    block = max(1, int(setup.rate_hz / (_FIT_SAMPLES_PER_CYCLE * setup.band_hz[1])))
    stop = training.usable.size // block * block
    return replace(setup, rate_hz=setup.rate_hz / block), replace(
        training,
        inputs_uv=training.inputs_uv[:stop, :1].reshape(-1, block, 1).mean(axis=1),
        truth_uv=training.truth_uv[block - 1 : stop : block],
        usable=np.asarray(training.usable[:stop].reshape(-1, block).all(axis=1)),
    )
