"""Writes the session folder while the loop runs, and reports when it no longer can."""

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
from eegtrigd.daemon.session_json_logbook import RecordedLogbook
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

_PULSE_PERIOD_S = 0.01  # between the pulse thread's rounds, while a pulse is pending
_IDLE_PERIOD_S = 0.1  # the same when no pulse is pending; a new pulse ends the wait
_SAMPLE_PERIOD_S = 0.2
_UPKEEP_PERIOD_S = 0.25
_INSPECTION_PERIOD_S = 1.0
_METADATA_PERIOD_S = 2.0
# A thread that takes longer than this for one round is stuck.
_PULSE_TIMEOUT_S = 0.6
_SAMPLE_TIMEOUT_S = 3.0
_RESERVE_BYTES = 1_000_000  # stop while the last samples still fit

log = structlog.get_logger()


class Recorder:
    """Writes the folder from three threads: for pulses, for all other data, and for upkeep.

    Pulses have a thread of their own, so that they never queue behind the EEG.
    """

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
        # The files as they were opened, in order to detect one that is replaced or removed.
        self._inodes = {
            path: path.stat()
            for path in writer.path.iterdir()
            if path.suffix in (".eeg", ".stamps", ".vmrk", ".bin") or path == self._permits.path
        }
        self._deferred_writes: deque[Callable[[], None]] = deque()  # for the sample thread
        self._failure: Exception | None = None
        self._metadata_due_s = 0.0
        self._stopwatch = Stopwatch(longest_step_s=0.15)
        self._inspection_due_s = 0.0
        self.has_failed = self._closing = self._unsynced = False
        # Each thread, with its timeout.
        self._threads = {
            PeriodicThread(self._write_pulses, 0, "pulses"): _PULSE_TIMEOUT_S,
            PeriodicThread(self._write_samples, _SAMPLE_PERIOD_S, "recorder"): _SAMPLE_TIMEOUT_S,
            PeriodicThread(self._maintain_folder, _UPKEEP_PERIOD_S, "upkeep"): 3
            * _SAMPLE_TIMEOUT_S,
        }
        # For each thread, its count of rounds, and the stopwatch's time when that last changed.
        self._progress = dict.fromkeys(self._threads, (0, 0.0))

    def save_model_soon(self, model: Model) -> int:
        """Have a model stored as the one in use from now on, and return its index in the folder."""
        models_from_s = self._writer.metadata.models_from_s
        path = self._writer.path / session_folder.model_name(len(models_from_s))
        self._deferred_writes.append(lambda: save_model(model, path))
        models_from_s.append(self._loop.time_s)
        return len(models_from_s) - 1

    def problem(self) -> str | None:
        """Return why recording has failed, if a write failed or a thread is stuck.

        Time for which the whole process stood still does not count against the disk.
        """
        self._stopwatch.tick()
        for thread, (rounds, advanced_s) in self._progress.items():
            if thread.rounds != rounds:
                advanced_s = self._stopwatch.elapsed_s
                self._progress[thread] = (thread.rounds, advanced_s)
            is_stuck = self._stopwatch.elapsed_s - advanced_s > self._threads[thread]
            if (failure := self._failure or thread.failure) or is_stuck:
                self.has_failed = True
                # Release the unrecorded samples, or the rings would stay full.
                for stream in range(len(self._recordings)):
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
        ended = [thread.stop() for thread in self._threads]
        if not all(ended):
            return False
        files: list[BrainVisionWriter | AppendFile] = [*self._recordings, self._journal]
        for file in (*files, self._permits):
            with contextlib.suppress(OSError):
                file.close()
        return not (self._failure or any(thread.failure for thread in self._threads))

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """Keep an OSError for `problem` to report, and let the thread go on.

        The pulse table keeps the rows that it could not store, so a later write can succeed.
        """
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
        for comment in drain(self._logbook.comments):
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
        for row in rows:  # log first, so that the log has the rows even if writing them fails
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
        # The journal is read first and written last, so all that it refers to is already on disk.
        events = self._journal_reader.read()
        if events.missed:
            raise EegtrigdError("the disk was too slow, and part of the journal was lost")
        for stream, (samples, stamps) in enumerate(self._sample_readers):
            batch, stamps_s = samples.read(), stamps.read().rows
            if batch.missed:
                raise EegtrigdError("the disk was too slow, and samples were lost")
            rows_uv = batch.rows
            stamps.position = samples.position  # more stamps may have come between the two reads
            self._recordings[stream].add_samples(rows_uv, stamps_s[: len(rows_uv)])
            self._loop.note_recorded(stream, None if self.has_failed else samples.position)
        for write in drain(self._deferred_writes):
            write()
        if self._logbook.is_unsaved or self._closing or time.monotonic() >= self._metadata_due_s:
            self._logbook.is_unsaved = False
            self._metadata_due_s = time.monotonic() + _METADATA_PERIOD_S
            self._writer.metadata.withheld = self._loop.withheld()
            self._writer.save_metadata()
        kinds, counts = events.rows["kind"], events.rows["count"]
        serials = counts[kinds == EngineEvent.PERMIT].tolist()
        serials += (-counts[kinds == EngineEvent.BY_HAND]).tolist()
        self._permits.write("".join(permit_line(self._trials[serial]) for serial in serials))
        self._journal.write(events.rows.tobytes())
        self._writer.add_readings(self._readings.read().rows, self._loop.layouts[MAIN].rate_hz)

    def _maintain_folder(self) -> None:
        """Restore and sync pulses.tsv, and check the other files and the free space."""
        with self._noting_failure():
            if self._writer.restore_pulses():
                self._logbook.warn(
                    "Another program changed pulses.tsv, so it was written anew. Work on a copy."
                )
            if self._failure:
                self._writer.add_pulses([])  # retries the unwritten rows: there may be room again
            # A written row survives a kill. Syncing protects it from a power cut too, but is slow.
            if self._unsynced:
                self._unsynced = False
                self._writer.sync_pulses()
            if time.monotonic() >= self._inspection_due_s:
                self._inspection_due_s = time.monotonic() + _INSPECTION_PERIOD_S
                self._inspect_folder()

    def _inspect_folder(self) -> None:
        for path, opened in self._inodes.items():
            if not (path.exists() and os.path.samestat(path.stat(), opened)):
                raise OSError(f"another program has replaced or removed {path.name}")
        if shutil.disk_usage(self._writer.path).free < _RESERVE_BYTES:
            raise OSError("the disk is full")
