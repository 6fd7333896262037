"""One live session. A single thread ticks it, and carries out its commands between the ticks."""

import time

import structlog

from eegtrigd.calibration.model import model_warnings
from eegtrigd.config.schema import Config
from eegtrigd.daemon.devices import Devices, sets_intensity
from eegtrigd.daemon.inbox import Inbox
from eegtrigd.daemon.logbook import Logbook
from eegtrigd.daemon.pipeline import Pipeline
from eegtrigd.daemon.readers.live_calibration import LiveCalibration
from eegtrigd.daemon.readers.pulse_log import RowList
from eegtrigd.daemon.start import Start
from eegtrigd.daemon.streams import Streams
from eegtrigd.engine.holds import FAULT_MESSAGES, Fault
from eegtrigd.engine.journal import Kind
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.arming import UNDER_WAY, Owner
from eegtrigd.session.states import Event, State
from eegtrigd.sources.interface import Source, StreamAbsentError

_IDLE_TICK_S, _WATCHFUL_TICK_S, _BUSY_TICK_S = 0.1, 0.04, 0.01

log = structlog.get_logger()


class Session:
    def __init__(
        self, start: Start, owner: Owner, devices: Devices, writer: SessionWriter, logbook: Logbook
    ) -> None:
        self.start, self.study, self.model = start, start.study, start.model
        self.owner, self.devices, self.writer, self.logbook = owner, devices, writer, logbook
        self.streams, self.told = Streams(self.config, logbook.warn), RowList()
        self.inbox = Inbox()
        self.pipeline: Pipeline | None = None
        self.calibration: LiveCalibration | None = None
        self.waiting_for = "Waiting for the stream."

    def open(self) -> None:
        if self.config.blocks:
            self.writer.metadata.blocks = self.study.runs
        self.writer.metadata.config_file = self.start.config_file.model_dump(mode="json")
        self.note_progress()
        for warning in model_warnings(self.model, self.config) if self.model else []:
            self.logbook.warn(warning)
        self.writer.save_metadata()

    @property
    def config(self) -> Config:
        return self.study.plan.config

    def serve(self) -> None:
        """Wait until the next tick is due, or a command or a pulse comes. Each tick costs."""
        pipeline, wait_s = self.pipeline, _IDLE_TICK_S
        if pipeline and pipeline.is_busy:
            wait_s = _BUSY_TICK_S
        elif self.devices.stimulator or (pipeline and pipeline.awaits_evidence):
            wait_s = _WATCHFUL_TICK_S
        self.inbox.serve(wait_s)
        if pipeline:
            pipeline.hot.keep_clear()

    def tick(self) -> None:
        """Look after everything once. Raises only if the session cannot go on at all."""
        evidence = self.devices.poll()
        if self.pipeline:
            self.pipeline.take_evidence(*evidence)
            self._watch_loop(self.pipeline)
            if "recording" not in self.owner.faults and (why := self.pipeline.recording_problem()):
                self.owner.fault("recording", why)
        if not self.streams.sources:
            self._find_streams()
        self.owner.catch_up()
        if self.pipeline:
            self._calibrate(self.pipeline)
            self._follow_study(self.pipeline)
        if self.streams.sources and not self.owner.faults and self.owner.state not in UNDER_WAY:
            self.owner.take(Event.NEEDS_CALIBRATION if self.calibration else Event.READY)

    def arm(self, ticket: int) -> None:
        """Begin the block that is next, or go on with it."""
        pipeline, course, state = self.pipeline, self.study.course, self.owner.state
        self.owner.check_ticket(ticket)
        if state in UNDER_WAY:
            return
        if not (state == State.DISARMED and pipeline and course):
            cause = " ".join(self.owner.faults.values()) or {
                State.WAITING: self.waiting_for,
                State.CALIBRATING: "Wait until calibration has ended.",
            }.get(state, "The trials are done, or the budget is spent: start a new session.")
            raise EegtrigdError(f"Cannot arm in the state {state}. {cause}")
        if problem := self.dose_problem():
            raise EegtrigdError(f"Cannot arm. {problem}")
        block = course.plan.block
        begins = pipeline.hot.time_s, pipeline.hot.trials_done + 1  # before it can fire
        self.owner.arm(pipeline.hot, ticket, to_rest=bool(block.rest_s))
        self.study.begin(*begins)
        if self.config.blocks:
            self.logbook.mark(f"block {block.name}")
        if self.is_calibration(block.name):
            self._collect_calibration(pipeline)
        self._follow_study(pipeline)

    def dose_problem(self) -> str | None:
        return self.study.dose_problem() if sets_intensity(self.config) else None

    def is_calibration(self, block_name: str | None) -> bool:
        calibration = self.config.calibration
        return bool(calibration and calibration.block and calibration.block == block_name)

    def note_progress(self) -> None:
        self.writer.metadata.threshold_pct_mso = self.study.threshold_pct()
        self.logbook.is_unsaved = True

    def close(self) -> bool:
        """Return whether the session's record is whole."""
        try:
            self.owner.halt(Event.DISARM)
            self._await_last_outcome()
            if self.pipeline:
                self.pipeline.hot.stop()
                self.streams.close()
        finally:
            self.devices.close()
            whole = self.pipeline is None or self.pipeline.close()
        return whole

    def _await_last_outcome(self) -> None:
        """The last pulse's evidence is still on its way."""
        deadline_s = time.monotonic() + 0.3
        while self.pipeline and self.pipeline.awaits_evidence and time.monotonic() < deadline_s:
            self.pipeline.take_evidence(*self.devices.poll())
            time.sleep(0.01)

    def _watch_loop(self, pipeline: Pipeline) -> None:
        if not self.streams.sources:
            return
        is_running, fault = pipeline.hot.running, pipeline.hot.fault
        if fault == Fault.BOX_WRITE:
            self.devices.lose_box(FAULT_MESSAGES[fault])
        elif fault != Fault.NONE:
            self.owner.fault("stream", self.streams.why_lost() or FAULT_MESSAGES[fault])
            pipeline.hot.stop()
            self.streams.close()
            self.calibration = None
        elif not is_running:
            raise EegtrigdError("The loop ended without a reason. Please report this.")
        else:
            pipeline.take_triggers(self.streams.tend(pipeline.hot))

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
            if self.pipeline is None:
                raise
            self.owner.fault("stream", str(problem))

    def _attach(self, sources: list[Source]) -> None:
        if self.pipeline is None:
            self.pipeline = Pipeline(
                self.study,
                self.model,
                sources,
                self.devices,
                self.writer,
                self.logbook,
                self.told,
                self.inbox.wake,
            )
            self.devices.serve(self.pipeline.hot)
            self.owner.latch.wire(self.pipeline.hot.flag_disarm)
            self.start.carry_over(self.pipeline)
        self.streams.attach(sources, self.pipeline.hot)
        self.owner.faults.pop("stream", None)
        for source in sources:
            for warning in source.channels.warnings:
                self.logbook.warn(warning)
        self._collect_from_the_start(self.pipeline)

    def _collect_from_the_start(self, pipeline: Pipeline) -> None:
        if self.config.calibration and self.config.calibration.seconds:
            self._collect_calibration(pipeline)

    def _collect_calibration(self, pipeline: Pipeline) -> None:
        if self.model is None and (seconds := self.config.calibration_s()):
            self.calibration = LiveCalibration(self.config, seconds, pipeline.hot)

    def _calibrate(self, pipeline: Pipeline) -> None:
        course, keys = self.study.course, self.config.calibration
        is_due = bool(course and self.is_calibration(course.run.name))
        if is_due and self.owner.state != State.RESTING:  # its rest was interrupted
            self.calibration = None
        try:
            if self.calibration and not is_due and (model := self.calibration.step()):
                pipeline.install(model)
                self.model, self.calibration = model, None
                log.info("calibrated", peak_hz=model.fits[0].peak_hz, **model.expected.model_dump())
                for warning in model.warnings:
                    self.logbook.warn(warning)
            elif self.calibration and is_due:
                self.calibration.collect()
        except EegtrigdError as problem:
            self.owner.latch.trip()  # cancels `--arm`
            self.logbook.warn(f"Calibration failed, and is to be done again: {problem}")
            self.calibration = None
            self._collect_from_the_start(pipeline)
        if (
            keys
            and keys.block
            and not (self.model or self.calibration)
            and self.study.has_done(keys.block)
        ):
            pipeline.dispatcher.revoke()
            self.study.redo(keys.block)
            self.note_progress()

    def _follow_study(self, pipeline: Pipeline) -> None:
        owner, hot, dispatcher = self.owner, pipeline.hot, pipeline.dispatcher
        pipeline.step(time.monotonic(), armed=owner.is_armed())
        course = self.study.course
        if dispatcher.is_stuck:
            owner.fault("delivery", f"{dispatcher.why_stuck()} `eegtrigd arm` goes on.")
        if pipeline.has_unwritten_rows:  # whoever sees a block end may read the table at once
            return
        # A rest counts only while it lasts. A last trial counts even if `disarm` followed it.
        may_end = course and (owner.state == State.RESTING or not course.plan.block.rest_s)
        if course and may_end and course.is_over(hot.time_s) and not dispatcher.is_busy:
            self._end_block(pipeline)
        is_finished = (self.study.course is None and not self.calibration) or hot.finished
        if is_finished and owner.state != State.FINISHED:
            owner.halt(Event.FINISH)
            hot.send(Kind.FINISH, 1)

    def _end_block(self, pipeline: Pipeline) -> None:
        """No permit is out, and the next block's are issued only once it is disarmed."""
        run = self.study.end(pipeline.hot.time_s)
        self.note_progress()
        if self.calibration or self.study.course:
            self.owner.halt(Event.NEEDS_CALIBRATION if self.calibration else Event.DISARM)
        if self.config.blocks:
            log.info(
                "block done",
                block=run.name,
                **(run.threshold.model_dump() if run.threshold else {}),
            )
        if run.threshold and run.threshold.pct_mso is None:
            self.logbook.warn(
                f"Block {run.name} found no threshold below safety.max_intensity_pct_mso. Check "
                "the coil's position and the EMG, then `eegtrigd redo`."
            )
