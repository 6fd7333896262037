"""Reads a cleaned EMG trace: where the response begins and ends, and whether it can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats

# A response is under way while it is above all of these.
_OVER_ERROR_SD, _LEAST_ACTIVE_UV, _ACTIVE_SHARE = 4, 10, 0.05
_LONGEST_LULL_S = 0.008  # between two phases of one response
_CROSSING_S = 0.0015  # from one phase to the next, at its start
_MAIN_SHARE, _MOST_SHARE = 0.2, 0.7  # of a peak
_ONSET_SHARE = 0.02  # of the size
_PLATEAU_SHARE = 0.002  # of the size: how level a clipped peak is
_PLATEAU_WIDTH = 0.35  # of the peak's width at half its height. A sine's is 0.09
_BEYOND_CHANCE = 2000  # to one
_FILLED_S, _STRAIGHT_SHARE = 0.004, 0.01
_ARTEFACT_S = 0.006
_RESOLUTION_ROWS = 40  # of the rest, to tell the converter's step by
_LEAST_CLIPPED_UV = 200  # no amplifier's range is smaller, and coarse steps look level


class Extent(NamedTuple):
    onset: float  # a fractional row; NaN if nothing stands out
    stop: int  # of the window, or of the response if that goes on past it


def find_extent(clean_uv: Floats, window: slice, error_sd_uv: float, rate_hz: float) -> Extent:
    """Follow a response that begins in the window to its end."""
    size_uv, heights_uv = np.ptp(clean_uv[window]), np.abs(clean_uv)
    limit_uv = max(_OVER_ERROR_SD * error_sd_uv, _LEAST_ACTIVE_UV, _ACTIVE_SHARE * size_uv)
    active = window.start + np.flatnonzero(heights_uv[window.start :] > limit_uv)
    if not (active < window.stop).any():
        return Extent(math.nan, window.stop)
    lulls = np.flatnonzero(np.diff(active, append=np.inf) > _LONGEST_LULL_S * rate_hz)
    stretches = np.split(active, lulls[:-1] + 1)
    within = [rows for rows in stretches if rows[0] < window.stop]
    # From the largest peak go back through the phases that follow closely, and down the first.
    main = max(within, key=lambda rows: heights_uv[rows].max())
    rising = main[: np.argmax(heights_uv[main] >= _MAIN_SHARE * heights_uv[main].max()) + 1]
    is_apart = np.diff(rising, prepend=-np.inf) > max(_CROSSING_S * rate_hz, 2)
    row = rising[is_apart][-1]
    flank_uv, foot_uv = clean_uv * np.sign(clean_uv[row]), max(error_sd_uv, _ONSET_SHARE * size_uv)
    while row > window.start and flank_uv[row - 1] > foot_uv:
        row -= 1
    return Extent(row - 0.5, max(int(within[-1][-1]) + 1, window.stop))


def is_clipped(raw_uv: Floats, raw_artefact_uv: Floats, raw_rest_uv: Floats) -> bool:
    """Is the highest or the lowest peak of this response cut off level?"""
    size_uv = np.ptp(raw_uv)
    if size_uv < _LEAST_CLIPPED_UV:
        return False
    resolution_uv = np.diff(np.unique(np.r_[raw_rest_uv[-_RESOLUTION_ROWS:], raw_uv])).min()
    for sign in (1, -1):
        heights_uv = sign * (raw_uv - np.median(raw_rest_uv))
        peak_uv, peak = heights_uv.max(), int(heights_uv.argmax())
        if peak_uv < _MAIN_SHARE * size_uv:
            continue
        level = _run_around(heights_uv >= peak_uv - _PLATEAU_SHARE * size_uv, peak)
        if level >= max(3, _PLATEAU_WIDTH * _run_around(heights_uv >= peak_uv / 2, peak)):
            return True
        # At a low rate few rows are at the limit, but they are equal beyond chance.
        steps = (peak_uv - heights_uv[max(peak - 1, 0)]) / resolution_uv
        repeats = min(int((np.r_[raw_artefact_uv, raw_uv] == raw_uv[peak]).sum()) - 1, 2)
        if steps**repeats > _BEYOND_CHANCE:
            return True
    return False


def is_filled_in(raw_uv: Floats, raw_rest_uv: Floats, rate_hz: float) -> bool:
    """Is a stretch level or straight, as where a wireless link has made up lost samples?"""
    bends_uv, rest_bends_uv = (np.abs(np.diff(each, 2)) for each in (raw_uv, raw_rest_uv))
    straight_uv = _STRAIGHT_SHARE * rest_bends_uv.mean()
    by_chance = 3 * _longest_run(rest_bends_uv <= straight_uv)
    return _longest_run(bends_uv <= straight_uv) > max(_FILLED_S * rate_hz, by_chance, 4)


def responds_early(early_uv: Floats, stimulus: int, least_uv: float, rate_hz: float) -> bool:
    """Is there a swing of that size in these rows before the window, other than the artefact?

    The artefact rises at once at the row `stimulus`, and then only dies away.
    """
    heights_uv, span = np.nan_to_num(np.abs(early_uv)), max(round(_ARTEFACT_S * rate_hz), 3)
    if heights_uv.max() < least_uv:
        return False
    begins, risen = (
        np.argmax(heights_uv >= share * heights_uv.max()) for share in (_MAIN_SHARE, _MOST_SHARE)
    )
    swings_back_uv = np.nan_to_num(-np.sign(early_uv[risen]) * early_uv[begins + span :]).max(
        initial=0
    )
    is_sudden = begins - stimulus <= span and risen - begins <= span / 3
    if not is_sudden or swings_back_uv > _MOST_SHARE * heights_uv.max():
        return True
    pieces_uv = np.array_split(heights_uv[begins:], max((heights_uv.size - int(begins)) // span, 1))
    peaks_uv = np.array([each.max() for each in pieces_uv])
    return bool((peaks_uv > np.maximum(3 * np.minimum.accumulate(peaks_uv), least_uv)).any())


def _longest_run(marks: Bools) -> int:
    return int(np.diff(np.r_[-1, np.flatnonzero(~marks), marks.size]).max()) - 1


def _run_around(marks: Bools, row: int) -> int:
    """Count the marked rows in a row that include this one."""
    edges = np.r_[-1, np.flatnonzero(~marks), marks.size]
    after = np.searchsorted(edges, row)
    return int(edges[after] - edges[after - 1] - 1)
