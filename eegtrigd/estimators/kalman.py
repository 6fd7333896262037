"""The steady-state Kalman filter for a damped oscillator in white noise (Fedosov et al.)."""

from typing import cast

import numpy as np

from eegtrigd.compiled import Complexes, Floats, Struct, kernel
from eegtrigd.config.estimators import Kalman
from eegtrigd.estimators.interface import (
    Built,
    Estimate,
    Method,
    Parameters,
    Sample,
    Setup,
    Training,
)
from eegtrigd.estimators.oscillator import fit_oscillator, steady_filter, with_defaults
from eegtrigd.estimators.steady import advance
from eegtrigd.estimators.tone import Correction, corrected


class State(Struct):
    transition: complex
    gain: complex
    frequency_hz: float
    correction: Correction
    rhythm: complex


@kernel
def reset(state: State) -> None:
    state.rhythm = 0j


@kernel
def step(state: State, sample: Sample) -> None:
    _update(state, sample.inputs_uv[0])


@kernel
def forecast(state: State, ahead_s: float, estimate: Estimate) -> None:
    advance(corrected(state.correction, state.rhythm), state.frequency_hz, ahead_s, estimate)


@kernel
def _update(state: State, observed_uv: float) -> None:
    predicted = state.transition * state.rhythm
    state.rhythm = predicted + state.gain * (observed_uv - predicted.real)


def build(options: Kalman, setup: Setup, parameters: Parameters) -> Built:
    model = with_defaults(options, setup, parameters)
    steady = steady_filter(options, setup, model, noise_ar=np.empty(0), white_share=1.0)
    state = State.new(
        transition=steady.transition,
        gain=steady.gain,
        frequency_hz=steady.frequency_hz,
        correction=steady.correction,
    )
    return Built(state, steady.settle_s)


def fit(options: Kalman, setup: Setup, training: Training) -> Parameters:
    def run(thinned: Setup, parameters: Parameters, trace_uv: Floats) -> Complexes:
        estimates = np.empty(trace_uv.size, complex)
        _filter(cast(State, build(options, thinned, parameters).state), trace_uv, estimates)
        return estimates

    return fit_oscillator(options, setup, training, run)


@kernel
def _filter(state: State, trace_uv: Floats, estimates: Complexes) -> None:
    for index in range(trace_uv.size):
        _update(state, trace_uv[index])
        estimates[index] = corrected(state.correction, state.rhythm)


def highpass_hz(options: Kalman, band_hz: tuple[float, float]) -> float:
    """Slow potentials are far from white, so the paper blocks them at 4 Hz."""
    return options.highpass_hz or min(4.0, band_hz[0] / 2)


METHOD = Method(reset, step, forecast, build, fit, highpass_hz)
