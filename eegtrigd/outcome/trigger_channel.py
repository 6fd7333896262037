"""The first pulse in a window of a trigger channel: an analogue TTL line, or a digital code."""

import math

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.artefact_search import UNKNOWN, Evidence, SearchWindow

_LEAST_QUIET_ROWS = 8
_OVER_USUAL = 15
_OVER_LARGEST = 3
_LEAST_CODE = 0.9  # on a line with no noise, anything less is the converter's last bit
_RISE_S = 0.002
_RISE_ROWS = 8  # with room for an amplifier's early ringing


def scan_trigger(values: Floats, rate_hz: float, window: SearchWindow) -> Evidence:
    """The channel's unit is unknown, so only its own noise sets the limit."""
    quiet = values[window.quiet_rows(rate_hz)].astype(float)
    quiet = quiet[np.isfinite(quiet)]
    start, stop = math.ceil(window.start), math.ceil(window.stop) + 1
    if quiet.size < _LEAST_QUIET_ROWS or not 0 < start < min(len(values), stop):
        return UNKNOWN
    idle = np.sort(quiet)[quiet.size // 2]
    noise = np.sort(np.abs(quiet - idle))
    limit = _OVER_USUAL * noise[noise.size // 2]
    if not window.crowded:
        limit = max(limit, _OVER_LARGEST * noise[-1])
    away = np.abs(values[start - 1 :].astype(float) - idle)  # away[1] is the window's first row
    events = ~(
        away[: stop - start + 1] <= (limit if noise[noise.size // 2] else max(limit, _LEAST_CODE))
    )
    if not events.any():
        return Evidence(math.nan, float(limit), True) if len(values) >= stop else UNKNOWN
    event = int(events.argmax())
    rise = max(round(_RISE_S * rate_hz), _RISE_ROWS)
    while True:
        pulse = away[: event + rise]
        if pulse.size < event + rise or not np.isfinite(pulse).all():
            return UNKNOWN
        edge = int(np.argmax(pulse >= pulse.max() / 2))
        if edge <= event:
            break
        event = edge
    if not edge:  # the line was active already
        return UNKNOWN
    share = (pulse.max() / 2 - pulse[edge - 1]) / (pulse[edge] - pulse[edge - 1])
    return window.found(start - 2 + edge + share, rate_hz, pulse.max())
