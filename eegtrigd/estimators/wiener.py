"""A causal complex FIR filter that predicts the true analytic signal, at several horizons.

A horizon is a length of forecast. `parts/wiener_taps.py` designs the taps for a model spectrum, or
fits them to calibration data.

Designed taps are exact at only one frequency, and a rhythm 1 Hz from it would be 25 degrees off. So
without calibration, `Tuning` measures the rhythm's frequency and corrects the phase.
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
from eegtrigd.estimators.parts.wiener_taps import (
    HORIZONS,
    MAX_LAGS,
    MAX_STRIDE,
    TapLayout,
    design_taps,
    fit_taps,
)

_FREQUENCIES = 33  # at which the designed filter's phase error is tabulated
_MEMORY_CYCLES = 100.0  # of the running mean of the frequency
_PHASE_IN_CYCLES = 6.0  # the measured offset is phased in over this much signal

_MAX_FEATURES = (1 + MAX_LAGS) * MAX_INPUTS  # a feature is a newest sample or a block mean


class Tuning(Struct):
    """Measures the rhythm's frequency, and holds the designed filter's error at each frequency."""

    lags: int  # 0 for a calibrated filter, which needs none of this
    block_s: float
    peak_hz: float
    low_hz: float
    high_hz: float
    band_pass: Annotated[Complexes, MAX_LAGS]  # over the block means; passes positive frequencies
    errors_rad: Annotated[Floats, _FREQUENCIES, HORIZONS]  # on tones evenly across the band
    blocks: int  # since the last reset
    last_uv: complex  # the band-pass's last output
    turns_uv2: complex  # its angle is the mean phase advance in a block
    offset_hz: float  # the measured frequency minus `peak_hz`


@kernel
def reset_tuning(tuning: Tuning) -> None:
    tuning.blocks = 0
    tuning.last_uv = tuning.turns_uv2 = 0j
    tuning.offset_hz = 0.0


@kernel(fast_math=True)
def tune(tuning: Tuning, means_uv: Floats) -> None:
    """Update the measured frequency from the block means, newest first. Called once per block."""
    tuning.blocks += 1
    band_uv = 0j
    for lag in range(tuning.lags):
        band_uv += tuning.band_pass[lag] * means_uv[lag]
    turn_uv2, tuning.last_uv = band_uv * tuning.last_uv.conjugate(), band_uv
    if tuning.blocks <= tuning.lags + 1:  # the window is still filling
        return
    block_cycles = tuning.block_s * tuning.peak_hz
    tuning.turns_uv2 += turn_uv2 - tuning.turns_uv2 * (block_cycles / _MEMORY_CYCLES)
    mean_hz = math.atan2(tuning.turns_uv2.imag, tuning.turns_uv2.real) / (math.tau * tuning.block_s)
    cycles = (tuning.blocks - tuning.lags) * block_cycles
    belief = min(cycles / _PHASE_IN_CYCLES, 1.0)
    tuning.offset_hz = belief * (min(max(mean_hz, tuning.low_hz), tuning.high_hz) - tuning.peak_hz)


@kernel
def phase_error_rad(tuning: Tuning, horizon: int) -> float:
    """Return the designed filter's phase error at the measured frequency; 0 if it is calibrated."""
    if tuning.lags == 0:
        return 0.0
    share = (tuning.peak_hz + tuning.offset_hz - tuning.low_hz) / (tuning.high_hz - tuning.low_hz)
    position = share * (_FREQUENCIES - 1) if share > 0 else 0.0
    below = min(int(position), _FREQUENCIES - 2)
    lower, upper = tuning.errors_rad[below, horizon], tuning.errors_rad[below + 1, horizon]
    return lower + (position - below) * (upper - lower)


def set_up_tuning(tuning: Tuning, layout: TapLayout, setup: Setup, taps: Complexes) -> None:
    """Design the tuning's band-pass, and tabulate the phase error of `taps` across the band."""
    tuning.lags, tuning.block_s = layout.lags, layout.stride / setup.rate_hz
    tuning.peak_hz = setup.peak_hz
    tuning.low_hz, tuning.high_hz = setup.band_hz
    ages_s = (np.arange(layout.lags) - (layout.lags - 1) / 2) * tuning.block_s
    envelope = np.hamming(layout.lags) * np.sinc((tuning.high_hz - tuning.low_hz) * ages_s)
    tuning.band_pass[: layout.lags] = envelope * np.exp(1j * np.pi * sum(setup.band_hz) * ages_s)
    hz = np.linspace(*setup.band_hz, _FREQUENCIES)
    response = layout.responses(hz / setup.rate_hz) @ taps * setup.prefilter_response(hz)[:, None]
    wanted = np.exp(2j * np.pi * np.outer(hz, layout.horizons_s()))
    errors_rad = np.unwrap(np.angle(response / wanted), axis=0)
    at_peak = errors_rad[np.argmin(np.abs(hz - setup.peak_hz))]
    tuning.errors_rad[:] = errors_rad - math.tau * np.round(at_peak / math.tau)


class WienerState(Struct):
    """The Wiener filter's taps, and the recent signal to which they apply. See `TapLayout`."""

    inputs: int
    stride: int
    features: int  # (1 + lags) * inputs
    horizon_step_s: float
    peak_hz: float
    low_hz: float
    high_hz: float
    # Indexed by horizon, real or imaginary part, and feature. The phase advance at the peak
    # frequency is taken out, so that the taps change slowly with the horizon.
    taps: Annotated[Floats, HORIZONS, 2, _MAX_FEATURES]
    tuning: Tuning
    row: int  # the sample's number modulo `stride`
    start: int  # where the newest features begin in that row
    block: Annotated[Floats, MAX_INPUTS, MAX_STRIDE]  # each input's last `stride` samples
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
    """Store the newest sample and its block's mean. The filtering is left to `forecast`."""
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
    """Filter at the horizons on either side of `ahead_s`, and interpolate between them."""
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
    """Return a model file's layout and taps, checked here because the kernels check nothing."""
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
    demodulated = (taps * np.exp(-2j * np.pi * setup.peak_hz * layout.horizons_s())).T
    state.taps[:, 0, : len(taps)] = demodulated.real
    state.taps[:, 1, : len(taps)] = demodulated.imag
    return Built(state, settle_s=layout.stride * layout.lags / setup.rate_hz)


METHOD = Method(reset, step, forecast, build, fit, uses_channels=True, undoes_prefilter=True)
