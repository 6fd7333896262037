"""Finds the stimulus artefact in an EMG channel, which tells how late its amplifier is.

An "event" is the first thing to stand out from the resting signal: an artefact, or an MEP.
"""

import math

import numpy as np

from eegtrigd.compiled.kernels import Floats

CLASSIFY_S = 0.016  # how much signal after an event's start is needed to tell what it is
_MIN_RATE_HZ = 900  # slower samples make an MEP look as sudden as an artefact
_TICK_S = 0.001  # a jump is the signal's move within this time
_MIN_JUMP_UV = 50  # a smaller jump is no event
_THRESHOLD_OVER_REST = 2  # an event exceeds this many times the largest jump at rest
# These are shares of the event's largest early jump.
_MAIN_JUMP_SHARE = 0.4  # the event's main rise is the first jump of this size
_MAX_SHARE_BEFORE = 0.15  # the jumps before an artefact are smaller than this
_MAX_SHARE_AFTER = 0.35  # the jumps 5 to 12 ms into an artefact are smaller than this
_MAX_SHARE_SATURATED = 0.05  # an amplifier at its limit moves less than this


def first_event_row(clean_uv: Floats, rest: slice, rate_hz: float) -> int | None:
    """Return the first row after the rest that has jumped out of the noise."""
    jumps_uv = _jumps_uv(clean_uv, rate_hz)
    threshold_uv = max(_THRESHOLD_OVER_REST * jumps_uv[rest].max(), _MIN_JUMP_UV)
    events = np.flatnonzero(jumps_uv[rest.stop :] > threshold_uv)
    return rest.stop + int(events[0]) if events.size else None


def artefact_row(clean_uv: Floats, event: int, rate_hz: float) -> float:
    """Return the row at which that event begins if it is an artefact, or else NaN.

    An artefact is at its steepest within a millisecond, and soon dies down or stays at the
    amplifier's limit. An MEP builds up, and its later phases are as steep as its first.
    """
    if rate_hz < _MIN_RATE_HZ:
        return math.nan
    jumps_uv = _jumps_uv(clean_uv, rate_hz)

    def largest_uv(row: int, from_ms: float, to_ms: float) -> float:
        first, last = (row + round(ms * rate_hz / 1000) for ms in (from_ms, to_ms))
        return float(jumps_uv[first : last + 1].max(initial=0))

    main = event + int(np.argmax(jumps_uv[event:] >= _MAIN_JUMP_SHARE * largest_uv(event, 0, 4)))
    size_uv = largest_uv(main, 0, 2)
    is_sudden = largest_uv(main, -6, -1.5) < _MAX_SHARE_BEFORE * size_uv
    is_brief = largest_uv(main, 5, 12) < _MAX_SHARE_AFTER * size_uv
    is_saturated = largest_uv(main, 2, 4) < _MAX_SHARE_SATURATED * size_uv
    return main - 0.5 if is_sudden and (is_brief or is_saturated) else math.nan


def _jumps_uv(values_uv: Floats, rate_hz: float) -> Floats:
    """Return how far each row has moved within a millisecond, or from the row before."""
    jumps_uv = np.zeros(values_uv.size)
    for rows in range(1, max(round(_TICK_S * rate_hz), 1) + 1):
        jumps_uv[rows:] = np.fmax(jumps_uv[rows:], np.abs(values_uv[rows:] - values_uv[:-rows]))
    return jumps_uv
