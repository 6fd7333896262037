"""Reads one folder of a session, and finds when its pulses landed.

A file that cannot be read gives a warning, and only what depends on that file is left out.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from eegtrigd.calibration.model import UsedModel, weights_over_time
from eegtrigd.errors import EegtrigdError
from eegtrigd.outcome.artefact_search import UNKNOWN
from eegtrigd.outcome.signal_interface import signals_of
from eegtrigd.outcome.stimulus_finder import StimulusFinder
from eegtrigd.record.columns import BY_HAND, PulseRow
from eegtrigd.record.session_folder import SessionFolder, open_folder
from eegtrigd.record.tables import TimelineRow
from eegtrigd.recordings.recording import Recording
from eegtrigd.report.eeg.montage_trace import MontageTrace, read_trace
from eegtrigd.report.session.landings import Landing, after_writes, judge_landings, unexplained_s

_SAME_PULSE_S = 0.002  # rows whose onsets are closer than this are of the same pulse
_BETWEEN_FOLDERS_S = 1  # a gap on the session's time axis, so that no filter spans two folders
_SAME_GAP_S = 0.3  # a gap in the timeline this near to a marked gap is that gap


@contextmanager
def or_warn(warnings: list[str], consequence: str) -> Iterator[None]:
    """Turn an error in the `with` block into a warning that ends with `consequence`."""
    try:
        yield
    except (EegtrigdError, OSError) as problem:
        warnings.append(f"{problem} {consequence}")


class FolderData:
    """The pulses, timeline, recording and montage signal of one folder of a session.

    A session has several folders if it was resumed. Times here count from this folder's start,
    which is at `start_s` on the whole session's time axis.
    """

    def __init__(self, files: SessionFolder, start_s: float, warnings: list[str]) -> None:
        self.files = files
        self.metadata = files.metadata
        self.start_s = start_s
        self.rows = files.pulses()
        self.config_at = files.config_at
        self.timeline: list[TimelineRow] = []
        with or_warn(warnings, "The timeline is left out."):
            self.timeline = files.timeline()
        recorded_rows = self.rows
        with or_warn(warnings, "Every pulse is taken to have left an artefact."):
            recorded_rows = self._rows_of_the_recording()

        self._models: list[UsedModel] = []
        self.recording: Recording | None = None
        with or_warn(warnings, "Phases, the spectrum and MEPs are left out."):
            self._open_recording(warnings)
        finder = None
        found = [UNKNOWN] * len(recorded_rows)
        if self.recording and recorded_rows:
            with or_warn(warnings, "The pulses' artefacts were not looked for."):
                finder = StimulusFinder(
                    files.config, signals_of(self.recording), self.weights_of(0)
                )
                found = after_writes(finder, recorded_rows)
        self.landings = judge_landings(
            files.config, recorded_rows, found, finder.rate_hz if finder else math.inf
        )
        self._onsets_s = np.array([row.onset for row in recorded_rows])

        self._first_trace: MontageTrace | None = None
        self.strays_s: list[float] = []  # the times of stimuli that no pulse explains
        with or_warn(warnings, "Phases and the spectrum are left out."):
            self._first_trace = self.trace_of(0)
            if finder and self._first_trace:  # a stray stimulus ends a clean stretch
                ends_s = self._first_trace.clean_ends_s()
                self.strays_s = unexplained_s(finder, self.landings, ends_s)

    @property
    def duration_s(self) -> float:
        ends_s = [self.rows[-1].onset] if self.rows else []
        if self.recording:
            return max([self.recording.duration_s, *ends_s])
        if self.timeline:
            ends_s.append(self.timeline[-1].time_s)
        return max([0, *ends_s])

    @property
    def trace_rate_hz(self) -> float | None:
        """The rate of the first rhythm's montage signal, or None if that cannot be read."""
        return self._first_trace.rate_hz if self._first_trace else None

    def weights_of(self, rhythm: int) -> dict[str, float]:
        """Return the weights that a rhythm's montage had at first: the config's, or as fitted."""
        settings = self.files.config.all_rhythms()[rhythm]
        return weights_over_time(settings, rhythm, self._models)[0][1]

    def trace_of(self, rhythm: int) -> MontageTrace | None:
        """Read a rhythm's montage signal, or return None if there is no recording."""
        if self.recording is None or (rhythm == 0 and self._first_trace):
            return self._first_trace
        config = self.files.config
        settings = config.all_rhythms()[rhythm]
        weights = weights_over_time(settings, rhythm, self._models)
        stimuli_s = [one.time_s for one in self.landings if one.row.is_pulse]
        # If `delay_ms` is too high and no artefact shows that, a stimulus can come as much as
        # `delay_ms` before its stated onset.
        early_s = max((row.delay_ms / 1000 for row in self.rows), default=0)
        return read_trace(self.recording, weights, settings.band_hz, config, stimuli_s, early_s)

    def landing_of(self, row: PulseRow) -> Landing | None:
        """Return the recording's landing at this row's onset, or None if none is of its type."""
        if not self.landings:
            return None
        nearest = self.landings[np.abs(self._onsets_s - row.onset).argmin()]
        is_same = abs(nearest.row.onset - row.onset) < _SAME_PULSE_S
        return nearest if is_same and nearest.row.trial_type == row.trial_type else None

    def as_landed(self, row: PulseRow) -> Landing:
        """Return the row with its measured delay and delivery, and when it landed.

        In a replay, `landing_of` gives the original session's row. Only the outcome is taken from
        that row.
        """
        if (landing := self.landing_of(row)) is None:
            return Landing(row)
        outcome = {name: getattr(landing.row, name) for name in ("measured_delay_ms", "delivered")}
        return Landing(replace(row, **outcome), landing.time_s - row.onset, landing.is_stray)

    def pulse_after(self, row: PulseRow) -> PulseRow | None:
        """Return the next pulse after this row that the recording may show, if there is one."""
        later = self.landings[np.searchsorted(self._onsets_s, row.onset + _SAME_PULSE_S) :]
        return next((one.row for one in later if one.row.is_pulse), None)

    def _rows_of_the_recording(self) -> list[PulseRow]:
        """Return the rows whose pulses the EEG may show. In a replay they are the original's."""
        source = self.metadata.recording
        if source and Path(source).is_dir():
            original = open_folder(Path(source))
            rows, stimulated = original.pulses(), original.metadata.stimulated
        else:
            rows, stimulated = self.rows, self.metadata.stimulated
        return [row for row in rows if stimulated or row.trial_type == BY_HAND]

    def _open_recording(self, warnings: list[str]) -> None:
        self._models = self.files.models()
        warnings += [warning for _, model in self._models for warning in model.warnings]
        self.recording = recording = self.files.recording()
        warnings += recording.warnings
        # A recording of format 1 does not mark its gaps, but the timeline counts each gap soon
        # after it happened. So a gap is marked at that row's time and shortly before.
        marked_s = np.array([sample for sample, _ in recording.gaps]) / recording.rate_hz
        recording.gaps += [
            (max(0, round((row.time_s - ago_s) * recording.rate_hz)), 0.0)
            for before, row in pairwise(self.timeline)
            if row.gaps > before.gaps and not (np.abs(marked_s - row.time_s) < _SAME_GAP_S).any()
            for ago_s in (0, 0.1, 0.2)
        ]


def read_folders(stored: list[SessionFolder], warnings: list[str]) -> list[FolderData]:
    """Read a session's folders, and lay them end to end on one time axis."""
    folders, start_s = [], 0.0
    for files in stored:
        folder = FolderData(files, start_s, warnings)
        folders.append(folder)
        # The next folder starts on a whole sample, so that the folders' samples stay in step.
        rate_hz = folder.trace_rate_hz or 1
        start_s += math.ceil((folder.duration_s + _BETWEEN_FOLDERS_S) * rate_hz) / rate_hz
    return folders
