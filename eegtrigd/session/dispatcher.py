"""Keeps the loop supplied with the study's permits, and the stimulator at each one's intensity.

It has no thread and reads no clock: the daemon, a replay and the safety tests all call `step`.
"""

import math
from collections import deque
from typing import NamedTuple

from eegtrigd.engine.journal import Kind
from eegtrigd.engine.mailbox import PERMIT_SLOTS
from eegtrigd.engine.runner import Runner
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.study import Study
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.stimulators.interface import Stimulator

MAX_UNDELIVERED = 3
MAX_REPEATS = 10
_AHEAD_S = 5.0  # Python may be busy for this long before a trial is missed


class Cue(NamedTuple):
    planned: int
    condition: str
    given_s: float
    within_s: float


class Dispatcher:
    def __init__(self, study: Study, runner: Runner, *, sets_intensity: bool = False) -> None:
        self.trials: dict[int, Trial] = {}  # by serial: all that the engine took, or may take
        self.stimulator: Stimulator | None = None  # None while it is lost, too
        self.undelivered = 0  # in a row
        self.repeats = 0  # of one trial, in a row
        self.lapsed: list[Cue] = []  # for the caller to take
        self._study, self._runner, self._sets_intensity = study, runner, sets_intensity
        self._pulses, self._serial = runner.pulse_reader(), 0
        self._out: deque[Trial] = deque()  # issued, and not yet used
        self._running: Trial | None = None  # used, though its train may not be over
        self._last_write_s = math.nan
        self._awaited: Trial | None = None  # the next trial depends on its outcome
        self._cue: Cue | None = None
        self._lapsed_condition: str | None = None
        if sets_intensity:
            runner.clear_until(-math.inf)

    @property
    def is_busy(self) -> bool:
        """Is a trial under way, or its outcome still to come?"""
        return bool(self._running or self._awaited)

    @property
    def is_stuck(self) -> bool:
        return self.undelivered >= MAX_UNDELIVERED or self.repeats >= MAX_REPEATS

    @property
    def has_cue(self) -> bool:
        return self._cue is not None

    def why_stuck(self) -> str:
        if self.undelivered >= MAX_UNDELIVERED:
            return (
                f"{MAX_UNDELIVERED} pulses in a row were not delivered. Check that the stimulator "
                "is enabled and has time to recharge, and its trigger cable."
            )
        return (
            f"{MAX_REPEATS} pulses in a row did not count towards the threshold. Check the EMG, "
            "that the muscle is at rest (or tense, if `active`), and that the stimulator fires."
        )

    def try_again(self) -> None:
        self.undelivered = self.repeats = 0

    def next_trial(self) -> Trial | None:
        return next(iter(self._out.copy()), None)  # other threads ask too

    def step(self, now_s: float, *, armed: bool) -> None:
        self._collect()
        if self._cue and (not armed or now_s > self._cue.given_s + self._cue.within_s):
            if self._out:  # or else an earlier cue's train would end with it
                self.revoke()
            if self._cue:  # unless it fired at the last moment
                self.lapsed.append(self._cue)
                self._lapsed_condition, self._cue = self._cue.condition, None
        trials = self._next_trials()
        if self._sets_intensity:  # before the permit, which must not inherit the last one's leave
            self._steer_stimulator(
                self._running or self.next_trial() or next(iter(trials), None), armed
            )
        if trials:
            self._issue(trials)

    def revoke(self) -> None:
        """Take back every permit, which ends a train. Call it before the study changes."""
        self._runner.send(Kind.REVOKE)
        self._collect()
        for trial in self._out:
            if trial.serial > self._runner.last_permit:
                del self.trials[trial.serial]
        self._out.clear()

    def cue(self, condition: str | None, within_s: float, now_s: float) -> None:
        course = self._study.course
        if not (course and course.plan.config.on_cue):
            raise EegtrigdError("This block does not wait for cues. That needs `on_cue: true`.")
        self.step(now_s, armed=True)
        if self._cue:
            raise EegtrigdError(
                "The last cue is still open. Wait for its pulse, or until it lapses."
            )
        planned = course.next_of(condition)
        self._cue = Cue(planned, course.plan.condition(planned).name, now_s, within_s)
        self.step(now_s, armed=True)

    def judge(self, serial: int, outcome: Outcome) -> None:
        """Take in what the first pulse under a permit did."""
        self._collect()
        trial, course = self._awaited, self._study.course
        if trial and course and trial.serial == serial:
            self._awaited = None
            course.judge(trial, outcome)
            is_again = trial.planned in course.upcoming(1)
            self.repeats = self.repeats + 1 if is_again else 0
            missed = outcome.delivered == 0 and course.plan.config.delivery.required
            self.undelivered = self.undelivered + 1 if missed else 0

    def _collect(self) -> None:
        over = self._runner.permits_over  # first: all pulses up to it are then in the ring
        if self._runner.pulse_records != self._pulses.position:
            pulses = self._pulses.read().rows
            if len(pulses):
                last = pulses[-1]
                self._last_write_s = float(last["landed_s"] - last["delay_s"])
                while self._out and self._out[0].serial <= last["permit"]:
                    self._spend(self._out.popleft())
        if self._running and self._running.serial <= over:
            if self.stimulator and not self._running.catch:
                self.stimulator.triggered(self._last_write_s)
            self._running = None

    def _spend(self, trial: Trial) -> None:
        course = self._study.course
        assert course
        course.spend(trial.planned)
        self._running, self._cue, self._lapsed_condition = trial, None, None
        if course.needs_outcomes and not trial.catch:
            self._awaited = trial

    def _next_trials(self) -> list[Trial]:
        course = self._study.course
        if course is None or self.is_stuck:
            return []
        config, places = course.plan.config, [course.last, *(trial.planned for trial in self._out)]
        if not (course.needs_outcomes or config.on_cue or self._sets_intensity):
            ahead = min(math.ceil(_AHEAD_S / config.refractory_range_s()[0]), PERMIT_SLOTS - 1)
            wanted = course.upcoming(ahead)[len(self._out) :]
        elif self._out or self.is_busy or (self._sets_intensity and self._study.dose_problem()):
            return []
        elif config.on_cue:
            wanted = [self._cue.planned] if self._cue else []
        else:
            wanted = course.upcoming(1)
        trials = [
            self._study.trial(planned, after, with_intensity=self._sets_intensity)
            for planned, after in zip(wanted, [places[-1], *wanted], strict=False)
        ]
        if cue := self._cue:
            return [trials[0]._replace(earliest_s=cue.given_s, latest_s=cue.given_s + cue.within_s)]
        return trials

    def _issue(self, trials: list[Trial]) -> None:
        trials = [
            each._replace(serial=self._serial + at) for at, each in enumerate(trials, start=1)
        ]
        self._serial += len(trials)
        self.trials.update((trial.serial, trial) for trial in trials)
        self._out += trials
        self._runner.issue([trial.permit() for trial in trials])

    def _steer_stimulator(self, trial: Trial | None, armed: bool) -> None:
        stimulator, cleared_until_s = self.stimulator, -math.inf
        if stimulator and not armed:
            stimulator.want(None)
        elif stimulator and trial:
            stimulator.want(trial.intensity_pct)
            reading = stimulator.reading()
            if reading.enabled and reading.intensity_pct == trial.intensity_pct:
                cleared_until_s = reading.ready_until_s
        elif stimulator and not self.is_busy:
            self._prepare_for_a_cue(stimulator)
        self._runner.clear_until(cleared_until_s)

    def _prepare_for_a_cue(self, stimulator: Stimulator) -> None:
        """A cue leaves little time, so be ready for the one that just lapsed, or else the next."""
        course = self._study.course
        if course and course.trials_left != 0 and not self._study.dose_problem():
            try:
                planned = course.next_of(self._lapsed_condition)
            except EegtrigdError:  # that was in another block
                planned = course.next_of(None)
            stimulator.want(self._study.trial(planned, None, with_intensity=True).intensity_pct)
