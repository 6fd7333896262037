"""One folder of a session. What cannot be read of it costs only what depends on that."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from eegtrigd.calibration.model import load_model
from eegtrigd.errors import EegtrigdError
from eegtrigd.outcome.artefact_search import UNKNOWN
from eegtrigd.outcome.signals import signals_of
from eegtrigd.outcome.stimulus_finder import StimulusFinder
from eegtrigd.record.columns import PulseRow
from eegtrigd.record.session_folder import SessionFolder, open_folder
from eegtrigd.record.tables import TimelineRow
from eegtrigd.recordings.recording import Recording
from eegtrigd.report.eeg.montage_trace import MontageTrace, read_trace
from eegtrigd.report.session.landings import Landing, after_writes, judge_landings, unexplained_s

_SAME_PULSE_S = 0.002
_BETWEEN_FOLDERS_S = 1  # on the session's time axis, so that no filter reaches across


@contextmanager
def or_warn(warnings: list[str], consequence: str) -> Iterator[None]:
    try:
        yield
    except (EegtrigdError, OSError) as problem:
        warnings.append(f"{problem} {consequence}")


class FolderData:
    """Its times are its own. `start_s` is where they begin on the whole session's axis."""

    def __init__(self, folder: SessionFolder, start_s: float, warnings: list[str]) -> None:
        self.folder, self.metadata, self.start_s = folder, folder.metadata, start_s
        self.rows, self.config_at = folder.pulses(), folder.config_at
        self.timeline: list[TimelineRow] = []
        with or_warn(warnings, "The timeline is left out."):
            self.timeline = folder.timeline()
        real = self.rows
        with or_warn(warnings, "Every pulse is taken to have left an artefact."):
            real = self._rows_of_the_recording()

        self.weights = folder.config.montage.fixed_weights()
        self.recording: Recording | None = None
        with or_warn(warnings, "Phases, the spectrum and MEPs are left out."):
            self._open_recording(warnings)
        finder, found = None, [UNKNOWN] * len(real)
        if self.recording and real:
            with or_warn(warnings, "The pulses' artefacts were not looked for."):
                finder = StimulusFinder(folder.config, signals_of(self.recording), self.weights)
                found = after_writes(finder, real)
        self.landings = judge_landings(
            folder.config, real, found, finder.rate_hz if finder else math.inf
        )
        self._onsets_s = np.array([row.onset for row in real])

        self.trace: MontageTrace | None = None
        self.strays_s: list[float] = []
        with or_warn(warnings, "Phases and the spectrum are left out."):
            self._read_trace(finder)

    @property
    def duration_s(self) -> float:
        ends_s = [row.onset for row in self.rows[-1:]]
        if self.recording:
            return max([self.recording.duration_s, *ends_s])
        return max([0, *ends_s, *(row.time_s for row in self.timeline[-1:])])

    def landing_of(self, row: PulseRow) -> Landing | None:
        """Return what really happened at this row's moment; None if nothing was tried then."""
        if not self.landings:
            return None
        nearest = self.landings[np.abs(self._onsets_s - row.onset).argmin()]
        is_same = abs(nearest.row.onset - row.onset) < _SAME_PULSE_S
        return nearest if is_same and nearest.row.trial_type == row.trial_type else None

    def as_landed(self, row: PulseRow) -> Landing:
        """In a replay the landing has the original's row, of which only the outcome is taken."""
        if (real := self.landing_of(row)) is None:
            return Landing(row)
        outcome = {name: getattr(real.row, name) for name in ("measured_delay_ms", "delivered")}
        return Landing(replace(row, **outcome), real.time_s - row.onset, real.is_stray)

    def pulse_after(self, row: PulseRow) -> PulseRow | None:
        """Return the next that the recording may show."""
        later = self.landings[np.searchsorted(self._onsets_s, row.onset + _SAME_PULSE_S) :]
        return next((one.row for one in later if one.row.trial_type == "pulse"), None)

    def _rows_of_the_recording(self) -> list[PulseRow]:
        """Return the rows whose pulses the EEG may show. In a replay they are the original's."""
        source = self.metadata.recording
        if source and Path(source).is_dir():
            original = open_folder(Path(source))
            return original.pulses() if original.metadata.stimulated else []
        return self.rows if self.metadata.stimulated else []

    def _open_recording(self, warnings: list[str]) -> None:
        if model_path := self.folder.model_path():
            model = load_model(model_path)
            self.weights = model.fits[0].weights
            warnings += model.warnings
        self.recording = recording = self.folder.recording()
        warnings += recording.warnings
        # A recording of format 1 does not mark its gaps, but the timeline notes each soon after.
        marked_s = np.array([sample for sample, _ in recording.gaps]) / recording.rate_hz
        recording.gaps += [
            (max(0, round((row.time_s - ago_s) * recording.rate_hz)), 0.0)
            for before, row in pairwise(self.timeline)
            if row.gaps > before.gaps and not (np.abs(marked_s - row.time_s) < 0.3).any()
            for ago_s in (0, 0.1, 0.2)
        ]

    def _read_trace(self, finder: StimulusFinder | None) -> None:
        if self.recording is None:
            return
        config = self.folder.config
        stimuli_s = [one.time_s for one in self.landings if one.row.trial_type == "pulse"]
        # If `delay_ms` is too high and no artefact says so, the stimulus comes that much early.
        early_s = max((row.delay_ms / 1000 for row in self.rows), default=0)
        self.trace = read_trace(self.recording, self.weights, config, stimuli_s, early_s)
        if finder:
            self.strays_s = unexplained_s(finder, self.landings, self.trace.spoilt_s())


def read_folders(folders: list[SessionFolder], warnings: list[str]) -> list[FolderData]:
    """Lay a session's folders end to end."""
    parts, start_s = [], 0.0
    for folder in folders:
        parts.append(part := FolderData(folder, start_s, warnings))
        rate_hz = part.trace.rate_hz if part.trace else 1  # keep the samples in step
        start_s += math.ceil((part.duration_s + _BETWEEN_FOLDERS_S) * rate_hz) / rate_hz
    return parts
