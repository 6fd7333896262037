"""Checks that each sample is EEG: not NaN, flat, saturated, filled in or too large.

Some connectors fill in lost samples with a straight line. Such a line is straight to within its
rounding: that of a float, or the step of the amplifier's converter. Real EEG can stay within a
coarse step by chance, so the step is tolerated only up to a share of the channel's usual roughness.
"""

import math
from typing import Annotated

from eegtrigd.compiled.kernels import Struct, kernel
from eegtrigd.config.protection import Artefacts
from eegtrigd.config.rhythm import MAX_MONTAGE_CHANNELS
from eegtrigd.engine.holds import Hold

# For the detection of straight lines.
_FLOAT_ERROR = 2.5e-7  # two roundings to 32 bits, relative
_LEAST_ERROR_UV = 1e-5
_CHANCE_OF_A_LINE = 1e-10  # that noise passes for a line, at any one sample
_GREATEST_SHARE = 0.3  # of the roughness; see `tolerated_share`
_ROUGHNESS_GAIN = 0.005  # of the running mean

# For the checks of amplitude and flatness.
_BEYOND_ANY_AMPLIFIER_UV = 1e7
_BEYOND_ANY_TAIL_UV = 30_000  # larger than the tail of any pulse's artefact
_BASELINE_HZ = 1.0  # the cut-off of the low-pass that gives a channel's baseline
_RMS_MEMORY_S = 10.0
_RMS_LEARNING_S = 0.5
_LOWEST_LIMIT_UV = 50.0  # the limits that follow the montage's RMS never fall below these two
_LOWEST_STEP_LIMIT_UV = 30.0
_FLAT_S = 0.15
# A channel that was lively and now shows only the amplifier's own noise is flat too.
_AMPLIFIER_NOISE_UV = 1.5
_FLAT_SHARE_OF_RMS = 0.25
_STUCK_S = 0.03
_STUCK_SAMPLES = 8  # coarse quantisation repeats a value a few times


class StraightLine(Struct):
    """Follows for how long a channel's samples have lain on one straight line."""

    start_uv: float
    samples: int  # since the start
    least_slope_uv: float  # with the next, the slopes per sample that pass near all those samples
    greatest_slope_uv: float
    step_uv: float  # to the last sample from the one before
    roughness_uv: float  # the usual change of that step
    resolution_uv: float  # the step's least change beyond a float's rounding; 0 until one is seen


@kernel
def follow_line(line: StraightLine, value_uv: float, last_uv: float, share: float) -> int:
    """Take in a finite sample. Return the length of the line that it ends, in samples."""
    error_uv = _FLOAT_ERROR * (abs(value_uv) + abs(line.start_uv)) + _LEAST_ERROR_UV
    step_uv = value_uv - last_uv
    bend_uv, line.step_uv = abs(step_uv - line.step_uv), step_uv
    if bend_uv > 2 * error_uv and not 0 < line.resolution_uv < bend_uv:
        line.resolution_uv = bend_uv
    error_uv += min(1.01 * line.resolution_uv, share * line.roughness_uv)

    line.samples += 1
    rise_uv, per_sample = value_uv - line.start_uv, 1 / line.samples
    line.least_slope_uv = max(line.least_slope_uv, (rise_uv - error_uv) * per_sample)
    line.greatest_slope_uv = min(line.greatest_slope_uv, (rise_uv + error_uv) * per_sample)
    if line.least_slope_uv > line.greatest_slope_uv:
        line.start_uv, line.samples = last_uv, 1
        line.least_slope_uv, line.greatest_slope_uv = step_uv - error_uv, step_uv + error_uv
        # The roughness is updated only when a line ends, so that a long line does not lower it.
        # Each update is capped, so that a pulse barely raises it.
        bend_uv = min(bend_uv, 4 * line.roughness_uv + 1)
        line.roughness_uv += _ROUGHNESS_GAIN * (bend_uv - line.roughness_uv)
    return line.samples


def tolerated_share(samples: int) -> float:
    """Return how much of its roughness a channel may stray from a line of this length."""
    return min(math.pow(_CHANCE_OF_A_LINE, 1 / (samples - 1)), _GREATEST_SHARE)


class ChannelHealth(Struct):
    """The recent history of one channel, or of the montage, that the checks need."""

    started: bool  # `baseline_uv` has been set
    baseline_uv: float
    last_uv: float
    stuck_samples: int  # for how long it has repeated `last_uv` exactly
    line: StraightLine
    resting_uv: float
    flat_samples: int  # for how long it has stayed near `resting_uv`
    far_samples: int  # for how long it has been beyond any artefact's tail, while blanked
    clean_samples: int  # how many samples `mean_square_uv2` averages over
    mean_square_uv2: float  # of the recent clean samples, from the baseline


class Health(Struct):
    """The limits of the signal checks, and their state for a montage and its channels."""

    max_amplitude_uv: float  # for the montage
    max_amplitude_sd: float  # for the montage, in multiples of its recent RMS
    max_channel_uv: float
    flat_uv: float
    flat_samples: int  # a channel that stays within `flat_uv` for this long is flat
    stuck_samples: int  # a channel that repeats a value or follows a line for this long is bad
    line_share: float  # see `tolerated_share`
    baseline_gain: float
    rms_memory_samples: int
    rms_learning_samples: int
    is_contiguous: bool  # the montage's last sample was clean, and came just before this one
    mean_square_step_uv2: float  # of the montage, from one sample to the next
    montage: ChannelHealth
    channels: Annotated[list[ChannelHealth], MAX_MONTAGE_CHANNELS]


@kernel
def check_channel(health: Health, channel: ChannelHealth, value_uv: float) -> int:
    """Take in a channel's sample. Return the Hold for what is wrong with it, or Hold.NONE."""
    return _check_signal(
        health, channel, value_uv, _flat_uv(health, channel), health.max_channel_uv
    )


@kernel
def check_blanked_channel(health: Health, channel: ChannelHealth, value_uv: float) -> int:
    """Check a channel during a pulse's artefact, which may have any size but never stands still."""
    if not math.isfinite(value_uv):
        return Hold.NOT_A_NUMBER
    # A saturated channel still moves if the connector filters it or subtracts a reference.
    is_far = abs(value_uv - channel.baseline_uv) > _BEYOND_ANY_TAIL_UV
    channel.far_samples = channel.far_samples + 1 if is_far else 0
    flat_hold = _check_flatness(health, channel, value_uv, _flat_uv(health, channel))
    return Hold.SATURATED.value if channel.far_samples >= health.stuck_samples else flat_hold


@kernel
def _flat_uv(health: Health, channel: ChannelHealth) -> float:
    """Return the range within which a channel counts as flat."""
    quiet_uv = min(_FLAT_SHARE_OF_RMS * math.sqrt(channel.mean_square_uv2), _AMPLIFIER_NOISE_UV)
    return max(health.flat_uv, quiet_uv)


@kernel
def check_montage(health: Health, value_uv: float) -> int:
    """Check the montage like a channel, and also against its usual size and steepness."""
    montage, limit_uv, step_limit_uv = health.montage, health.max_amplitude_uv, math.inf
    if montage.clean_samples >= health.rms_learning_samples:
        usual_uv = health.max_amplitude_sd * math.sqrt(montage.mean_square_uv2)
        limit_uv = min(limit_uv, max(_LOWEST_LIMIT_UV, usual_uv))
        usual_step_uv = health.max_amplitude_sd * math.sqrt(health.mean_square_step_uv2)
        step_limit_uv = max(_LOWEST_STEP_LIMIT_UV, usual_step_uv)
    # An electrode's pop can be no larger than the rhythm, but it is far steeper.
    step_uv = abs(value_uv - montage.last_uv) if health.is_contiguous else 0.0
    trouble = _check_signal(health, montage, value_uv, health.flat_uv, limit_uv)
    health.is_contiguous = trouble == Hold.NONE
    if trouble != Hold.NONE:
        return trouble
    square_uv2 = min(step_uv, step_limit_uv) ** 2
    health.mean_square_step_uv2 += (
        square_uv2 - health.mean_square_step_uv2
    ) / montage.clean_samples
    return Hold.ARTEFACT if step_uv > step_limit_uv else Hold.NONE


@kernel
def _check_signal(
    health: Health, channel: ChannelHealth, value_uv: float, flat_uv: float, limit_uv: float
) -> int:
    """Return the Hold for a sample that is not finite, too large or flat, or else Hold.NONE.

    This also updates the signal's baseline and, for a clean sample, its RMS.
    """
    if not abs(value_uv) < _BEYOND_ANY_AMPLIFIER_UV:
        channel.started = False
        return Hold.SATURATED if math.isfinite(value_uv) else Hold.NOT_A_NUMBER
    if not channel.started:
        channel.started = True
        channel.baseline_uv = value_uv
    flat_hold = _check_flatness(health, channel, value_uv, flat_uv)

    swing_uv = value_uv - channel.baseline_uv
    if abs(swing_uv) > limit_uv:
        channel.baseline_uv = value_uv  # an offset that has moved for good is no artefact
        return Hold.ARTEFACT
    channel.baseline_uv += health.baseline_gain * swing_uv
    if flat_hold != Hold.NONE:
        return flat_hold
    channel.clean_samples = min(channel.clean_samples + 1, health.rms_memory_samples)
    channel.mean_square_uv2 += (swing_uv**2 - channel.mean_square_uv2) / channel.clean_samples
    return Hold.NONE


@kernel
def _check_flatness(health: Health, channel: ChannelHealth, value_uv: float, flat_uv: float) -> int:
    """Return the Hold for a signal that is stuck, straight or flat, or else Hold.NONE."""
    straight_samples = follow_line(channel.line, value_uv, channel.last_uv, health.line_share)
    channel.stuck_samples = channel.stuck_samples + 1 if value_uv == channel.last_uv else 0
    channel.last_uv = value_uv
    channel.flat_samples += 1
    if abs(value_uv - channel.resting_uv) > flat_uv:
        channel.resting_uv, channel.flat_samples = value_uv, 0
    if channel.stuck_samples >= health.stuck_samples:
        return Hold.SATURATED if abs(value_uv) > health.max_channel_uv else Hold.FLAT
    if straight_samples >= health.stuck_samples:
        return Hold.FLAT
    return Hold.FLAT if channel.flat_samples >= health.flat_samples else Hold.NONE


def set_up_health(health: Health, artefacts: Artefacts, rate_hz: float) -> None:
    health.max_amplitude_uv = artefacts.max_amplitude_uv
    health.max_amplitude_sd = artefacts.max_amplitude_sd
    health.max_channel_uv = artefacts.max_channel_uv
    health.flat_uv = artefacts.flat_uv
    health.flat_samples = round(_FLAT_S * rate_hz)
    health.stuck_samples = max(_STUCK_SAMPLES, round(_STUCK_S * rate_hz))
    health.line_share = tolerated_share(health.stuck_samples)
    health.baseline_gain = 1 - math.exp(-2 * math.pi * _BASELINE_HZ / rate_hz)
    health.rms_memory_samples = round(_RMS_MEMORY_S * rate_hz)
    health.rms_learning_samples = round(_RMS_LEARNING_S * rate_hz)
