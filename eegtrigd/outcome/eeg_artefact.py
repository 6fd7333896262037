"""Finds the first TMS artefact in a window of EEG: a sudden jump, or an amplifier's hold."""

import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.outcome.artefact_search import UNKNOWN, Evidence, SearchWindow
from eegtrigd.outcome.emg_cleaning import WHOLE_CYCLES_S

LEAST_JUMP_UV = 100.0
_LONE_CHANNEL_UV = 2000  # in a single channel, only size tells a pulse from a pop
_TICK_S = 0.001  # a jump is a channel's range in this time, or from one sample to the next
_LEAST_QUIET_TICKS = 8
_OVER_USUAL = 8
_OVER_LARGEST = 2
_MOST_FOR_ONE_SPIKE_UV = 1000  # so that a stray pulse just before does not hide this one
_MOST_NEEDED = 4

_LEAST_SHARE = 0.02  # of the largest step
_PLAIN_SHARE = 0.3  # early ringing stays below this
_MAIN_SHARE = 0.5
_ABRUPT = 5  # times the noise
_SHEER = 20  # times whatever came before; ringing grows more slowly
_RISEN_SHARE = 0.35
_RISE_LEAD_ROWS = (0.3, 0.9)  # from there to a filter's middle, for a step and for a spike
_ONSET_OVER_TAIL = 3

_LONGEST_S = 0.03  # a longer one is a dropout
_CHANCE = 1e-9
_OFTEN = 0.4  # a channel that repeats this share of its values anyway proves nothing
HOLD_SIZE_UV = 10_000.0  # a hold has no size, but is as plain as a large artefact

LARGE_UV = 1000  # beyond what electrodes drift during a short gap
_BEYOND_MUSCLE_UV = 2500
_HUGE_UV = 5000  # beyond any pop
_LOOK_S = 0.025
_LOOK_TICKS = 12
_CALMER = 8  # than the jump, soon after it
_SMOOTHER = 30
_NOISE_ROWS = 64

_OVER_TAIL = 2
_OVER_DISTURBANCE = 5
_ALIVE_TICKS = 25


@dataclass(frozen=True)
class EegBaseline:
    data_uv: Floats
    rate_hz: float
    window: SearchWindow
    tick: int  # in rows
    columns: np.ndarray
    limits_uv: Floats  # of a jump that is out of the ordinary, for each of the columns

    @property
    def needed(self) -> int:
        """How many channels must jump at once. An electrode pops alone."""
        count = self.columns.size
        return min(count, max(math.ceil(count / 2), 2), _MOST_NEEDED)

    def rows_uv(self, start: int, stop: int) -> Floats:
        rows_uv = self.data_uv[max(start, 0) : stop]
        return rows_uv if self.columns.size == rows_uv.shape[1] else rows_uv[:, self.columns]

    def jumps_uv(self, row: int, ticks: int) -> Floats:
        """Return (ticks, columns) from that row on, as far as the data go."""
        return _jumps_uv(self.rows_uv(row - 1, row + ticks * self.tick), self.tick)

    def quiet_uv(self) -> Floats:
        quiet = self.window.quiet_rows(self.rate_hz)
        return self.rows_uv(quiet.start, quiet.stop)


def learn_baseline(data_uv: Floats, rate_hz: float, window: SearchWindow) -> EegBaseline | None:
    """Return None if no channel is sound before the write."""
    tick = max(int(_TICK_S * rate_hz), 1)
    jumps_uv = _jumps_uv(data_uv[window.quiet_rows(rate_hz)], tick)
    finite = np.isfinite(jumps_uv)
    usable = 2 * finite.sum(axis=0) > len(jumps_uv)
    jumps_uv = jumps_uv[finite[:, usable].all(axis=1)]
    # Dead channels, trigger lines and counters move alike nearly all the time.
    varied = 10 * (jumps_uv[1:] != jumps_uv[:-1]).sum(axis=0) > len(jumps_uv)
    ranked_uv = np.sort(jumps_uv, axis=0)
    graded = (ranked_uv[1:] != ranked_uv[:-1]).sum(axis=0) >= 2  # unlike a square wave
    columns = np.flatnonzero(usable & varied & graded)
    if len(jumps_uv) < _LEAST_QUIET_TICKS or not columns.size:
        return None
    ranked_uv = ranked_uv[:, columns]
    limits_uv = _OVER_USUAL * ranked_uv[len(ranked_uv) // 2]
    if not window.crowded:
        spikes_uv = np.minimum(_OVER_LARGEST * ranked_uv[-1], _MOST_FOR_ONE_SPIKE_UV)
        limits_uv = np.maximum(limits_uv, spikes_uv)
    least_uv = LEAST_JUMP_UV if columns.size > 1 else _LONE_CHANNEL_UV
    return EegBaseline(data_uv, rate_hz, window, tick, columns, np.maximum(limits_uv, least_uv))


def fast_median(values: Floats) -> float:
    """A median at a fraction of `np.median`'s cost."""
    return float(np.sort(values)[len(values) // 2])


def _jumps_uv(data_uv: Floats, tick: int) -> Floats:
    """Return the range of each `tick` rows and the row before them."""
    count = max(len(data_uv) - 1, 0) // tick
    if tick == 1:
        return np.abs(data_uv[1:] - data_uv[:-1])
    high_uv = data_uv[: count * tick : tick].copy()
    low_uv = high_uv.copy()
    for offset in range(1, tick + 1):
        rows_uv = data_uv[offset : count * tick + 1 : tick]
        np.maximum(high_uv, rows_uv, out=high_uv)
        np.minimum(low_uv, rows_uv, out=low_uv)
    return high_uv - low_uv


def onset_row(rows_uv: Floats, first: int, tick: int, noise_uv: float, *, follows: bool) -> float:
    """Return the fractional row, hardly before `first`, at which the artefact begins.

    `tick` is a millisecond in rows, or one row, and `noise_uv` the usual size of `steps_uv`.
    An artefact that `follows` another in a train begins amid that one's tail.
    """
    steps = np.append(0, steps_uv(rows_uv))  # steps[n] leads to row n
    peak_uv, calm_uv = steps[first:].max(), 3 * noise_uv
    main = first + int(np.argmax(steps[first:] >= _MAIN_SHARE * peak_uv))
    for row in first + np.flatnonzero(steps[first : main + 1] >= _LEAST_SHARE * peak_uv):
        step_uv, last_uv = steps[row], steps[row - 1]
        if follows and step_uv >= _ONSET_OVER_TAIL * steps[max(row - 2 * tick, 0) : row].max():
            return float(row) - 0.5
        earlier_uv = steps[max(row - 4 * tick, 0) : row - 1].max(initial=0)
        out_of_calm = earlier_uv <= calm_uv and step_uv >= _ABRUPT * earlier_uv
        plain = step_uv >= _PLAIN_SHARE * peak_uv or (row + 1 == main and last_uv <= calm_uv)
        if (out_of_calm and plain) or step_uv >= _SHEER * max(earlier_uv, last_uv):
            # If the row before has just caught the start, that is where it was.
            return float(row) - (1 if last_uv > 3 * max(earlier_uv, noise_uv) else 0.5)
    # A linear-phase filter spreads a sudden event evenly to both sides of its true moment.
    rows = np.arange(max(main - 3, 0), min(main + max(4, 2 * tick), steps.size))
    centre = np.average(rows, weights=steps[rows] ** 2) - 0.5
    risen = _main_rise_row(rows_uv[: rows[-1] + 1], first)
    return float(np.clip(centre, risen + _RISE_LEAD_ROWS[0], risen + _RISE_LEAD_ROWS[1]))


def steps_uv(rows_uv: Floats) -> Floats:
    """Return the channels' mean move from each row to the next."""
    moves_uv = np.abs(rows_uv[1:] - rows_uv[:-1])
    return np.where(np.isfinite(moves_uv), moves_uv, 0).mean(axis=1)


def _main_rise_row(rows_uv: Floats, first: int) -> float:
    """Return where the signal has come a good part of its way, which early ringing does not."""
    away_uv = np.abs(rows_uv[first - 1 :] - rows_uv[:first].mean(axis=0))
    away_uv = np.where(np.isfinite(away_uv), away_uv, 0).mean(axis=1)
    level_uv = _RISEN_SHARE * away_uv.max()
    risen = 1 + int(np.argmax(away_uv[1:] >= level_uv))
    crossing = np.interp(level_uv, away_uv[risen - 1 : risen + 1], [risen - 1, risen])
    return first - 1 + float(crossing)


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
