"""All that can only be made once the streams' shape is known: the loop, and those who read it."""

import math
from collections import deque
from collections.abc import Callable

from eegtrigd.boxes.interface import Reply
from eegtrigd.calibration.model import Model, check_model
from eegtrigd.config.schema import Config
from eegtrigd.daemon.background import Chore, emptied
from eegtrigd.daemon.devices import Devices, sets_intensity
from eegtrigd.daemon.hot_loop import HotLoop
from eegtrigd.daemon.logbook import Logbook
from eegtrigd.daemon.readers.catch_score import CatchScore
from eegtrigd.daemon.readers.inspection import Inspection
from eegtrigd.daemon.readers.live_error import LiveError
from eegtrigd.daemon.readers.marker_log import MarkerLog
from eegtrigd.daemon.readers.outlets import OutletSender
from eegtrigd.daemon.readers.pulse_log import PulseLog, RowList
from eegtrigd.daemon.readers.recorder import Recorder
from eegtrigd.daemon.readers.witness import Witness
from eegtrigd.engine.build import Layout
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.journal import Kind
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome.delay import DelayTracker
from eegtrigd.record.session_folder import LapsedCue, Note, StreamFacts
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.dispatcher import Dispatcher
from eegtrigd.session.plan import StudyPlan
from eegtrigd.session.study import Study
from eegtrigd.sources.interface import Source, Trigger
from eegtrigd.stimulators.interface import Notice

_MEPS_SHOWN = 5


class Pipeline:
    def __init__(
        self,
        study: Study,
        model: Model | None,
        sources: list[Source],
        devices: Devices,
        writer: SessionWriter,
        logbook: Logbook,
        told: RowList,
        wake_session: Callable[[], None],
    ) -> None:
        config = study.plan.config
        layouts = [Layout(source.labels, source.rate_hz) for source in sources]
        if model:
            check_model(model, config, layouts[MAIN].rate_hz)
        self.hot = hot = HotLoop(config, layouts, model.fits if model else None, logbook.warn)
        self.dispatcher = Dispatcher(study, hot, sets_intensity=sets_intensity(config))
        self.delays = DelayTracker()
        self.delay_ms = config.delay_ms  # the one in use
        self.recent_meps_uv: deque[float] = deque(maxlen=_MEPS_SHOWN)
        self._study, self._logbook, self._devices = study, logbook, devices
        self._witness = Witness(config, hot, gets_notices=devices.gets_notices)
        self._pulse_log = PulseLog(
            hot,
            self.dispatcher.trials,
            self._witness,
            told,
            logbook,
            box_confirms=devices.box_confirms,
            wake_session=wake_session,
        )
        writer.metadata.streams = [
            StreamFacts(
                name=one.name, labels=one.labels, rate_hz=one.rate_hz, units=one.channels.units
            )
            for one in sources
        ]
        logbook.time_s = lambda: hot.time_s
        self._recorder = Recorder(writer, hot, self.dispatcher.trials, self._pulse_log, logbook)
        if model:
            self._recorder.save_model_soon(model)
        blank_s = max(config.in_block(block).blank_s() for block in config.all_blocks())
        self.catch_score = CatchScore(hot, told.rows, blank_s)
        self.live_error = LiveError(hot, config)
        self._inspection = Inspection(config, hot, sources[MAIN].channels, logbook.warn)
        self._extras = [Chore(self._look_around, 1.0, "inspection")]
        self._markers = None
        if config.marker_streams:
            self._markers = MarkerLog(config, hot, writer.path, logbook)
            self._extras.append(Chore(self._markers.step, 0.1, "markers"))
        if config.outlets.markers or config.outlets.signal:
            sender = OutletSender(config.outlets, hot, told.rows)
            self._extras.append(Chore(sender.step, 0.02, "outlets"))

    @property
    def is_busy(self) -> bool:
        """Is there anything that a slower tick would hold up?"""
        devices = self._devices
        expects_word = self.awaits_evidence and (devices.box_confirms or devices.gets_notices)
        return self.dispatcher.has_cue or expects_word

    @property
    def awaits_evidence(self) -> bool:
        return not self._pulse_log.is_idle

    @property
    def has_unwritten_rows(self) -> bool:
        return (
            self._pulse_log.rows_written < self.hot.pulse_records and not self._recorder.has_failed
        )

    def recording_problem(self) -> str | None:
        for chore in self._extras:
            if chore.failure:
                self._logbook.warn(f"The thread `{chore.name}` has stopped: {chore.failure!r}.")
        return self._recorder.problem()

    def take_evidence(self, replies: list[Reply], notices: list[Notice]) -> None:
        self._pulse_log.hear(replies, notices)
        if stimulator := self._devices.stimulator:
            temperature_c = stimulator.reading().coil_temperature_c
            self._pulse_log.coil_temperature_c = (
                math.nan if temperature_c is None else float(temperature_c)
            )

    def take_triggers(self, triggers: list[Trigger]) -> None:
        for trigger in triggers:
            onset_s = trigger.sample / self.hot.layouts[MAIN].rate_hz
            self._logbook.comments.append(Note(time_s=onset_s, text=trigger.name))
            if trigger.is_stimulus:
                self._witness.input_triggers.append(trigger.sample)

    def step(self, now_s: float, *, armed: bool) -> None:
        """Act on the outcomes that have come in, and issue the permits that are due."""
        for case in emptied(self._pulse_log.verdicts):
            assert case.outcome
            if math.isfinite(case.outcome.mep_uv):
                self.recent_meps_uv.append(case.outcome.mep_uv)
            if case.row.train_pulse == 1:
                self.dispatcher.judge(case.trial.serial, case.outcome)
                self.delays.add(case.evidence.delay_s)
                self.review_delay()
        hold = self.hot.hold if self.dispatcher.has_cue else None
        self.dispatcher.stimulator = self._devices.stimulator
        self.dispatcher.step(now_s, armed=armed)
        while self.dispatcher.lapsed:
            _, condition, given_s, within_s = self.dispatcher.lapsed.pop(0)
            why = hold.name.lower() if armed and hold is not None else "disarmed"
            time_s = max(self.hot.time_s - (now_s - given_s), 0.0)
            self._logbook.lapsed(
                LapsedCue(time_s=time_s, condition=condition, within_s=within_s, hold=why)
            )

    def review_delay(self) -> None:
        config, followed_s = self._study.plan.config, self.delays.followed_s
        self._witness.expected_delay_s = followed_s
        if config.delivery.follow_delay and followed_s is not None:
            microseconds = round(1e6 * followed_s)
            if microseconds != round(1000 * self.delay_ms):
                self.hot.send(Kind.DELAY, microseconds)
                self.delay_ms = microseconds / 1000
        warning = self.delays.warning(
            self.delay_ms, self.hot.layouts[MAIN].rate_hz, self.hot.fits[0].peak_hz
        )
        self._logbook.warn_while("delay", warning)

    def change(self, config: Config, number: int) -> None:
        """Put a changed config in force, or raise and change nothing. It is change `number`."""
        settings = build_settings(config, self.hot.fits)
        plan = StudyPlan(config, self.hot.fits, self._study.plan.seed)
        self.dispatcher.revoke()
        self.hot.send(Kind.SETTINGS, number, settings)
        self._follow(plan)

    def install(self, model: Model) -> None:
        """Only while disarmed."""
        config = self._study.plan.config
        plan = StudyPlan(config, model.fits, self._study.plan.seed)
        self.dispatcher.revoke()
        with self.hot.paused():
            self.hot.install(config, model.fits)
            self._recorder.save_model_soon(model)
            self.hot.send(Kind.MODEL)
        self._follow(plan)

    def close(self) -> bool:
        """Only once the loop has stopped. Return whether the record is whole."""
        for chore in self._extras:
            chore.stop(0.1)
        if self._markers:
            self._markers.close()
        return self._recorder.close()

    def _follow(self, plan: StudyPlan) -> None:
        self._study.change(plan)
        self._witness.config, self.delay_ms = plan.config, plan.config.delay_ms
        self.review_delay()

    def _look_around(self) -> None:
        self.hot.keep_clear()
        self._inspection.step()
        self.catch_score.step()
        self.live_error.step()
        self._logbook.warn_while("bias", self.live_error.warning)
