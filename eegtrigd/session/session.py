"""One session: it takes commands, steps, and publishes a snapshot. It has no thread, and no I/O.

The daemon, a replay and the safety tests all drive this class, each with its own clock, engine
and devices.
"""

from collections.abc import Callable, Iterator, Sequence

from eegtrigd.boxes.interface import Reply
from eegtrigd.config.changes import by_position, check_change, with_value
from eegtrigd.config.limits import planned_pulses
from eegtrigd.config.schema import Config
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.holds import FAULT_MESSAGES, Fault
from eegtrigd.errors import ConfigError, EegtrigdError, LoopStuckError
from eegtrigd.session.arming import GO_ON, UNDER_WAY, ArmingState, State, StateEvent
from eegtrigd.session.block_runner import RestRunner
from eegtrigd.session.block_sequence import PastTrial, Study
from eegtrigd.session.calibration_schedule import Calibrator
from eegtrigd.session.delivery_monitor import DeliveryMonitor
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.dose_changes import (
    LARGE_RISE_PCT,
    config_to_reload,
    edited_keys,
    greatest_rise_pct,
    is_stricter,
    untouched_block,
    why_unobeyed,
)
from eegtrigd.session.io_interfaces import Devices, Logbook, Readers
from eegtrigd.session.permit_dispatcher import Dispatcher
from eegtrigd.session.planned_doses import Dose, dose_changes
from eegtrigd.session.snapshot import BlockSnapshot, Snapshot
from eegtrigd.session.stimulator_monitor import StimulatorMonitor
from eegtrigd.session.stored_progress import BlockRun, FoundThreshold, Progress
from eegtrigd.session.train_limits import judge_trains
from eegtrigd.session.trial import Trial
from eegtrigd.session.trial_plan import StudyPlan
from eegtrigd.stimulators.interface import Notice, Setup, Stimulator

_REOPEN = "`eegtrigd arm` opens it again."


class Session:
    """All the rules of arming, faults, blocks and the dose. One thread calls its methods.

    Any thread may read `snapshot`, and may disarm through `disarms`.
    """

    def __init__(
        self,
        plan: StudyPlan,
        clock: Callable[[], float],
        disarms: DisarmCounter,
        logbook: Logbook,
        *,
        needs_model: bool,
        progress: Progress | None = None,
        past_trials: Sequence[PastTrial] = (),
    ) -> None:
        """A session that is resumed gets the `progress` and the trials of its earlier folders."""
        self.disarms, self.logbook = disarms, logbook
        self.arming, self.study = ArmingState(disarms, logbook), Study(plan, progress)
        self.devices, self.readers = Devices(), Readers()
        self.trials: dict[int, Trial] = {}  # by serial: all that the engine took, or may take
        self.arms_when_ready = False  # `--arm`
        earlier = progress or Progress()
        self._clock, self._past_trials, self._trains = clock, past_trials, list(earlier.trains)
        self._engine: LoopControl | None = None
        self.dispatcher: Dispatcher | None = None
        self._has_streams = self._is_reopening = False
        self._calibrator = Calibrator(self.study, self.arming, logbook, needs_model=needs_model)
        self._stimulator_monitor = StimulatorMonitor(self.arming, logbook, earlier)
        self._delivery_monitor = DeliveryMonitor(logbook, plan.config.delay_ms)
        self.study.restore(past_trials)
        for trial in past_trials:
            for outcome in trial.outcomes[:1]:
                self._delivery_monitor.delays.add(outcome.delay_s)
        self._publish()

    @property
    def config(self) -> Config:
        return self.study.config

    @property
    def has_cue(self) -> bool:
        return bool(self.dispatcher and self.dispatcher.has_cue)

    @property
    def pulses_left(self) -> int:
        spent = self._engine.pulses_sent if self._engine else self._pulses_before_engine()
        return self.config.safety.max_pulses - spent

    def progress(self) -> Progress:
        return Progress(
            blocks=self.study.runs if self.config.blocks else [],
            threshold_pct_mso=self.study.threshold_pct(),
            stimulator_setup=self._stimulator_monitor.armed_setup,
            given_threshold_setups=self.study.given_threshold_setups,
            stray_pulses=self._stimulator_monitor.strays,
            trains=self._trains,
        ).model_copy(deep=True)

    # What its driver tells it.

    def attach(self, engine: LoopControl, readers: Readers) -> None:
        """Take the engine, which can only be made once the streams' shape is known."""
        self._engine, self.readers = engine, readers
        self.dispatcher = Dispatcher(
            self.study, engine, self.trials, sets_intensity=self.devices.sets_intensity
        )
        self.disarms.connect(engine.flag_disarm)
        if pulses := self._pulses_before_engine():
            engine.send(EngineEvent.EARLIER_PULSES, pulses)
        if self._past_trials:
            engine.send(EngineEvent.EARLIER_TRIALS, self._past_trials[-1].number)
        self._review_delay(engine)

    def streams_connected(self) -> None:
        """The engine has been started on the streams, for the first time or after a fault."""
        self._has_streams = True
        self.arming.clear_fault("stream")
        self._calibrator.start(self.readers)

    def step(self) -> None:
        """Look after everything once."""
        replies, notices = self._poll_devices()
        if self._engine and self.dispatcher:
            self._watch_engine(self._engine)
            self._take_evidence(self._engine, self.dispatcher, replies, notices)
            self._calibrate(self._engine, self.dispatcher)
            self._follow_study(self._engine, self.dispatcher)
        else:
            for notice in notices:
                self._count_stray(notice)
        self.arming.sync_disarm()
        is_sound = self._has_streams and not self.arming.fault_text
        if is_sound and self.arming.state not in UNDER_WAY:
            self.arming.apply(
                StateEvent.NEEDS_CALIBRATION if self._calibrator.running else StateEvent.READY
            )
        self._publish()
        if self.arms_when_ready and self.arming.state == State.DISARMED:
            self._arm_once()

    # The operator's commands. Those that can change a dose return the change in words.

    def reopen(self) -> Iterator[None]:
        """Open the devices that were lost. That can take seconds, so step between the yields."""
        for part in ("stimulator", "box"):  # opening a box can raise its line
            if self.arming.has_fault(part):
                self._is_reopening = True
                try:
                    watched = self.devices.stimulator if part == "stimulator" else None
                    yield from watched.restart() if watched else self.devices.reopen(part)
                finally:
                    self._is_reopening = False
                self.arming.clear_fault(part)
                self.logbook.log("info", f"{part} reopened")
        self.step()

    def reopen_and_arm(self, disarm_count: int, is_wanted: Callable[[], bool]) -> Iterator[None]:
        self.arming.check_count(disarm_count)
        if is_wanted():
            yield from self.reopen()
        if not is_wanted():
            raise EegtrigdError("Not armed: the client has gone.")
        self.arm(disarm_count)

    def arm(self, disarm_count: int) -> None:
        """Begin the block that is next, or go on with it. The count is that when `arm` began."""
        self.arming.check_count(disarm_count)
        self.arming.clear_fault("strays")
        self.arming.clear_fault("setup")
        if self.arming.clear_fault("dose") and self.dispatcher:
            self.dispatcher.stop_rules.go_on()
        self.step()
        engine, runner, state = self._engine, self.study.runner, self.arming.state
        if engine and state in UNDER_WAY:
            self._keep_armed(engine)
            return
        if not (state == State.DISARMED and engine and runner):
            cause = self.arming.fault_text or {
                State.WAITING: "There is no stream yet.",
                State.CALIBRATING: "Wait until calibration has ended.",
            }.get(state, "The trials are done, or the budget is spent: start a new session.")
            raise EegtrigdError(f"Cannot arm in the state {state}. {cause}")
        if obstacle := self._find_obstacle():
            raise EegtrigdError(f"Cannot arm. {obstacle}")
        begins = engine.time_s, engine.trials_done + 1  # before it can fire
        self.arming.arm(disarm_count, to_rest=isinstance(runner, RestRunner))
        self._stimulator_monitor.note_armed(self._setup())
        self.study.begin(*begins)
        self._tell_of_block()
        self._keep_armed(engine)
        if self.config.blocks:
            self.logbook.mark(f"block {runner.run.name}")
        if self._calibrator.is_next_block:
            self._calibrator.start(self.readers)
        self.logbook.save(self.progress())
        self.step()

    def set(self, key: str, value: object) -> str:
        new = with_value(self.config, key, value)
        check_change(self.config, new)
        # The key itself counts even if it had that value, since the operator expects an effect.
        asked = [by_position(self.config, key), *edited_keys(self.config, new)]
        if unobeyed := why_unobeyed(self.study, new, asked):
            raise ConfigError(unobeyed)
        gives_threshold = key.lower() == "threshold_pct_mso"
        aside = untouched_block(self.study, asked)
        # A rise that was typed just now needs no warning, unless it is large enough for a slip.
        return self._change(new, gives_threshold, aside, LARGE_RISE_PCT)

    def reload(self, read_before: Config, written: Config) -> str:
        """Take the config file again, given how it was when it was last read."""
        new, kept = config_to_reload(self.study, read_before, written)
        check_change(self.config, new)
        asked = edited_keys(read_before, written)
        gives_threshold = "threshold_pct_mso" in asked
        unobeyed = why_unobeyed(self.study, new, asked)
        if unobeyed and not is_stricter(self.study, new, gives_threshold=gives_threshold):
            raise ConfigError(unobeyed)
        aside = f"{kept} {unobeyed or untouched_block(self.study, asked)}".strip()
        return self._change(new, gives_threshold, aside, quiet_rise_pct=0)

    def take_edits(self, new: Config, asked: list[str]) -> None:
        """Take the config with the keys that were edited in its file before it was resumed."""
        aside = why_unobeyed(self.study, new, asked) or untouched_block(self.study, asked)
        self._change(new, "threshold_pct_mso" in asked, aside, quiet_rise_pct=0)

    def cue(self, condition: str | None, within_s: float, disarm_count: int, at_s: float) -> None:
        self.step()
        if disarm_count != self.disarms.count:
            raise EegtrigdError("The cue is void: it was disarmed in the meantime.")
        if not (self.dispatcher and self.arming.is_armed()):
            raise EegtrigdError(f"A cue needs the state armed, not {self.arming.state}.")
        self.dispatcher.cue(condition, within_s, at_s)
        self.step()

    def confirm(self, intensity_pct: int) -> None:
        if self.devices.stimulator is None:
            raise EegtrigdError("There is nothing to confirm: no stimulator is in use.")
        try:
            self.devices.stimulator.confirm(intensity_pct)
        finally:  # a wrong number voids the confirmation before it
            self.step()
        self.logbook.log("info", "intensity confirmed", intensity_pct_mso=intensity_pct)

    def skip(self) -> str:
        engine, runner = self._between_blocks("skip"), self.study.runner
        if runner and self._calibrator.is_next_block:
            raise EegtrigdError(
                f"Block {runner.run.name} is the calibration, and cannot be skipped."
            )
        before = self.study.doses_to_come()
        self.study.skip(engine.time_s, engine.trials_done + 1)
        return self._moved("block skipped", before)

    def redo(self, name: str | None) -> str:
        engine = self._between_blocks("redo")
        name = self.study.to_redo(name)
        if name == self._calibrator.block and not self._calibrator.needs_model:
            raise EegtrigdError(
                f"Block {name} has given the session its model. Start a new session."
            )
        needed = {
            each: planned_pulses(plan.config) for each, plan in self.study.plan.blocks.items()
        }
        if needed[name] > self.pulses_left:
            raise EegtrigdError(
                f"Block {name} needs {needed[name]} pulses, and {max(self.pulses_left, 0)} are "
                "left of safety.max_pulses. Its trials so far still count."
            )
        before = self.study.doses_to_come()
        self.study.redo(name, engine.trials_done + 1)
        before = self.study.doses_before_redo() + before
        if sum(needed[each] for each in needed if self.study.is_to_come(each)) > self.pulses_left:
            self.logbook.warn(
                f"After block {name} is redone, safety.max_pulses will not last for all later "
                "blocks. `eegtrigd skip` takes the redo back."
            )
        engine.send(EngineEvent.FINISH, 0)
        self.arming.apply(StateEvent.REDO)
        if self.arming.fault_text:
            self.arming.apply(StateEvent.FAULT)
        return self._moved("block to be redone", before)

    # Commands, in detail.

    def _arm_once(self) -> None:
        self.arms_when_ready = False
        try:
            self.arm(disarm_count=0)  # it began with the process
        except LoopStuckError:
            raise
        except EegtrigdError as problem:
            self.logbook.warn(f"--arm is cancelled. {problem}")

    def _keep_armed(self, engine: LoopControl) -> None:
        """Arm the loop if the state says so. The loop checks the count of disarms once more."""
        if self.arming.is_armed():
            engine.send(EngineEvent.ARM, self.arming.armed_at_count)

    def _tell_of_block(self) -> None:
        """Warn of what is in doubt about the block's dose, before a pulse has it."""
        doubt = self.study.doubt()
        warning = f"This block's intensity rests on a threshold that is in doubt. {doubt}"
        self.logbook.warn_while("threshold", warning if doubt else None)
        for verdict in judge_trains(self.config, self.study.block_doses()):
            if verdict not in self._trains:
                self._trains.append(verdict)
            for warning in verdict.warnings():
                self.logbook.warn(warning)

    def _change(self, new: Config, gives_threshold: bool, aside: str, quiet_rise_pct: float) -> str:
        """Make a change that was checked, or raise and change nothing. `aside` is a warning."""
        engine, dispatcher, old = self._engine, self.dispatcher, self.config
        if new == old and not gives_threshold:
            self.logbook.warn_anew("aside", aside or None)
            return aside
        plan = StudyPlan(new, self.study.plan.fits, self.study.plan.seed)
        if engine and dispatcher:
            settings = build_settings(new, engine.fits)
            dispatcher.revoke()
            engine.send(
                EngineEvent.SETTINGS, self.logbook.config_changed(new, engine.time_s), settings
            )
        else:
            self.logbook.config_changed(new, None)
        before = self.study.doses_to_come()
        self.study.change(plan, gives_threshold=gives_threshold)
        keys = edited_keys(old, new)
        sections = new.model_dump(mode="json", include={key.split(".")[0] for key in keys})
        self.logbook.log("info", "changed", keys=keys, now=sections)
        self._aim_with_configured_delay()
        if new.safety != old.safety:
            self._tighten(new)
        told = self._tell_dose_change(before, quiet_rise_pct)
        self.logbook.warn_anew("aside", aside or None)
        if self.arming.is_armed():
            self._tell_of_block()
            self.logbook.save(self.progress())
        self.step()
        return f"{told} {aside}".strip()

    def _tell_dose_change(self, before: list[Dose], quiet_rise_pct: float) -> str:
        """Store the study as it now is. Warn if a dose has risen by more than that."""
        self.logbook.save(self.progress())
        after = self.study.doses_to_come()
        if told := dose_changes(before, after):
            self.logbook.log("info", "dose changed", change=told)
            is_high = greatest_rise_pct(before, after) > quiet_rise_pct
            self.logbook.warn_anew("dose", told if is_high else None)
        return told

    def _tighten(self, config: Config) -> None:
        """Hand stricter limits to all that keep their own."""
        cap_pct = config.safety.max_intensity_pct_mso
        if cap_pct and self.dispatcher:
            self.dispatcher.stop_rules.guard.tighten(cap_pct)
        if cap_pct and self.devices.stimulator:
            self.devices.stimulator.limit(cap_pct)
        try:
            self.devices.tighten_box(config.safety)
        except LoopStuckError:
            raise
        except EegtrigdError as problem:
            self._lose_box(str(problem))
        if self._engine:
            self._keep_armed(self._engine)

    def _between_blocks(self, command: str) -> LoopControl:
        self.step()
        state = self.arming.state
        if state in (*UNDER_WAY, State.CALIBRATING) or not (self._engine and self.dispatcher):
            raise EegtrigdError(
                f"Cannot {command} a block in the state {state}. It must be disarmed."
            )
        if self.dispatcher.is_busy:
            raise EegtrigdError("The last pulse's outcome is not in yet. Try again in a second.")
        self.dispatcher.revoke()
        return self._engine

    def _moved(self, event: str, doses_before: list[Dose]) -> str:
        self.disarms.disarm()  # an `arm` that is on its way was meant for another block
        runner = self.study.runner
        self.logbook.log("info", event, next=runner.run.name if runner else None)
        told = self._tell_dose_change(doses_before, LARGE_RISE_PCT)
        self.step()
        return told

    # The step, in detail.

    def _setup(self) -> Setup:
        return self.devices.stimulator.setup if self.devices.stimulator else {}

    def _poll_devices(self) -> tuple[list[Reply], list[Notice]]:
        replies: list[Reply] = []
        notices: list[Notice] = []
        if stimulator := self.devices.stimulator:
            notices = self._poll_stimulator(stimulator)
        elif self.devices.lost_stimulator_may_be_enabled and not self._is_reopening:
            self.devices.disable_lost_stimulator()
        try:
            replies = self.devices.poll_box()
        except EegtrigdError as problem:
            self._lose_box(str(problem))
        return replies, notices

    def _poll_stimulator(self, stimulator: Stimulator) -> list[Notice]:
        try:
            notices, fault = stimulator.poll(), None
        except EegtrigdError as problem:
            notices, fault = [], problem
        self._stimulator_monitor.check_setup(stimulator.setup)
        if fault:
            self.arming.fault("stimulator", f"{fault} {_REOPEN}")
        if fault and stimulator.is_lost:
            self.devices.close_stimulator()
        return notices

    def _may_be_left_enabled(self) -> bool:
        stimulator = self.devices.stimulator
        if stimulator is None:
            return self.devices.lost_stimulator_may_be_enabled
        return self.arming.has_fault("stimulator") and stimulator.may_stay_enabled

    def _lose_box(self, message: str) -> None:
        self.arming.fault("box", f"{message} {_REOPEN}")
        self.devices.close_box()

    def _watch_engine(self, engine: LoopControl) -> None:
        fault = engine.fault if self._has_streams else Fault.NONE
        if fault == Fault.BOX_WRITE:
            self._lose_box(FAULT_MESSAGES[fault])
        elif fault != Fault.NONE:
            self.arming.fault("stream", self.devices.why_stream_lost() or FAULT_MESSAGES[fault])
            self.devices.close_streams()
            self._has_streams, self._calibrator.running = False, None
        if not self.arming.has_fault("recording") and (problem := self.readers.problem()):
            self.arming.fault("recording", problem)

    def _take_evidence(
        self,
        engine: LoopControl,
        dispatcher: Dispatcher,
        replies: list[Reply],
        notices: list[Notice],
    ) -> None:
        # In this order, so that the dispatcher knows every pulse that an outcome or notice is of.
        outcomes = self.readers.take_outcomes()
        dispatcher.stimulator = self.devices.stimulator
        dispatcher.collect()
        self._stimulator_monitor.add_writes(dispatcher.writes, replies)
        dispatcher.writes.clear()
        noticed = {}
        for notice in notices:
            if (number := self._stimulator_monitor.number_of(notice)) is None:
                self._count_stray(notice)
            else:
                noticed[number] = notice
        self.readers.take_device_reports(replies, noticed)
        for measured in outcomes:
            dispatcher.take_outcome(measured.serial, measured.outcome)
            self._delivery_monitor.take(measured, expects_stimulus=self.devices.sets_intensity)
        if outcomes:
            dispatcher.collect()
            self._review_delay(engine)
            self.logbook.save(self.progress())

    def _count_stray(self, notice: Notice) -> None:
        if self._engine:
            self._engine.send(EngineEvent.STRAY_PULSE)
        if self.devices.stimulator:  # it must recharge from this one too
            self.devices.stimulator.triggered(notice.at_s)
        self._stimulator_monitor.count_stray(notice, self._engine.time_s if self._engine else 0.0)
        self.logbook.save(self.progress())

    def _pulses_before_engine(self) -> int:
        sent = sum(len(trial.outcomes) for trial in self._past_trials)
        return sent + len(self._stimulator_monitor.strays)

    def _aim_with_configured_delay(self) -> None:
        """New settings have put the config's delay in the engine."""
        self._delivery_monitor.delay_ms = self.config.delay_ms
        if self._engine:
            self._review_delay(self._engine)

    def _review_delay(self, engine: LoopControl) -> None:
        self._delivery_monitor.review_delay(self.config, engine)
        self.readers.follow(self.config, self._delivery_monitor.delays.followed_s)

    def _calibrate(self, engine: LoopControl, dispatcher: Dispatcher) -> None:
        calibrator = self._calibrator
        if model := calibrator.step(self.readers):
            try:
                plan = StudyPlan(self.config, model.fits, self.study.plan.seed)
                dispatcher.revoke()
                self.readers.install(self.config, model)
            except ConfigError as problem:  # such as a power window that this model leaves empty
                calibrator.fail(problem, self.readers)
            else:
                self.study.change(plan, gives_threshold=False)
                self._aim_with_configured_delay()
                calibrator.succeed(model)
        if calibrator.block and calibrator.must_redo_block:
            dispatcher.revoke()
            self.study.redo(calibrator.block, engine.trials_done + 1)
            self.logbook.save(self.progress())

    def _follow_study(self, engine: LoopControl, dispatcher: Dispatcher) -> None:
        self._dispatch(engine, dispatcher)
        if self.readers.has_unwritten_rows:  # whoever sees a block end may read the table at once
            return
        runner = self.study.runner
        # A rest counts only while it lasts. A last trial counts even if `disarm` followed it.
        may_end = self.arming.state == State.RESTING or not isinstance(runner, RestRunner)
        if runner and may_end and runner.is_over(engine.time_s) and not dispatcher.is_busy:
            self._end_block(self.study.end(engine.time_s))
        is_over = self.study.runner is None and not self._calibrator.running
        is_spent = engine.finished or (self._is_out_of_budget() and not dispatcher.is_busy)
        if (is_over or is_spent) and self.arming.state != State.FINISHED:
            self.arming.halt(StateEvent.FINISH)
            engine.send(EngineEvent.FINISH, 1)

    def _dispatch(self, engine: LoopControl, dispatcher: Dispatcher) -> None:
        obstacle = self._find_obstacle()
        if obstacle and self.arming.is_armed():
            self.arming.halt(StateEvent.DISARM)
            self.logbook.warn(f"Disarmed. {obstacle}")
        now_s, is_armed = self._clock(), self.arming.is_armed()
        hold = engine.hold.name.lower() if is_armed and dispatcher.has_cue else "disarmed"
        dispatcher.step(now_s, armed=is_armed, may_issue=not obstacle)
        while dispatcher.lapsed:
            cue = dispatcher.lapsed.pop(0)
            time_s = max(engine.time_s - (now_s - cue.given_s), 0.0)
            self.logbook.cue_lapsed(time_s, cue.condition, cue.within_s, hold)
        if dispatcher.stop_rules.reason and not self.arming.has_fault("dose"):
            self.arming.fault("dose", f"{dispatcher.stop_rules.reason} {GO_ON}")
            self.logbook.save(self.progress())

    def _find_obstacle(self) -> str | None:
        return self.study.obstacle(self._setup(), sets_intensity=self.devices.sets_intensity)

    def _is_out_of_budget(self) -> bool:
        """The engine finds that out from its next permit, but a cued block may never get one."""
        runner = self.study.runner
        if not (runner and runner.plan.config.on_cue) or isinstance(runner, RestRunner):
            return False
        trains = (runner.plan.doses[name].train for name in runner.conditions_left())
        return self.pulses_left < min((train.pulses if train else 1 for train in trains), default=0)

    def _end_block(self, run: BlockRun) -> None:
        """No permit is out, and the next block's are issued only once it is disarmed."""
        self.logbook.save(self.progress())
        if self._calibrator.running or self.study.runner:
            self.arming.halt(
                StateEvent.NEEDS_CALIBRATION if self._calibrator.running else StateEvent.DISARM
            )
        facts = run.threshold.model_dump() if run.threshold else {}
        if self.config.blocks:
            self.logbook.log("info", "block done", block=run.name, **facts)
        if run.threshold:
            self.logbook.warn_anew("threshold", _doubt_of(run.name, run.threshold))

    def _publish(self) -> None:
        runner, stimulator, dispatcher = self.study.runner, self.devices.stimulator, self.dispatcher
        doses, obstacle = self.study.block_doses(), self._find_obstacle()
        block = BlockSnapshot.of(runner, doses, obstacle) if runner else None
        disarm_count = self.disarms.count  # first: a later `disarm` must show through the state
        self.snapshot = Snapshot(
            state=self.arming.state,
            disarm_count=disarm_count,
            config=self.config,
            fault=self.arming.fault_text,
            last_fault=self.arming.last_fault,
            block=block,
            total_trials=self.study.plan.total_trials,
            next_trial=dispatcher.next_trial() if dispatcher else None,
            threshold_pct_mso=self.study.threshold_pct(),
            stimulator=stimulator.reading() if stimulator else None,
            stimulator_may_be_enabled=self._may_be_left_enabled(),
            calibration_progress=self._calibrator.running.progress
            if self._calibrator.running
            else None,
            delay_ms=self._delivery_monitor.delay_ms,
            measured_delay_s=self._delivery_monitor.delays.median_s,
            recent_meps_uv=tuple(self._delivery_monitor.recent_meps_uv),
        )


def _doubt_of(block: str, found: FoundThreshold) -> str | None:
    what = f"a threshold of {found.pct_mso:g} %, in doubt" if found.pct_mso else "no threshold"
    remedy = "Check the coil's position and the EMG, then `eegtrigd redo`."
    return f"Block {block} found {what}. {found.doubt} {remedy}" if found.doubt else None
