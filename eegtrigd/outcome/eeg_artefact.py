"""Finds the first TMS artefact in a window of EEG, and the moment at which it begins.

A pulse shows in one of two ways. A *jump* is a sudden, large move in several channels at once.
A *hold* is a run of repeated values, from an amplifier that freezes its output during the pulse
(sample and hold; it has nothing to do with the engine's `Hold`). Jumps are measured per *tick*,
which is a millisecond, or one sample if that is longer. A *step* is the move from one row to the
next, averaged over channels.

`scan_eeg` is the entry point. It works in five steps, and the file has them in this order:

1. `learn_baseline` picks the usable channels from the quiet stretch before the trigger's write,
   and gives each a threshold for its jumps.
2. `_scan` finds the first tick in which enough channels exceed their thresholds.
3. `find_hold` looks for a hold up to that tick. A hold that chance cannot explain is the pulse.
4. Otherwise `judge_jump` tells a pulse from muscle, a pop of the reference or the step across lost
   samples. After such a disturbance, `_scan` goes on to the first jump that is far larger.
5. `onset_row` times the start of an accepted jump to a fraction of a row, and passes over the
   ringing that a linear-phase filter puts before it.

The answer is "absent" only if the whole window was intact and shows nothing. Any doubt gives
`UNKNOWN`. docs/delivery.md has the rules in brief, and `eegtrigd.benchmarks.artefacts` scores them.
"""

import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.outcome.artefact_search import UNKNOWN, Evidence, SearchWindow
from eegtrigd.outcome.emg_cleaning import WHOLE_CYCLES_S

# Step 1: the thresholds.
_TICK_S = 0.001  # a jump is a channel's range in this time, or from one sample to the next
_MIN_QUIET_TICKS = 8  # a shorter quiet stretch gives no baseline
MIN_JUMP_UV = 100.0  # no threshold is lower
_MIN_LONE_CHANNEL_JUMP_UV = 2000  # in a single channel, only size tells a pulse from a pop
_THRESHOLD_OVER_MEDIAN = 8  # a threshold is at least this many times the median quiet jump
_THRESHOLD_OVER_LARGEST = 2  # and at least this many times the largest quiet jump
_MAX_THRESHOLD_FROM_SPIKE_UV = 1000  # caps that last rule, so a stray pulse does not hide this one
_MAX_CHANNELS_NEEDED = 4  # a jump in this many channels is enough, however many there are

# Step 2: the scan.
_THRESHOLD_OVER_TAIL = 2  # times the jumps just before the window, which may be an artefact's tail
_MAX_THRESHOLD_FROM_TAIL_UV = 1000  # a tail that raises the thresholds further may hide the pulse
_THRESHOLD_OVER_DISTURBANCE = 5  # times the size of a jump that was judged not to be a pulse
_FLAT_CHANNEL_TICKS = 25  # a channel that is still for the window's last so many ticks is flat

# Step 3: holds.
_MAX_HOLD_S = 0.03  # a longer run of repeats is a dropout
_MIN_HOLD_OVER_QUIET_RUN = 3  # a hold outlasts the quiet stretch's longest run by this factor
_MAX_HOLD_PROBABILITY = 1e-9  # repeats that are likelier than this by chance are not a hold
_MAX_QUIET_REPEAT_SHARE = 0.4  # a channel that repeats this share of its values proves nothing
HOLD_SIZE_UV = 10_000.0  # a hold has no size, but is as clear as an artefact of this size

# Step 4: a pulse, or a disturbance?
_FOLLOW_S = 0.025  # how long a jump is followed past its peak
_MIN_FOLLOW_TICKS = 12  # the same at low rates, where that time holds few ticks
_PEAK_SHARE = 0.7  # the peak is the first tick that reaches this share of the jump's size
_BEYOND_DRIFT_UV = 1000  # electrodes do not drift this far during a short gap
_BEYOND_MUSCLE_UV = 2500  # muscle does not make a jump this large
_BEYOND_POP_UV = 5000  # nor does a pop reach this size, so such a jump needs no test of its shape
_MIN_DECAY_RATIO = 8  # a pulse's jump is this many times the jumps that soon follow it
_MIN_SMOOTHNESS_RATIO = 30  # or this many times the second differences of its decay
_COMMON_MODE_TOLERANCE = 0.1  # channels move alike if within about this share of their median move
_CLIPPED_ROW_SHARE = 0.25  # a channel that is at its peak for more of the rows is clipping

# Step 5: the onset.
_NOISE_ROWS = 64  # how many quiet rows give the noise, which is their median step
_QUIET_STEP_OVER_NOISE = 3  # steps up to this many times the noise count as quiet
_MAIN_STEP_SHARE = 0.5  # the main rise is the first step with this share of the largest step
_MIN_ONSET_SHARE = 0.02  # a step below this share of the largest is never the onset
_MAX_RINGING_SHARE = 0.3  # a filter's early ringing stays below this share of the largest step
_MIN_STEP_OVER_QUIET = 5  # a step out of a quiet signal is this many times the steps before it
_MIN_STEP_OVER_RINGING = 20  # ringing never grows by this factor at once, so such a step is real
_MIN_STEP_OVER_TAIL = 3  # in a train, the onset is this many times the steps of the earlier tail
_RISE_LEVEL_SHARE = 0.35  # the signal has risen once it reaches this share of its largest excursion
_RISE_TO_CENTRE_ROWS = (0.3, 0.9)  # from that rise to a filter's centre, for a step and for a spike


@dataclass(frozen=True)
class EegBaseline:
    """The data of one search, with the usable channels and thresholds that step 1 found."""

    data_uv: Floats  # (rows, all channels)
    rate_hz: float
    window: SearchWindow
    tick_rows: int  # the length of a tick
    columns: np.ndarray  # the usable channels
    thresholds_uv: Floats  # for each of `columns`: a larger jump is out of the ordinary

    @property
    def channels_needed(self) -> int:
        """Return how many channels must jump at once, since an electrode pops alone."""
        count = self.columns.size
        return min(count, max(math.ceil(count / 2), 2), _MAX_CHANNELS_NEEDED)

    def rows_uv(self, start: int, stop: int) -> Floats:
        """Return these rows of the usable channels, as far as the data go."""
        rows_uv = self.data_uv[max(start, 0) : stop]
        return rows_uv if self.columns.size == rows_uv.shape[1] else rows_uv[:, self.columns]

    def jumps_uv(self, row: int, ticks: int) -> Floats:
        """Return the jumps from that row on as (ticks, columns), as far as the data go."""
        return _jumps_uv(self.rows_uv(row - 1, row + ticks * self.tick_rows), self.tick_rows)

    def quiet_uv(self) -> Floats:
        """Return the quiet stretch before the write, in the usable channels."""
        quiet = self.window.quiet_rows(self.rate_hz)
        return self.rows_uv(quiet.start, quiet.stop)


def scan_eeg(data_uv: Floats, rate_hz: float, window: SearchWindow) -> Evidence:
    """Return the first artefact in that window of (rows, channels), or whether it is absent."""
    if not 0 < window.start < min(len(data_uv) - 1, window.stop):
        return UNKNOWN
    with np.errstate(invalid="ignore", over="ignore"):  # infinities count as NaN
        baseline = learn_baseline(data_uv, rate_hz, window)
        return _scan(baseline) if baseline else UNKNOWN


def learn_baseline(data_uv: Floats, rate_hz: float, window: SearchWindow) -> EegBaseline | None:
    """Pick the usable channels and set their thresholds, from the quiet stretch (step 1).

    Return None if no channel is usable there, or the stretch is too short.
    """
    tick_rows = max(int(_TICK_S * rate_hz), 1)
    jumps_uv = _jumps_uv(data_uv[window.quiet_rows(rate_hz)], tick_rows)
    finite = np.isfinite(jumps_uv)
    mostly_finite = 2 * finite.sum(axis=0) > len(jumps_uv)
    jumps_uv = jumps_uv[finite[:, mostly_finite].all(axis=1)]
    # Dead channels, trigger lines and counters make the same jump in nine ticks of ten, or more.
    varied = 10 * (jumps_uv[1:] != jumps_uv[:-1]).sum(axis=0) > len(jumps_uv)
    # A square wave has only two sizes of jump.
    sorted_uv = np.sort(jumps_uv, axis=0)
    has_three_sizes = (sorted_uv[1:] != sorted_uv[:-1]).sum(axis=0) >= 2
    columns = np.flatnonzero(mostly_finite & varied & has_three_sizes)
    if len(jumps_uv) < _MIN_QUIET_TICKS or not columns.size:
        return None
    sorted_uv = sorted_uv[:, columns]
    thresholds_uv = _THRESHOLD_OVER_MEDIAN * sorted_uv[len(sorted_uv) // 2]
    if not window.crowded:  # otherwise the largest jump may be another pulse's artefact
        spikes_uv = np.minimum(
            _THRESHOLD_OVER_LARGEST * sorted_uv[-1], _MAX_THRESHOLD_FROM_SPIKE_UV
        )
        thresholds_uv = np.maximum(thresholds_uv, spikes_uv)
    floor_uv = MIN_JUMP_UV if columns.size > 1 else _MIN_LONE_CHANNEL_JUMP_UV
    thresholds_uv = np.maximum(thresholds_uv, floor_uv)
    return EegBaseline(data_uv, rate_hz, window, tick_rows, columns, thresholds_uv)


def _jumps_uv(data_uv: Floats, tick_rows: int) -> Floats:
    """Return (ticks, channels): the range of each tick's rows and the row before them."""
    count = max(len(data_uv) - 1, 0) // tick_rows
    if tick_rows == 1:
        return np.abs(data_uv[1:] - data_uv[:-1])
    high_uv = data_uv[: count * tick_rows : tick_rows].copy()
    low_uv = high_uv.copy()
    for offset in range(1, tick_rows + 1):
        rows_uv = data_uv[offset : count * tick_rows + 1 : tick_rows]
        np.maximum(high_uv, rows_uv, out=high_uv)
        np.minimum(low_uv, rows_uv, out=low_uv)
    return high_uv - low_uv


def _scan(baseline: EegBaseline) -> Evidence:
    """Find the first jump in the window (step 2), and run the later steps on it."""
    tick_rows = baseline.tick_rows
    start = math.ceil(baseline.window.start)
    ticks = math.ceil((baseline.window.stop + 1 - start) / tick_rows)
    # An earlier artefact's tail may reach into the window.
    tail_uv = np.nan_to_num(baseline.jumps_uv(start - 2 * tick_rows, 2), posinf=0).max(axis=0)
    thresholds_uv = np.maximum(baseline.thresholds_uv, _THRESHOLD_OVER_TAIL * tail_uv)
    jumps_uv = baseline.jumps_uv(start, ticks)
    min_intact_channels = max(baseline.channels_needed, baseline.columns.size / 2)
    finite = np.isfinite(jumps_uv)
    # A pulse may hide among lost samples, so no jump after them is known to be the first.
    intact_ticks = _count_leading(finite.sum(axis=1) >= min_intact_channels)
    jumps_uv[~finite] = 0

    def first_jump_row(min_uv: float) -> int | None:
        """Return the first row of the first tick that exceeds the thresholds and `min_uv`."""
        exceeds = jumps_uv[:intact_ticks] > np.maximum(thresholds_uv, min_uv)
        is_jump = exceeds.sum(axis=1) >= baseline.channels_needed
        return start + tick_rows * int(is_jump.argmax()) if is_jump.any() else None

    row = first_jump_row(0)
    stop = start + intact_ticks * tick_rows if row is None else row + tick_rows
    if (hold := find_hold(baseline, start, stop, row)) is not None:
        return hold
    if row is None:
        # A channel that has gone flat since the quiet stretch would not have shown an artefact.
        intact = finite.all(axis=0) & jumps_uv[-_FLAT_CHANNEL_TICKS:].any(axis=0)
        tail_may_hide = _THRESHOLD_OVER_TAIL * fast_median(tail_uv) > _MAX_THRESHOLD_FROM_TAIL_UV
        if intact_ticks < ticks or intact.sum() < min_intact_channels or tail_may_hide:
            return UNKNOWN
        return Evidence(math.nan, fast_median(thresholds_uv), absent=True)
    while row is not None:
        evidence = judge_jump(baseline, row)
        if evidence.found or math.isnan(evidence.size_uv):
            return evidence
        row = first_jump_row(_THRESHOLD_OVER_DISTURBANCE * evidence.size_uv)
    return UNKNOWN


def find_hold(
    baseline: EegBaseline, start: int, stop: int, jump_row: int | None
) -> Evidence | None:
    """Return the first hold that begins in these rows, before the jump at `jump_row` (step 3).

    Return None if there is no hold, and `UNKNOWN` if the repeats may be a dropout, began before
    these rows, or have not ended yet.
    """
    runs = _runs(_repeated_rows(baseline.rows_uv(start - 1, stop)))
    if not runs:
        return None
    # Coarse steps and slow signals repeat by chance, but then they did so in the quiet stretch too.
    quiet_uv = baseline.quiet_uv()
    repeat_shares = ((quiet_uv[1:] == quiet_uv[:-1]).sum(axis=0) + 1) / len(quiet_uv)
    log_chances = np.where(repeat_shares < _MAX_QUIET_REPEAT_SHARE, np.log(repeat_shares), 0)
    if not log_chances.any():
        return None
    quiet_runs = _runs(_repeated_rows(quiet_uv))
    longest_quiet_run = max((last - first for first, last in quiet_runs), default=0)
    max_length = round(_MAX_HOLD_S * baseline.rate_hz)
    for first, last in runs:
        row, length = start + first, last - first
        if jump_row is not None and row > jump_row and _has_jumped(baseline, jump_row, row):
            return None  # repeats that follow a jump are clipping
        if start + last >= min(stop, len(baseline.data_uv)):  # the run may go on past `stop`
            length = _count_leading(_repeated_rows(baseline.rows_uv(row - 1, row + max_length + 1)))
        if length > max_length or row + length >= len(baseline.data_uv):
            return UNKNOWN
        ends_in_jump = jump_row is not None and jump_row <= row + length
        min_length = 1 if ends_in_jump else max(baseline.tick_rows, 2)
        is_ordinary = length <= _MIN_HOLD_OVER_QUIET_RUN * longest_quiet_run
        # In a crowded window, the quiet stretch's runs may be the holds of other pulses.
        if length < min_length or (is_ordinary and not baseline.window.crowded):
            continue
        # Most channels must be flat throughout the run, and beyond chance.
        rows_uv = baseline.rows_uv(row - 1, row + length)
        flat = (rows_uv == rows_uv[0]).all(axis=0)
        log_chance = length * (flat @ log_chances)
        if 2 * flat.sum() <= flat.size or log_chance > math.log(_MAX_HOLD_PROBABILITY):
            continue
        began_earlier = _repeated_rows(baseline.rows_uv(row - 2, row)).any()
        is_zero_filled_gap = not rows_uv.any() and not ends_in_jump
        if began_earlier or is_zero_filled_gap:
            return UNKNOWN
        # An amplifier repeats either the last sample before the pulse or the first after it.
        # The repeated sample's row is the middle of those two possibilities.
        return baseline.window.found(row - 1, baseline.rate_hz, HOLD_SIZE_UV)
    return None


def _has_jumped(baseline: EegBaseline, start: int, stop: int) -> bool:
    """Return whether enough channels range beyond their thresholds in these rows."""
    ranges_uv = np.ptp(baseline.rows_uv(start - 1, stop), axis=0)
    return bool((ranges_uv > baseline.thresholds_uv).sum() >= baseline.channels_needed)


def _repeated_rows(rows_uv: Floats) -> Bools:
    """Mark each row after the first in which two thirds of the channels repeat their value."""
    return 3 * (rows_uv[1:] == rows_uv[:-1]).sum(axis=1) >= 2 * rows_uv.shape[1]


def _runs(marks: Bools) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of True."""
    if not marks.any():
        return []
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def judge_jump(baseline: EegBaseline, row: int) -> Evidence:
    """Decide whether the jump in the tick that begins at `row` is a pulse's (step 4).

    A pulse gets its delay and its size, and a disturbance only its size. The answer is `UNKNOWN`
    if the samples that would decide are lost, or have not come yet.
    """
    tick_rows = baseline.tick_rows
    follow_ticks = max(round(_FOLLOW_S * baseline.rate_hz / tick_rows), _MIN_FOLLOW_TICKS)
    max_ticks = 5 * follow_ticks // 2
    ticks = follow_ticks
    # Early ringing can cross the threshold long before the artefact itself. So the stretch is
    # lengthened until it reaches far enough past the peak.
    while True:
        jumps_uv = baseline.jumps_uv(row, ticks)
        if len(jumps_uv) < ticks:
            return UNKNOWN
        jumps_uv[~np.isfinite(jumps_uv)] = 0
        # A tick's level is the jump that the needed number of channels reach.
        levels_uv = np.sort(jumps_uv, axis=1)[:, -baseline.channels_needed]
        size_uv = float(levels_uv.max())
        peak_tick = int(np.argmax(levels_uv >= _PEAK_SHARE * size_uv))
        ticks_past_peak = follow_ticks if size_uv < _BEYOND_POP_UV else follow_ticks // 2
        wanted_ticks = min(peak_tick + ticks_past_peak, max_ticks)
        if ticks >= wanted_ticks:
            break
        ticks = wanted_ticks
    strong_channels = np.flatnonzero(jumps_uv.max(axis=0) >= size_uv)
    rows_uv = baseline.rows_uv(row - 1, row + ticks * tick_rows)
    if not rows_uv[:, strong_channels].any(axis=1).all():  # a gap that was filled with zeros
        return UNKNOWN
    if size_uv < _BEYOND_POP_UV:
        if not np.isfinite(rows_uv[:, strong_channels]).all():
            return UNKNOWN
        decays = _decays(rows_uv[::tick_rows], levels_uv[peak_tick:], baseline.channels_needed)
        after_peak_row = (peak_tick + 1) * tick_rows
        if not (decays and _is_transient(rows_uv, strong_channels, after_peak_row, size_uv)):
            return Evidence(math.nan, size_uv, absent=False)
    onset = _onset_of_jump(baseline, row, row + ticks * tick_rows, strong_channels)
    return baseline.window.found(onset, baseline.rate_hz, size_uv)


def _decays(ticks_uv: Floats, levels_uv: Floats, channels_needed: int) -> bool:
    """Return whether a jump dies down as a pulse's does, or is too large for muscle.

    A pulse is sudden and soon leaves only a smooth decay, while muscle goes on as it began.
    `ticks_uv` has one row of the signal for each tick, and `levels_uv` begins at the peak.
    """
    size_uv = levels_uv.max()
    if size_uv >= _BEYOND_MUSCLE_UV or _lower_quartile(levels_uv) < size_uv / _MIN_DECAY_RATIO:
        return True
    # A steep decay still makes large jumps, but its second differences (bends) are small.
    bends_by_channel_uv = np.nan_to_num(np.abs(np.diff(ticks_uv, 2, axis=0)))
    bends_uv = np.sort(bends_by_channel_uv, axis=1)[:, -channels_needed]
    is_sudden = bends_uv.max() > size_uv / 2
    return bool(is_sudden and _lower_quartile(bends_uv) < size_uv / _MIN_SMOOTHNESS_RATIO)


def _is_transient(
    rows_uv: Floats, strong_channels: np.ndarray, after_peak_row: int, size_uv: float
) -> bool:
    """Return whether the signal comes back after a jump, or the jump is too large for drift.

    After a gap, the signal stays at its new level. So it does after a pop of the reference, which
    is alike in all channels and can be large: a jump like that must come back by more than half.
    """
    moved_uv = rows_uv - rows_uv[0]
    peaks_uv = np.abs(moved_uv[:, strong_channels]).max(axis=0)
    recovered_uv = peaks_uv - np.abs(moved_uv[-1, strong_channels])
    common_uv = fast_median(moved_uv[after_peak_row])
    tolerance_uv = _COMMON_MODE_TOLERANCE * abs(common_uv) + MIN_JUMP_UV / 2
    alike = np.abs(moved_uv[after_peak_row] - common_uv) < tolerance_uv
    is_common_mode = alike.size > 1 and 4 * alike.sum() > 3 * alike.size
    # Channels that clip are alike too, but only because they share the amplifier's limit.
    shares_at_peak = (np.abs(moved_uv[:, strong_channels]) == peaks_uv).mean(axis=0)
    is_clipped = fast_median(shares_at_peak) > _CLIPPED_ROW_SHARE
    if is_common_mode and not is_clipped:
        is_half_back = fast_median(recovered_uv - peaks_uv / 2) > 0
        return is_half_back and fast_median(recovered_uv) > 1.5 * MIN_JUMP_UV
    return size_uv >= _BEYOND_DRIFT_UV or fast_median(recovered_uv - peaks_uv / 10) > MIN_JUMP_UV


def _onset_of_jump(
    baseline: EegBaseline, row: int, stop: int, strong_channels: np.ndarray
) -> float:
    """Return the fractional row at which the jump at `row` begins, by its strongest channels."""
    tick_rows, window = baseline.tick_rows, baseline.window
    first = max(row - 2 * tick_rows, math.ceil(window.start))  # where the onset is sought from
    origin = max(first - 4 * tick_rows - 1, 0)  # `onset_row` looks four ticks back from there
    noise_uv = fast_median(steps_uv(baseline.quiet_uv()[:_NOISE_ROWS, strong_channels]))
    around_uv = baseline.rows_uv(origin, stop)[:, strong_channels]
    # Strong mains hum would blur the onset. Subtracting the signal of whole cycles before cancels
    # the hum. The difference is used if it more than halves the noise in the rows before `origin`.
    lag = round(WHOLE_CYCLES_S * baseline.rate_hz)
    test_rows = round(_FOLLOW_S * baseline.rate_hz)
    if origin >= lag + test_rows and not (window.is_later_in_train or window.crowded):
        current_uv = baseline.rows_uv(origin - test_rows, stop)
        lagged_uv = baseline.rows_uv(origin - test_rows - lag, stop - lag)
        without_hum_uv = (current_uv - lagged_uv)[:, strong_channels]
        noise_without_hum_uv = fast_median(steps_uv(without_hum_uv[:test_rows]))
        if noise_without_hum_uv < noise_uv / 2 and np.isfinite(without_hum_uv).all():
            around_uv, noise_uv = without_hum_uv[test_rows:], noise_without_hum_uv
    return origin + onset_row(
        around_uv, first - origin, tick_rows, noise_uv, is_later_in_train=window.is_later_in_train
    )


def onset_row(
    rows_uv: Floats, first: int, tick_rows: int, noise_uv: float, *, is_later_in_train: bool
) -> float:
    """Return the fractional row at which the artefact begins, from about `first` on (step 5).

    The onset is the first step that is too abrupt for a filter's early ringing. Without such a
    step, it is the centre of the main rise. `noise_uv` is the usual size of `steps_uv`. A later
    artefact of a train begins amid the tail of the one before.
    """
    steps = np.append(0, steps_uv(rows_uv))  # steps[n] leads to row n
    peak_uv = steps[first:].max()
    quiet_uv = _QUIET_STEP_OVER_NOISE * noise_uv
    main = first + int(np.argmax(steps[first:] >= _MAIN_STEP_SHARE * peak_uv))
    for row in first + np.flatnonzero(steps[first : main + 1] >= _MIN_ONSET_SHARE * peak_uv):
        step_uv, previous_uv = steps[row], steps[row - 1]
        if is_later_in_train:
            tail_uv = steps[max(row - 2 * tick_rows, 0) : row].max()
            if step_uv >= _MIN_STEP_OVER_TAIL * tail_uv:
                return float(row) - 0.5
        earlier_uv = steps[max(row - 4 * tick_rows, 0) : row - 1].max(initial=0)
        ends_quiet = earlier_uv <= quiet_uv and step_uv >= _MIN_STEP_OVER_QUIET * earlier_uv
        exceeds_ringing = step_uv >= _MAX_RINGING_SHARE * peak_uv
        begins_main_rise = row + 1 == main and previous_uv <= quiet_uv
        outgrows_ringing = step_uv >= _MIN_STEP_OVER_RINGING * max(earlier_uv, previous_uv)
        if (ends_quiet and (exceeds_ringing or begins_main_rise)) or outgrows_ringing:
            # If the previous row has already moved a little, the artefact began at that row.
            previous_has_moved = previous_uv > _QUIET_STEP_OVER_NOISE * max(earlier_uv, noise_uv)
            return float(row) - (1 if previous_has_moved else 0.5)
    # A linear-phase filter spreads a sudden event evenly to both sides of its true moment.
    rows = np.arange(max(main - 3, 0), min(main + max(4, 2 * tick_rows), steps.size))
    centre = np.average(rows, weights=steps[rows] ** 2) - 0.5
    rise = _main_rise_row(rows_uv[: rows[-1] + 1], first)
    return float(np.clip(centre, rise + _RISE_TO_CENTRE_ROWS[0], rise + _RISE_TO_CENTRE_ROWS[1]))


def steps_uv(rows_uv: Floats) -> Floats:
    """Return the channels' mean move from each row to the next."""
    moves_uv = np.abs(rows_uv[1:] - rows_uv[:-1])
    return np.where(np.isfinite(moves_uv), moves_uv, 0).mean(axis=1)


def _main_rise_row(rows_uv: Floats, first: int) -> float:
    """Return the fractional row at which the signal first rises further than early ringing does."""
    excursion_uv = np.abs(rows_uv[first - 1 :] - rows_uv[:first].mean(axis=0))
    excursion_uv = np.where(np.isfinite(excursion_uv), excursion_uv, 0).mean(axis=1)
    level_uv = _RISE_LEVEL_SHARE * excursion_uv.max()
    above = 1 + int(np.argmax(excursion_uv[1:] >= level_uv))
    crossing = np.interp(level_uv, excursion_uv[above - 1 : above + 1], [above - 1, above])
    return first - 1 + float(crossing)


def fast_median(values: Floats) -> float:
    """Return the median (the upper of two middle values), at a fraction of `np.median`'s cost."""
    return float(np.sort(values)[len(values) // 2])


def _lower_quartile(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 4])


def _count_leading(marks: Bools) -> int:
    """Count the True values before the first False."""
    return int(np.append(marks, False).argmin())
