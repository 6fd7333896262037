"""Keeps the loop supplied with the study's permits, and the stimulator at each one's intensity."""

import math
from collections import deque
from typing import NamedTuple

from eegtrigd.engine.commands import PERMIT_SLOTS, EngineEvent
from eegtrigd.engine.control import LoopControl
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.block_sequence import Study
from eegtrigd.session.stop_rules import StopRules
from eegtrigd.session.trial import Outcome, Trial, whole_outcome
from eegtrigd.stimulators.interface import Stimulator

_AHEAD_S = 5.0  # Python may be busy for this long before a trial is missed


class Cue(NamedTuple):
    planned: int
    condition: str
    given_s: float
    within_s: float


class Write(NamedTuple):
    """A trigger that went to the box."""

    number: int  # among the pulses sent
    serial: int  # of its permit
    at_s: float


class Dispatcher:
    """Issues permits, and takes back what became of them. It alone asks for an intensity."""

    def __init__(
        self, study: Study, loop: LoopControl, trials: dict[int, Trial], *, sets_intensity: bool
    ) -> None:
        self.trials = trials  # by serial: all that the engine took, or may take
        self.stimulator: Stimulator | None = None  # None while it is lost, too
        self.stop_rules = StopRules(study.config.safety.max_intensity_pct_mso or 0)
        # For the session to take.
        self.lapsed: list[Cue] = []
        self.writes: list[Write] = []
        self._study, self._loop, self._sets_intensity = study, loop, sets_intensity
        self._pulses, self._serial = loop.pulse_reader(), 0
        self._outstanding: deque[Trial] = deque()  # issued, and not yet used
        self._running: Trial | None = None  # used, though its train may not be over
        self._last_write_s = math.nan
        self._awaited: Trial | None = None  # the next trial depends on its outcome
        self._awaited_pulses = 0
        self._outcomes: list[Outcome] = []  # of those pulses, so far
        self._cue: Cue | None = None
        self._lapsed_condition: str | None = None
        if sets_intensity:
            loop.confirm_intensity_until(-math.inf)

    @property
    def is_busy(self) -> bool:
        """Is a trial under way, or its outcome still to come?"""
        return bool(self._running or self._awaited)

    @property
    def has_cue(self) -> bool:
        return self._cue is not None

    def next_trial(self) -> Trial | None:
        return self._outstanding[0] if self._outstanding else None

    def step(self, now_s: float, *, armed: bool, may_issue: bool) -> None:
        self.collect()
        if self._cue and (not armed or now_s > self._cue.given_s + self._cue.within_s):
            if self._outstanding:  # or else an earlier cue's train would end with it
                self.revoke()
            if self._cue:  # unless it fired at the last moment
                self.lapsed.append(self._cue)
                self._lapsed_condition, self._cue = self._cue.condition, None
        trials = self._next_trials() if may_issue else []
        if self._sets_intensity:  # first, so that a new permit is not taken for confirmed already
            due = self._running or self.next_trial() or next(iter(trials), None)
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
        runner = self._study.runner
        if not (runner and runner.plan.config.on_cue):
            raise EegtrigdError("This block does not wait for cues. That needs `on_cue: true`.")
        if self._cue:
            raise EegtrigdError(
                "The last cue is still open. Wait for its pulse, or until it lapses."
            )
        planned = runner.next_of(condition)
        self._cue = Cue(planned, runner.plan.condition(planned).name, now_s, within_s)

    def take_outcome(self, serial: int, outcome: Outcome) -> None:
        """Take in what a pulse under that permit did."""
        if self._awaited and self._awaited.serial == serial:
            self._outcomes.append(outcome)

    def collect(self) -> None:
        """Take note of the pulses that have gone out, and judge a trial whose outcomes are in."""
        over = self._loop.last_finished_permit  # first: all pulses up to it are then in the ring
        if self._loop.pulse_records != self._pulses.position:
            pulses = self._pulses.read().rows
            columns = (
                pulses[name].tolist() for name in ("number", "permit", "landed_s", "delay_s")
            )
            for number, serial, landed_s, delay_s in zip(*columns, strict=True):
                while self._outstanding and self._outstanding[0].serial <= serial:
                    self._spend(self._outstanding.popleft())
                if number:  # a catch trial has none
                    self._last_write_s = landed_s - delay_s
                    self.writes.append(Write(number, serial, self._last_write_s))
                    self._awaited_pulses += 1
        if self._running and self._running.serial <= over:
            if self.stimulator and not self._running.catch:
                self.stimulator.triggered(self._last_write_s)
            self._running = None
        if self._awaited and not self._running and len(self._outcomes) >= self._awaited_pulses:
            trial, self._awaited = self._awaited, None
            runner, outcome = self._study.runner, whole_outcome(trial, self._outcomes)
            assert runner
            runner.judge(trial, outcome)
            self.stop_rules.note(runner, trial, outcome)

    def _spend(self, trial: Trial) -> None:
        assert self._study.runner
        self._study.spend(trial, self.stimulator.setup if self.stimulator else {})
        self._running, self._cue, self._lapsed_condition = trial, None, None
        if self._study.runner.needs_outcomes and not trial.catch:
            self._awaited, self._awaited_pulses, self._outcomes = trial, 0, []

    def _next_trials(self) -> list[Trial]:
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
            return [
                trials[0].with_permit(earliest_s=cue.given_s, latest_s=cue.given_s + cue.within_s)
            ]
        return trials

    def _issue(self, trials: list[Trial]) -> None:
        trials = [
            each.with_permit(serial=self._serial + at) for at, each in enumerate(trials, start=1)
        ]
        self._serial += len(trials)
        self.trials.update((trial.serial, trial) for trial in trials)
        self._outstanding += trials
        self._loop.issue([trial.permit for trial in trials])

    def _steer_stimulator(self, trial: Trial | None, armed: bool) -> None:
        """Renew the permission to fire only while the stimulator keeps confirming the intensity."""
        stimulator, confirmed_until_s = self.stimulator, -math.inf
        if stimulator and not armed:
            stimulator.want(None)
        elif stimulator and trial:
            self._want(stimulator, trial)
            reading = stimulator.reading()
            if reading.enabled and reading.intensity_pct == trial.intensity_pct:
                confirmed_until_s = reading.ready_until_s
        elif stimulator and not self.is_busy:
            self._prepare_for_a_cue(stimulator)
        self._loop.confirm_intensity_until(confirmed_until_s)

    def _prepare_for_a_cue(self, stimulator: Stimulator) -> None:
        """A cue leaves little time, so be ready for the one that just lapsed, or else the next."""
        runner = self._study.runner
        if runner and runner.plan.config.on_cue and runner.trials_left != 0:
            try:
                planned = runner.next_of(self._lapsed_condition)
            except EegtrigdError:  # that was in another block
                planned = runner.next_of(None)
            self._want(stimulator, self._study.trial(planned, None, with_intensity=True))

    def _want(self, stimulator: Stimulator, trial: Trial) -> None:
        """The one way to an intensity, which leads past the dose guard."""
        assert self._study.runner
        if self.stop_rules.allows(self._study.runner, trial.intensity_pct):
            stimulator.want(trial.intensity_pct)
        else:
            stimulator.want(None)
            self.revoke()
