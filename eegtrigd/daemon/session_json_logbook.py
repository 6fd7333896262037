"""Writes a session's warnings, incidents, notes and progress to the log and to session.json."""

import contextlib
import math
from collections import deque
from collections.abc import Callable

import structlog

from eegtrigd.config.schema import Config
from eegtrigd.record.columns import EVIDENCE, PulseRow
from eegtrigd.record.session_folder import Change, Incident, LapsedCue, LateEvidence, Note
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.io_interfaces import Logbook
from eegtrigd.session.stored_progress import Progress

_log = structlog.get_logger()


class RecordedLogbook(Logbook):
    """Logs each entry and keeps it in the metadata, which the recorder writes to session.json.

    Any thread may add entries.
    """

    def __init__(self, writer: SessionWriter) -> None:
        super().__init__()
        self.writer, self.metadata = writer, writer.metadata
        self.is_unsaved = False  # session.json is to be written at the recorder's next round
        self.time_s: Callable[[], float] = lambda: 0.0  # the recording's time, once it has begun
        self.comments: deque[Note] = deque()  # waiting to be written as the recording's markers

    def log(self, level: str, event: str, **facts: object) -> None:
        getattr(_log, level)(event, **facts)

    def incident(self, message: str) -> None:
        self.metadata.incidents.append(Incident(time_s=self.time_s(), message=message))
        self.is_unsaved = True

    def mark(self, text: str) -> None:
        self.comments.append(Note(time_s=self.time_s(), text=text))
        self.is_unsaved = True

    def cue_lapsed(self, time_s: float, condition: str, within_s: float, hold: str) -> None:
        cue = LapsedCue(time_s=time_s, condition=condition, within_s=within_s, hold=hold)
        _log.warning("cue lapsed", **cue.model_dump())
        self.metadata.lapsed_cues.append(cue)
        self.mark(f"cue lapsed: {condition}")

    def config_changed(self, config: Config, time_s: float | None) -> int:
        if time_s is None:
            self.writer.start_with(config)
        else:
            self.metadata.changes.append(
                Change(time_s=time_s, config=config.model_dump(mode="json"))
            )
            self.is_unsaved = True
        return len(self.metadata.changes) - 1

    def save(self, progress: Progress) -> None:
        for name, value in progress:
            if getattr(self.metadata, name) != value:
                setattr(self.metadata, name, value)
                self.is_unsaved = True

    def flush(self) -> None:
        """Write session.json now, so that a kill cannot undo a command that was answered."""
        with contextlib.suppress(OSError):  # the recorder turns a failing disk into a fault
            self.writer.save_metadata()

    def note(self, text: str) -> None:
        """Keep the operator's note in the log, in session.json and in the recording."""
        _log.info("note", text=text)
        self.metadata.notes.append(Note(time_s=self.time_s(), text=text))
        self.mark(text)

    def add_late_evidence(self, row: PulseRow) -> None:
        """Keep in session.json the evidence that came after the pulse's row had to be written."""
        cells = {name: getattr(row, name) for name in EVIDENCE}
        known = {
            name: value
            for name, value in cells.items()
            if isinstance(value, str) or math.isfinite(value)
        }
        late = LateEvidence(
            trial=row.trial, train_pulse=row.train_pulse, confirmation=row.confirmation, cells=known
        )
        self.metadata.late_evidence.append(late)
        self.is_unsaved = True
