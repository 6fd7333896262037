"""Builds the loop and the threads that read it, once the streams' shape is known."""

import math
from collections.abc import Callable

from eegtrigd.boxes.interface import Reply
from eegtrigd.calibration.model import Model, check_model
from eegtrigd.config.schema import Config
from eegtrigd.daemon.devices import LiveDevices
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.daemon.readers.delivery_and_mep import OutcomeMeasurer
from eegtrigd.daemon.readers.hand_pulse_artefacts import HandPulseFinder
from eegtrigd.daemon.readers.live_calibration import LiveCalibration
from eegtrigd.daemon.readers.lsl_outlets import OutletSender
from eegtrigd.daemon.readers.mep_sweeps import SweepLog
from eegtrigd.daemon.readers.pulse_rows import PublishedRows, PulseLog
from eegtrigd.daemon.readers.recorder import Recorder
from eegtrigd.daemon.readers.running_phase_accuracy import CatchScore, LivePhaseError
from eegtrigd.daemon.readers.stream_warnings import StreamInspector
from eegtrigd.daemon.readers.task_markers import MarkerLog
from eegtrigd.daemon.session_json_logbook import RecordedLogbook
from eegtrigd.daemon.threads import PeriodicThread, drain
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.engine.state import MAIN
from eegtrigd.record.session_folder import Note, StreamFacts
from eegtrigd.session.io_interfaces import MeasuredPulse, Readers
from eegtrigd.session.session import Session
from eegtrigd.sources.interface import Source, Trigger
from eegtrigd.stimulators.interface import Notice


class LiveEngine(Readers):
    """Owns the live loop, and the threads that record it, measure each pulse and score the phase.

    The session commands `loop` as its engine, and uses this object as its `Readers`.
    """

    def __init__(
        self,
        session: Session,
        model: Model | None,
        sources: list[Source],
        devices: LiveDevices,
        logbook: RecordedLogbook,
        published_rows: PublishedRows,
        wake_session: Callable[[], None],
    ) -> None:
        config, writer = session.config, logbook.writer
        layouts = [Layout(source.labels, source.rate_hz) for source in sources]
        if model:
            check_model(model, config, layouts[MAIN].rate_hz)
        self.loop = loop = LiveLoop(config, layouts, model.fits if model else None, logbook.warn)
        self._logbook, self._devices = logbook, devices
        # The recorder's pulse thread steps the pulse log, which asks the measurer for outcomes.
        self._measurer = OutcomeMeasurer(config, loop, gets_notices=devices.gets_notices)
        self.sweeps = SweepLog(self._measurer, logbook, lambda: session.snapshot.block)
        self._pulse_log = PulseLog(
            loop,
            session.trials,
            self._measurer,
            self.sweeps,
            published_rows,
            logbook,
            box_confirms=devices.box_confirms,
            wake_session=wake_session,
        )
        writer.metadata.streams = [
            StreamFacts(
                name=source.name,
                labels=source.labels,
                rate_hz=source.rate_hz,
                units=source.channels.units,
                inputs=source.inputs,
            )
            for source in sources
        ]
        logbook.time_s = lambda: loop.time_s
        self._recorder = Recorder(writer, loop, session.trials, self._pulse_log, logbook)
        if model:
            self._recorder.save_model_soon(model)
        blank_s = max(config.in_block(block).blank_s() for block in config.all_blocks())
        # The two running phase errors that `status` shows: of catch trials, and of all candidates.
        self.catch_score = CatchScore(loop, config, published_rows.rows, blank_s)
        self.live_error = LivePhaseError(loop, config)
        self._inspector = StreamInspector(config, loop, sources[MAIN].channels, logbook.warn)
        # The session does not depend on these threads, so a failure in one is only a warning.
        self._side_threads = [PeriodicThread(self._inspect, 1.0, "inspection")]
        if config.emg:
            self._side_threads.append(PeriodicThread(self.sweeps.step, 0, "sweeps"))
        self._hand_pulses = HandPulseFinder(config, loop)
        if any(block.hotspot for block in config.blocks):
            self._side_threads.append(PeriodicThread(self._hand_pulses.step, 0.04, "hand pulses"))
        self._markers = None  # records the task's marker streams, if the config has any
        if config.marker_streams:
            self._markers = MarkerLog(config, loop, writer.path, logbook)
            self._side_threads.append(PeriodicThread(self._markers.step, 0.1, "markers"))
        if config.outlets.markers or config.outlets.signal:
            sender = OutletSender(config.outlets, loop, published_rows.rows)
            self._side_threads.append(PeriodicThread(sender.step, 0.02, "outlets"))

    @property
    def awaits_a_device(self) -> bool:
        """Is the box or the stimulator about to report on a pulse?"""
        return self.awaits_evidence and (self._devices.box_confirms or self._devices.gets_notices)

    @property
    def awaits_evidence(self) -> bool:
        """Is any pulse still to be judged or written, or any device's report to be read?"""
        return not self._pulse_log.is_idle

    @property
    def has_unwritten_rows(self) -> bool:
        return (
            self._pulse_log.rows_written < self.loop.pulse_records and not self._recorder.has_failed
        )

    def problem(self) -> str | None:
        for thread in self._side_threads:
            if thread.failure:
                self._logbook.warn(f"The thread `{thread.name}` has stopped: {thread.failure!r}.")
        return self._recorder.problem()

    def take_device_reports(self, replies: list[Reply], notices: dict[int, Notice]) -> None:
        self._pulse_log.take_device_reports(replies, notices if self._devices.gets_notices else {})
        if stimulator := self._devices.stimulator:
            temperature_c = stimulator.reading().coil_temperature_c
            self._pulse_log.coil_temperature_c = (
                math.nan if temperature_c is None else float(temperature_c)
            )

    def take_outcomes(self) -> list[MeasuredPulse]:
        return [
            MeasuredPulse(
                pending.trial.serial,
                pending.row.train_pulse,
                pending.outcome,
                pending.intensity_pct,
            )
            for pending in drain(self._pulse_log.verdicts)
            if pending.outcome and not pending.trial.catch
        ]

    def take_untriggered_artefacts(self, *, keep_looking: bool) -> list[float]:
        self._hand_pulses.is_wanted = keep_looking
        return drain(self._hand_pulses.found_s)

    def doubt_intensity(self, since_s: float) -> None:
        if not self._devices.gets_notices:
            self._pulse_log.doubt_intensity(since_s)

    def follow(self, config: Config, measured_delay_s: float | None) -> None:
        self._measurer.config, self._measurer.expected_delay_s = config, measured_delay_s

    def start_calibration(self, config: Config, seconds: float) -> LiveCalibration:
        return LiveCalibration(config, seconds, self.loop)

    def install(self, config: Config, model: Model) -> None:
        with self.loop.paused():
            self.loop.install(config, model.fits)
            self.loop.send(EngineEvent.MODEL, self._recorder.save_model_soon(model))

    def take_triggers(self, triggers: list[Trigger]) -> None:
        """Mark the amplifier's triggers in the recording, and keep a stimulus's as evidence."""
        for trigger in triggers:
            onset_s = trigger.sample / self.loop.layouts[MAIN].rate_hz
            self._logbook.comments.append(Note(time_s=onset_s, text=trigger.name))
            if trigger.is_stimulus:
                self._measurer.input_triggers.append(trigger.sample)

    def close(self) -> bool:
        """Stop the threads, and return whether all was written. The loop must have stopped."""
        for thread in self._side_threads:
            thread.stop(0.1)
        if self._markers:
            self._markers.close()
        return self._recorder.close()

    def _inspect(self) -> None:
        """Check the stream, and update the phase errors and the warning of a bias."""
        self.loop.sleep_through_next_pulse()
        self._inspector.step()
        self.catch_score.step()
        self.live_error.step()
        self._logbook.warn_while("bias", self.live_error.warning)
