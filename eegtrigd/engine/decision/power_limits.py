"""A rhythm's power window as the engine holds it, with percentiles turned into microvolts."""

import math

import numpy as np

from eegtrigd.compiled.kernels import Struct
from eegtrigd.config.rhythm import PowerThreshold, PowerWindow
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.errors import ConfigError

PlainPowerLimits = tuple[tuple[float, bool], tuple[float, bool]]  # a PowerLimits in plain Python


class PowerLimit(Struct):
    """One side of a power window."""

    value: float  # microvolts; NaN until calibration has found it
    tracks: bool  # if so, `value` is a percentile of the recent signal


class PowerLimits(Struct):
    """The window within which a rhythm's power must lie."""

    lower: PowerLimit
    upper: PowerLimit


def power_limits_for(
    limits: PowerWindow | None, measured: PowerThreshold, fit: RhythmFit
) -> PlainPowerLimits:
    """Return what goes into a `PowerLimits`. Raise ConfigError if no power could lie within it."""
    limits = limits or PowerWindow()
    lower_uv, upper_uv = calibrated_limits_uv(limits, measured, fit)
    lower, upper = (lower_uv, False), (upper_uv, False)
    if measured.track_s and limits.percentile:
        lower = limits.percentile, True
    if measured.track_s and limits.max_percentile is not None and limits.max_percentile < 100:
        upper = limits.max_percentile, True
    is_tracked = lower[1] or upper[1]
    if not is_tracked and lower_uv >= upper_uv:
        raise ConfigError(
            f"The power window is empty for this calibration: from {lower_uv:.2f} to "
            f"{upper_uv:.2f} uV. Widen power_threshold."
        )
    return lower, upper


def calibrated_limits_uv(
    limits: PowerWindow, measured: PowerThreshold, fit: RhythmFit
) -> tuple[float, float]:
    """Return a window's limits, with percentiles taken from calibration, or NaN without one."""

    def at_percentile(percentile: float) -> float:
        if not (levels_uv := fit.percentiles_uv.get(measured.measure)):
            return math.nan
        return float(np.interp(percentile, np.linspace(0, 100, len(levels_uv)), levels_uv))

    lower_uv, upper_uv = limits.amplitude_uv or 0.0, limits.max_amplitude_uv or math.inf
    if limits.percentile:
        lower_uv = at_percentile(limits.percentile)
    if limits.max_percentile is not None and limits.max_percentile < 100:
        upper_uv = at_percentile(limits.max_percentile)
    return lower_uv, upper_uv
