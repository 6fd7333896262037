"""Takes what a session tells to the log and to session.json: warnings, incidents and notes."""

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
    """Any thread may write in it. The recorder takes it to the disk."""

    def __init__(self, writer: SessionWriter) -> None:
        super().__init__()
        self.writer, self.metadata = writer, writer.metadata
        self.is_unsaved = False
        self.time_s: Callable[[], float] = lambda: 0.0  # the recording's, once there is one
        self.comments: deque[Note] = deque()  # for the recording's markers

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
        with contextlib.suppress(OSError):  # the recorder makes a fault of that
            self.writer.save_metadata()

    def note(self, text: str) -> None:
        _log.info("note", text=text)
        self.metadata.notes.append(Note(time_s=self.time_s(), text=text))
        self.mark(text)

    def late(self, row: PulseRow) -> None:
        """Keep what was found out after the row had to be written."""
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
