"""The strongest Fourier component in the band, continued to now (Shirinpour et al. 2020).

The band-pass and the zero-padded transform are both linear, so `build` folds them into one row of
weights for each bin in the band, and no other bin is ever computed.
"""

import cmath
import math
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.config.estimators import Fft
from eegtrigd.estimators.interface import Built, Estimate, Method, Parameters, Sample, Setup
from eegtrigd.estimators.parts.design import (
    MAX_WINDOW,
    Correction,
    corrected,
    correction_from,
    length_ms,
    tone_windows,
    two_pass_taps,
    window_samples,
)
from eegtrigd.estimators.parts.training import mean_error
from eegtrigd.estimators.parts.window import SlidingWindow, advance, clear, complex_dot, push

_PADDING = 16  # neighbouring bins then differ by 11 degrees at the window's end
_MAX_BINS = 81


class FftBin(Struct):
    """One frequency in the band: its weights over the window, and its latest value."""

    frequency_hz: float
    correction: Correction
    power: float
    now_uv: complex  # if the rhythm were a tone at this frequency
    real_weights: Annotated[Floats, MAX_WINDOW]
    imaginary_weights: Annotated[Floats, MAX_WINDOW]


class FftState(Struct):
    """The FFT estimator's window and bins, and the strongest component that it found."""

    bin_count: int
    # Undoes a phase bias: the window's edges make a neighbouring bin win, even on a pure tone.
    unbias: complex
    frequency_hz: float
    now_uv: complex
    window: SlidingWindow
    bins: Annotated[list[FftBin], _MAX_BINS]


@kernel
def reset(state: FftState) -> None:
    clear(state.window)
    state.now_uv, state.frequency_hz = 0j, state.bins[0].frequency_hz


@kernel
def step(state: FftState, sample: Sample) -> None:
    window = state.window
    push(window, sample.inputs_uv[0])
    _read_strongest_bin(state, window.samples[window.start : window.start + window.length])


@kernel
def forecast(state: FftState, ahead_s: float, estimate: Estimate) -> None:
    advance(state.now_uv * state.unbias, state.frequency_hz, ahead_s, estimate)


@kernel
def _read_strongest_bin(state: FftState, latest: Floats) -> None:
    """Set `frequency_hz` and `now_uv` from the spectrum's peak in the window `latest`."""
    strongest = 0
    for index in range(state.bin_count):
        fft_bin = state.bins[index]
        value = complex_dot(latest, fft_bin.real_weights, fft_bin.imaginary_weights)
        fft_bin.power = value.real * value.real + value.imag * value.imag
        fft_bin.now_uv = corrected(fft_bin.correction, value)
        if fft_bin.power > state.bins[strongest].power:
            strongest = index
    # A parabola finds the top between the bins. Otherwise the phase would jump from bin to bin,
    # and on a steady rhythm could skip the same target in every cycle.
    best, offset = state.bins[strongest], 0.0
    if 0 < strongest < state.bin_count - 1:
        below = best.power - state.bins[strongest - 1].power
        above = best.power - state.bins[strongest + 1].power
        offset = 0.5 * (below - above) / (below + above)
    # This is the neighbour on the side of the top, or the strongest bin itself if `offset` is 0.
    beside = state.bins[strongest + (offset > 0) - (offset < 0)]
    state.frequency_hz = best.frequency_hz + abs(offset) * (beside.frequency_hz - best.frequency_hz)
    state.now_uv = best.now_uv + abs(offset) * (beside.now_uv - best.now_uv)


def build(options: Fft, setup: Setup, parameters: Parameters) -> Built:
    length = window_samples(options.window_ms, setup)
    taps = two_pass_taps(length_ms(options.filter_ms, 165, setup), length, setup)
    low_hz, high_hz = setup.band_hz
    steps_to_centre = math.ceil((high_hz - low_hz) / 2 * _PADDING * length / setup.rate_hz)
    count = min(2 * steps_to_centre + 1, _MAX_BINS)
    state = FftState.new(bin_count=count)
    state.window.length = length
    for index, frequency_hz in enumerate(np.linspace(low_hz, high_hz, count)):
        transform = np.exp(-2j * np.pi * frequency_hz / setup.rate_hz * np.arange(1 - length, 1))
        weights = _after_filter(transform, taps)
        tones, truth = tone_windows(frequency_hz, setup.rate_hz, length)
        fft_bin = state.bins[index]
        fft_bin.frequency_hz = frequency_hz
        fft_bin.correction = correction_from(tones @ weights, truth)
        fft_bin.real_weights[:length] = weights.real
        fft_bin.imaginary_weights[:length] = weights.imag
    state.unbias = _tone_correction(state, setup)
    reset(state)
    return Built(state, settle_s=length / setup.rate_hz)


def _tone_correction(state: FftState, setup: Setup) -> complex:
    """Return the rotation that undoes the mean phase error on a tone at the peak frequency."""
    tones, truth = tone_windows(setup.peak_hz, setup.rate_hz, state.window.length)
    estimates = np.empty_like(truth)
    for index, tone in enumerate(tones):
        _read_strongest_bin(state, tone)
        estimates[index] = state.now_uv
    return cmath.rect(1, -cmath.phase(mean_error(estimates, truth)))


def _after_filter(weights: Complexes, taps: Floats) -> Complexes:
    """Return the weights on the raw window that equal `weights` on the band-passed one."""
    reach = taps.size // 2
    spread = np.convolve(weights, taps)
    before, inside, after = spread[:reach], spread[reach:-reach].copy(), spread[-reach:]
    # A sample beyond an end is twice the end sample, minus its mirror image inside.
    inside[0] += 2 * before.sum()
    inside[1 : reach + 1] -= before[::-1]
    inside[-1] += 2 * after.sum()
    inside[-reach - 1 : -1] -= after[::-1]
    return inside


METHOD = Method(reset, step, forecast, build)
