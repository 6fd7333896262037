"""Runs the daemon's artefact detector over a recording."""

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome.delay import DelayTracker
from eegtrigd.outcome.pulse import write_s
from eegtrigd.outcome.search import SEARCH_S, Evidence
from eegtrigd.outcome.stimulus import StimulusFinder
from eegtrigd.record.columns import PulseRow
from eegtrigd.report.session.landings import Landing

_LEAD_S = 0.05  # a search begins this long before what spoilt the signal
_MOST_SUSPECTS = 2000
_LEAST_SIZE = 0.5  # of the usual artefact
_RECHARGE_S = 2.0
_RECHARGE_SHARE = 0.1  # of the pulses


def after_writes(finder: StimulusFinder, rows: list[PulseRow]) -> list[Evidence]:
    """Return what follows each row's write. A catch trial has none, but is searched alike."""
    writes_s = np.array([write_s(row, finder.stream) for row in rows])
    sent_s = writes_s[[row.trial_type == "pulse" for row in rows]]
    found, tracker = [], DelayTracker()
    for row, at_s in zip(rows, writes_s, strict=True):
        found.append(finder.after(at_s, sent_s[np.abs(sent_s - at_s) < 1], tracker.followed_s))
        if row.train_pulse == 1 and row.trial_type == "pulse":
            tracker.add(found[-1].delay_s)
    return found


def unexplained_s(finder: StimulusFinder, landings: list[Landing], spoilt_s: Floats) -> list[float]:
    """Return the times of stimuli that nobody here triggered, such as a foot switch's.

    They are looked for in catch trials, and at `spoilt_s`, where clean EEG ends.
    """
    real = [one for one in landings if one.stimulated and one.evidence.found]
    if not real:
        return []
    least_uv = _LEAST_SIZE * np.median([one.evidence.size_uv for one in real])
    found_s = [
        write_s(one.row) + one.evidence.delay_s
        for one in landings
        if one.evidence.found and one.evidence.size_uv >= least_uv and not one.stimulated
    ]
    writes_s = np.array([write_s(one.row) for one in landings])
    suspects_s = [at_s for at_s in spoilt_s if np.abs(writes_s - at_s).min() > SEARCH_S]
    for at_s in suspects_s[:_MOST_SUSPECTS] if finder.stream == MAIN else []:
        evidence = finder.after(at_s - _LEAD_S, [], None)
        time_s = at_s - _LEAD_S + evidence.delay_s
        is_new = all(abs(time_s - known_s) > SEARCH_S for known_s in found_s)
        if evidence.found and evidence.size_uv >= least_uv and is_new:
            found_s.append(time_s)
    return _without_recharging(np.sort(found_s), np.array([one.time_s for one in real]))


def _without_recharging(found_s: Floats, stimuli_s: Floats) -> list[float]:
    """What follows many of the pulses is the stimulator recharging."""
    since_s = found_s - np.r_[-np.inf, stimuli_s][np.searchsorted(stimuli_s, found_s)]
    soon = since_s < _RECHARGE_S
    is_habit = soon.sum() > max(2, _RECHARGE_SHARE * stimuli_s.size)
    return list(found_s[~(soon & is_habit)])
