"""A session on the machine's own time: it gets real streams and devices, and a folder to fill."""

import contextlib
import time

import structlog

from eegtrigd.calibration.model import model_warnings
from eegtrigd.config.schema import Config
from eegtrigd.daemon.config_and_resume import Startup
from eegtrigd.daemon.device_state_files import DeviceNotes
from eegtrigd.daemon.devices import LiveDevices
from eegtrigd.daemon.live_engine import LiveEngine
from eegtrigd.daemon.readers.pulse_rows import PublishedRows
from eegtrigd.daemon.session_log import RecordedLogbook
from eegtrigd.daemon.streams import Streams
from eegtrigd.daemon.threads import CommandQueue
from eegtrigd.engine.holds import Fault
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.arming import StateEvent
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.session import Session
from eegtrigd.sources.interface import Source, StreamAbsentError

_IDLE_TICK_S, _WATCHFUL_TICK_S, _BUSY_TICK_S = 0.1, 0.04, 0.01
_LAST_OUTCOME_S = 0.3

log = structlog.get_logger()


class LiveSession:
    """One thread ticks it, and carries out the commands in its inbox between the ticks."""

    def __init__(
        self, start: Startup, disarms: DisarmCounter, writer: SessionWriter, notes: DeviceNotes
    ) -> None:
        self.start, self.writer, self.logbook = start, writer, RecordedLogbook(writer)
        self.session = Session(
            start.plan,
            time.monotonic,
            disarms,
            self.logbook,
            needs_model=start.model is None,
            progress=start.progress,
            past_trials=start.past_trials,
        )
        self.streams = Streams(start.config, self.logbook.warn, start.known_inputs)
        self.devices = LiveDevices(self.session, self.streams, writer.metadata.ports, notes)
        self.session.devices = self.devices
        self.published_rows, self.inbox = PublishedRows(), CommandQueue()
        self.live_engine: LiveEngine | None = None
        self.waiting_for = "Waiting for the stream."
        self._config_file = start.config_file  # as it was last read

    def open(self) -> None:
        """Store what the session starts from, then open its devices."""
        start, metadata = self.start, self.writer.metadata
        self.session.take_edits(start.config, start.edited_keys)
        self.logbook.save(self.session.progress())
        metadata.model_given = start.model is not None
        metadata.config_file = start.config_file.model_dump(mode="json")
        metadata.ports.update(start.known_ports)
        if start.resumed_from:
            self.writer.go_on_from(start.resumed_from)
        self.devices.open()
        for warning in model_warnings(start.model, start.config) if start.model else []:
            self.logbook.warn(warning)
        self.writer.save_metadata()

    def reload(self, written: Config) -> str:
        told = self.session.reload(self._config_file, written)
        self._config_file = written
        self.writer.metadata.config_file = written.model_dump(mode="json")
        return told

    def serve(self) -> None:
        """Wait until the next tick is due, or a command or a pulse comes. Ticks cost CPU time."""
        live_engine, wait_s = self.live_engine, _IDLE_TICK_S
        if self.session.has_cue or (live_engine and live_engine.awaits_a_device):
            wait_s = _BUSY_TICK_S
        elif self.devices.stimulator or (live_engine and live_engine.awaits_evidence):
            wait_s = _WATCHFUL_TICK_S
        self.inbox.serve(wait_s)
        if live_engine:
            live_engine.loop.sleep_through_next_pulse()

    def tick(self) -> None:
        """Look after everything once. Raises only if the session cannot go on at all."""
        if not self.streams.sources:
            self._find_streams()
        elif self.live_engine:
            loop = self.live_engine.loop
            if loop.running:
                self.live_engine.take_triggers(self.streams.poll_triggers(loop))
            elif loop.fault == Fault.NONE:
                raise EegtrigdError("The loop ended without a reason. Please report this.")
        self.session.step()

    def close(self) -> bool:
        """Return whether the session's record is whole."""
        try:
            with contextlib.ExitStack() as afterwards:
                afterwards.callback(self.devices.close)
                afterwards.callback(self.devices.close_streams)
                self.session.arms_when_ready = False
                self.session.arming.halt(StateEvent.DISARM)
                self._await_last_outcome()
        finally:
            whole = self.live_engine is None or self.live_engine.close()
        return whole

    def _await_last_outcome(self) -> None:
        deadline_s = time.monotonic() + _LAST_OUTCOME_S
        while self.live_engine and self.live_engine.loop.running:
            is_in = not self.live_engine.awaits_evidence or time.monotonic() > deadline_s
            self.session.step()
            if is_in:
                return
            time.sleep(_BUSY_TICK_S)

    def _find_streams(self) -> None:
        sources = None
        try:
            if sources := self.streams.found():
                self._attach(sources)
        except StreamAbsentError as absence:
            if str(absence) != self.waiting_for:
                self.waiting_for = str(absence)
                log.info(self.waiting_for)
        except EegtrigdError as problem:
            for source in sources or []:
                source.close()
            if self.live_engine is None:
                raise
            self.session.arming.fault("stream", str(problem))

    def _attach(self, sources: list[Source]) -> None:
        self.streams.check_identity(sources)
        if self.live_engine is None:
            self.live_engine = LiveEngine(
                self.session,
                self.start.model,
                sources,
                self.devices,
                self.logbook,
                self.published_rows,
                self.inbox.wake,
            )
            self.devices.serve(self.live_engine.loop)
            self.session.attach(self.live_engine.loop, self.live_engine)
        self.streams.attach(sources, self.live_engine.loop)
        for source in sources:
            for warning in source.channels.warnings:
                self.logbook.warn(warning)
        self.session.streams_connected()
