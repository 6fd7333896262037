"""Measures one motor evoked potential: its size, its latency and the muscle's rest before it.

`measure_mep` is the entry point. It subtracts drift, hum and the artefact's tail (emg_cleaning.py),
finds where the response begins and ends, and takes its size. It then checks for flaws that make the
size meaningless: clipping, made-up samples, too much ringing, or a response outside the window.
"""

import math
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.protection import Emg
from eegtrigd.outcome.emg_cleaning import Tail, baseline_uv, fit_tail, peak_to_peak_uv
from eegtrigd.outcome.mep_flaw_kinds import Flaw

# A sweep that is shown begins before the stimulus, and ends after the window.
SWEEP_BEFORE_MS, SWEEP_AFTER_MS = 20, 30

# The rest before the stimulus.
BEFORE_S = 0.25  # the signal needed for an `emg.hold_ms` of up to 200; see `context_s`
_MIN_REST_S = 0.2  # long enough to tell 50 Hz from 60 Hz
# The rest ends this early, because an amplifier's filters spread the artefact backwards a little.
_REST_MARGIN_S, _REST_MARGIN_ROWS = 0.005, 2
_TIE_BREAK_ROWS = 0.05  # an artefact is often placed midway between rows, and must round one way

# The artefact's tail.
_SPIKE_S = 0.005  # this long after the stimulus, only the artefact's tail is left
_LEAD_S = 0.012  # the stretch before the window that the tail is mainly fitted to
_RINGING_ERROR_SHARE = 0.08  # the share of the ringing that its fit usually gets wrong

# The response's extent. A response is under way while it is above all of the first three.
_ACTIVE_OVER_ERROR_SD = 4  # times the SD of the noise and of the tail's fit together
_MIN_ACTIVE_UV = 10
_ACTIVE_SHARE = 0.05  # of the response's size
FOLLOW_S = 0.05  # how far past the window a response is followed, or a late one is noticed
_MAX_PAUSE_S = 0.008  # the longest pause between two phases of one response
_MAX_CROSSING_S = 0.0015  # the same at the response's start, when going back to its onset
_ONSET_SHARE = 0.02  # the onset is where the first phase passes this share of the size
_SUBSTANTIAL_SHARE = 0.2  # from this share of a peak on, a deflection is substantial
_NEAR_PEAK_SHARE = 0.7  # and from this share on, it is near the peak

# Clipping, and samples that a wireless link made up.
_MIN_CLIPPED_UV = 200  # no amplifier's range is smaller, and coarse steps look level
_PLATEAU_SHARE = 0.002  # a clipped peak is level to within this share of the size
_PLATEAU_WIDTH = 0.35  # and for this share of its width at half height; a sine's share is 0.09
_MIN_ODDS_AGAINST_CHANCE = 2000  # equal samples at the peak are clipping if this unlikely
_RESOLUTION_ROWS = 40  # how many rows of the rest help to tell the converter's step
_MIN_FILLED_S = 0.004  # a straight stretch must last longer to count as made up
_STRAIGHT_SHARE = 0.01  # a straight stretch bends less than this share of the mean bend at rest

# The response's shape. Below the first two limits, its size is kept, but it gets no latency and
# the window's edges are not checked.
_MIN_RESPONSE_UV = 40
_MIN_RESPONSE_OVER_NOISE = 2
_ARTEFACT_S = 0.006  # an artefact begins within this time of the stimulus, and soon only decays
_EDGE_S, _EDGE_SHARE = 0.002, 0.3  # so early in the window, an MEP is below this share of its size
_END_S, _END_SHARE = 0.01, 0.2  # in the last rows seen, an MEP moves less than this share
# Ringing rejects an MEP if it exceeds both of these.
_MAX_RINGING_OVER_SIZE, _HARMLESS_RINGING_UV = 3, 300


class Extent(NamedTuple):
    """Where a response begins and ends."""

    onset: float  # a fractional row; NaN if nothing stands out
    stop: int  # the end of the window, or of the response if that goes on past the window


def find_extent(clean_uv: Floats, window: slice, error_sd_uv: float, rate_hz: float) -> Extent:
    """Return the onset of the response that begins in the window, and where it ends."""
    size_uv = np.ptp(clean_uv[window])
    heights_uv = np.abs(clean_uv)
    limit_uv = max(_ACTIVE_OVER_ERROR_SD * error_sd_uv, _MIN_ACTIVE_UV, _ACTIVE_SHARE * size_uv)
    active = window.start + np.flatnonzero(heights_uv[window.start :] > limit_uv)
    if not (active < window.stop).any():
        return Extent(math.nan, window.stop)
    pauses = np.flatnonzero(np.diff(active, append=np.inf) > _MAX_PAUSE_S * rate_hz)
    stretches = np.split(active, pauses[:-1] + 1)
    within = [rows for rows in stretches if rows[0] < window.stop]
    # In the stretch with the largest peak, go back from its first substantial deflection through
    # the phases that follow each other closely. Then go down the flank of the first of them.
    main = max(within, key=lambda rows: heights_uv[rows].max())
    rising = main[: np.argmax(heights_uv[main] >= _SUBSTANTIAL_SHARE * heights_uv[main].max()) + 1]
    is_apart = np.diff(rising, prepend=-np.inf) > max(_MAX_CROSSING_S * rate_hz, 2)
    row = rising[is_apart][-1]
    flank_uv = clean_uv * np.sign(clean_uv[row])
    foot_uv = max(error_sd_uv, _ONSET_SHARE * size_uv)
    while row > window.start and flank_uv[row - 1] > foot_uv:
        row -= 1
    return Extent(row - 0.5, max(int(within[-1][-1]) + 1, window.stop))


def is_clipped(raw_uv: Floats, raw_artefact_uv: Floats, raw_rest_uv: Floats) -> bool:
    """Return whether the highest or the lowest peak of this response is cut off level."""
    size_uv = np.ptp(raw_uv)
    if size_uv < _MIN_CLIPPED_UV:
        return False
    resolution_uv = np.diff(np.unique(np.r_[raw_rest_uv[-_RESOLUTION_ROWS:], raw_uv])).min()
    for sign in (1, -1):
        heights_uv = sign * (raw_uv - np.median(raw_rest_uv))
        peak_uv, peak = heights_uv.max(), int(heights_uv.argmax())
        if peak_uv < _SUBSTANTIAL_SHARE * size_uv:
            continue
        plateau_rows = _run_around(heights_uv >= peak_uv - _PLATEAU_SHARE * size_uv, peak)
        if plateau_rows >= max(3, _PLATEAU_WIDTH * _run_around(heights_uv >= peak_uv / 2, peak)):
            return True
        # At a low rate few rows are at the limit, but they are equal beyond chance. The artefact
        # may have reached the same limit.
        steps = (peak_uv - heights_uv[max(peak - 1, 0)]) / resolution_uv
        repeats = min(int((np.r_[raw_artefact_uv, raw_uv] == raw_uv[peak]).sum()) - 1, 2)
        if steps**repeats > _MIN_ODDS_AGAINST_CHANCE:
            return True
    return False


def is_filled_in(raw_uv: Floats, raw_rest_uv: Floats, rate_hz: float) -> bool:
    """Return whether a stretch is straight, as where a wireless link has made up lost samples."""
    bends_uv, rest_bends_uv = (np.abs(np.diff(each, 2)) for each in (raw_uv, raw_rest_uv))
    straight_uv = _STRAIGHT_SHARE * rest_bends_uv.mean()
    by_chance = 3 * _longest_run(rest_bends_uv <= straight_uv)
    return _longest_run(bends_uv <= straight_uv) > max(_MIN_FILLED_S * rate_hz, by_chance, 4)


def responds_early(early_uv: Floats, stimulus: int, min_uv: float, rate_hz: float) -> bool:
    """Return whether the rows before the window hold a swing of `min_uv` besides the artefact.

    The artefact rises at once at the row `stimulus`, and then only dies away.
    """
    heights_uv = np.nan_to_num(np.abs(early_uv))
    span = max(round(_ARTEFACT_S * rate_hz), 3)
    if heights_uv.max() < min_uv:
        return False
    begins, risen = (
        np.argmax(heights_uv >= share * heights_uv.max())
        for share in (_SUBSTANTIAL_SHARE, _NEAR_PEAK_SHARE)
    )
    swings_back_uv = np.nan_to_num(-np.sign(early_uv[risen]) * early_uv[begins + span :]).max(
        initial=0
    )
    is_sudden = begins - stimulus <= span and risen - begins <= span / 3
    if not is_sudden or swings_back_uv > _NEAR_PEAK_SHARE * heights_uv.max():
        return True
    # A piece whose peak is far above that of an earlier piece is a new swing.
    pieces_uv = np.array_split(heights_uv[begins:], max((heights_uv.size - int(begins)) // span, 1))
    peaks_uv = np.array([each.max() for each in pieces_uv])
    return bool((peaks_uv > np.maximum(3 * np.minimum.accumulate(peaks_uv), min_uv)).any())


def _longest_run(marks: Bools) -> int:
    """Return the length of the longest run of True."""
    return int(np.diff(np.r_[-1, np.flatnonzero(~marks), marks.size]).max()) - 1


def _run_around(marks: Bools, row: int) -> int:
    """Return the length of the run of True that includes `row`."""
    edges = np.r_[-1, np.flatnonzero(~marks), marks.size]
    after = np.searchsorted(edges, row)
    return int(edges[after] - edges[after - 1] - 1)


class Mep(NamedTuple):
    """The measures of one muscle's response to one stimulus."""

    size_uv: float  # peak to peak; NaN if it has a flaw
    background_uv: float  # the largest amplitude in the `hold_ms` before the stimulus
    at_rest: bool
    noise_uv: float = math.nan  # the usual size of an equally long window at rest
    latency_ms: float = math.nan  # of its onset; NaN if no response stands out
    flaw: Flaw | None = None


# The result where the EMG is missing, flat or has lost samples.
NO_SIGNAL_MEP = Mep(math.nan, math.nan, at_rest=False, flaw=Flaw.NO_SIGNAL)


def context_s(emg: Emg) -> float:
    """Return how much signal is needed before the stimulus to judge the whole of `hold_ms`."""
    return BEFORE_S + max(emg.hold_ms / 1000 - _MIN_REST_S, 0)


def rest_before(emg_uv: Floats, rate_hz: float, stimulus_at: float, hold_s: float) -> slice | None:
    """Return the rows of rest before that stimulus, or None if they are too few or have a gap."""
    stop = round(stimulus_at + _TIE_BREAK_ROWS - max(_REST_MARGIN_S * rate_hz, _REST_MARGIN_ROWS))
    rest = slice(max(stop - round(max(hold_s, _MIN_REST_S) * rate_hz), 0), stop)
    is_there = round(_MIN_REST_S * rate_hz) <= stop <= emg_uv.size
    return rest if is_there and np.isfinite(emg_uv[rest]).all() else None


def measure_mep(
    emg_uv: Floats,
    rate_hz: float,
    stimulus_at: float,
    emg: Emg,
    mains_hz: int | None,
    first_stimulus_at: float | None = None,
) -> tuple[Mep, Floats]:
    """Measure the response to the stimulus at that fractional row.

    Also return `emg_uv` less its baseline, the mains and the artefact's tail. The data should reach
    `FOLLOW_S` past the window. In a train, the muscle's rest is judged before `first_stimulus_at`.
    """
    no_signal = NO_SIGNAL_MEP, np.full(emg_uv.size, np.nan)
    first_at = stimulus_at if first_stimulus_at is None else first_stimulus_at
    stimulus = round(stimulus_at + _TIE_BREAK_ROWS)
    from_ms, to_ms = emg.mep_window_ms
    start = stimulus + math.ceil(from_ms * rate_hz / 1000)
    window = slice(start, stimulus + math.floor(to_ms * rate_hz / 1000) + 1)
    rest = rest_before(emg_uv, rate_hz, first_at, emg.hold_ms / 1000)
    # The usable rows end at the first lost sample, or `FOLLOW_S` past the window.
    end = start + int(np.append(np.isfinite(emg_uv[start:]), False).argmin())
    end = min(end, window.stop + round(FOLLOW_S * rate_hz))
    if rest is None or end < window.stop or window.stop - start < 2:
        return no_signal
    if not np.ptp(emg_uv[window]):  # the channel is dead, or still at the amplifier's limit
        return no_signal

    clean_uv = emg_uv - baseline_uv(emg_uv, rest, rate_hz, mains_hz)
    rest_uv, noise_sd_uv = clean_uv[rest], float(clean_uv[rest].std())
    lead_start = max(stimulus + round(_SPIKE_S * rate_hz), start - max(round(_LEAD_S * rate_hz), 3))
    lead_start = min(lead_start, start)
    tail = fit_tail(clean_uv[lead_start:end], start - lead_start, rate_hz, noise_sd_uv)
    early_uv = clean_uv[rest.stop : start].copy()
    clean_uv[lead_start:end] -= tail.values_uv
    clean_uv[end:] = np.nan

    error_sd_uv = math.hypot(noise_sd_uv, _RINGING_ERROR_SHARE * tail.ringing_uv)
    extent = find_extent(clean_uv[:end], window, error_sd_uv, rate_hz)
    size_uv = peak_to_peak_uv(clean_uv[start : extent.stop], rest_uv, rate_hz)
    # A peak must show in the recording too, and not only once the hum is taken away.
    hold_rows = slice(-max(round(emg.hold_ms / 1000 * rate_hz), 1), None)
    recorded_uv = emg_uv[rest] - emg_uv[rest].mean()
    background_uv = float(min(np.abs(each[hold_rows]).max() for each in (rest_uv, recorded_uv)))
    noise_uv = usual_size_uv(rest_uv, window.stop - start, rate_hz)
    mep = Mep(size_uv, background_uv, background_uv <= emg.max_amplitude_uv, noise_uv)
    flaw = _flaw_of_shape(mep, clean_uv[start:end], extent.stop - start, rest_uv, tail, rate_hz)
    flaw = flaw or _flaw_of_amplifier(
        emg_uv[start : extent.stop], emg_uv[stimulus:start], emg_uv[rest], rate_hz
    )
    min_early_uv = max(_min_response_uv(mep), np.ptp(rest_uv), 2 * size_uv)
    is_single = first_at == stimulus_at  # in a train, the early rows hold earlier pulses and MEPs
    if is_single and responds_early(early_uv, stimulus - rest.stop, min_early_uv, rate_hz):
        flaw = flaw or Flaw.OUTSIDE_WINDOW
    if flaw:
        return mep._replace(size_uv=math.nan, flaw=flaw), clean_uv
    if size_uv > _min_response_uv(mep):
        mep = mep._replace(latency_ms=1000 * (extent.onset - stimulus_at) / rate_hz)
    return mep, clean_uv


def usual_size_uv(rest_uv: Floats, window_rows: int, rate_hz: float) -> float:
    """Return the size that a pulse with no response would get."""
    windows_uv = np.array_split(rest_uv, max(rest_uv.size // window_rows, 1))
    return float(np.median([peak_to_peak_uv(each, rest_uv, rate_hz) for each in windows_uv]))


def _min_response_uv(mep: Mep) -> float:
    return max(_MIN_RESPONSE_UV, _MIN_RESPONSE_OVER_NOISE * mep.noise_uv)


def _flaw_of_amplifier(
    response_uv: Floats, artefact_uv: Floats, rest_uv: Floats, rate_hz: float
) -> Flaw | None:
    """Return the flaw, if any, of the samples as they were recorded, before any cleaning."""
    if is_clipped(response_uv, artefact_uv, rest_uv):
        return Flaw.CLIPPED
    return Flaw.NO_SIGNAL if is_filled_in(response_uv, rest_uv, rate_hz) else None


def _flaw_of_shape(
    mep: Mep, clean_uv: Floats, stop: int, rest_uv: Floats, tail: Tail, rate_hz: float
) -> Flaw | None:
    """Return the flaw, if any, of the cleaned response.

    An MEP begins within the window, and ends. Anything else is no MEP, or is not all of it.
    `clean_uv` begins with the window, and the response ends at its row `stop`.
    """
    min_uv = _min_response_uv(mep)
    edge = max(round(_EDGE_S * rate_hz), 1)
    later_uv = clean_uv[stop:]
    if later_uv.size and np.ptp(later_uv) > max(1.5 * min_uv, 2 * mep.size_uv, 2 * np.ptp(rest_uv)):
        return Flaw.OUTSIDE_WINDOW
    if tail.ringing_uv > max(_MAX_RINGING_OVER_SIZE * mep.size_uv, _HARMLESS_RINGING_UV):
        return Flaw.ARTEFACT
    if mep.size_uv <= min_uv:
        return None
    at_start_uv = np.abs(clean_uv[:edge]).max()
    at_end_uv = 0 if later_uv.size else np.ptp(clean_uv[-max(round(_END_S * rate_hz), 2) :])
    began_before = at_start_uv > max(_EDGE_SHARE * mep.size_uv, np.ptp(rest_uv))
    if began_before or at_end_uv > max(_END_SHARE * mep.size_uv, 2 * np.ptp(rest_uv)):
        return Flaw.ARTEFACT if tail.is_there else Flaw.OUTSIDE_WINDOW
    return None
