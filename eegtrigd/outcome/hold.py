"""The trace of an amplifier that holds its samples flat during the pulse."""

import math

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.outcome.search import UNKNOWN, Evidence
from eegtrigd.outcome.watched import EegBaseline

_LONGEST_S = 0.03  # a longer one is a dropout
_CHANCE = 1e-9
_OFTEN = 0.4  # a channel that repeats this share of its values anyway proves nothing
HOLD_SIZE_UV = 10_000.0  # a hold has no size, but is as plain as a large artefact


def find_hold(watched: EegBaseline, start: int, stop: int, jump_row: int | None) -> Evidence | None:
    """Judge the first hold that begins in these rows, before the jump. None if there is none."""
    runs = _runs(_held(watched.rows_uv(start - 1, stop)))
    if not runs:
        return None
    # Coarse steps and slow signals repeat by chance, but then they did so before, too.
    quiet_uv = watched.quiet_uv()
    shares = ((quiet_uv[1:] == quiet_uv[:-1]).sum(axis=0) + 1) / len(quiet_uv)
    log_chances = np.where(shares < _OFTEN, np.log(shares), 0)
    if not log_chances.any():
        return None
    usual = max((last - first for first, last in _runs(_held(quiet_uv))), default=0)
    longest = round(_LONGEST_S * watched.rate_hz)
    for first, last in runs:
        row, length = start + first, last - first
        if jump_row is not None and row > jump_row and _has_jumped(watched, jump_row, row):
            return None  # it is clipping
        if start + last >= min(stop, len(watched.data_uv)):  # it may go on
            length = int(np.append(_held(watched.rows_uv(row - 1, row + longest + 1)), 0).argmin())
        if length > longest or row + length >= len(watched.data_uv):
            return UNKNOWN
        ends_in_jump = jump_row is not None and jump_row <= row + length
        least = 1 if ends_in_jump else max(watched.tick, 2)
        if length < least or (length <= 3 * usual and not watched.window.crowded):
            continue
        rows_uv = watched.rows_uv(row - 1, row + length)
        flat = (rows_uv == rows_uv[0]).all(axis=0)
        if 2 * flat.sum() <= flat.size or length * (flat @ log_chances) > math.log(_CHANCE):
            continue
        began_earlier = _held(watched.rows_uv(row - 2, row)).any()
        if began_earlier or not (rows_uv.any() or ends_in_jump):  # zeros fill gaps
            return UNKNOWN
        # Amplifiers keep either the last sample or the next, so this is the middle of the two.
        return watched.window.found(row - 1, watched.rate_hz, HOLD_SIZE_UV)
    return None


def _has_jumped(watched: EegBaseline, start: int, stop: int) -> bool:
    ranges_uv = np.ptp(watched.rows_uv(start - 1, stop), axis=0)
    return bool((ranges_uv > watched.limits_uv).sum() >= watched.needed)


def _held(rows_uv: Floats) -> Bools:
    """Mark each row after the first in which most channels repeat their value."""
    return 3 * (rows_uv[1:] == rows_uv[:-1]).sum(axis=1) >= 2 * rows_uv.shape[1]


def _runs(marks: Bools) -> list[tuple[int, int]]:
    if not marks.any():
        return []
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
