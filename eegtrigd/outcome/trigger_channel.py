"""Finds the first pulse in a window of a trigger channel: a TTL line, or a digital code."""

import math

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.artefact_search import UNKNOWN, Evidence, SearchWindow

_MIN_QUIET_ROWS = 8  # a shorter quiet stretch gives no threshold
_THRESHOLD_OVER_MEDIAN = 15  # the threshold is at least this many times the median noise
_THRESHOLD_OVER_LARGEST = 3  # and at least this many times the largest noise
_MIN_CODE = 0.9  # on a line with no noise, anything less is the converter's last bit
# A pulse reaches its full height within the longer of these two.
_RISE_S = 0.002
_RISE_ROWS = 8  # with room for an amplifier's early ringing


def scan_trigger(values: Floats, rate_hz: float, window: SearchWindow) -> Evidence:
    """Return the first pulse in the window, timed where it is halfway from the idle level.

    The channel's unit is unknown, so only its own noise sets the threshold.
    """
    quiet = values[window.quiet_rows(rate_hz)].astype(float)
    quiet = quiet[np.isfinite(quiet)]
    start, stop = math.ceil(window.start), math.ceil(window.stop) + 1
    if quiet.size < _MIN_QUIET_ROWS or not 0 < start < min(len(values), stop):
        return UNKNOWN
    idle = np.sort(quiet)[quiet.size // 2]
    noise = np.sort(np.abs(quiet - idle))
    median_noise = noise[noise.size // 2]
    threshold = _THRESHOLD_OVER_MEDIAN * median_noise
    if not window.crowded:
        threshold = max(threshold, _THRESHOLD_OVER_LARGEST * noise[-1])
    # excursion[1] is the window's first row.
    excursion = np.abs(values[start - 1 :].astype(float) - idle)
    max_idle = threshold if median_noise else max(threshold, _MIN_CODE)
    events = ~(excursion[: stop - start + 1] <= max_idle)  # NaN counts as an event too
    if not events.any():
        return Evidence(math.nan, float(threshold), absent=True) if len(values) >= stop else UNKNOWN
    event = int(events.argmax())
    rise = max(round(_RISE_S * rate_hz), _RISE_ROWS)
    while True:  # the first event may be early ringing, so move on until it is the edge itself
        pulse = excursion[: event + rise]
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
