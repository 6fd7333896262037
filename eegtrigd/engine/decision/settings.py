"""The settings that can change while the loop runs and that belong to no single trial."""

import math
from collections.abc import Sequence
from typing import Annotated, cast

import numpy as np

from eegtrigd.compiled.kernels import Struct
from eegtrigd.config.rhythm import PowerThreshold, PowerWindow
from eegtrigd.config.schema import MAX_RHYTHMS, Config
from eegtrigd.engine.decision.guard import Limits, set_up_limits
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


class RhythmGate(Struct):
    """The power and phase that a further rhythm must have when the pulse lands."""

    power: PowerLimits
    phase_from_rad: float
    phase_width_rad: float
    relative: bool  # the phase is measured from the main rhythm's phase


class BodyGateLimits(Struct):
    """The amplitude limit of an EOG or EMG gate, and for how long it must have been kept."""

    limit_uv: float
    hold_s: float


class LoopSettings(Struct):
    """The config's values that Python can send to the running loop in one command."""

    limits: Limits
    max_sample_age_s: float
    delay_s: float  # from the write to the stimulus, as the EEG's time stamps see it
    eyes: BodyGateLimits
    muscles: BodyGateLimits
    rhythm_gates: Annotated[list[RhythmGate], MAX_RHYTHMS]  # by tracker; the first is unused


def build_settings(config: Config, fits: Sequence[RhythmFit]) -> LoopSettings:
    """Return the loop's settings for a config. Raise ConfigError if a power window is empty."""
    settings = LoopSettings.new(
        max_sample_age_s=config.safety.max_sample_age_ms / 1000, delay_s=config.delay_ms / 1000
    )
    set_up_limits(settings.limits, config.safety)
    for gate_limits, section in ((settings.eyes, config.eog), (settings.muscles, config.emg)):
        if section:
            gate_limits.limit_uv, gate_limits.hold_s = (
                section.max_amplitude_uv,
                section.hold_ms / 1000,
            )
    for condition in config.full_conditions():  # refuses an empty window before its block is due
        power_limits_for(condition.power_threshold, config.power_threshold, fits[0])
    for gate, rhythm, fit in zip(settings.rhythm_gates[1:], config.rhythms, fits[1:], strict=False):
        gate.power = cast(
            PowerLimits, power_limits_for(rhythm.power_threshold, rhythm.power_threshold, fit)
        )
        first_deg, last_deg = rhythm.phase_window_deg or (0, 0)
        gate.phase_from_rad = math.radians(first_deg)
        # A window whose ends are equal is the whole cycle.
        gate.phase_width_rad = math.radians((last_deg - first_deg) % 360 or 360)
        gate.relative = rhythm.relative
    return settings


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
