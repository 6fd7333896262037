"""What both Kalman filters share (Fedosov et al.): the model, its fit, and the filter itself.

The rhythm is a complex state z[t] = transition z[t-1] + w[t], of which the real part is observed
in noise. Its parameters are in hertz and decibels, so that they hold at every sample rate.

The noise is autoregressive, and its recent values join the state. Their transition is a shift and
one weighted sum, so a step costs one pass over them.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, cast

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.config.estimators import KalmanModel
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Built, Estimate, Parameters, Sample, Setup, Training
from eegtrigd.estimators.parts.design import Correction, corrected, correction_for
from eegtrigd.estimators.parts.training import mean_error, scoring_moments, with_fitted
from eegtrigd.estimators.parts.window import advance

# For the design of the filter.
_GRID_S = 32  # spectra are sampled finely enough for responses this long
_UNSETTLED_ENERGY = 0.003  # the share of the impulse response that may still be to come

# For the fit.
_SAMPLES_PER_CYCLE = 12  # at the band's upper edge; more would only slow the search
_HISTORY_S = 0.5  # of usable signal before each moment that is scored
_MOMENTS = 6000
_EVALUATIONS = 200
_PRIOR_SD = 0.25  # as a share of each parameter's range
_UNUSABLE_COST = 1e3  # of parameters for which no filter can be built

_MAX_ORDER = 1000  # of the autoregressive noise


@dataclass(frozen=True)
class SteadyFilter:
    """The coefficients of a Kalman filter whose gain has converged."""

    transition: complex  # the oscillator's damping and rotation in one sample
    gain: complex  # the Kalman gain of the two oscillator states
    noise_weights: Floats  # autoregressive, nearest lag first
    noise_gains: Floats  # the Kalman gain of the noise's states
    frequency_hz: float  # the rhythm's; the fitted oscillator's own frequency may differ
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


def fit_oscillator(
    options: KalmanModel,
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
    width_hz = min(max(high_hz - low_hz, 1.0), 50.0)
    ranges = {
        "frequency_hz": (low_hz, high_hz),
        "bandwidth_hz": (width_hz / 10, width_hz),  # a narrower filter takes seconds to settle
        "snr_db": (-10.0, 40.0),
        "alpha": (0.0, 1.8),
    }
    free = [name for name, value in options if name in ranges and value is None]
    if not free:
        return {}
    lowest, highest = np.array([ranges[name] for name in free]).T
    setup, training = _thinned(setup, training)
    moments = scoring_moments(training, setup, round(_HISTORY_S * setup.rate_hz), _MOMENTS)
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
    limits = {"maxfev": _EVALUATIONS, "xatol": 0.01, "fatol": 1e-3, "initial_simplex": simplex}
    found = minimize(cost, start, method="Nelder-Mead", bounds=[(0, 1)] * len(free), options=limits)
    return parameters_at(found.x)


def _thinned(setup: Setup, training: Training) -> tuple[Setup, Training]:
    """Return the data at a lower rate, as the means of blocks."""
    block = max(1, int(setup.rate_hz / (_SAMPLES_PER_CYCLE * setup.band_hz[1])))
    stop = training.usable.size // block * block
    return replace(setup, rate_hz=setup.rate_hz / block), replace(
        training,
        inputs_uv=training.inputs_uv[:stop, :1].reshape(-1, block, 1).mean(axis=1),
        truth_uv=training.truth_uv[block - 1 : stop : block],
        usable=np.asarray(training.usable[:stop].reshape(-1, block).all(axis=1)),
    )


class KalmanState(Struct):
    """A running Kalman filter: the coefficients of a `SteadyFilter`, and the estimated states."""

    transition: complex
    gain: complex
    frequency_hz: float
    correction: Correction
    order: int
    noise_weights: Annotated[Floats, _MAX_ORDER]
    noise_gains: Annotated[Floats, _MAX_ORDER]
    rhythm: complex  # the oscillator's state
    next_noise: float  # the noise that is predicted for the next sample
    newest: int  # the noise's states are `noise[newest : newest + order]`; a shift lowers it
    noise: Annotated[Floats, 2 * _MAX_ORDER]


@kernel
def reset(state: KalmanState) -> None:
    state.rhythm, state.next_noise, state.newest = 0j, 0.0, 0
    for index in range(state.order):
        state.noise[index] = 0.0


@kernel
def step(state: KalmanState, sample: Sample) -> None:
    _update(state, sample.inputs_uv[0])


@kernel
def forecast(state: KalmanState, ahead_s: float, estimate: Estimate) -> None:
    advance(corrected(state.correction, state.rhythm), state.frequency_hz, ahead_s, estimate)


@kernel(fast_math=True)
def _update(state: KalmanState, observed_uv: float) -> None:
    """Predict the next sample, and correct the rhythm and the noise by the prediction's error."""
    predicted = state.transition * state.rhythm
    innovation = observed_uv - predicted.real - state.next_noise
    state.rhythm = predicted + state.gain * innovation
    if state.newest == 0:
        for index in range(state.order):
            state.noise[_MAX_ORDER + index] = state.noise[index]
        state.newest = _MAX_ORDER
    state.newest -= 1
    noise = state.noise[state.newest : state.newest + state.order]
    noise[0] = state.next_noise
    next_noise = 0.0
    for lag in range(noise.size):
        noise[lag] += state.noise_gains[lag] * innovation
        next_noise += state.noise_weights[lag] * noise[lag]
    state.next_noise = next_noise


def build_from(steady: SteadyFilter) -> Built:
    order = steady.noise_weights.size
    state = KalmanState.new(
        transition=steady.transition,
        gain=steady.gain,
        frequency_hz=steady.frequency_hz,
        correction=steady.correction,
        order=order,
    )
    state.noise_weights[:order] = steady.noise_weights
    state.noise_gains[:order] = steady.noise_gains
    return Built(state, steady.settle_s)


def fit(
    build: Callable[[Any, Setup, Parameters], Built],
    options: KalmanModel,
    setup: Setup,
    training: Training,
) -> Parameters:
    """Fit the free parameters of the Kalman filter that `build` makes."""

    def run(thinned: Setup, parameters: Parameters, trace_uv: Floats) -> Complexes:
        estimates = np.empty(trace_uv.size, complex)
        _filter(cast(KalmanState, build(options, thinned, parameters).state), trace_uv, estimates)
        return estimates

    return fit_oscillator(options, setup, training, run)


@kernel
def _filter(state: KalmanState, trace_uv: Floats, estimates: Complexes) -> None:
    """Fill `estimates` with the filter's estimate after each sample of a trace."""
    for index in range(trace_uv.size):
        _update(state, trace_uv[index])
        estimates[index] = corrected(state.correction, state.rhythm)
