"""A causal complex FIR filter that predicts the true analytic signal, at several horizons.

The taps come from a model spectrum (`wiener_design.py`) or from calibration (`wiener_fit.py`).
"""

import cmath
import contextlib
import math
from dataclasses import asdict
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.config.estimators import Wiener
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import (
    MAX_INPUTS,
    Built,
    Estimate,
    Method,
    Parameters,
    Sample,
    Setup,
    Training,
)
from eegtrigd.estimators.parts.wiener_design import (
    HORIZONS,
    MAX_LAGS,
    MAX_STRIDE,
    TapLayout,
    design_taps,
)
from eegtrigd.estimators.parts.wiener_fit import fit_taps
from eegtrigd.estimators.parts.wiener_tuning import (
    Tuning,
    phase_error_rad,
    reset_tuning,
    set_up_tuning,
    tune,
)

_MAX_FEATURES = (1 + MAX_LAGS) * MAX_INPUTS


class WienerState(Struct):
    inputs: int
    stride: int
    features: int  # (1 + lags) * inputs
    horizon_step_s: float
    peak_hz: float
    low_hz: float
    high_hz: float
    # By horizon, real or imaginary part, and feature; turned back by the peak's phase advance,
    # so that they change slowly with the horizon.
    taps: Annotated[Floats, HORIZONS, 2, _MAX_FEATURES]
    tuning: Tuning
    row: int  # the sample's number modulo `stride`
    start: int  # where the newest features begin in that row
    block: Annotated[Floats, MAX_INPUTS, MAX_STRIDE]
    # Each row is a ring, stored twice over, so that the features always lie side by side.
    history: Annotated[Floats, MAX_STRIDE, 2 * _MAX_FEATURES]


@kernel
def reset(state: WienerState) -> None:
    state.row = state.start = 0
    reset_tuning(state.tuning)
    for row in range(state.stride):
        for channel in range(state.inputs):
            state.block[channel, row] = 0.0
        for feature in range(2 * state.features):
            state.history[row, feature] = 0.0


@kernel(fast_math=True)
def step(state: WienerState, sample: Sample) -> None:
    state.row += 1
    if state.row == state.stride:
        state.row = 0
        state.start = (state.start or state.features) - state.inputs
    ring = state.history[state.row]
    second = (state.start + state.inputs) % state.features
    for channel in range(state.inputs):
        newest = state.block[channel, state.row] = sample.inputs_uv[channel]
        total = 0.0
        for row in range(state.stride):
            total += state.block[channel, row]
        ring[state.start + channel] = newest
        ring[second + channel] = ring[second + channel + state.features] = total / state.stride
    if state.row == 0 and state.tuning.lags:
        tune(state.tuning, ring[state.start + 1 :])


@kernel(fast_math=True)
def _filter_at_two_horizons(state: WienerState, horizon: int) -> tuple[complex, complex]:
    features = state.history[state.row, state.start :]
    near, far = state.taps[horizon], state.taps[horizon + 1]
    near_real = near_imag = far_real = far_imag = 0.0
    for index in range(state.features):
        near_real += near[0, index] * features[index]
        near_imag += near[1, index] * features[index]
        far_real += far[0, index] * features[index]
        far_imag += far[1, index] * features[index]
    return complex(near_real, near_imag), complex(far_real, far_imag)


@kernel
def forecast(state: WienerState, ahead_s: float, estimate: Estimate) -> None:
    position = min(max(ahead_s / state.horizon_step_s, 0.0), HORIZONS - 1.0)
    horizon = min(max(int(position), 0), HORIZONS - 2)
    near, far = _filter_at_two_horizons(state, horizon)
    error_rad = phase_error_rad(state.tuning, horizon)
    far *= cmath.rect(1.0, error_rad - phase_error_rad(state.tuning, horizon + 1))
    between = near + (far - near) * (position - horizon)
    beyond_s = ahead_s - position * state.horizon_step_s  # past the last horizon
    cycles = state.peak_hz * ahead_s + state.tuning.offset_hz * beyond_s
    estimate.analytic_uv = between * cmath.rect(1.0, 2 * math.pi * cycles - error_rad)
    turn = far * near.conjugate()
    offset_hz = math.atan2(turn.imag, turn.real) / (2 * math.pi * state.horizon_step_s)
    estimate.frequency_hz = min(max(state.peak_hz + offset_hz, state.low_hz), state.high_hz)


def fit(options: Wiener, setup: Setup, training: Training) -> Parameters:
    layout = TapLayout.for_band(setup.rate_hz, setup.band_hz)
    taps = fit_taps(layout, setup, training).round(8)
    return {"layout": asdict(layout), "real": taps.real.tolist(), "imaginary": taps.imag.tolist()}


def _stored_filter(parameters: Parameters, setup: Setup) -> tuple[TapLayout, Complexes]:
    """Check what a model file holds: the kernels index by it, unchecked."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        layout = TapLayout(**parameters["layout"])
        taps = np.array(parameters["real"], float) + 1j * np.array(parameters["imaginary"], float)
        if (
            layout.stride in range(1, MAX_STRIDE + 1)
            and layout.lags in range(1, MAX_LAGS + 1)
            and layout.horizon_step_s > 0
            and taps.shape == ((1 + layout.lags) * setup.inputs, HORIZONS)
        ):
            return layout, taps
    raise ConfigError("The model's wiener filter is damaged. Calibrate again.")


def build(options: Wiener, setup: Setup, parameters: Parameters) -> Built:
    if parameters:
        layout, taps = _stored_filter(parameters, setup)
    else:
        layout = TapLayout.for_band(setup.rate_hz, setup.band_hz)
        taps = design_taps(layout, setup)
    state = WienerState.new(
        inputs=len(taps) // (1 + layout.lags),
        stride=layout.stride,
        features=len(taps),
        horizon_step_s=layout.horizon_step_s,
        peak_hz=setup.peak_hz,
        low_hz=setup.band_hz[0],
        high_hz=setup.band_hz[1],
    )
    if not parameters:
        set_up_tuning(state.tuning, layout, setup, taps)
    slow = (taps * np.exp(-2j * np.pi * setup.peak_hz * layout.horizons_s())).T
    state.taps[:, 0, : len(taps)], state.taps[:, 1, : len(taps)] = slow.real, slow.imag
    return Built(state, settle_s=layout.stride * layout.lags / setup.rate_hz)


METHOD = Method(reset, step, forecast, build, fit, uses_channels=True, undoes_prefilter=True)
