"""The course of one block: which of its trials are left, and what each one's outcome changes."""

import math
from collections.abc import Sequence

from eegtrigd.config.blocks.rest import Rest
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.session.stored_progress import BlockRun
from eegtrigd.session.trial import Outcome, Trial, whole_outcome
from eegtrigd.session.trial_plan import BlockPlan


class BlockRunner:
    """Runs a block whose conditions come in their drawn order."""

    def __init__(self, plan: BlockPlan, run: BlockRun) -> None:
        self.plan, self.run = plan, run
        self.last: int | None = None  # the place of the latest trial
        self._left = [] if plan.endless else list(range(plan.trials))
        self._unjudged: list[int] = []  # the latest trial's place, while its outcome is awaited

    @property
    def needs_outcomes(self) -> bool:
        """Does the next trial depend on what the last one did?"""
        return self.plan.config.delivery.required

    @property
    def trials_left(self) -> int | None:
        return None if self.plan.endless else len(self._left)

    def is_over(self, time_s: float) -> bool:
        return self.trials_left == 0

    def upcoming(self, count: int) -> Sequence[int]:
        """Return the places of the next trials."""
        if self.plan.endless:
            first = 0 if self.last is None else self.last + 1
            return range(first, first + count)
        return self._left[:count]

    def conditions_left(self) -> set[str]:
        """Return those that have a trial left, or one that may yet be repeated."""
        places = [0] if self.plan.endless else [*self._left, *self._unjudged]
        return {self.plan.condition(planned).name for planned in places}

    def next_of(self, condition: str | None) -> int:
        """Return the place of a condition's next trial, or of the very next."""
        names = [each.name for each in self.plan.conditions]
        if condition is not None and condition not in names:
            raise ConfigError(f"There is no condition {condition}. Use one of {', '.join(names)}.")
        for planned in self.upcoming(self.plan.trials):
            if condition in (None, self.plan.condition(planned).name):
                return planned
        raise EegtrigdError(f"No trial of {condition or 'this block'} is left.")

    def spend(self, planned: int) -> None:
        self.last, self._unjudged = planned, [planned] if self.needs_outcomes else []
        if planned in self._left:
            self._left.remove(planned)

    def judge(self, trial: Trial, outcome: Outcome) -> None:
        self._unjudged = []
        if self.needs_outcomes and outcome.delivered == 0 and not self.plan.endless:
            self._left.append(trial.planned)

    def recall(self, planned: int, outcomes: list[Outcome]) -> None:
        """Take in a trial from before the session was resumed, with its pulses' outcomes."""
        self.spend(planned)
        if outcomes:
            trial = self.plan.trial(planned, None, None)
            self.judge(trial, whole_outcome(trial, outcomes))

    def conclude(self) -> None:
        """Put the block's result, if it has one, in its run."""


class RestRunner(BlockRunner):
    """Runs a block of rest, which ends by the clock."""

    @property
    def ends_s(self) -> float:
        """On the recording's time. It is infinite until the rest has begun."""
        kind, started_s = self.plan.block.kind, self.run.start_s
        assert isinstance(kind, Rest)
        return math.inf if started_s is None else started_s + kind.duration_s

    def is_over(self, time_s: float) -> bool:
        return time_s >= self.ends_s
