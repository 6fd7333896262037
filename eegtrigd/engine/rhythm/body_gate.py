"""The EOG and EMG gates, which hold pulses until the eyes and muscles have been quiet a while."""

import math
from collections.abc import Sequence
from typing import Annotated

from eegtrigd.compiled.kernels import Floats, Floats32, Ints, Struct, kernel
from eegtrigd.config.electrodes import find_channel, matching_channels
from eegtrigd.config.protection import MAX_GATE_CHANNELS, Emg, Eog
from eegtrigd.engine.rhythm import prefilter
from eegtrigd.engine.rhythm.prefilter import Cascade, clear_lane, run_cascade, set_up_cascade

_BLINK_BAND_HZ = (0.5, 15.0)
_MUSCLE_ABOVE_HZ = 10.0
_HIGHEST_HUM_HZ = 500  # harmonics of the mains are removed up to here
_STUCK_S = 0.01  # an EMG channel that repeats a value for longer is stuck
_STUCK_SAMPLES = 5  # the least number of repeats for that, at low sample rates
_MAINS_NOTCH_WIDTH_HZ = 4
_HARMONIC_NOTCH_WIDTH_HZ = 2  # narrow, so that all these notches together hide little of a muscle


class BodyGate(Struct):
    """Counts for how long the EOG or the EMG channels of one stream have been quiet."""

    channels: int
    columns: Annotated[Ints, MAX_GATE_CHANNELS]
    limit_uv: float
    hold_samples: int  # how many quiet samples open the gate
    quiet_samples: int  # since a channel was last above the limit
    started: Annotated[Ints, MAX_GATE_CHANNELS]  # whether each channel's filter is running
    offsets_uv: Annotated[Floats, MAX_GATE_CHANNELS]  # each channel's value when its filter started
    filter: Cascade
    # A stuck channel cannot show activity, so that time does not count as quiet.
    most_repeats: int  # 0 for no limit
    # Each channel's repeats of its last value; -1 until the channel has moved once.
    repeats: Annotated[Ints, MAX_GATE_CHANNELS]
    last_uv: Annotated[Floats, MAX_GATE_CHANNELS]


@kernel
def feed_body_gate(gate: BodyGate, row_uv: Floats32, blanked: bool) -> None:
    """Take in a sample. Activity or a NaN restarts the quiet time, and blanking pauses it."""
    is_stuck = False
    for lane in range(gate.channels):
        value_uv = row_uv[gate.columns[lane]] * 1.0
        if value_uv != gate.last_uv[lane]:
            gate.repeats[lane] = -1 if math.isnan(gate.last_uv[lane]) else 0
        elif gate.repeats[lane] >= 0:
            gate.repeats[lane] += 1
        gate.last_uv[lane] = value_uv
        is_stuck |= 0 < gate.most_repeats < gate.repeats[lane]
    if not (blanked or is_stuck):
        gate.quiet_samples += 1
    for lane in range(gate.channels):
        value_uv = row_uv[gate.columns[lane]] * 1.0
        if blanked or not math.isfinite(value_uv):
            gate.started[lane] = False
            if not blanked:
                gate.quiet_samples = 0
            continue
        if not gate.started[lane]:
            gate.started[lane], gate.offsets_uv[lane] = True, value_uv
            clear_lane(gate.filter, lane)
        if abs(run_cascade(gate.filter, lane, value_uv - gate.offsets_uv[lane])) > gate.limit_uv:
            gate.quiet_samples = 0


@kernel
def is_quiet(gate: BodyGate) -> bool:
    return gate.quiet_samples >= gate.hold_samples


def locate(name: str, labels: Sequence[str], aux_labels: Sequence[str]) -> tuple[int, int]:
    """Return the stream (0 main, 1 auxiliary) and the column of an EOG or EMG channel."""
    if matching_channels(name, aux_labels):
        return 1, find_channel(name, aux_labels)
    if matching_channels(name, labels):
        return 0, find_channel(name, labels)
    return 0, find_channel(name, [*labels, *aux_labels])  # raises an error that lists both streams


def set_up_body_gate(
    gate: BodyGate,
    settings: Eog | Emg,
    columns: list[int],
    rate_hz: float,
    mains_hz: int | None,
    is_as_in_format_2: bool,
) -> None:
    """Set a gate's columns and limits, and design its filter for blinks or for muscle activity."""
    gate.channels = len(columns)
    gate.columns[: len(columns)] = columns
    gate.limit_uv = settings.max_amplitude_uv
    gate.hold_samples = round(settings.hold_ms / 1000 * rate_hz)
    if isinstance(settings, Eog):
        sections = [prefilter.dc_blocker(_BLINK_BAND_HZ[0], rate_hz)]
        sections += prefilter.butterworth(4, _BLINK_BAND_HZ[1], rate_hz, high=False)
    else:
        highest_hum_hz = 0 if is_as_in_format_2 else _HIGHEST_HUM_HZ
        sections = muscle_filter(rate_hz, mains_hz, highest_hum_hz)
        gate.most_repeats = (
            0 if is_as_in_format_2 else max(round(_STUCK_S * rate_hz), _STUCK_SAMPLES)
        )
        gate.last_uv[:] = math.nan
    set_up_cascade(gate.filter, sections)


def muscle_filter(
    rate_hz: float, mains_hz: int | None, highest_hum_hz: int = _HIGHEST_HUM_HZ
) -> list[prefilter.Section]:
    """Return the filter that leaves a muscle's activity, without drift and the mains' hum."""
    mains = [mains_hz] if mains_hz else [50, 60]
    harmonics = {hz for each in mains for hz in range(2 * each, highest_hum_hz + 1, each)}
    notches = [(hz, _MAINS_NOTCH_WIDTH_HZ) for hz in mains]
    notches += [(hz, _HARMONIC_NOTCH_WIDTH_HZ) for hz in sorted(harmonics)]
    return prefilter.butterworth(2, _MUSCLE_ABOVE_HZ, rate_hz, high=True) + [
        prefilter.notch(hz, width, rate_hz) for hz, width in notches if hz < rate_hz / 2 - 1
    ]
