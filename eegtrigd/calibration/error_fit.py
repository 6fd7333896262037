"""Fits the error bar of `engine/error_bar.py` to the errors of cross-validated forecasts."""

from typing import Any

import numpy as np

from eegtrigd.calibration.clean_signal import CleanSignal
from eegtrigd.calibration.true_phase import phase_at
from eegtrigd.calibration.unseen import HORIZONS_S, Forecasts
from eegtrigd.compiled import Floats

_GROUPS = 40
_FLOORS_DEG = np.geomspace(0.05, 180, 160)
_NOISES = np.geomspace(0.001, 30, 400)  # in median amplitudes


def fit_error_bar(signal: CleanSignal, forecasts: Forecasts, bias_deg: float) -> dict[str, Any]:
    fitted = []
    for column, ahead_s in enumerate(HORIZONS_S):
        shift = round(ahead_s * signal.rate_hz)
        rows = np.flatnonzero(forecasts.usable & np.roll(signal.usable, -shift))
        forecast_uv = forecasts.by_horizon_uv[rows, column]
        true_rad = phase_at(signal.truth_uv, signal.rate_hz, rows / signal.rate_hz + ahead_s)
        errors_rad = true_rad - np.angle(forecast_uv) - np.radians(bias_deg)
        fitted.append(fit_floor_and_noise(np.abs(forecast_uv), errors_rad))
    floor_deg, noise_uv = map(list, zip(*fitted, strict=True))
    return {"ahead_s": list(HORIZONS_S), "floor_deg": floor_deg, "noise_uv": noise_uv}


def fit_floor_and_noise(amplitudes_uv: Floats, errors_rad: Floats) -> tuple[float, float]:
    """Return the floor in degrees and the noise in microvolts that explain the errors best.

    The circular SD is a function of the mean of 1 - cos(error), so that mean is what is fitted.
    The loss is the gamma deviance: being off by a tenth costs the same for small and large errors.
    """
    groups = np.array_split(np.argsort(amplitudes_uv), _GROUPS)
    amplitude_uv = np.array([amplitudes_uv[group].mean() for group in groups]) + 1e-9
    measured = np.array([np.mean(1 - np.cos(errors_rad[group])) for group in groups])
    noises_uv = _NOISES * np.median(amplitude_uv)
    from_noise = np.log1p((noises_uv[:, None] / amplitude_uv) ** 2)
    expected = -np.expm1(-(np.radians(_FLOORS_DEG)[:, None, None] ** 2 + from_noise) / 2)
    loss = np.sum(measured / expected + np.log(expected), axis=2)
    floor, noise = np.unravel_index(np.argmin(loss), loss.shape)
    return float(_FLOORS_DEG[floor]), float(noises_uv[noise])
