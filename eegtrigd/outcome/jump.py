"""Whether a jump in several channels is a pulse's, judged by what follows it."""

import math

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.emg_cleaning import WHOLE_CYCLES_S
from eegtrigd.outcome.onset import onset_row, steps_uv
from eegtrigd.outcome.search import UNKNOWN, Evidence
from eegtrigd.outcome.watched import LEAST_JUMP_UV, EegBaseline, fast_median

LARGE_UV = 1000  # beyond what electrodes drift during a short gap
_BEYOND_MUSCLE_UV = 2500
_HUGE_UV = 5000  # beyond any pop
_LOOK_S = 0.025
_LOOK_TICKS = 12
_CALMER = 8  # than the jump, soon after it
_SMOOTHER = 30
_NOISE_ROWS = 64


def judge_jump(watched: EegBaseline, row: int) -> Evidence:
    """Judge the jump in the tick that begins at `row`.

    If it is no pulse's, the answer has only a size. If it cannot be judged yet, it has none.
    """
    tick = watched.tick
    ticks = look = max(round(_LOOK_S * watched.rate_hz / tick), _LOOK_TICKS)
    while True:  # early ringing can cross the limit long before the artefact itself
        jumps_uv = watched.jumps_uv(row, ticks)
        if len(jumps_uv) < ticks:
            return UNKNOWN
        jumps_uv[~np.isfinite(jumps_uv)] = 0
        levels_uv = np.sort(jumps_uv, axis=1)[:, -watched.needed]
        size_uv = float(levels_uv.max())
        peak = int(np.argmax(levels_uv >= 0.7 * size_uv))
        wanted = min(peak + (look if size_uv < _HUGE_UV else look // 2), 5 * look // 2)
        if ticks >= wanted:
            break
        ticks = wanted
    strong = np.flatnonzero(jumps_uv.max(axis=0) >= size_uv)
    rows_uv = watched.rows_uv(row - 1, row + ticks * tick)
    if not rows_uv[:, strong].any(axis=1).all():  # a gap that was filled with zeros
        return UNKNOWN
    if size_uv < _HUGE_UV:
        if not np.isfinite(rows_uv[:, strong]).all():
            return UNKNOWN
        calm = _calms_down(rows_uv[::tick], levels_uv[peak:], watched.needed)
        if not (calm and _is_transient(rows_uv, strong, (peak + 1) * tick, size_uv)):
            return Evidence(math.nan, size_uv, absent=False)
    onset = _onset(watched, row, row + ticks * tick, strong)
    return watched.window.found(onset, watched.rate_hz, size_uv)


def _onset(watched: EegBaseline, row: int, stop: int, strong: np.ndarray) -> float:
    tick = watched.tick
    first = max(row - 2 * tick, math.ceil(watched.window.start))
    origin = max(first - 4 * tick - 1, 0)
    noise_uv = fast_median(steps_uv(watched.quiet_uv()[:_NOISE_ROWS, strong]))
    around_uv = watched.rows_uv(origin, stop)[:, strong]
    # Strong mains would blur the onset. It repeats, so what came a while before cancels it.
    lag, span = (round(seconds * watched.rate_hz) for seconds in (WHOLE_CYCLES_S, _LOOK_S))
    if origin >= lag + span and not (watched.window.follows or watched.window.crowded):
        now_uv, then_uv = (watched.rows_uv(origin - span - by, stop - by) for by in (0, lag))
        humless_uv = (now_uv - then_uv)[:, strong]
        rest_uv = fast_median(steps_uv(humless_uv[:span]))
        if rest_uv < noise_uv / 2 and np.isfinite(humless_uv).all():
            around_uv, noise_uv = humless_uv[span:], rest_uv
    follows = watched.window.follows
    return origin + onset_row(around_uv, first - origin, tick, noise_uv, follows=follows)


def _calms_down(ticks_uv: Floats, levels_uv: Floats, needed: int) -> bool:
    """A pulse is sudden and soon leaves only a smooth decay. A muscle goes on as it began."""
    size_uv = levels_uv.max()
    if size_uv >= _BEYOND_MUSCLE_UV or _lower_quartile(levels_uv) < size_uv / _CALMER:
        return True
    bends_uv = np.sort(np.nan_to_num(np.abs(np.diff(ticks_uv, 2, axis=0))), axis=1)[:, -needed]
    return bool(bends_uv.max() > size_uv / 2 and _lower_quartile(bends_uv) < size_uv / _SMOOTHER)


def _is_transient(rows_uv: Floats, strong: np.ndarray, risen: int, size_uv: float) -> bool:
    """The step across a gap stays. So does a pop of the reference, alike in all channels."""
    moved_uv = rows_uv - rows_uv[0]
    peaks_uv = np.abs(moved_uv[:, strong]).max(axis=0)
    back_uv = peaks_uv - np.abs(moved_uv[-1, strong])
    common_uv = fast_median(moved_uv[risen])
    alike = np.abs(moved_uv[risen] - common_uv) < 0.1 * abs(common_uv) + LEAST_JUMP_UV / 2
    at_peak = (np.abs(moved_uv[:, strong]) == peaks_uv).mean(axis=0)
    clipped = fast_median(at_peak) > 0.25
    if alike.size > 1 and 4 * alike.sum() > 3 * alike.size and not clipped:
        return (
            fast_median(back_uv - peaks_uv / 2) > 0 and fast_median(back_uv) > 1.5 * LEAST_JUMP_UV
        )
    return size_uv >= LARGE_UV or fast_median(back_uv - peaks_uv / 10) > LEAST_JUMP_UV


def _lower_quartile(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 4])
