"""The circular SD to expect of a pulse, from the forecast's amplitude and length."""

import math
from typing import Any

from eegtrigd.compiled import Struct, kernel


class ErrorBar(Struct):
    residual_uv: float  # RMS of what the forecast misses; 0 without calibration


@kernel
def expected_error_deg(bar: ErrorBar, amplitude_uv: float, ahead_s: float) -> float:
    """Return NaN without calibration."""
    if bar.residual_uv == 0:
        return math.nan
    return math.degrees(bar.residual_uv / (amplitude_uv * math.sqrt(2)))


def set_up_error_bar(bar: ErrorBar, fitted: dict[str, Any]) -> None:
    bar.residual_uv = fitted.get("residual_uv", 0.0)
