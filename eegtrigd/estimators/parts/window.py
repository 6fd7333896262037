"""What the windowed estimators share: the sliding window, a complex FIR filter, the forecast."""

import cmath
import math
from typing import Annotated

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.estimators.interface import Built, Estimate, Sample, Setup
from eegtrigd.estimators.parts.design import (
    MAX_WINDOW,
    corrected_array,
    correction_from,
    tone_windows,
)


class SlidingWindow(Struct):
    """Holds the latest samples. Oldest first, they are `samples[start : start + length]`."""

    length: int
    start: int
    samples: Annotated[Floats, 2 * MAX_WINDOW]  # each is stored twice, so that no slice wraps


@kernel
def clear(window: SlidingWindow) -> None:
    window.start = 0
    for index in range(2 * window.length):
        window.samples[index] = 0.0


@kernel
def push(window: SlidingWindow, newest: float) -> None:
    window.samples[window.start] = window.samples[window.start + window.length] = newest
    window.start = window.start + 1 if window.start + 1 < window.length else 0


@kernel(fast_math=True)
def dot(values: Floats, weights: Floats) -> float:
    """Return the weighted sum of `values`. Further weights are ignored."""
    total = 0.0
    for index in range(values.size):
        total += values[index] * weights[index]
    return total


@kernel(fast_math=True)
def complex_dot(values: Floats, real_weights: Floats, imaginary_weights: Floats) -> complex:
    """Return `dot` for complex weights, whose parts are kept apart so that it vectorises."""
    real = imaginary = 0.0
    for index in range(values.size):
        real += values[index] * real_weights[index]
        imaginary += values[index] * imaginary_weights[index]
    return complex(real, imaginary)


@kernel
def advance(now_uv: complex, frequency_hz: float, ahead_s: float, estimate: Estimate) -> None:
    """Fill `estimate` with `now_uv`, rotated on for `ahead_s` at a steady frequency."""
    estimate.analytic_uv = now_uv * cmath.rect(1.0, 2 * math.pi * frequency_hz * ahead_s)
    estimate.frequency_hz = frequency_hz


class Windowed(Struct):
    """The fields that a windowed estimator's state begins with.

    `reset` and `forecast` below work on any state that extends this one.
    """

    frequency_hz: float
    now_uv: complex  # the analytic signal at the newest sample
    window: SlidingWindow


@kernel
def reset(state: Windowed) -> None:
    clear(state.window)
    state.now_uv = 0j


@kernel
def forecast(state: Windowed, ahead_s: float, estimate: Estimate) -> None:
    advance(state.now_uv, state.frequency_hz, ahead_s, estimate)


class FirState(Windowed):
    """The state of an estimator that is one complex FIR filter."""

    real_weights: Annotated[Floats, MAX_WINDOW]  # oldest sample first, like the window
    imaginary_weights: Annotated[Floats, MAX_WINDOW]


@kernel
def step(state: FirState, sample: Sample) -> None:
    window = state.window
    push(window, sample.inputs_uv[0])
    latest = window.samples[window.start : window.start + window.length]
    state.now_uv = complex_dot(latest, state.real_weights, state.imaginary_weights)


def build_from(taps: Complexes, setup: Setup) -> Built:
    """Return the filter with these taps, newest sample first, made exact at the peak frequency."""
    weights = taps[::-1]
    tones, truth = tone_windows(setup.peak_hz, setup.rate_hz, taps.size)
    weights = corrected_array(correction_from(tones @ weights, truth), weights)
    state = FirState.new(frequency_hz=setup.peak_hz)
    state.window.length = taps.size
    state.real_weights[: taps.size] = weights.real
    state.imaginary_weights[: taps.size] = weights.imag
    return Built(state, settle_s=taps.size / setup.rate_hz)
