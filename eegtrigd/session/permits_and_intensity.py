"""Keeps the loop supplied with permits, and the stimulator at each trial's intensity."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from eegtrigd.engine.commands import PERMIT_SLOTS, EngineEvent
from eegtrigd.engine.control import LoopControl
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.stop_rules import StopRules
from eegtrigd.session.trial import HandPulse, Outcome, Trial, whole_outcome
from eegtrigd.stimulators.interface import Stimulator

_AHEAD_S = 5.0  # permits are queued this far ahead, so Python may stall without losing a trial


class Cue(NamedTuple):
    """A client's request for one trial within a time limit."""

    planned: int  # the trial's position in the block's order
    condition: str
    given_s: float  # when the cue was given, on the loop's clock
    within_s: float  # the cue lapses this long after `given_s`


class SentTrigger(NamedTuple):
    """A trigger that went to the box."""

    number: int  # the pulse's number among the pulses sent
    serial: int  # the serial of the pulse's permit
    at_s: float  # on the loop's clock


class Dispatcher:
    """Issues permits, and reports the trials given and their outcomes to the study.

    No other class asks the stimulator for an intensity.
    """

    def __init__(
        self, study: Study, loop: LoopControl, trials: dict[int, Trial], *, sets_intensity: bool
    ) -> None:
        self.trials = trials  # shared with the session: each trial, by its permit's serial
        self.stimulator: Stimulator | None = None  # None if there is none, or while it is lost
        self.stop_rules = StopRules(study.config.safety.max_intensity_pct_mso or 0)
        # The session empties these two lists at each step.
        self.lapsed: list[Cue] = []  # cues that ran out, or were disarmed, before their pulse
        self.writes: list[SentTrigger] = []
        self.has_cut_a_train = False  # some train has had fewer pulses than planned
        self.not_before_s = -math.inf  # on the loop's clock, for every trial
        self._study, self._loop, self._sets_intensity = study, loop, sets_intensity
        self._pulses = loop.pulse_reader()
        self._serial = 0  # the serial of the last permit issued
        self._pulses_by_hand = 0
        # A trial goes from `_outstanding` to `_running`. It is also `_awaited` until it is judged,
        # if the next trial depends on its outcome.
        self._outstanding: deque[Trial] = deque()  # issued, and not yet used
        self._running: Trial | None = None  # begun, but its train may not be over
        self._last_write_s = math.nan  # when the latest trigger went to the box
        self._pulses_of_trial = 0  # how many pulses the latest trial has sent
        self._awaited: Trial | None = None
        self._outcomes: list[Outcome] = []  # the outcomes of those pulses so far
        self._cue: Cue | None = None  # the cue that is waiting for its pulse
        self._lapsed_condition: str | None = None  # of the last lapsed cue, until a trial is used
        if sets_intensity:  # nothing may fire until the stimulator has confirmed an intensity
            loop.confirm_intensity_until(-math.inf)

    @property
    def is_busy(self) -> bool:
        """Is a trial under way, or its outcome still to come?"""
        return bool(self._running or self._awaited)

    @property
    def has_cue(self) -> bool:
        return self._cue is not None

    def next_trial(self) -> Trial | None:
        """Return the oldest trial that has been issued and not yet used."""
        return self._outstanding[0] if self._outstanding else None

    def step(self, now_s: float, *, armed: bool, may_issue: bool) -> None:
        """Collect new pulses, let an overdue cue lapse, set the stimulator, and issue permits."""
        self.collect()
        if self._cue and (not armed or now_s > self._cue.given_s + self._cue.within_s):
            # Revoke only if this cue has a permit: revoking also ends an earlier cue's train.
            if self._outstanding:
                self.revoke()
            if self._cue:  # `revoke` clears the cue if its trial fired at the last moment
                self.lapsed.append(self._cue)
                self._lapsed_condition = self._cue.condition
                self._cue = None
        trials = self._next_trials() if may_issue else []
        # Steer before issuing, or a new permit could fire on the last intensity's confirmation.
        if self._sets_intensity:
            due = self._running or self.next_trial()
            if due is None and trials:
                due = trials[0]
            self._steer_stimulator(due, armed and may_issue and not self.stop_rules.reason)
        if trials and not self.stop_rules.reason:
            self._issue(trials)

    def revoke(self) -> None:
        """Take back every permit, which ends a train. Call it before the study changes."""
        self._loop.send(EngineEvent.REVOKE)
        self.collect()
        for trial in self._outstanding:
            if trial.serial > self._loop.last_permit:
                del self.trials[trial.serial]
        self._outstanding.clear()

    def cue(self, condition: str | None, within_s: float, now_s: float) -> None:
        """Open a cue for a condition's next trial. The next `step` that can do so issues it."""
        runner = self._study.runner
        if not (runner and runner.plan.config.on_cue):
            raise EegtrigdError("This block does not wait for cues. That needs `on_cue: true`.")
        if self._cue:
            raise EegtrigdError(
                "The last cue is still open. Wait for its pulse, or until it lapses."
            )
        planned = runner.next_of(condition)
        self._cue = Cue(planned, runner.plan.condition(planned).name, now_s, within_s)

    def count_untriggered(self, at_s: float) -> None:
        """Count a pulse that had no trigger against the budget, the interval and the recharging."""
        self._loop.send(EngineEvent.STRAY_PULSE)
        if self.stimulator:
            self.stimulator.triggered(at_s)

    def record_by_hand(self, pulse: HandPulse, intensity_pct: int | None) -> None:
        """Make a trial of a pulse by hand that has been counted, so that it gets a row."""
        self._pulses_by_hand += 1
        usual = self._study.trial(0, None, with_intensity=False)
        trial = replace(usual, intensity_pct=intensity_pct, by_hand=pulse)
        trial = trial.with_permit(serial=-self._pulses_by_hand)
        self.trials[trial.serial] = trial
        self._loop.record_by_hand(self._pulses_by_hand, pulse.at_s)
        self._study.mark_used(trial, {})

    def take_outcome(self, serial: int, outcome: Outcome) -> None:
        """Keep a pulse's outcome, if the pulse belongs to the awaited trial."""
        if self._awaited and self._awaited.serial == serial:
            self._outcomes.append(outcome)

    def collect(self) -> None:
        """Take note of the pulses that have gone out, and judge a trial whose outcomes are in."""
        # Read this serial before the ring, which then has every pulse up to that permit.
        last_finished = self._loop.last_finished_permit
        if self._loop.pulse_records != self._pulses.position:
            pulses = self._pulses.read().rows
            columns = (
                pulses[name].tolist() for name in ("number", "permit", "landed_s", "delay_s")
            )
            for number, serial, landed_s, delay_s in zip(*columns, strict=True):
                while self._outstanding and self._outstanding[0].serial <= serial:
                    self._mark_used(self._outstanding.popleft())
                if number:  # a catch trial or a pulse by hand has no trigger, so no number
                    self._last_write_s = landed_s - delay_s
                    self.writes.append(SentTrigger(number, serial, self._last_write_s))
                    self._pulses_of_trial += 1
        if self._running and self._running.serial <= last_finished:
            if self.stimulator and not self._running.catch:
                self.stimulator.triggered(self._last_write_s)
            self._check_length_of_train()
            self._running = None
        if self._awaited and not self._running and len(self._outcomes) >= self._pulses_of_trial:
            trial, self._awaited = self._awaited, None
            runner, outcome = self._study.runner, whole_outcome(trial, self._outcomes)
            assert runner
            runner.judge(trial, outcome)
            self.stop_rules.note(runner, trial, outcome)

    def _mark_used(self, trial: Trial) -> None:
        assert self._study.runner
        self._study.mark_used(trial, self.stimulator.setup if self.stimulator else {})
        self._check_length_of_train()
        self._running, self._pulses_of_trial = trial, 0
        self._cue = self._lapsed_condition = None
        if self._study.runner.needs_outcomes and not trial.catch:
            self._awaited = trial
            self._outcomes = []

    def _check_length_of_train(self) -> None:
        """Note if the running trial, which is now over, was a train that ended early."""
        if self._running and 0 < self._pulses_of_trial < self._running.permit.train_pulses:
            self.has_cut_a_train = True

    def _next_trials(self) -> list[Trial]:
        """Return the trials to issue now.

        Several are queued ahead, unless the next trial depends on an outcome, a cue or the
        stimulator. Then only one is out at a time.
        """
        runner = self._study.runner
        if runner is None or self.stop_rules.reason:
            return []
        config, outstanding = runner.plan.config, self._outstanding
        if not (runner.needs_outcomes or config.on_cue or self._sets_intensity):
            ahead = min(math.ceil(_AHEAD_S / config.refractory_range_s()[0]), PERMIT_SLOTS - 1)
            wanted = runner.upcoming(ahead)[len(outstanding) :]
        elif outstanding or self.is_busy:
            return []
        elif config.on_cue:
            wanted = [self._cue.planned] if self._cue else []
        else:
            wanted = runner.upcoming(1)
        last = outstanding[-1].planned if outstanding else runner.last
        trials = [
            self._study.trial(planned, after, with_intensity=self._sets_intensity)
            for planned, after in zip(wanted, [last, *wanted], strict=False)
        ]
        if cue := self._cue:
            earliest_s = max(cue.given_s, self.not_before_s)
            return [
                trials[0].with_permit(earliest_s=earliest_s, latest_s=cue.given_s + cue.within_s)
            ]
        return [trial.with_permit(earliest_s=self.not_before_s) for trial in trials]

    def _issue(self, trials: list[Trial]) -> None:
        """Give each trial the next serial, and queue its permit in the loop."""
        trials = [
            each.with_permit(serial=self._serial + at) for at, each in enumerate(trials, start=1)
        ]
        self._serial += len(trials)
        self.trials.update((trial.serial, trial) for trial in trials)
        self._outstanding += trials
        self._loop.issue([trial.permit for trial in trials])

    def _steer_stimulator(self, trial: Trial | None, armed: bool) -> None:
        """Ask the stimulator for the trial's intensity, or disable it if not `armed`.

        The permission to fire is renewed only while the stimulator keeps confirming that intensity.
        """
        stimulator, confirmed_until_s = self.stimulator, -math.inf
        if stimulator and not armed:
            stimulator.want(None)
        elif stimulator and trial:
            self._request_intensity(stimulator, trial)
            reading = stimulator.reading()
            if reading.enabled and reading.intensity_pct == trial.intensity_pct:
                confirmed_until_s = reading.ready_until_s
        elif stimulator and not self.is_busy:
            self._prepare_for_a_cue(stimulator)
        self._loop.confirm_intensity_until(confirmed_until_s)

    def _prepare_for_a_cue(self, stimulator: Stimulator) -> None:
        """Set the intensity ahead of a cue, since a cue leaves little time.

        Expect the condition of the cue that has just lapsed, or else the next trial's.
        """
        runner = self._study.runner
        if runner and runner.plan.config.on_cue and runner.trials_left != 0:
            try:
                planned = runner.next_of(self._lapsed_condition)
            except EegtrigdError:  # the lapsed cue belonged to another block
                planned = runner.next_of(None)
            self._request_intensity(
                stimulator, self._study.trial(planned, None, with_intensity=True)
            )

    def _request_intensity(self, stimulator: Stimulator, trial: Trial) -> None:
        """Ask the stimulator for the trial's intensity, if the dose guard allows it.

        Otherwise disable the stimulator and revoke all permits. Every intensity is set through this
        method.
        """
        assert self._study.runner
        if self.stop_rules.allows(self._study.runner, trial.intensity_pct):
            stimulator.want(trial.intensity_pct)
        else:
            stimulator.want(None)
            self.revoke()
