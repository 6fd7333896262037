"""The circular SD to expect of a pulse, from the forecast's amplitude and length.

    SD^2 = floor^2 + ln(1 + (noise / amplitude)^2)        in radians

Noise that adds to the rhythm matters less the stronger the rhythm is; the logarithm follows it
down to amplitudes where the phase is all but unknown. The floor is the rhythm's own wandering.
"""

import math
from typing import Annotated, Any

import numpy as np

from eegtrigd.compiled import Floats, Struct, kernel
from eegtrigd.errors import ConfigError

MAX_HORIZONS = 16


class ErrorBar(Struct):
    horizons: int  # 0 without calibration
    ahead_s: Annotated[Floats, MAX_HORIZONS]  # rising
    floor_deg: Annotated[Floats, MAX_HORIZONS]
    noise_uv: Annotated[Floats, MAX_HORIZONS]


@kernel
def expected_error_deg(bar: ErrorBar, amplitude_uv: float, ahead_s: float) -> float:
    """Return NaN without calibration."""
    if bar.horizons == 0:
        return math.nan
    far = 1
    while far < bar.horizons - 1 and bar.ahead_s[far] < ahead_s:
        far += 1
    near = far - 1
    share = (ahead_s - bar.ahead_s[near]) / (bar.ahead_s[far] - bar.ahead_s[near])
    share = min(max(share, 0.0), 1.0)
    near_deg = _error_at_horizon_deg(bar, near, amplitude_uv)
    return near_deg + share * (_error_at_horizon_deg(bar, far, amplitude_uv) - near_deg)


@kernel
def _error_at_horizon_deg(bar: ErrorBar, horizon: int, amplitude_uv: float) -> float:
    ratio = bar.noise_uv[horizon] / (amplitude_uv + 1e-9)
    return math.hypot(bar.floor_deg[horizon], math.degrees(math.sqrt(math.log1p(ratio**2))))


def set_up_error_bar(bar: ErrorBar, fitted: dict[str, Any]) -> None:
    bar.horizons = 0
    if not fitted:
        return
    try:
        table = np.array([fitted[key] for key in ("ahead_s", "floor_deg", "noise_uv")], float)
        _, horizons = table.shape
        if horizons < 2 or not (np.diff(table[0]) > 0).all():
            raise ValueError("needs rising horizons")
        bar.ahead_s[:horizons], bar.floor_deg[:horizons], bar.noise_uv[:horizons] = table
    except (KeyError, TypeError, ValueError) as error:
        raise ConfigError("The model's error bar is damaged. Calibrate again.") from error
    bar.horizons = horizons
