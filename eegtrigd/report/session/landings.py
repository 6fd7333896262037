"""When each pulse really landed, and whether it did, judged with hindsight."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from eegtrigd import progress
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.schema import Config
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome.artefact_search import SEARCH_S, UNKNOWN, Evidence
from eegtrigd.outcome.delay_tracking import DelayTracker
from eegtrigd.outcome.delivery import DeliveryJudge, delivery_group
from eegtrigd.outcome.signal_interface import trigger_time_s
from eegtrigd.outcome.stimulus_finder import StimulusFinder
from eegtrigd.record.columns import BY_HAND, PulseRow

_NEIGHBOURS = 5  # on each side of a pulse; their delays say what the rig's delay was then
_AVERAGED = 15  # on each side of a pulse; their delays refine its own
# A delay is stray if it is further from its neighbours' than each of these three tolerances.
_TOLERANCE_S = 0.003
_TOLERANCE_SAMPLES = 2
_TOLERANCE_STEPS = 5  # times the median step from one delay to the next, on a rig that jitters

# The search for stimuli that no pulse explains:
_LEAD_S = 0.05  # it begins this long before the end of a clean stretch
_MOST_SEARCHES = 2000
_LEAST_SIZE = 0.5  # as a share of the median artefact of a real pulse
# Artefacts this soon after more than this share of the pulses are the stimulator recharging.
_RECHARGE_S = 2.0
_RECHARGE_SHARE = 0.1


@dataclass(frozen=True)
class Landing:
    """When one row of pulses.tsv really took effect, and whether a stimulus came."""

    row: PulseRow  # with `measured_delay_ms` and `delivered` filled in
    lag_s: float = 0.0  # from `onset` to when the pulse landed, or would have landed
    is_stray: bool = False  # its artefact came at a time that the rig's delay does not explain
    evidence: Evidence = UNKNOWN  # what the search for its artefact found

    @property
    def time_s(self) -> float:
        return self.row.onset + self.lag_s

    @property
    def stimulated(self) -> bool:
        return self.row.may_have_stimulated


def judge_landings(
    config: Config, rows: list[PulseRow], found: list[Evidence], rate_hz: float
) -> list[Landing]:
    """Return a landing for each row. `found` is what the signal shows after each row's write.

    A row without a measured delay takes the delay that the pulses around it agree on.
    """
    rows = _filled_in(config, rows, found)
    measured = [
        row for row in rows if row.train_pulse == 1 and math.isfinite(row.measured_delay_ms)
    ]
    times_s = np.array([row.onset for row in measured])
    delays_s = np.array([row.measured_delay_ms / 1000 for row in measured])
    strays = _strays(delays_s, rate_hz)
    stray_onsets_s = set(times_s[strays])
    times_s, delays_s = times_s[~strays], delays_s[~strays]
    landings = []
    for row, evidence in zip(rows, found, strict=True):
        at = int(np.searchsorted(times_s, row.onset))
        delay_s = row.measured_delay_ms / 1000
        if math.isnan(delay_s) and row.trial_type != BY_HAND:  # a pulse by hand is at its onset
            delay_s = _agreed_s(delays_s[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS])
        lag_s = 0.0
        if math.isfinite(delay_s):
            # One artefact gives the delay to the nearest sample. The mean of the similar delays
            # around it gives the delay to a fraction of a sample.
            around_s = np.r_[delay_s, delays_s[max(at - _AVERAGED, 0) : at + _AVERAGED]]
            alike_s = around_s[np.abs(around_s - delay_s) <= 1 / rate_hz]
            lag_s = float(alike_s.mean() - row.delay_ms / 1000)
        landings.append(Landing(row, lag_s, row.onset in stray_onsets_s, evidence))
    return landings


def _filled_in(config: Config, rows: list[PulseRow], found: list[Evidence]) -> list[PulseRow]:
    """Return the rows with `delivered` and `measured_delay_ms` filled in.

    They are judged as in the daemon, but with all pulses known. A pulse that the daemon found
    undelivered stays undelivered.
    """
    judge = DeliveryJudge()
    # A condition that never shows an artefact may be sham, and then its absence says nothing.
    with_artefacts = {
        (row.block, row.condition) for row, one in zip(rows, found, strict=True) if one.found
    }

    def filled(row: PulseRow, evidence: Evidence) -> PulseRow:
        if row.trial_type != "pulse":
            return row
        delivered = judge.judge(
            delivery_group(config, row.block, row.marker_code),
            evidence if (row.block, row.condition) in with_artefacts else UNKNOWN,
            confirmation=row.confirmation,
            noticed=True if row.delivered == 1 else None,
            intensity_pct=row.intensity_pct_mso,
        )
        if math.isfinite(row.measured_delay_ms):
            return replace(row, delivered=float(row.delivered != 0))
        if delivered == 0 or row.delivered == 0:
            return replace(row, delivered=0.0)
        return replace(row, delivered=delivered, measured_delay_ms=1000 * evidence.delay_s)

    # In a first pass, the judge only learns what this rig's artefacts are like.
    for pair in zip(rows, found, strict=True):
        filled(*pair)
    return [filled(*pair) for pair in zip(rows, found, strict=True)]


def _agreed_s(delays_s: Iterable[float]) -> float:
    """Return the delay that most of these delays agree on, or NaN if there is none."""
    tracker = DelayTracker()
    for delay_s in delays_s:
        tracker.add(delay_s)
    return math.nan if tracker.followed_s is None else tracker.followed_s


def _strays(delays_s: Floats, rate_hz: float) -> np.ndarray:
    """Mark the delays that differ both from the delays before and from those after.

    So a lasting step in the rig's delay is not marked.
    """
    sides_s = np.array(
        [
            [
                _agreed_s(delays_s[max(at - _NEIGHBOURS, 0) : at]),
                _agreed_s(delays_s[at + _NEIGHBOURS : at : -1]),
            ]
            for at in range(delays_s.size)
        ]
    ).reshape(-1, 2)
    departures_s = np.fmin(*np.abs(sides_s.T - delays_s.clip(0)))
    steps_s = np.abs(np.diff(delays_s))
    jitter_s = _TOLERANCE_STEPS * np.median(steps_s) if steps_s.size else 0
    return departures_s > max(_TOLERANCE_S, _TOLERANCE_SAMPLES / rate_hz, jitter_s)


def after_writes(finder: StimulusFinder, rows: list[PulseRow]) -> list[Evidence]:
    """Return the result of the search for an artefact after each row's write.

    A catch trial has no write, but is searched in the same way.
    """
    writes_s = np.array([trigger_time_s(row, finder.stream) for row in rows])
    sent_s = writes_s[[row.is_pulse for row in rows]]
    found: list[Evidence] = []
    tracker = DelayTracker()
    for row, at_s in zip(rows, writes_s, strict=True):
        progress.note("Finding each pulse's artefact", len(found) / len(rows))
        found.append(finder.after(at_s, sent_s[np.abs(sent_s - at_s) < 1], tracker.followed_s))
        if row.train_pulse == 1 and row.trial_type == "pulse":
            tracker.add(found[-1].delay_s)
    return found


def unexplained_s(
    finder: StimulusFinder, landings: list[Landing], clean_ends_s: Floats
) -> list[float]:
    """Return the times of stimuli that eegtrigd did not trigger, such as a foot switch's.

    They are looked for in catch trials and undelivered pulses, and at `clean_ends_s`, the times at
    which a stretch of clean EEG ends.
    """
    real = [one for one in landings if one.stimulated and one.evidence.found]
    if not real:
        return []
    least_uv = _LEAST_SIZE * np.median([one.evidence.size_uv for one in real])
    found_s = [
        trigger_time_s(one.row) + one.evidence.delay_s
        for one in landings
        if one.evidence.found and one.evidence.size_uv >= least_uv and not one.stimulated
    ]
    writes_s = np.array([trigger_time_s(one.row) for one in landings])
    candidates_s = [at_s for at_s in clean_ends_s if np.abs(writes_s - at_s).min() > SEARCH_S]
    if finder.stream != MAIN:  # the candidates' times are those of the main stream
        candidates_s = []
    for at_s in candidates_s[:_MOST_SEARCHES]:
        evidence = finder.after(at_s - _LEAD_S, [], None)
        time_s = at_s - _LEAD_S + evidence.delay_s
        is_new = all(abs(time_s - known_s) > SEARCH_S for known_s in found_s)
        if evidence.found and evidence.size_uv >= least_uv and is_new:
            found_s.append(time_s)
    return _without_recharging(np.sort(found_s), np.array([one.time_s for one in real]))


def _without_recharging(found_s: Floats, stimuli_s: Floats) -> list[float]:
    """Drop the artefacts that come soon after a pulse, if many pulses have one.

    Such artefacts are from the stimulator recharging.
    """
    since_s = found_s - np.r_[-np.inf, stimuli_s][np.searchsorted(stimuli_s, found_s)]
    soon = since_s < _RECHARGE_S
    is_recharging = soon.sum() > max(2, _RECHARGE_SHARE * stimuli_s.size)
    return list(found_s[~(soon & is_recharging)])
