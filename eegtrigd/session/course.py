"""The course of one block: which of its trials are left, and what each one's outcome changes."""

import math
from collections.abc import Sequence

from eegtrigd.config.experiment import Condition
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.session.plan import BlockPlan
from eegtrigd.session.progress import BlockRun, FoundThreshold
from eegtrigd.session.threshold import Hunt
from eegtrigd.session.trial import Outcome, Trial


class Course:
    """Conditions in their drawn order. A new kind of block is a subclass."""

    def __init__(self, plan: BlockPlan, run: BlockRun) -> None:
        self.plan, self.run = plan, run
        self.last: int | None = None  # the place of the latest trial
        self._left = [] if plan.endless else list(range(plan.trials))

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

    def next_of(self, condition: str | None) -> int:
        """Return the place of a condition's next trial, or of the very next."""
        names = [each.name for each in self.plan.conditions]
        if condition is not None and condition not in names:
            raise ConfigError(f"There is no condition {condition}. Use one of {', '.join(names)}.")
        for planned in self.upcoming(self.plan.trials):
            if condition in (None, self.plan.condition(planned).name):
                return planned
        raise EegtrigdError(f"No trial of {condition or 'this block'} is left.")

    def intensity_pct(self, condition: Condition, threshold_pct: float | None) -> int | None:
        if condition.intensity_pct_rmt and threshold_pct:
            return max(math.floor(condition.intensity_pct_rmt * threshold_pct / 100 + 0.5), 1)
        return condition.intensity_pct_mso

    def spend(self, planned: int) -> None:
        self.last = planned
        if planned in self._left:
            self._left.remove(planned)

    def judge(self, trial: Trial, outcome: Outcome) -> None:
        if self.needs_outcomes and outcome.delivered == 0 and not self.plan.endless:
            self._left.append(trial.planned)

    def conclude(self) -> None:
        """Put the block's result, if it has one, in its run."""


class Rest(Course):
    def is_over(self, time_s: float) -> bool:
        started_s, rest_s = self.run.start_s, self.plan.block.rest_s or 0
        return started_s is not None and time_s >= started_s + rest_s


class ThresholdHunt(Course):
    def __init__(self, plan: BlockPlan, run: BlockRun) -> None:
        super().__init__(plan, run)
        del self._left[: len(run.responses)]
        self._chosen: dict[tuple[object, ...], int] = {}

    @property
    def needs_outcomes(self) -> bool:
        return True

    def intensity_pct(self, condition: Condition, threshold_pct: float | None) -> int:
        cap_pct = self.plan.config.safety.max_intensity_pct_mso or 100
        known = (len(self.run.responses), cap_pct, self.plan.block.threshold)
        if known not in self._chosen:  # it is asked for at every tick
            self._chosen = {known: self._hunt().next_pct(cap_pct)}
        return self._chosen[known]

    def judge(self, trial: Trial, outcome: Outcome) -> None:
        keys, responses = self.plan.block.threshold, self.run.responses
        assert keys
        self.run.pulses_judged += 1
        if trial.intensity_pct is None:  # a dry run
            responses.append((keys.start_pct_mso, False))
            return
        muscle_is_right = outcome.muscle_at_rest != keys.active
        if outcome.delivered != 0 and muscle_is_right and math.isfinite(outcome.mep_uv):
            responses.append((trial.intensity_pct, bool(outcome.mep_uv > keys.mep_criterion_uv())))
        else:
            self._left.insert(0, trial.planned)

    def conclude(self) -> None:
        hunt = self._hunt()
        hunt.next_pct(self.plan.config.safety.max_intensity_pct_mso or 100)  # tells it the cap
        found = hunt.result()
        self.run.threshold = FoundThreshold(
            pct_mso=round(found.pct_mso, 1) if found else None,
            interval_pct_mso=found.interval_pct_mso if found else None,
        )

    def _hunt(self) -> Hunt:
        assert self.plan.block.threshold
        hunt = Hunt(self.plan.block.threshold.start_pct_mso)
        for intensity_pct, hit in self.run.responses:
            hunt.add(intensity_pct, hit)
        return hunt


def course_of(plan: BlockPlan, run: BlockRun) -> Course:
    kind = Rest if plan.block.rest_s else ThresholdHunt if plan.block.threshold else Course
    return kind(plan, run)
