"""The error bar: the circular SD of a pulse's phase error, by the forecast's amplitude and length.

    SD^2 = floor^2 + 2 / k * ln(1 + (noise / amplitude)^k)        in radians

With steady Gaussian noise k would be 2. EEG's noise comes and goes, and its rare large errors fade
faster as the rhythm grows. The floor is the rhythm's own wandering. Floor and noise are fitted for
several lengths of forecast, and the noise is scaled by `Unrest`, which measures how much the
estimate has lately jumped about.
"""

import math
from typing import Annotated, Any

import numpy as np

from eegtrigd.compiled.kernels import Floats, Struct, kernel
from eegtrigd.errors import ConfigError

MAX_HORIZONS = 16
# Stored error bars were fitted with these three values. A change needs a new version of the model
# file.
STEEPNESS = 2.5  # k
_LEAST_UNREST = 0.25
_JOIN_STRIDES = 25  # skipped after blanking, since the return of real EEG jolts the estimate


class Unrest(Struct):
    """Measures how much the estimate has lately jumped about, compared with calibration.

    Each estimate is predicted from the one a stride earlier. `level` is the running mean square of
    that prediction's error.
    """

    stride: int  # working samples between the estimates that are compared
    turn: complex  # the usual factor from one estimate to that a stride later
    usual_uv2: float  # the mean square in calibration
    gain: float  # of the running mean
    level: float  # 1 is as in calibration
    trusted_samples: int  # in a row
    last_uv: complex


class ErrorBar(Struct):
    """The fitted floor and noise for each horizon, which is a length of forecast."""

    horizons: int  # 0 without calibration
    ahead_s: Annotated[Floats, MAX_HORIZONS]  # rising
    floor_deg: Annotated[Floats, MAX_HORIZONS]
    noise_uv: Annotated[Floats, MAX_HORIZONS]
    unrest: Unrest


@kernel
def follow_unrest(unrest: Unrest, analytic_uv: complex, trusted: bool) -> None:
    """Take in the estimate after each working sample."""
    if unrest.stride == 0 or not trusted:
        unrest.trusted_samples = 0
        return
    if unrest.trusted_samples % unrest.stride == 0:
        if unrest.trusted_samples > _JOIN_STRIDES * unrest.stride:
            surprise = abs(analytic_uv - unrest.turn * unrest.last_uv) ** 2 / unrest.usual_uv2
            unrest.level += unrest.gain * (surprise - unrest.level)
        unrest.last_uv = analytic_uv
    unrest.trusted_samples += 1


@kernel
def noise_factor(unrest: Unrest) -> float:
    """Return the factor by which the fitted noise is scaled at present.

    The recent past is a noisy guide, so this goes only halfway, on a log scale, from the usual RMS
    to the recent RMS.
    """
    return math.sqrt(math.sqrt(max(unrest.level, _LEAST_UNREST)))


@kernel
def expected_error_deg(bar: ErrorBar, amplitude_uv: float, ahead_s: float) -> float:
    """Return a forecast's error bar, interpolated between horizons, or NaN without calibration."""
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
    ratio = bar.noise_uv[horizon] * noise_factor(bar.unrest) / (amplitude_uv + 1e-9)
    from_noise_rad = math.sqrt(2 / STEEPNESS * math.log1p(ratio**STEEPNESS))
    return math.hypot(bar.floor_deg[horizon], math.degrees(from_noise_rad))


def set_up_unrest(unrest: Unrest, fitted: dict[str, Any]) -> None:
    unrest.stride, unrest.turn = fitted["stride"], complex(*fitted["turn"])
    unrest.usual_uv2, unrest.gain, unrest.level = fitted["usual_uv2"], fitted["gain"], 1.0
    if not (unrest.stride > 0 and unrest.usual_uv2 > 0 and 0 < unrest.gain <= 1):
        raise ValueError("out of range")


def set_up_error_bar(bar: ErrorBar, fitted: dict[str, Any]) -> None:
    """Fill an error bar from a model file's values. Raise ConfigError if they are damaged."""
    bar.horizons = 0
    if not fitted:
        return
    try:
        table = np.array([fitted[key] for key in ("ahead_s", "floor_deg", "noise_uv")], float)
        _, horizons = table.shape
        if horizons < 2 or not (np.diff(table[0]) > 0).all():
            raise ValueError("needs rising horizons")
        bar.ahead_s[:horizons], bar.floor_deg[:horizons], bar.noise_uv[:horizons] = table
        set_up_unrest(bar.unrest, fitted["unrest"])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise ConfigError("The model's error bar is damaged. Calibrate again.") from error
    bar.horizons = horizons
