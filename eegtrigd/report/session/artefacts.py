"""Runs the daemon's artefact detector over a recording."""

import math
from collections.abc import Iterable

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.electrodes import find_channel, matching_channels
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.watch import locate
from eegtrigd.outcome import artefact
from eegtrigd.outcome.artefact import UNKNOWN, Evidence
from eegtrigd.outcome.delay import DelayTracker
from eegtrigd.record.pulse_table import PulseRow
from eegtrigd.report.session.landings import Landing, aimed_delay_s, write_s
from eegtrigd.sources.files.recordings import Recording

_LEAD_S = 0.05  # a search begins this long before what spoilt the signal
_MOST_SUSPECTS = 2000
_LEAST_SIZE = 0.5  # of the usual artefact
_RECHARGE_S = 2.0
_RECHARGE_SHARE = 0.1  # of the pulses


def channel_of(name: str, recording: Recording) -> tuple[Recording, int]:
    """Return the stream that has this channel, and its column."""
    in_aux, column = locate(name, recording.labels, recording.aux.labels if recording.aux else ())
    return recording.aux if in_aux and recording.aux else recording, column


def read_with_gaps(source: Recording, start: int, stop: int, columns: list[int]) -> Floats:
    """Return these rows, with NaN beyond the recording's ends and where it lost samples."""
    values_uv = np.full((stop - start, len(columns)), np.nan)
    there_uv = source.read(start, stop, columns)
    values_uv[max(-start, 0) :][: len(there_uv)] = there_uv
    values_uv[[sample - start for sample, _ in source.gaps if start <= sample < stop]] = np.nan
    return values_uv


class ArtefactFinder:
    def __init__(self, recording: Recording, config: Config, montage: Iterable[str]) -> None:
        self._find = artefact.find_artefact
        if name := config.delivery.trigger_channel:
            self._source, column = channel_of(name, recording)
            self._columns, self._find = [column], artefact.find_trigger
        else:
            labels = recording.labels
            body = [name for gate in (config.emg, config.eog) if gate for name in gate.channels]
            self._source = recording
            self._columns = artefact.artefact_columns(
                labels,
                [find_channel(name, labels) for name in montage],
                [column for name in body for column in matching_channels(name, labels)],
            )
        self._in_aux = self._source is not recording
        self.rate_hz = self._source.rate_hz

    def after_writes(self, rows: list[PulseRow]) -> list[Evidence]:
        """Return what follows each row's write. A catch trial has none, but is searched alike."""
        writes_s = np.array(
            [(row.aux_onset if self._in_aux else row.onset) - aimed_delay_s(row) for row in rows]
        )
        sent_s = writes_s[[row.trial_type == "pulse" for row in rows]]
        found, tracker = [], DelayTracker()
        for row, at_s in zip(rows, writes_s, strict=True):
            found.append(self._after(at_s, sent_s, tracker.followed_s))
            if row.train_pulse == 1 and row.trial_type == "pulse":
                tracker.add(found[-1].delay_s)
        return found

    def unexplained_s(self, landings: list[Landing], spoilt_s: Floats) -> list[float]:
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
        suspects_s = [
            at_s for at_s in spoilt_s if np.abs(writes_s - at_s).min() > artefact.SEARCH_S
        ]
        for at_s in [] if self._in_aux else suspects_s[:_MOST_SUSPECTS]:
            evidence = self._after(at_s - _LEAD_S, np.zeros(0), None)
            time_s = at_s - _LEAD_S + evidence.delay_s
            is_new = all(abs(time_s - known_s) > artefact.SEARCH_S for known_s in found_s)
            if evidence.found and evidence.size_uv >= least_uv and is_new:
                found_s.append(time_s)
        return _without_recharging(np.sort(found_s), np.array([one.time_s for one in real]))

    def _after(self, at_s: float, writes_s: Floats, expected_delay_s: float | None) -> Evidence:
        if not math.isfinite(at_s):
            return UNKNOWN
        start = max(math.floor((at_s - artefact.BEFORE_S) * self.rate_hz), 0)
        stop = math.ceil((at_s + artefact.AFTER_S) * self.rate_hz)
        data_uv = read_with_gaps(self._source, start, stop, self._columns)
        rows = writes_s[np.abs(writes_s - at_s) < 1] * self.rate_hz - start
        own = at_s * self.rate_hz - start
        return self._find(
            data_uv, self.rate_hz, own, rows[rows < own], expected_delay_s, rows[rows > own]
        )


def _without_recharging(found_s: Floats, stimuli_s: Floats) -> list[float]:
    """What follows many of the pulses is the stimulator recharging."""
    since_s = found_s - np.r_[-np.inf, stimuli_s][np.searchsorted(stimuli_s, found_s)]
    soon = since_s < _RECHARGE_S
    is_habit = soon.sum() > max(2, _RECHARGE_SHARE * stimuli_s.size)
    return list(found_s[~(soon & is_habit)])
