"""Tracks one block: which of its trials are left, and what each trial's outcome changes.

A trial is known by `planned`, its position in the block's drawn order, from 0.
"""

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
        self.last: int | None = None  # the position of the latest trial
        self._left = [] if plan.endless else list(range(plan.trials))  # the positions still to give
        self._unjudged: list[int] = []  # the latest trial's position, until its outcome is in

    @property
    def needs_outcomes(self) -> bool:
        """Does the next trial depend on the outcome of the last one?"""
        return self.plan.config.delivery.required

    @property
    def trials_left(self) -> int | None:
        return None if self.plan.endless else len(self._left)

    @property
    def cap_pct(self) -> int:
        return self.plan.config.safety.cap_pct

    def is_over(self, time_s: float) -> bool:
        return self.trials_left == 0

    def upcoming(self, count: int) -> Sequence[int]:
        """Return the positions of the next trials."""
        if self.plan.endless:
            first = 0 if self.last is None else self.last + 1
            return range(first, first + count)
        return self._left[:count]

    def conditions_left(self) -> set[str]:
        """Return the conditions that have a trial left, or a trial that may yet be repeated."""
        positions = [0] if self.plan.endless else [*self._left, *self._unjudged]
        return {self.plan.condition(planned).name for planned in positions}

    def next_of(self, condition: str | None) -> int:
        """Return the position of a condition's next trial. With None, any condition will do."""
        names = [each.name for each in self.plan.conditions]
        if condition is not None and condition not in names:
            choices = "" if self.plan.config.blind else f" Use one of {', '.join(names)}."
            raise ConfigError(f"There is no condition {condition}.{choices}")
        for planned in self.upcoming(self.plan.trials):
            if condition in (None, self.plan.condition(planned).name):
                return planned
        raise EegtrigdError(f"No trial of {condition or 'this block'} is left.")

    def mark_used(self, planned: int) -> None:
        """Note that the trial at this position has been given."""
        self.last = planned
        self._unjudged = [planned] if self.needs_outcomes else []
        if planned in self._left:
            self._left.remove(planned)

    def judge(self, trial: Trial, outcome: Outcome) -> None:
        """Take in a trial's outcome. If delivery is required and failed, repeat the trial last."""
        self._unjudged = []
        if self.needs_outcomes and outcome.delivered == 0 and not self.plan.endless:
            self._left.append(trial.planned)

    def restore_trial(self, planned: int, outcomes: list[Outcome]) -> None:
        """Take in a trial from before the session was resumed, with its pulses' outcomes."""
        self.mark_used(planned)
        if outcomes:
            trial = self.plan.trial(planned, 0.0, None)
            self.judge(trial, whole_outcome(trial, outcomes))

    def conclude(self) -> None:
        """Store the block's result, if it has one, in `run`."""


class RestRunner(BlockRunner):
    """Runs a block of rest, which ends by the clock."""

    @property
    def ends_s(self) -> float:
        """When the rest ends, in the recording's time. It is infinite until the rest has begun."""
        kind, started_s = self.plan.block.kind, self.run.start_s
        assert isinstance(kind, Rest)
        return math.inf if started_s is None else started_s + kind.duration_s

    def is_over(self, time_s: float) -> bool:
        return time_s >= self.ends_s
