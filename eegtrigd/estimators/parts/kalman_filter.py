"""The steady-state Kalman filter. `kalman` and `kalman-pink` differ only in their noise model.

The noise is autoregressive, and its recent values join the state. Their transition is a shift and
one weighted sum, so a step costs one pass over them.
"""

from collections.abc import Callable
from typing import Annotated, Any, cast

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.config.estimators import KalmanModel
from eegtrigd.estimators.interface import Built, Estimate, Parameters, Sample, Setup, Training
from eegtrigd.estimators.parts.oscillator import SteadyFilter
from eegtrigd.estimators.parts.oscillator_fit import fit_oscillator
from eegtrigd.estimators.parts.steady import advance
from eegtrigd.estimators.parts.tone import Correction, corrected

_MAX_ORDER = 1000


class KalmanState(Struct):
    transition: complex
    gain: complex
    frequency_hz: float
    correction: Correction
    order: int
    noise_weights: Annotated[Floats, _MAX_ORDER]
    noise_gains: Annotated[Floats, _MAX_ORDER]
    rhythm: complex
    next_noise: float  # as predicted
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
    def run(thinned: Setup, parameters: Parameters, trace_uv: Floats) -> Complexes:
        estimates = np.empty(trace_uv.size, complex)
        _filter(cast(KalmanState, build(options, thinned, parameters).state), trace_uv, estimates)
        return estimates

    return fit_oscillator(options, setup, training, run)


@kernel
def _filter(state: KalmanState, trace_uv: Floats, estimates: Complexes) -> None:
    for index in range(trace_uv.size):
        _update(state, trace_uv[index])
        estimates[index] = corrected(state.correction, state.rhythm)
