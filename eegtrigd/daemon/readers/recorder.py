"""Writes the session folder while the loop runs, and says when it no longer can."""

import contextlib
import os
import shutil
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime

import structlog

from eegtrigd.calibration.model import Model, save_model
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.daemon.readers.pulse_rows import PulseLog
from eegtrigd.daemon.session_log import RecordedLogbook
from eegtrigd.daemon.threads import PeriodicThread, Stopwatch, drain
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.state import MAIN
from eegtrigd.errors import EegtrigdError
from eegtrigd.record import session_folder
from eegtrigd.record.append_file import AppendFile
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.columns import PulseRow
from eegtrigd.record.permits import permit_line
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.trial import Trial

_PULSE_PERIOD_S = 0.01
_IDLE_PERIOD_S = 0.1  # a pulse ends it
_SAMPLE_PERIOD_S = 0.2
_UPKEEP_PERIOD_S = 0.25
_INSPECTION_PERIOD_S = 1.0
_METADATA_PERIOD_S = 2.0
# How long a thread may spend in one round.
_PULSE_PATIENCE_S = 0.6
_SAMPLE_PATIENCE_S = 3.0
_RESERVE_BYTES = 1_000_000  # stop while the last samples still fit

log = structlog.get_logger()


class Recorder:
    """Pulses have a thread of their own, so that they never queue behind the EEG."""

    def __init__(
        self,
        writer: SessionWriter,
        loop: LiveLoop,
        trials: Mapping[int, Trial],
        pulse_log: PulseLog,
        logbook: RecordedLogbook,
    ) -> None:
        self._writer, self._loop, self._trials = writer, loop, trials
        self._pulse_log, self._logbook = pulse_log, logbook
        started = datetime.now().astimezone()
        writer.metadata.recording_started = started.isoformat(timespec="milliseconds")
        self._recordings = [
            BrainVisionWriter(writer.path / stem, facts, started)
            for stem, facts in zip(
                session_folder.STREAM_STEMS, writer.metadata.streams, strict=False
            )
        ]
        self._journal = AppendFile(writer.path / session_folder.JOURNAL)
        self._permits = AppendFile(writer.path / session_folder.PERMITS)
        self._sample_readers = list(map(loop.sample_readers, range(len(self._recordings))))
        self._journal_reader, self._readings = loop.journal_reader(), loop.reading_reader()
        for stream in range(len(self._recordings)):
            loop.note_recorded(stream, 0)
        self._inodes = {
            path: path.stat()
            for path in writer.path.iterdir()
            if path.suffix in (".eeg", ".stamps", ".vmrk", ".bin") or path == self._permits.path
        }
        self._errands: deque[Callable[[], None]] = deque()
        self._failure: Exception | None = None
        self._metadata_due_s, self._watching = 0.0, Stopwatch(0.15)
        self._inspection_due_s = 0.0
        self.has_failed = self._closing = self._unsynced = False
        self._chores = {
            PeriodicThread(self._write_pulses, 0, "pulses"): _PULSE_PATIENCE_S,
            PeriodicThread(self._write_samples, _SAMPLE_PERIOD_S, "recorder"): _SAMPLE_PATIENCE_S,
            PeriodicThread(self._keep_up, _UPKEEP_PERIOD_S, "upkeep"): 3 * _SAMPLE_PATIENCE_S,
        }
        self._progress = dict.fromkeys(self._chores, (0, 0.0))

    def save_model_soon(self, model: Model) -> None:
        self._errands.append(lambda: save_model(model, self._writer.path / session_folder.MODEL))

    def problem(self) -> str | None:
        """Time for which the whole process stood still does not count against the disk."""
        self._watching.tick()
        for chore, (rounds, moved_s) in self._progress.items():
            if chore.rounds != rounds:
                self._progress[chore] = rounds, moved_s = chore.rounds, self._watching.elapsed_s
            is_stuck = self._watching.elapsed_s - moved_s > self._chores[chore]
            if (failure := self._failure or chore.failure) or is_stuck:
                self.has_failed = True
                for stream in range(len(self._recordings)):  # or the ring would stay full
                    self._loop.note_recorded(stream, None)
                cause = getattr(failure, "strerror", None) or failure
                return (
                    f"Recording to {self._writer.path} failed: {cause or 'the disk is stuck'}. "
                    "Free some space or choose another disk, stop this session, and go on with "
                    "`eegtrigd run --resume`."
                )
        return None

    def close(self) -> bool:
        """Write what is left, once the loop has stopped. Return whether all was written."""
        self._closing = True
        ended = [chore.stop() for chore in self._chores]
        if not all(ended):
            return False
        files: list[BrainVisionWriter | AppendFile] = [*self._recordings, self._journal]
        for file in (*files, self._permits):
            with contextlib.suppress(OSError):
                file.close()
        return not (self._failure or any(chore.failure for chore in self._chores))

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """The pulses' thread outlives a failed write: the table keeps what it could not store."""
        try:
            yield
        except OSError as problem:
            self._failure = problem

    def _write_pulses(self) -> None:
        pulse_log = self._pulse_log
        timeout_s = _IDLE_PERIOD_S if pulse_log.is_idle and not self._closing else _PULSE_PERIOD_S
        self._loop.wait_for_pulses(pulse_log.pulses_seen, timeout_s)
        if not pulse_log.is_idle:
            pulse_log.step(self, last=self._closing)
        for comment in drain(self._logbook.comments) if self._logbook.comments else ():
            with self._noting_failure():
                self._recordings[MAIN].add_comment(comment.text, comment.time_s)

    def keep_pending(self, row: PulseRow) -> None:
        with self._noting_failure():
            self._writer.add_pending(row)

    def mark(self, row: PulseRow) -> None:
        with self._noting_failure():
            onsets_s = (row.onset, row.aux_onset)
            for recording, onset_s in zip(self._recordings, onsets_s, strict=False):
                recording.add_trial(row, onset_s)

    def write_rows(self, rows: list[PulseRow]) -> None:
        for row in rows:  # first, so that the log has them even if the disk does not
            log.info(
                row.trial_type,
                trial=row.trial,
                condition=row.condition,
                onset_s=round(row.onset, 4),
                confirmation=row.confirmation,
            )
        with self._noting_failure():
            self._writer.add_pulses(rows)
            self._unsynced = True

    def _write_samples(self) -> None:
        self._loop.sleep_through_next_pulse()
        # The journal is read first and written last, so it names nothing that is not there.
        events = self._journal_reader.read()
        if events.missed:
            raise EegtrigdError("the disk was too slow, and part of the journal was lost")
        for stream, (samples, stamps) in enumerate(self._sample_readers):
            batch, stamps_s = samples.read(), stamps.read().rows
            if batch.missed:
                raise EegtrigdError("the disk was too slow, and samples were lost")
            rows_uv = batch.rows
            stamps.position = samples.position  # more may have come between the two reads
            self._recordings[stream].add_samples(rows_uv, stamps_s[: len(rows_uv)])
            self._loop.note_recorded(stream, None if self.has_failed else samples.position)
        for errand in drain(self._errands):
            errand()
        if self._logbook.is_unsaved or self._closing or time.monotonic() >= self._metadata_due_s:
            self._logbook.is_unsaved = False
            self._metadata_due_s = time.monotonic() + _METADATA_PERIOD_S
            self._writer.metadata.withheld = self._loop.withheld()
            self._writer.save_metadata()
        serials = events.rows["count"][events.rows["kind"] == EngineEvent.PERMIT].tolist()
        self._permits.write("".join(permit_line(self._trials[serial]) for serial in serials))
        self._journal.write(events.rows.tobytes())
        self._writer.add_readings(self._readings.read().rows, self._loop.layouts[MAIN].rate_hz)

    def _keep_up(self) -> None:
        with self._noting_failure():
            if self._writer.restore_pulses():
                self._logbook.warn(
                    "Another program changed pulses.tsv, so it was written anew. Work on a copy."
                )
            if self._failure:
                self._writer.add_pulses([])  # there may be room again
            if self._unsynced:  # a written row survives a kill; this is for a power cut, and slow
                self._unsynced = False
                self._writer.sync_pulses()
            if time.monotonic() >= self._inspection_due_s:
                self._inspection_due_s = time.monotonic() + _INSPECTION_PERIOD_S
                self._inspect_folder()

    def _inspect_folder(self) -> None:
        for path, own in self._inodes.items():
            if not (path.exists() and os.path.samestat(path.stat(), own)):
                raise OSError(f"another program has replaced or removed {path.name}")
        if shutil.disk_usage(self._writer.path).free < _RESERVE_BYTES:
            raise OSError("the disk is full")
