"""The first TMS artefact in a window of EEG: a sudden jump, or a hold, in several channels."""

import math

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.hold import find_hold
from eegtrigd.outcome.jump import LARGE_UV, judge_jump
from eegtrigd.outcome.search import UNKNOWN, Evidence, SearchWindow
from eegtrigd.outcome.watched import EegBaseline, fast_median, learn_baseline

_OVER_TAIL = 2
_OVER_DISTURBANCE = 5
_ALIVE_TICKS = 25


def scan_eeg(data_uv: Floats, rate_hz: float, window: SearchWindow) -> Evidence:
    if not 0 < window.start < min(len(data_uv) - 1, window.stop):
        return UNKNOWN
    with np.errstate(invalid="ignore", over="ignore"):  # infinities count as NaN
        watched = learn_baseline(data_uv, rate_hz, window)
        return _scan(watched) if watched else UNKNOWN


def _scan(watched: EegBaseline) -> Evidence:
    tick, start = watched.tick, math.ceil(watched.window.start)
    ticks = math.ceil((watched.window.stop + 1 - start) / tick)
    # An earlier artefact's tail may reach into the window.
    tail_uv = np.nan_to_num(watched.jumps_uv(start - 2 * tick, 2), posinf=0).max(axis=0)
    limits_uv = np.maximum(watched.limits_uv, _OVER_TAIL * tail_uv)
    jumps_uv = watched.jumps_uv(start, ticks)
    enough = max(watched.needed, watched.columns.size / 2)
    finite = np.isfinite(jumps_uv)
    # A pulse may hide among lost samples, so nothing after them is known to be the first.
    sound = int(np.append(finite.sum(axis=1) >= enough, False).argmin())
    jumps_uv[~finite] = 0

    def first_jump(least_uv: float) -> int | None:
        """Return the row at which its tick begins."""
        over = (jumps_uv[:sound] > np.maximum(limits_uv, least_uv)).sum(axis=1) >= watched.needed
        return start + tick * int(over.argmax()) if over.any() else None

    row = first_jump(0)
    stop = start + sound * tick if row is None else row + tick
    if hold := find_hold(watched, start, stop, row):
        return hold
    if row is None:
        # Channels that have gone flat since would not have shown it.
        alive = finite.all(axis=0) & jumps_uv[-_ALIVE_TICKS:].any(axis=0)
        drowned = _OVER_TAIL * fast_median(tail_uv) > LARGE_UV
        if sound < ticks or alive.sum() < enough or drowned:
            return UNKNOWN
        return Evidence(math.nan, fast_median(limits_uv), absent=True)
    while row is not None:
        evidence = judge_jump(watched, row)
        if evidence.found or math.isnan(evidence.size_uv):
            return evidence
        row = first_jump(_OVER_DISTURBANCE * evidence.size_uv)
    return UNKNOWN
