"""Without calibration, follows the band's mean frequency and undoes the filter's phase error there.

The designed filter is right at one frequency. A rhythm 1 Hz from it would be 25 degrees off.
"""

import math
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.estimators.interface import Setup
from eegtrigd.estimators.parts.wiener_design import HORIZONS, MAX_LAGS, TapLayout

_FREQUENCIES = 33
_MEMORY_CYCLES = 100.0
_DOUBT_CYCLES = 6.0  # the measured offset is phased in over this much signal


class Tuning(Struct):
    lags: int  # 0 for a calibrated filter, which needs none of this
    block_s: float
    peak_hz: float
    low_hz: float
    high_hz: float
    band_pass: Annotated[Complexes, MAX_LAGS]  # over the block means; passes positive frequencies
    errors_rad: Annotated[Floats, _FREQUENCIES, HORIZONS]  # on tones evenly across the band
    blocks: int
    last_uv: complex
    turns_uv2: complex  # its angle is the mean phase advance in a block
    offset_hz: float  # from `peak_hz`


@kernel
def reset_tuning(tuning: Tuning) -> None:
    tuning.blocks = 0
    tuning.last_uv = tuning.turns_uv2 = 0j
    tuning.offset_hz = 0.0


@kernel(fast_math=True)
def tune(tuning: Tuning, means_uv: Floats) -> None:
    """Take in the latest block means, newest first, once per block."""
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
    belief = min(cycles / _DOUBT_CYCLES, 1.0)
    tuning.offset_hz = belief * (min(max(mean_hz, tuning.low_hz), tuning.high_hz) - tuning.peak_hz)


@kernel
def phase_error_rad(tuning: Tuning, horizon: int) -> float:
    if tuning.lags == 0:
        return 0.0
    share = (tuning.peak_hz + tuning.offset_hz - tuning.low_hz) / (tuning.high_hz - tuning.low_hz)
    position = share * (_FREQUENCIES - 1) if share > 0 else 0.0
    below = min(int(position), _FREQUENCIES - 2)
    lower, upper = tuning.errors_rad[below, horizon], tuning.errors_rad[below + 1, horizon]
    return lower + (position - below) * (upper - lower)


def set_up_tuning(tuning: Tuning, layout: TapLayout, setup: Setup, taps: Complexes) -> None:
    tuning.lags, tuning.block_s = layout.lags, layout.stride / setup.rate_hz
    tuning.peak_hz, (tuning.low_hz, tuning.high_hz) = setup.peak_hz, setup.band_hz
    ages_s = (np.arange(layout.lags) - (layout.lags - 1) / 2) * tuning.block_s
    envelope = np.hamming(layout.lags) * np.sinc((tuning.high_hz - tuning.low_hz) * ages_s)
    tuning.band_pass[: layout.lags] = envelope * np.exp(1j * np.pi * sum(setup.band_hz) * ages_s)
    hz = np.linspace(*setup.band_hz, _FREQUENCIES)
    response = layout.responses(hz / setup.rate_hz) @ taps * setup.prefilter_response(hz)[:, None]
    wanted = np.exp(2j * np.pi * np.outer(hz, layout.horizons_s()))
    errors_rad = np.unwrap(np.angle(response / wanted), axis=0)
    at_peak = errors_rad[np.argmin(np.abs(hz - setup.peak_hz))]
    tuning.errors_rad[:] = errors_rad - math.tau * np.round(at_peak / math.tau)
