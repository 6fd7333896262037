"""Runs a session in real time, with real streams and devices and a folder to record into."""

import contextlib
import time

import structlog

from eegtrigd.calibration.model import model_warnings
from eegtrigd.config.schema import Config
from eegtrigd.daemon.command_queue import CommandQueue
from eegtrigd.daemon.config_and_resume import Startup
from eegtrigd.daemon.control.blinding import Blinding
from eegtrigd.daemon.device_state_after_kill import DeviceStateFiles
from eegtrigd.daemon.devices import LiveDevices
from eegtrigd.daemon.loop_and_readers import LiveEngine
from eegtrigd.daemon.readers.pulse_rows import PublishedRows
from eegtrigd.daemon.session_json_logbook import RecordedLogbook
from eegtrigd.daemon.streams import Streams
from eegtrigd.engine.holds import Fault
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.session import Session
from eegtrigd.session.states_and_faults import StateEvent
from eegtrigd.sources.interface import Source, StreamAbsentError

# The time between two ticks.
_IDLE_TICK_S = 0.1
_POLLING_TICK_S = 0.04  # with a stimulator, in a hot spot search, or while evidence is awaited
_BUSY_TICK_S = 0.01  # while a cue is open, or a device is about to report a pulse
_LAST_OUTCOME_S = 0.3  # at exit, the longest wait for the last pulse's outcome
_LAST_HAND_PULSE_S = 0.7  # in a search, a pulse by hand has been found and recorded by then

log = structlog.get_logger()


class LiveSession:
    """Connects a `Session` to the streams, the devices, the live engine and the folder.

    One thread calls `tick`, and runs the commands in `command_queue` between the ticks.
    """

    def __init__(
        self,
        startup: Startup,
        disarms: DisarmCounter,
        writer: SessionWriter,
        state_files: DeviceStateFiles,
    ) -> None:
        self.startup, self.writer = startup, writer
        self.logbook = RecordedLogbook(writer)
        writer.metadata.unix_offset_s = time.time() - time.monotonic()
        self.session = Session(
            startup.plan,
            time.monotonic,
            disarms,
            self.logbook,
            needs_model=startup.model is None,
            progress=startup.progress,
            past_trials=startup.past_trials,
            unix_offset_s=writer.metadata.unix_offset_s,
        )
        self.streams = Streams(startup.config, self.logbook.warn, startup.known_inputs)
        self.devices = LiveDevices(self.session, self.streams, writer.metadata.ports, state_files)
        self.session.devices = self.devices
        self.blinding = Blinding(startup.config)
        self.published_rows = PublishedRows()
        self.command_queue = CommandQueue()
        self.live_engine: LiveEngine | None = None  # None until the streams are first found
        self.waiting_for = "Waiting for the stream."  # the reason that `status` gives meanwhile
        self._config_file = startup.config_file  # as it was last read

    def open(self) -> None:
        """Store what the session starts from, then open its devices."""
        startup, metadata = self.startup, self.writer.metadata
        self.session.take_edits(startup.config, startup.edited_keys)
        self.logbook.save(self.session.progress())
        metadata.model_given = startup.model is not None
        metadata.config_file = startup.config_file.model_dump(mode="json")
        metadata.repeated_intervals_s = startup.plan.intervals_s
        metadata.ports.update(startup.known_ports)
        if startup.resumed_from:
            self.writer.resume_from(startup.resumed_from)
        self.devices.open()
        of_the_model = model_warnings(startup.model, startup.config) if startup.model else []
        for warning in startup.warnings + of_the_model:
            self.logbook.warn(warning)
        self.writer.save_metadata()

    def reload(self, written: Config) -> str:
        """Apply the config file as now `written`, and return the change of dose in words."""
        change_text = self.session.reload(self._config_file, written)
        self._config_file = written
        self.writer.metadata.config_file = written.model_dump(mode="json")
        return change_text

    def wait_and_run_command(self) -> None:
        """Wait until the next tick is due, or a command or a pulse comes, and run any command.

        Ticks cost CPU time, so they are frequent only while something is awaited.
        """
        live_engine = self.live_engine
        wait_s = _IDLE_TICK_S
        if self.session.has_cue or (live_engine and live_engine.awaits_a_device):
            wait_s = _BUSY_TICK_S
        elif (
            self.devices.stimulator
            or self.session.is_searching
            or (live_engine and live_engine.awaits_evidence)
        ):
            wait_s = _POLLING_TICK_S
        self.command_queue.run_next(wait_s)
        if live_engine:
            live_engine.loop.sleep_through_next_pulse()

    def tick(self) -> None:
        """Find or poll the streams, and step the session. Raise only if it cannot go on at all."""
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
        """Disarm, and close the streams, devices and recorder. Return whether all was written."""
        try:
            with contextlib.ExitStack() as afterwards:
                afterwards.callback(self.devices.close)
                afterwards.callback(self.devices.close_streams)
                self.session.arms_when_ready = False
                self.session.arming.disarm_with(StateEvent.DISARM)
                self._await_last_outcome()
        finally:
            is_complete = self.live_engine is None or self.live_engine.close()
        return is_complete

    def _await_last_outcome(self) -> None:
        is_searching = self.session.is_searching
        deadline_s = time.monotonic() + (_LAST_HAND_PULSE_S if is_searching else _LAST_OUTCOME_S)
        while self.live_engine and self.live_engine.loop.running:
            is_awaited = is_searching or self.live_engine.awaits_evidence
            is_done = not is_awaited or time.monotonic() > deadline_s
            self.session.step()
            if is_done:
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
        """Start the loop on these sources. The first time, build the live engine for them."""
        self.streams.check_identity(sources)
        if self.live_engine is None:
            self.live_engine = LiveEngine(
                self.session,
                self.startup.model,
                sources,
                self.devices,
                self.logbook,
                self.published_rows,
                self.command_queue.wake,
            )
            self.devices.connect_loop(self.live_engine.loop)
            self.session.attach(self.live_engine.loop, self.live_engine)
        self.streams.attach(sources, self.live_engine.loop)
        for source in sources:
            for warning in source.channels.warnings:
                self.logbook.warn(warning)
        self.session.streams_connected()
