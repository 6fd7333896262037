"""The session takes commands, steps, and publishes a snapshot. It has no thread and does no I/O.

The daemon, a replay and the safety tests all drive this class, each with its own clock, engine and
devices.
"""

from collections.abc import Callable, Iterator, Sequence

from eegtrigd.boxes.interface import Reply
from eegtrigd.config.changes import by_position, check_change, with_value
from eegtrigd.config.schema import Config
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.holds import FAULT_MESSAGES, Fault
from eegtrigd.errors import ConfigError, EegtrigdError, LoopStuckError
from eegtrigd.session.blocks_and_thresholds import PastTrial, Study
from eegtrigd.session.calibration_schedule import Calibrator
from eegtrigd.session.condition_doses import Dose, dose_changes
from eegtrigd.session.config_change_checks import (
    LARGE_RISE_PCT,
    adjusted_config,
    adjusted_pct,
    config_to_reload,
    edited_keys,
    greatest_rise_pct,
    is_stricter,
    overridden_setting_warning,
    own_intensity_warning,
    why_no_effect,
    why_start_is_too_high,
)
from eegtrigd.session.delivery_warnings_and_delay import DeliveryMonitor
from eegtrigd.session.dial_and_hand_pulses import HandControl
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.external_gates import ExternalGates
from eegtrigd.session.hot_spot_search import SearchRunner
from eegtrigd.session.io_interfaces import Devices, Logbook, Readers
from eegtrigd.session.permits_and_intensity import Dispatcher
from eegtrigd.session.remaining_trials import RestRunner
from eegtrigd.session.snapshot import BlockSnapshot, Snapshot
from eegtrigd.session.states_and_faults import (
    ARM_CONTINUES,
    UNDER_WAY,
    ArmingState,
    State,
    StateEvent,
)
from eegtrigd.session.stored_progress import BlockRun, FoundThreshold, Progress
from eegtrigd.session.stray_and_setup_monitor import StimulatorMonitor
from eegtrigd.session.train_limits import judge_trains
from eegtrigd.session.trial import Trial
from eegtrigd.session.trial_plan import StudyPlan
from eegtrigd.stimulators.interface import Notice, Setup, Stimulator

_ARM_REOPENS = "`eegtrigd arm` opens it again."
_INTERRUPTED_REST = "The rest was interrupted. The next `arm` starts it again."
_CUT_TRAIN = (
    "A train has ended before its last pulse. Bad or late EEG, a closed gate or a command can end "
    "one. With delivery.required, it is given again in full."
)


class Session:
    """Applies all the rules of arming, faults, blocks and the dose.

    One thread calls its methods. Any thread may read `snapshot`, and use `disarms` and
    `external_gates`.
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
        unix_offset_s: float = 0.0,
    ) -> None:
        """Set up a session. A resumed one gets the `progress` and trials of its earlier folders.

        `unix_offset_s` turns the clock's time into Unix time, which holds from folder to folder.
        """
        self.disarms = disarms
        self.external_gates = ExternalGates(plan.config.all_external_gates())
        self.logbook = logbook
        self.arming = ArmingState(disarms, logbook)  # the state, and the lasting faults
        # The current block, the thresholds and the doses.
        self.study = Study(plan, progress, lambda: clock() + unix_offset_s)
        # Both do nothing until the driver replaces them: `devices` directly, `readers` by `attach`.
        self.devices = Devices()
        self.readers = Readers()
        # Every trial whose permit the engine took or may still take, by the permit's serial.
        self.trials: dict[int, Trial] = {}
        self.arms_when_ready = False  # `--arm` was given, and has not been tried yet
        earlier = progress or Progress()
        self._clock = clock  # the loop's clock, in seconds
        self._past_trials = past_trials
        self._train_verdicts = list(earlier.trains)  # each verdict under which a block was armed
        # These three are None until `attach`.
        self._engine: LoopControl | None = None
        self.dispatcher: Dispatcher | None = None
        self._hand_control: HandControl | None = None
        self._has_streams = False  # the engine has been started on streams that were not lost since
        self._is_reopening = False  # `reopen` is waiting for a device
        self._calibrator = Calibrator(self.study, self.arming, logbook, needs_model=needs_model)
        self._stimulator_monitor = StimulatorMonitor(self.arming, logbook, earlier)
        self._delivery_monitor = DeliveryMonitor(logbook, plan.config.delay_ms)
        self.study.restore(past_trials)
        for trial in past_trials:
            if trial.outcomes:  # as in a live trial, only the first pulse's delay is used
                self._delivery_monitor.delays.add(trial.outcomes[0].delay_s)
        self._publish_snapshot()

    @property
    def config(self) -> Config:
        return self.study.config

    @property
    def has_cue(self) -> bool:
        return bool(self.dispatcher and self.dispatcher.has_cue)

    @property
    def is_searching(self) -> bool:
        """Has a hot spot search begun, so that the dial and the coil's button are free?"""
        return bool(self._hand_control and self._hand_control.search)

    @property
    def pulses_left(self) -> int:
        """What is left of safety.max_pulses. Stray pulses and earlier folders' pulses count too."""
        used = self._engine.pulses_sent if self._engine else self._pulses_before_engine()
        return self.config.safety.max_pulses - used

    def state_now(self, snapshot: Snapshot, disarm_count: int) -> State:
        """Return the state for another thread, which has read this snapshot and then this count.

        A `disarm` shows at once. So does a fault or the session's end, which also disarms, and must
        not look like `disarmed` until the next snapshot.
        """
        return snapshot.state if disarm_count == snapshot.disarm_count else self.arming.state

    def progress(self) -> Progress:
        """Return a copy of the state that session.json keeps for resuming."""
        return Progress(
            blocks=self.study.runs if self.config.blocks else [],
            threshold_pct_mso=self.study.threshold_pct(),
            stimulator_setup=self._stimulator_monitor.armed_setup,
            given_threshold_setups=self.study.given_threshold_setups,
            stray_pulses=self._stimulator_monitor.strays,
            trains=self._train_verdicts,
        ).model_copy(deep=True)

    # Calls from the driver: the daemon, a replay or a test.

    def attach(self, engine: LoopControl, readers: Readers) -> None:
        """Connect the engine and its readers, which exist only once the streams' shape is known."""
        self._engine, self.readers = engine, readers
        self.dispatcher = Dispatcher(
            self.study, engine, self.trials, sets_intensity=self.devices.sets_intensity
        )
        self._hand_control = HandControl(self.study, self.dispatcher, self.logbook)
        self.disarms.connect(engine.flag_disarm)
        self.external_gates.connect(engine.flag_gate)
        if pulses := self._pulses_before_engine():
            engine.send(EngineEvent.EARLIER_PULSES, pulses)
        if self._past_trials:
            engine.send(EngineEvent.EARLIER_TRIALS, self._past_trials[-1].number)
            # The last trial may have been just now, so its pause starts again.
            self.dispatcher.not_before_s = self._clock() + self.study.pause_after_latest_s()
        self._review_delay(engine)

    def streams_connected(self) -> None:
        """Note that the engine has started on the streams, for the first time or after a fault."""
        self._has_streams = True
        self.arming.clear_fault("stream")
        self._calibrator.start(self.readers)

    def step(self) -> None:
        """Poll the devices, take in outcomes, calibrate, issue permits and publish a snapshot."""
        replies, notices = self._poll_devices()
        if self._engine and self.dispatcher and self._hand_control:
            self._check_for_faults(self._engine)
            notices = self._process_pulse_reports(self._engine, self.dispatcher, replies, notices)
            self._process_handling(self._hand_control, notices)
            self._calibrate(self._engine, self.dispatcher)
            self._advance_study(self._engine, self.dispatcher)
        else:
            for notice in notices:
                self._count_stray(notice)
        self.arming.sync_disarm()
        is_healthy = self._has_streams and not self.arming.fault_text
        if is_healthy and self.arming.state not in UNDER_WAY:
            self.arming.apply(
                StateEvent.NEEDS_CALIBRATION if self._calibrator.running else StateEvent.READY
            )
        self._publish_snapshot()
        if self.arms_when_ready and self.arming.state == State.DISARMED:
            self._arm_once()

    # The operator's commands. A command that can change a dose returns the change in words.

    def reopen(self) -> Iterator[None]:
        """Reopen the devices that have a fault.

        That can take seconds, so step between the yields.
        """
        # The stimulator is first: opening disables it, and opening a box can raise the line.
        for part in ("stimulator", "box"):
            if self.arming.has_fault(part):
                self._is_reopening = True
                try:
                    stimulator = self.devices.stimulator if part == "stimulator" else None
                    if stimulator:  # it had a fault, but its port is still open
                        yield from stimulator.restart()
                    else:
                        yield from self.devices.reopen(part)
                finally:
                    self._is_reopening = False
                self.arming.clear_fault(part)
                self.logbook.log("info", f"{part} reopened")
        self.step()

    def reopen_and_arm(self, disarm_count: int, is_wanted: Callable[[], bool]) -> Iterator[None]:
        """Reopen the devices that have a fault, then arm if the client still wants that."""
        self.arming.check_count(disarm_count)
        if is_wanted():
            yield from self.reopen()
        if not is_wanted():
            raise EegtrigdError("Not armed: the client has gone.")
        self.arm(disarm_count)

    def arm(self, disarm_count: int) -> None:
        """Begin or continue the current block, or raise with the reason why it cannot be armed.

        `disarm_count` is the count of disarms when the command began. A later disarm voids it.
        Arming clears the faults that only need the operator's attention: stray pulses, a changed
        setup, and a stop rule.
        """
        self.arming.check_count(disarm_count)
        self.arming.clear_fault("strays")
        self.arming.clear_fault("setup")
        if self.arming.clear_fault("dose") and self.dispatcher:
            self.dispatcher.stop_rules.reset()
        self.step()
        engine, runner, state = self._engine, self.study.runner, self.arming.state
        if engine and state in UNDER_WAY:
            self._arm_engine(engine)
            return
        if not (state == State.DISARMED and engine and runner):
            cause = self.arming.fault_text or {
                State.WAITING: "There is no stream yet.",
                State.CALIBRATING: "Wait until calibration has ended.",
            }.get(state, "The trials are done, or the budget is spent: start a new session.")
            raise EegtrigdError(f"Cannot arm in the state {state}. {cause}")
        if why_cannot_arm := self._why_cannot_arm():
            raise EegtrigdError(f"Cannot arm. {why_cannot_arm}")
        start_s, next_trial = engine.time_s, engine.trials_done + 1  # read before anything fires
        self.arming.arm(disarm_count, to_rest=isinstance(runner, RestRunner))
        self._stimulator_monitor.note_armed(self._stimulator_setup())
        self.study.begin(start_s, next_trial)
        self._warn_about_block()
        self._arm_engine(engine)
        if self.config.blocks:
            self.logbook.mark(f"block {runner.run.name}")
        if self._calibrator.is_calibration_block:
            self._calibrator.start(self.readers)
        self.logbook.save(self.progress())
        self.step()

    def set(self, key: str, value: object) -> str:
        """Change one dotted key of the config. Raise ConfigError if the change is refused."""
        new = with_value(self.config, key, value)
        check_change(self.config, new)
        # The key counts as asked for even if its value is the same: the operator expects an effect.
        asked = [by_position(self.config, key), *edited_keys(self.config, new)]
        if no_effect := why_no_effect(self.study, new, asked):
            raise ConfigError(no_effect)
        gives_threshold = key.lower() == "threshold_pct_mso"
        warning = own_intensity_warning(self.study, new, asked)
        # The operator typed this rise, so warn only if it is large enough to be a typing error.
        return self._change(new, gives_threshold, warning, LARGE_RISE_PCT)

    def reload(self, read_before: Config, written: Config) -> str:
        """Apply the config file as now `written`, given how it was when it was last read."""

        def undo(study: Study = self.study) -> None:
            study.undo_raised_results(written.threshold_pct_mso)

        undo(undone := self.study.copy())  # the real study waits until nothing can refuse the file
        new, kept_warning = config_to_reload(undone, read_before, written)
        check_change(self.config, new)
        asked = edited_keys(read_before, written)
        gives_threshold = "threshold_pct_mso" in asked
        no_effect = why_no_effect(self.study, new, asked)
        if no_effect and not is_stricter(self.study, new, gives_threshold=gives_threshold):
            raise ConfigError(no_effect)
        effect_warning = no_effect or own_intensity_warning(self.study, new, asked)
        warning = f"{kept_warning} {effect_warning}".strip()
        has_effect = undone.runs != self.study.copy().runs
        return self._apply_file(new, gives_threshold, warning, undo if has_effect else None)

    def take_edits(self, new: Config, asked: list[str]) -> None:
        """Apply the edits made to the config file before the session was resumed.

        `new` is the config with the edits, and `asked` lists the edited keys.
        """
        warning = why_no_effect(self.study, new, asked) or own_intensity_warning(
            self.study, new, asked
        )
        self._apply_file(new, "threshold_pct_mso" in asked, warning)

    def cue(self, condition: str | None, within_s: float, disarm_count: int, at_s: float) -> None:
        """Ask for one trial within `within_s` of `at_s`. With no condition, it is the next trial.

        `disarm_count` is the count of disarms when the cue was given. A later disarm voids it.
        """
        self.step()
        if disarm_count != self.disarms.count:
            raise EegtrigdError("The cue is void: it was disarmed in the meantime.")
        if not (self.dispatcher and self.arming.is_armed()):
            raise EegtrigdError(f"A cue needs the state armed, not {self.arming.state}.")
        self.dispatcher.cue(condition, within_s, at_s)
        self.step()

    def adjust(self, by_pct: int) -> str:
        """Move each intensity of the current block by so many points of the maximum output."""
        self.step()
        doses = self.study.block_doses()
        if not (self.config.stimulator and doses):
            raise ConfigError("There is no intensity to adjust: that needs a block with a dose.")
        if self.is_searching and by_pct > 0 and self.arming.has_fault("stimulator"):
            raise ConfigError("The stimulator has a fault. Put it right and arm, then adjust.")
        new = adjusted_config(self.study, by_pct)  # raises if the block cannot be adjusted
        if doses[0].search and (self.is_searching or doses[0].is_of_a_hunt):
            return self._set_search_intensity(adjusted_pct(doses[0], by_pct, self.config))
        check_change(self.config, new)
        if too_high := why_start_is_too_high(self.study, new):
            raise ConfigError(too_high)
        return self._change(new, False, "", LARGE_RISE_PCT)

    def new_spot(self) -> None:
        """Count a hot spot search's next pulses for a new spot."""
        self.step()
        if not (self._engine and self._hand_control and (search := self._hand_control.search)):
            raise EegtrigdError("A new spot needs a hotspot block that has begun.")
        number = search.new_spot(self._engine.trials_done + 1)
        self.logbook.mark(f"spot {number}")
        self.logbook.save(self.progress())
        self.step()

    def confirm(self, intensity_pct: int) -> str:
        """Pass on the operator's confirmation of the intensity on a manual stimulator's dial.

        In a hot spot search, any intensity within the cap is right.
        """
        if self.devices.stimulator is None:
            raise EegtrigdError("There is nothing to confirm: no stimulator is in use.")
        change_text, config = "", self.config
        is_manual = config.stimulator and config.stimulator.kind == "manual"
        is_within_cap = 1 <= intensity_pct <= (config.safety.max_intensity_pct_mso or 0)
        if is_manual and is_within_cap and self.is_searching and self.arming.is_armed():
            change_text = self._set_search_intensity(intensity_pct)
        try:
            self.devices.stimulator.confirm(intensity_pct)
        finally:  # a wrong number voids the earlier confirmation, so step in any case
            self.step()
        self.logbook.log("info", "intensity confirmed", intensity_pct_mso=intensity_pct)
        return change_text

    def skip(self) -> str:
        """Skip the current block, or take back a redo that has had no trial yet."""
        if self.is_searching:  # `skip` is how a search ends, so it need not be disarmed first
            self.arming.disarm_with(StateEvent.DISARM)
        engine, runner = self._before_skip_or_redo("skip"), self.study.runner
        if runner and self._calibrator.is_calibration_block and self._calibrator.needs_model:
            raise EegtrigdError(
                f"Block {runner.run.name} is the calibration, and cannot be skipped."
            )
        before = self.study.doses_to_come()
        self.study.skip(engine.time_s, engine.trials_done + 1)
        return self._after_skip_or_redo("block skipped", before)

    def redo(self, name: str | None) -> str:
        """Go back to a block, by default the latest, if enough pulses are left for it."""
        engine = self._before_skip_or_redo("redo")
        name = self.study.block_to_redo(name)
        needed = self.study.plan.blocks[name].pulses
        if needed > self.pulses_left:
            raise EegtrigdError(
                f"Block {name} needs {needed} pulses, and {max(self.pulses_left, 0)} are "
                "left of safety.max_pulses. Its trials so far still count."
            )
        before = self.study.doses_to_come()
        self.study.redo(name, engine.trials_done + 1)
        before = self.study.doses_before_redo() + before
        if self.study.pulses_to_come() > self.pulses_left:
            self.logbook.warn(
                f"After block {name} is redone, safety.max_pulses will not last for all later "
                "blocks. `eegtrigd skip` takes the redo back."
            )
        engine.send(EngineEvent.FINISH, 0)
        self.arming.apply(StateEvent.REDO)
        if self.arming.fault_text:
            self.arming.apply(StateEvent.FAULT)
        return self._after_skip_or_redo("block to be redone", before)

    # The details of the commands.

    def _arm_once(self) -> None:
        """Carry out `--arm`. A refusal becomes a warning, and there is no second try."""
        self.arms_when_ready = False
        try:
            self.arm(disarm_count=0)  # `--arm` dates from the start, so any disarm voids it
        except LoopStuckError:
            raise
        except EegtrigdError as problem:
            self.logbook.warn(f"--arm is cancelled. {problem}")

    def _arm_engine(self, engine: LoopControl) -> None:
        """Arm the loop if the state is armed. The loop checks the count of disarms once more."""
        if self.arming.is_armed():
            engine.send(EngineEvent.ARM, self.arming.armed_at_count)

    def _warn_about_block(self) -> None:
        """Warn of a doubtful threshold and of trains outside the limits, before any pulse."""
        doubt = self.study.doubt()
        warning = f"This block's intensity rests on a threshold that is in doubt. {doubt}"
        self.logbook.warn_while("threshold", warning if doubt else None)
        verdicts = judge_trains(self.config, self.study.block_doses(), self.study.plan.intervals_s)
        self._train_verdicts += [one for one in verdicts if one not in self._train_verdicts]
        # The warnings on another block's trains, or on another dose, are withdrawn.
        current = [warning for verdict in verdicts for warning in verdict.warnings()]
        for warning in (each for verdict in self._train_verdicts for each in verdict.warnings()):
            self.logbook.warn_while(warning, warning if warning in current else None)

    def _change(
        self,
        new: Config,
        gives_threshold: bool,
        warning: str,
        quiet_rise_pct: float,
        first: Callable[[], None] | None = None,
    ) -> str:
        """Apply a config that has been checked, or raise and change nothing.

        Return the change of dose in words, followed by `warning`. `gives_threshold` says that the
        operator gave threshold_pct_mso on purpose. A dose that rises by more than `quiet_rise_pct`
        is a warning too. `first` is a change of the study that goes with it.
        """
        engine, dispatcher, old = self._engine, self.dispatcher, self.config
        if new == old and not (gives_threshold or first):
            self.logbook.warn_anew("last change", warning or None)
            return warning
        warning = f"{warning} {overridden_setting_warning(self.study, new)}".strip()
        plan = self.study.plan.with_config(new)
        if engine and dispatcher:
            settings = build_settings(new)
            dispatcher.revoke()
            engine.send(
                EngineEvent.SETTINGS, self.logbook.config_changed(new, engine.time_s), settings
            )
        else:
            self.logbook.config_changed(new, None)
        before = self.study.doses_to_come()
        if first:
            first()
        self.study.change(plan, gives_threshold=gives_threshold)
        keys = edited_keys(old, new)
        sections = new.model_dump(mode="json", include={key.split(".")[0] for key in keys})
        self.logbook.log("info", "changed", keys=keys, now=sections)
        self._reapply_measured_delay()
        if new.safety != old.safety:
            self._tighten(new)
        change_text = self._report_dose_change(before, quiet_rise_pct)
        self.logbook.warn_anew("last change", warning or None)
        if self.arming.is_armed():
            self._warn_about_block()
            self.logbook.save(self.progress())
        self.step()
        return f"{change_text} {warning}".strip()

    def _apply_file(
        self,
        new: Config,
        gives_threshold: bool,
        warning: str,
        first: Callable[[], None] | None = None,
    ) -> str:
        """Apply a config that comes from the file. Any rise of the dose is then a warning."""
        reply = self._change(new, gives_threshold, warning, quiet_rise_pct=0, first=first)
        if gives_threshold:
            self.study.note_threshold_of_the_file()
        self.logbook.save(self.progress())
        return reply

    def _set_search_intensity(self, intensity_pct: int) -> str:
        """Give a search, or the hunt that starts from it, another intensity. Return the change."""
        before = self.study.doses_to_come()
        if self.dispatcher and self.study.block_doses()[0].intensity_pct != intensity_pct:
            self.dispatcher.revoke()
        self.study.set_search_intensity(intensity_pct)
        change_text = self._report_dose_change(before, LARGE_RISE_PCT)
        self.step()
        return change_text

    def _report_dose_change(self, before: list[Dose], quiet_rise_pct: float) -> str:
        """Save the progress, and log and return how the doses to come differ from `before`.

        The text is also a warning if a dose has risen by more than `quiet_rise_pct`.
        """
        self.logbook.save(self.progress())
        after = self.study.doses_to_come()
        if change_text := dose_changes(before, after):
            self.logbook.log("info", "dose changed", change=change_text)
            is_high = greatest_rise_pct(before, after) > quiet_rise_pct
            self.logbook.warn_anew("dose", change_text if is_high else None)
        return change_text

    def _tighten(self, config: Config) -> None:
        """Hand stricter limits to the dose guard, the stimulator and the box.

        Tightening the box can disarm the engine, so the engine is armed again if the state is
        armed.
        """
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
            self._arm_engine(self._engine)

    def _before_skip_or_redo(self, command: str) -> LoopControl:
        """Revoke all permits and return the engine, or raise if the block cannot change now."""
        self.step()
        state = self.arming.state
        if state in (*UNDER_WAY, State.CALIBRATING) or not (self._engine and self.dispatcher):
            raise EegtrigdError(
                f"Cannot {command} a block in the state {state}. It must be disarmed."
            )
        if self.dispatcher.is_busy:
            raise EegtrigdError("The last pulse's outcome is not in yet. Try again in a second.")
        self.dispatcher.revoke()
        if self._hand_control:
            self._hand_control.stop_waiting()
        return self._engine

    def _after_skip_or_redo(self, event: str, doses_before: list[Dose]) -> str:
        """Log the move to another block, and return the change of dose in words."""
        self.disarms.disarm()  # voids any pending `arm`, which was meant for another block
        runner = self.study.runner
        self.logbook.log("info", event, next=runner.run.name if runner else None)
        change_text = self._report_dose_change(doses_before, LARGE_RISE_PCT)
        self.step()
        return change_text

    # The details of `step`.

    def _stimulator_setup(self) -> Setup:
        return self.devices.stimulator.setup if self.devices.stimulator else {}

    def _poll_devices(self) -> tuple[list[Reply], list[Notice]]:
        """Return the box's replies and the stimulator's notices. A device's error is a fault."""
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
            self.arming.fault("stimulator", f"{fault} {_ARM_REOPENS}")
        if fault and stimulator.is_lost:
            self.devices.close_stimulator()
        return notices

    def _may_be_left_enabled(self) -> bool:
        """Might a stimulator that is lost, or has a fault, still be enabled?"""
        stimulator = self.devices.stimulator
        if stimulator is None:
            return self.devices.lost_stimulator_may_be_enabled
        return self.arming.has_fault("stimulator") and stimulator.may_stay_enabled

    def _lose_box(self, message: str) -> None:
        self.arming.fault("box", f"{message} {_ARM_REOPENS}")
        self.devices.close_box()

    def _check_for_faults(self, engine: LoopControl) -> None:
        """Turn a fault of the engine or of the recording into a lasting fault of the session."""
        fault = engine.fault if self._has_streams else Fault.NONE
        if fault == Fault.BOX_WRITE:
            self._lose_box(FAULT_MESSAGES[fault])
        elif fault != Fault.NONE:
            self.arming.fault("stream", self.devices.why_stream_lost() or FAULT_MESSAGES[fault])
            self.devices.close_streams()
            self._has_streams = False
            self._calibrator.running = None
        if not self.arming.has_fault("recording") and (problem := self.readers.problem()):
            self.arming.fault("recording", problem)

    def _process_pulse_reports(
        self,
        engine: LoopControl,
        dispatcher: Dispatcher,
        replies: list[Reply],
        notices: list[Notice],
    ) -> list[Notice]:
        """Match replies and notices to their pulses, and pass outcomes on.

        Return the notices that belong to no trigger.
        """
        # Outcomes and notices are fetched before `collect`, so the dispatcher knows their pulses.
        outcomes = self.readers.take_outcomes()
        dispatcher.stimulator = self.devices.stimulator
        dispatcher.collect()
        self._stimulator_monitor.add_writes(dispatcher.writes, replies)
        dispatcher.writes.clear()
        noticed, unmatched = {}, []  # the first is by the number of the pulse
        for notice in notices:
            if (number := self._stimulator_monitor.number_of(notice)) is None:
                unmatched.append(notice)
            else:
                noticed[number] = notice
        self.readers.take_device_reports(replies, noticed)
        for measured in outcomes:
            dispatcher.take_outcome(measured.serial, measured.outcome)
            self._delivery_monitor.take(measured, expects_stimulus=self.devices.sets_intensity)
            if isinstance(search := self.study.runner, SearchRunner):
                search.take_response(measured)
        if outcomes:
            dispatcher.collect()
            self._review_delay(engine)
            self.logbook.save(self.progress())
        return unmatched

    def _process_handling(self, hand_control: HandControl, notices: list[Notice]) -> None:
        """Take in what was done at the stimulator: turns of its dial, and untriggered pulses."""
        stimulator, has_fault = self.devices.stimulator, self.arming.has_fault("stimulator")
        for stray in hand_control.take_pulses(notices, stimulator, self.readers, self._clock()):
            self._count_stray(stray)
        if hand_control.follow_dial(stimulator, self.readers, has_fault=has_fault):
            self.logbook.save(self.progress())
        hand_control.warn_of_the_budget(self.pulses_left)

    def _count_stray(self, notice: Notice) -> None:
        """Count a pulse that the daemon did not trigger, also against the engine's limits."""
        if self.dispatcher:
            self.dispatcher.count_untriggered(notice.at_s)
        elif self.devices.stimulator:  # there is no engine yet, but the stimulator must recharge
            self.devices.stimulator.triggered(notice.at_s)
        self._stimulator_monitor.count_stray(notice, self._engine.time_s if self._engine else 0.0)
        self.logbook.save(self.progress())

    def _pulses_before_engine(self) -> int:
        """Return how many pulses a new engine must count as sent: earlier folders', and strays."""
        sent = sum(len(trial.outcomes) for trial in self._past_trials)
        return sent + len(self._stimulator_monitor.strays)

    def _reapply_measured_delay(self) -> None:
        """Follow the measured delay again, after new settings gave the engine the config's."""
        self._delivery_monitor.delay_ms = self.config.delay_ms
        if self._engine:
            self._review_delay(self._engine)

    def _review_delay(self, engine: LoopControl) -> None:
        self._delivery_monitor.review_delay(self.config, engine)
        self.readers.follow(self.config, self._delivery_monitor.delays.followed_s)

    def _calibrate(self, engine: LoopControl, dispatcher: Dispatcher) -> None:
        """Install the model once it is fitted. If a rest that calibrates gave none, redo it."""
        calibrator = self._calibrator
        if model := calibrator.step(self.readers):
            try:
                plan = self.study.plan.with_fits(model.fits)
                dispatcher.revoke()
                self.readers.install(self.config, model)
            except ConfigError as problem:  # such as a power window that this model leaves empty
                calibrator.fail(problem, self.readers)
            else:
                self.study.change(plan, gives_threshold=False)
                self._reapply_measured_delay()
                calibrator.succeed(model)
                self.logbook.save(self.progress())
        if block := calibrator.take_block_to_redo():
            dispatcher.revoke()
            self.study.redo(block, engine.trials_done + 1)
            self.logbook.save(self.progress())

    def _advance_study(self, engine: LoopControl, dispatcher: Dispatcher) -> None:
        """Issue permits, end a block that is over, and finish when nothing is left to give."""
        self._dispatch(engine, dispatcher)
        # A client that sees a block end may read pulses.tsv at once, so wait for the last row.
        if self.readers.has_unwritten_rows:
            return
        runner = self.study.runner
        # A disarm interrupts a rest, which then cannot end. Any other block ends with its last
        # trial, even if `disarm` followed that trial.
        may_end = self.arming.state == State.RESTING or not isinstance(runner, RestRunner)
        is_interrupted = runner and not may_end and runner.run.start_s is not None
        self.logbook.warn_while("rest", _INTERRUPTED_REST if is_interrupted else None)
        if runner and may_end and runner.is_over(engine.time_s) and not dispatcher.is_busy:
            self._end_block(self.study.end(engine.time_s))
        is_over = self.study.runner is None and not self._calibrator.running
        is_out_of_pulses = engine.finished or (self._is_out_of_budget() and not dispatcher.is_busy)
        if (is_over or is_out_of_pulses) and self.arming.state != State.FINISHED:
            self.arming.disarm_with(StateEvent.FINISH)
            engine.send(EngineEvent.FINISH, 1)

    def _dispatch(self, engine: LoopControl, dispatcher: Dispatcher) -> None:
        """Step the dispatcher, record lapsed cues, and make a stop rule's reason a fault.

        First disarm if the block can no longer be given.
        """
        why_cannot_arm = self._why_cannot_arm()
        if why_cannot_arm and self.arming.is_armed():
            self.arming.disarm_with(StateEvent.DISARM)
            self.logbook.warn(f"Disarmed. {why_cannot_arm}")
        now_s, is_armed = self._clock(), self.arming.is_armed()
        hold = engine.hold.name.lower() if is_armed and dispatcher.has_cue else "disarmed"
        dispatcher.step(now_s, armed=is_armed, may_issue=not why_cannot_arm)
        while dispatcher.lapsed:
            cue = dispatcher.lapsed.pop(0)
            time_s = max(engine.time_s - (now_s - cue.given_s), 0.0)
            self.logbook.cue_lapsed(time_s, cue.condition, cue.within_s, hold)
        if dispatcher.has_cut_a_train:
            self.logbook.warn(_CUT_TRAIN)
        if dispatcher.stop_rules.reason and not self.arming.has_fault("dose"):
            self.arming.fault("dose", f"{dispatcher.stop_rules.reason} {ARM_CONTINUES}")
            self.logbook.save(self.progress())

    def _why_cannot_arm(self) -> str | None:
        return self.study.why_cannot_arm(
            self._stimulator_setup(), sets_intensity=self.devices.sets_intensity
        )

    def _is_out_of_budget(self) -> bool:
        """Is this a cued block with too few pulses left for any of its trials?

        In other blocks the engine finds that out from its next permit, but a cued block may never
        get one.
        """
        runner = self.study.runner
        if not (runner and runner.plan.config.on_cue) or isinstance(runner, RestRunner):
            return False
        trains = (runner.plan.doses[name].train for name in runner.conditions_left())
        return self.pulses_left < min((train.pulses if train else 1 for train in trains), default=0)

    def _end_block(self, run: BlockRun) -> None:
        """Save and log a block that has ended, and leave the armed state if more is to come.

        No permit is out, and the next block's permits are issued only once the session is disarmed.
        """
        self.logbook.save(self.progress())
        if self._calibrator.running or self.study.runner:
            self.arming.disarm_with(
                StateEvent.NEEDS_CALIBRATION if self._calibrator.running else StateEvent.DISARM
            )
        facts = run.threshold.model_dump() if run.threshold else {}
        if self.config.blocks:
            self.logbook.log("info", "block done", block=run.name, **facts)
        if run.threshold:
            self.logbook.warn_anew("threshold", _doubt_warning(run.name, run.threshold))

    def _publish_snapshot(self) -> None:
        runner, stimulator, dispatcher = self.study.runner, self.devices.stimulator, self.dispatcher
        doses, why_cannot_arm = self.study.block_doses(), self._why_cannot_arm()
        wait_left_s = self.study.wait_left_s()
        block = BlockSnapshot.of(runner, doses, why_cannot_arm, wait_left_s) if runner else None
        # Read the count before the state, so that `state_now` shows any `disarm` after this line.
        disarm_count = self.disarms.count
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


def _doubt_warning(block: str, found: FoundThreshold) -> str | None:
    """Return the warning for a hunt that found a doubtful threshold or none; otherwise None."""
    what = f"a threshold of {found.pct_mso:g} %, in doubt" if found.pct_mso else "no threshold"
    remedy = "Check the coil's position and the EMG, then `eegtrigd redo`."
    return f"Block {block} found {what}. {found.doubt} {remedy}" if found.doubt else None
