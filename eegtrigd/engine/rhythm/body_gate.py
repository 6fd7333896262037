"""The gates on eyes and muscles: have these channels been quiet for long enough?"""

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
_HIGHEST_HUM_HZ = 500
_STUCK_S = 0.01


class BodyGate(Struct):
    """The gate's channels in one stream."""

    channels: int
    columns: Annotated[Ints, MAX_GATE_CHANNELS]
    limit_uv: float
    hold_samples: int
    quiet_samples: int
    started: Annotated[Ints, MAX_GATE_CHANNELS]
    offsets_uv: Annotated[Floats, MAX_GATE_CHANNELS]
    filter: Cascade
    # A channel that has stopped moving shows nothing, so that time does not count as quiet.
    most_repeats: int  # 0 for no limit
    repeats: Annotated[Ints, MAX_GATE_CHANNELS]  # counted once it has moved; before that, below 0
    last_uv: Annotated[Floats, MAX_GATE_CHANNELS]


@kernel
def feed_body_gate(watch: BodyGate, row_uv: Floats32, blanked: bool) -> None:
    is_stuck = False
    for lane in range(watch.channels):
        value_uv = row_uv[watch.columns[lane]] * 1.0
        if value_uv != watch.last_uv[lane]:
            watch.repeats[lane] = -1 if math.isnan(watch.last_uv[lane]) else 0
        elif watch.repeats[lane] >= 0:
            watch.repeats[lane] += 1
        watch.last_uv[lane] = value_uv
        is_stuck |= 0 < watch.most_repeats < watch.repeats[lane]
    if not (blanked or is_stuck):
        watch.quiet_samples += 1
    for lane in range(watch.channels):
        value_uv = row_uv[watch.columns[lane]] * 1.0
        if blanked or not math.isfinite(value_uv):
            watch.started[lane] = False
            if not blanked:
                watch.quiet_samples = 0
            continue
        if not watch.started[lane]:
            watch.started[lane], watch.offsets_uv[lane] = True, value_uv
            clear_lane(watch.filter, lane)
        if abs(run_cascade(watch.filter, lane, value_uv - watch.offsets_uv[lane])) > watch.limit_uv:
            watch.quiet_samples = 0


@kernel
def is_quiet(watch: BodyGate) -> bool:
    return watch.quiet_samples >= watch.hold_samples


def locate(name: str, labels: Sequence[str], aux_labels: Sequence[str]) -> tuple[int, int]:
    """Return the stream (0 main, 1 auxiliary) and the column of an EOG or EMG channel."""
    if matching_channels(name, aux_labels):
        return 1, find_channel(name, aux_labels)
    if matching_channels(name, labels):
        return 0, find_channel(name, labels)
    return 0, find_channel(name, [*labels, *aux_labels])  # fails, and lists both


def set_up_body_gate(
    watch: BodyGate,
    gate: Eog | Emg,
    columns: list[int],
    rate_hz: float,
    mains_hz: int | None,
    is_as_in_format_2: bool,
) -> None:
    watch.channels = len(columns)
    watch.columns[: len(columns)] = columns
    watch.limit_uv = gate.max_amplitude_uv
    watch.hold_samples = round(gate.hold_ms / 1000 * rate_hz)
    if isinstance(gate, Eog):
        sections = [prefilter.dc_blocker(_BLINK_BAND_HZ[0], rate_hz)]
        sections += prefilter.butterworth(4, _BLINK_BAND_HZ[1], rate_hz, high=False)
    else:
        sections = prefilter.butterworth(2, _MUSCLE_ABOVE_HZ, rate_hz, high=True)
        watch.most_repeats = 0 if is_as_in_format_2 else max(round(_STUCK_S * rate_hz), 5)
        watch.last_uv[:] = math.nan
        mains = [mains_hz] if mains_hz else [50, 60]
        highest_hz = 0 if is_as_in_format_2 else _HIGHEST_HUM_HZ
        harmonics = {hz for each in mains for hz in range(2 * each, highest_hz + 1, each)}
        # The harmonics' notches are narrow, so that together they hide little of a muscle.
        notches = [(hz, 4) for hz in mains] + [(hz, 2) for hz in sorted(harmonics)]
        sections += [
            prefilter.notch(hz, width, rate_hz) for hz, width in notches if hz < rate_hz / 2 - 1
        ]
    set_up_cascade(watch.filter, sections)
