"""timeline.tsv: the rhythm's power and the reason for not firing, ten times a second."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.prefilter import decimation_for
from eegtrigd.record.tables import number_cell, tsv_line

_STEP_S = 0.1


@dataclass(frozen=True)
class TimelineRow:
    time_s: float  # as `onset` in pulses.tsv
    power_uv: float  # in the measure of `power_threshold`; NaN while the signal is bad
    lower_uv: float
    upper_uv: float  # NaN if there is no limit
    hold: str  # a name of engine.holds.Hold in lower case; "none" when free to fire
    gaps: int  # how often the stream's timing has broken so far


COLUMNS = [field.name for field in fields(TimelineRow)]


def timeline_lines(readings: Any, rate_hz: float) -> str:
    """Format those of the engine's `Reading` records that fall on the timeline's steps."""
    decimation = decimation_for(rate_hz)
    step = decimation * round(_STEP_S * rate_hz / decimation)
    return "".join(
        tsv_line(
            [
                number_cell(reading["index"] / rate_hz),
                *(number_cell(reading[name]) for name in ("power_uv", "lower_uv", "upper_uv")),
                Hold(reading["hold"]).name.lower(),
                reading["gaps"],
            ]
        )
        for reading in readings[np.flatnonzero(readings["index"] % step == 0)]
    )
