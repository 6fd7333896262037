"""Fits the error bar of `engine/rhythm/error_bar.py` to the errors of cross-validated forecasts."""

from typing import Any

import numpy as np

from eegtrigd.calibration.clean_signal import CleanSignal
from eegtrigd.calibration.cross_validation import HORIZONS_S, Forecasts
from eegtrigd.compiled.kernels import Bools, Complexes, Floats, kernel
from eegtrigd.engine.rhythm.error_bar import (
    STEEPNESS,
    ErrorBar,
    Unrest,
    expected_error_deg,
    follow_unrest,
    noise_factor,
    set_up_error_bar,
    set_up_unrest,
)
from eegtrigd.phase.true_phase import phase_at

_AMPLITUDE_GROUPS = 40  # the errors are averaged in so many equal groups, by amplitude
# For `Unrest`, in cycles of the rhythm: the step between estimates, and the time constant.
_UNREST_STRIDE_CYCLES = 0.1
_UNREST_MEMORY_CYCLES = 2.0
# The grid on which the floor and the noise are sought.
_FLOORS_DEG = np.geomspace(0.05, 180, 160)
_NOISES = np.geomspace(0.001, 30, 400)  # in median amplitudes


def fit_error_bar(
    signal: CleanSignal,
    forecasts: Forecasts,
    band_hz: tuple[float, float],
    peak_hz: float,
    bias_deg: float,
) -> dict[str, Any]:
    """Return the error bar as the model stores it: a floor and a noise for each horizon."""
    now_uv = forecasts.now_uv()
    usual = _usual_unrest(now_uv, forecasts.usable, signal.rate_hz / peak_hz)
    unrest = Unrest.new()
    factors = np.zeros(now_uv.size)
    set_up_unrest(unrest, usual)
    _noise_factors(unrest, now_uv, forecasts.usable, factors)
    fitted = []
    for column, ahead_s in enumerate(HORIZONS_S):
        shift = round(ahead_s * signal.rate_hz)
        rows = np.flatnonzero(forecasts.usable & np.roll(signal.usable, -shift))
        forecast_uv = forecasts.by_horizon_uv[rows, column]
        true_rad = phase_at(signal.truth_uv, signal.rate_hz, rows / signal.rate_hz + ahead_s)
        errors_rad = true_rad - np.angle(forecast_uv) - np.radians(bias_deg)
        # A band-limited signal has about one independent value per second and hertz of its band.
        independent = rows.size / signal.rate_hz * (band_hz[1] - band_hz[0])
        amplitudes_uv = np.abs(forecast_uv) / factors[rows]
        fitted.append(fit_floor_and_noise(amplitudes_uv, errors_rad, independent))
    floor_deg, noise_uv = map(list, zip(*fitted, strict=True))
    return {
        "ahead_s": list(HORIZONS_S),
        "floor_deg": floor_deg,
        "noise_uv": noise_uv,
        "unrest": usual,
    }


def error_bars_deg(fitted: dict[str, Any], forecasts: Forecasts, delay_s: float) -> Floats:
    """Return the error bar that the soonest pulse after each sample would get."""
    bar = ErrorBar.new()
    set_up_error_bar(bar, fitted)
    values = np.abs(forecasts.soonest_uv)
    _amplitudes_to_errors(bar, forecasts.now_uv(), forecasts.usable, values, delay_s)
    return values


def _usual_unrest(now_uv: Complexes, usable: Bools, samples_per_cycle: float) -> dict[str, Any]:
    """Return the settings of `Unrest`: how the estimate usually turns, and strays from that."""
    stride = max(1, round(_UNREST_STRIDE_CYCLES * samples_per_cycle))
    rows = np.flatnonzero(usable[:-stride] & usable[stride:])
    before_uv, after_uv = now_uv[rows], now_uv[rows + stride]
    turn = complex(np.vdot(before_uv, after_uv) / np.vdot(before_uv, before_uv))
    return {
        "stride": stride,
        "turn": [turn.real, turn.imag],
        "usual_uv2": float(np.mean(np.abs(after_uv - turn * before_uv) ** 2)) + 1e-9,
        "gain": stride / (_UNREST_MEMORY_CYCLES * samples_per_cycle),
    }


def fit_floor_and_noise(
    amplitudes_uv: Floats, errors_rad: Floats, independent: float
) -> tuple[float, float]:
    """Return the floor in degrees and the noise in microvolts that explain the errors.

    The circular SD is a function of the mean of 1 - cos(error), so that mean is what is fitted.
    The loss is the gamma deviance: being off by a tenth costs the same for small and large errors.

    Only the few strongest bursts bear on the floor, so the likeliest floor is often far too low,
    and a narrow gate then fires on that mistake. So this takes the posterior mean of the squared
    floor, given that only so many of the errors are `independent`.
    """
    groups = np.array_split(np.argsort(amplitudes_uv), _AMPLITUDE_GROUPS)
    amplitude_uv = np.array([amplitudes_uv[group].mean() for group in groups]) + 1e-9
    measured = np.array([np.mean(1 - np.cos(errors_rad[group])) for group in groups])
    noises_uv = _NOISES * np.median(amplitude_uv)
    from_noise = 2 / STEEPNESS * np.log1p((noises_uv[:, None] / amplitude_uv) ** STEEPNESS)
    expected = -np.expm1(-(np.radians(_FLOORS_DEG)[:, None, None] ** 2 + from_noise) / 2)
    loss = np.mean(measured / expected + np.log(expected), axis=2)
    likelihood = np.exp(-independent / 2 * (loss - loss.min())).sum(axis=1)
    prior = _FLOORS_DEG**2  # on this geometric grid, every variance is then as likely
    floor_deg = np.sqrt(np.average(_FLOORS_DEG**2, weights=prior * likelihood))
    floor = np.argmin(np.abs(_FLOORS_DEG - floor_deg))
    return float(_FLOORS_DEG[floor]), float(noises_uv[np.argmin(loss[floor])])


@kernel
def _noise_factors(unrest: Unrest, now_uv: Complexes, usable: Bools, factors: Floats) -> None:
    """Fill `factors` with the error bar's noise factor at each row."""
    for row in range(len(now_uv)):
        follow_unrest(unrest, now_uv[row], usable[row])
        factors[row] = noise_factor(unrest)


@kernel
def _amplitudes_to_errors(
    bar: ErrorBar, now_uv: Complexes, usable: Bools, values: Floats, ahead_s: float
) -> None:
    """Replace each amplitude in `values` by its error bar in degrees."""
    for row in range(len(now_uv)):
        follow_unrest(bar.unrest, now_uv[row], usable[row])
        values[row] = expected_error_deg(bar, values[row], ahead_s)
