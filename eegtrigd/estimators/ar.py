"""An autoregressive forecast, then a Hilbert transform (PHASTIMATE; Stefanou et al. 2019).

The band-passed window loses its distorted edges. A Yule-Walker model continues what is left to
beyond now, so that now lies in the middle of the Hilbert transform's window.
"""

from typing import Annotated, cast

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Ints, kernel
from eegtrigd.config.estimators import Ar
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import (
    Built,
    Method,
    Parameters,
    Sample,
    Setup,
    Training,
)
from eegtrigd.estimators.parts.design import (
    MAX_WINDOW,
    Correction,
    band_scale,
    corrected,
    correction_from,
    length_ms,
    samples,
    tone_windows,
    two_pass_taps,
    window_samples,
)
from eegtrigd.estimators.parts.training import mean_error, scoring_moments, with_fitted
from eegtrigd.estimators.parts.window import Windowed, complex_dot, dot, forecast, push, reset

_MAX_ORDER = 250
_MAX_HILBERT = 1000
# The ranges that `fit` searches, in milliseconds for the alpha band.
_SEARCH = {"window_ms": (400, 750), "filter_ms": (100, 250), "edge_ms": (30, 120), "order": (5, 60)}
_TUNING_WINDOWS = 500
_TUNING_GENERATIONS = 10
_MAX_PRODUCTS_PER_S = 2.5e9  # about a third of a core


class ArState(Windowed):
    """The autoregressive estimator's window, filters and working space. Lengths are in samples."""

    reach: int  # how far the band-pass reaches to each side
    edge: int  # how much of each end of the filtered window is dropped
    order: int
    hilbert_length: int
    correction: Correction
    taps: Annotated[Floats, 2 * MAX_WINDOW]
    hilbert_real: Annotated[Floats, _MAX_HILBERT]
    hilbert_imaginary: Annotated[Floats, _MAX_HILBERT]
    # Working space, overwritten by every step.
    padded: Annotated[Floats, 3 * MAX_WINDOW]
    series: Annotated[Floats, MAX_WINDOW + _MAX_HILBERT]  # the filtered window, then its forecast
    correlation: Annotated[Floats, _MAX_ORDER + 1]
    predictor: Annotated[Floats, _MAX_ORDER]  # oldest lag first


@kernel
def step(state: ArState, sample: Sample) -> None:
    window = state.window
    push(window, sample.inputs_uv[0])
    latest = window.samples[window.start : window.start + window.length]
    state.now_uv = corrected(state.correction, _analytic_at_end(state, latest))


@kernel
def _analytic_at_end(state: ArState, latest: Floats) -> complex:
    """Return the uncorrected analytic signal at the last sample of the window `latest`."""
    edge, order, series = state.edge, state.order, state.series
    _demean_and_pad(latest, state.reach, state.padded)
    for index in range(edge, latest.size - edge):
        series[index] = dot(state.padded[index : index + 2 * state.reach + 1], state.taps)
    kept = series[edge : latest.size - edge]
    for lag in range(order + 1):
        state.correlation[lag] = dot(kept[lag:], kept)
    _solve_yule_walker(state.correlation, state.predictor[:order])
    stop = latest.size + state.hilbert_length // 2
    for index in range(latest.size - edge, stop):
        series[index] = dot(series[index - order : index], state.predictor)
    around_now = series[stop - state.hilbert_length : stop]
    return complex_dot(around_now, state.hilbert_real, state.hilbert_imaginary)


@kernel(fast_math=True)
def _demean_and_pad(latest: Floats, reach: int, padded: Floats) -> None:
    """Copy the window without its mean, and extend both ends by point reflection."""
    total = 0.0
    for index in range(latest.size):
        total += latest[index]
    for index in range(latest.size):
        padded[reach + index] = latest[index] - total / latest.size
    first, last = reach, reach + latest.size - 1
    for offset in range(1, reach + 1):
        padded[first - offset] = 2 * padded[first] - padded[first + offset]
        padded[last + offset] = 2 * padded[last] - padded[last - offset]


@kernel
def _solve_yule_walker(correlation: Floats, predictor: Floats) -> None:
    """Fill `predictor` by Levinson's recursion. `predictor[-k]` weighs the sample k steps back."""
    size = predictor.size
    for index in range(size):
        predictor[index] = 0.0
    error = correlation[0]
    for order in range(1, size + 1):
        # A flat window, or one that a lower order explains in full, has a singular system.
        if not error > 1e-14 * correlation[0]:
            return
        lower = predictor[size - order + 1 :]
        reflection = (correlation[order] - dot(lower, correlation[1:])) / error
        for near in range(order // 2):
            far = order - 2 - near
            near_weight, far_weight = lower[near], lower[far]
            lower[near], lower[far] = (
                near_weight - reflection * far_weight,
                far_weight - reflection * near_weight,
            )
        predictor[size - order] = reflection
        error *= 1 - reflection * reflection


def build(options: Ar, setup: Setup, parameters: Parameters) -> Built:
    options = with_fitted(options, parameters)
    length = window_samples(options.window_ms, setup)
    taps = two_pass_taps(length_ms(options.filter_ms, 128, setup), length, setup)
    edge = samples(length_ms(options.edge_ms, 64, setup), setup)
    order = min(max(2, samples(length_ms(options.order, 30, setup), setup)), _MAX_ORDER)
    half_hilbert = max(2, samples(length_ms(options.hilbert_ms, 128, setup) / 2, setup))
    if length - 2 * edge <= order or half_hilbert > length - edge:
        raise ConfigError(
            "estimator.window_ms is too short: without edge_ms at both ends it must be longer "
            "than order, and without one edge at least half of hilbert_ms."
        )
    if (length - 2 * edge) * (taps.size + order) * setup.rate_hz > _MAX_PRODUCTS_PER_S:
        raise ConfigError(
            "The ar estimator could not keep up with so long a window and filter at this sample "
            "rate. Shorten estimator.window_ms and filter_ms, or choose another estimator."
        )
    state = ArState.new(
        reach=taps.size // 2,
        edge=edge,
        order=order,
        hilbert_length=2 * half_hilbert,
        frequency_hz=setup.peak_hz,
    )
    state.window.length = length
    state.taps[: taps.size] = taps
    weights = _hilbert_weights(half_hilbert)
    state.hilbert_real[: weights.size] = weights.real
    state.hilbert_imaginary[: weights.size] = weights.imag
    tones, truth = tone_windows(setup.peak_hz, setup.rate_hz, length)
    raw = np.array([_analytic_at_end(state, tone) for tone in tones])
    state.correction = correction_from(raw, truth)
    return Built(state, settle_s=length / setup.rate_hz)


def _hilbert_weights(half: int) -> Complexes:
    """Return the weights that give the analytic signal at the end of a window's first half."""
    one_sided = np.concatenate([[1], np.full(half - 1, 2), [1], np.zeros(half - 1)])
    return np.fft.ifft(one_sided)[half - 1 - np.arange(2 * half)]


def fit(options: Ar, setup: Setup, training: Training) -> Parameters:
    """Search PHASTIMATE's ranges for the lengths with the least circular variance."""
    free = [name for name in _SEARCH if getattr(options, name) is None]
    if not (options.tune and free):
        return {}
    from scipy.optimize import differential_evolution

    build(options, setup, {})  # raises if the user's lengths clash with the published ones
    scale = band_scale(setup)
    longest_ms = options.window_ms or _SEARCH["window_ms"][1] * scale
    windows = round(_TUNING_WINDOWS / max(scale, 1))  # longer windows cost and overlap more
    moments = scoring_moments(training, setup, samples(longest_ms, setup), windows)
    trace_uv = np.ascontiguousarray(training.inputs_uv[:, 0], float)

    def variance(parameters: Parameters) -> float:
        try:
            state = cast(ArState, build(options, setup, parameters).state)
        except ConfigError:
            return 1.0
        estimates = np.empty(moments.size, complex)
        _estimate_at(state, trace_uv, moments, estimates)
        return 1 - abs(mean_error(estimates, training.truth_uv[moments]))

    found = differential_evolution(
        lambda lengths: variance(dict(zip(free, lengths, strict=True))),
        scale * np.array([_SEARCH[name] for name in free]),
        maxiter=_TUNING_GENERATIONS,
        popsize=6,
        polish=False,
        rng=0,
    )
    return dict(zip(free, found.x.tolist(), strict=True)) if found.fun < variance({}) else {}


@kernel
def _estimate_at(state: ArState, trace_uv: Floats, moments: Ints, estimates: Complexes) -> None:
    for index, moment in enumerate(moments):
        latest = trace_uv[moment + 1 - state.window.length : moment + 1]
        estimates[index] = corrected(state.correction, _analytic_at_end(state, latest))


METHOD = Method(reset, step, forecast, build, fit)
