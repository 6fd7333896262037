"""A study from block to block, and the threshold that one hands to the next."""

from collections.abc import Sequence

from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.session.course import Course, course_of
from eegtrigd.session.plan import StudyPlan
from eegtrigd.session.progress import BlockRun, FoundThreshold
from eegtrigd.session.trial import Trial


class Study:
    def __init__(self, plan: StudyPlan, runs: Sequence[BlockRun] = ()) -> None:
        self.plan, self.runs = plan, list(runs)
        self.course: Course | None = None  # the block that is on, or next; None after the last
        self._move_on()

    def change(self, plan: StudyPlan) -> None:
        self.plan = plan
        if self.course:
            self.course.plan = plan.blocks[self.course.run.name]

    def begin(self, time_s: float, next_trial: int) -> None:
        """Start the block, or go on with it. A rest that was interrupted starts again."""
        assert self.course
        run = self._enter(next_trial)
        if run.start_s is None or self.course.plan.block.rest_s:
            run.start_s = time_s

    def end(self, time_s: float) -> BlockRun:
        assert self.course
        run = self._enter(1)
        self.course.conclude()
        run.end_s, run.outcome = time_s, "done"
        self._move_on()
        return run

    def skip(self, time_s: float, next_trial: int) -> None:
        if not (self.course and self.plan.config.blocks):
            raise EegtrigdError("There is no block left to skip.")
        run = self._enter(next_trial)
        run.end_s, run.outcome = None if run.start_s is None else time_s, "skipped"
        self._move_on()

    def to_redo(self, name: str | None) -> str:
        """Return the name if that block can be redone; by default that of the latest."""
        names = [
            run.name for run in self.runs if run.outcome != "redone" and self.plan.config.blocks
        ]
        if not names or name not in (None, *names):
            raise ConfigError(
                f"Only a block that has begun can be redone: {', '.join(names) or 'none'}."
            )
        if name is None and self.runs[-1].outcome == "redone":
            raise ConfigError("The latest block is already to be redone. Name an earlier one.")
        return name or names[-1]

    def redo(self, name: str) -> None:
        """Go back to a block. One that is half done starts again too."""
        for run in self.runs:
            if run.name == name or run.outcome == "open":
                run.outcome = "redone"
        self._move_on()

    def has_done(self, name: str) -> bool:
        return any(run.name == name and run.outcome == "done" for run in self.runs)

    def trial(self, planned: int, after: int | None, *, with_intensity: bool) -> Trial:
        assert self.course
        plan, intensity_pct = self.course.plan, None
        if with_intensity:
            intensity_pct = self.course.intensity_pct(plan.condition(planned), self.threshold_pct())
        return plan.trial(planned, after, intensity_pct)

    def threshold_pct(self) -> float | None:
        """Return the one in force: that of the hunt which the block refers to, or the given one."""
        found = self._found()
        return found.pct_mso if found and not found.replaced else self.plan.config.threshold_pct_mso

    def prefer_given_threshold(self, to_the_found: bool = True) -> None:
        if found := self._found():
            found.replaced = to_the_found

    def dose_problem(self) -> str | None:
        """Return why the block's intensities cannot be given, if they cannot."""
        threshold_pct, cap_pct = self.threshold_pct(), self.plan.config.safety.max_intensity_pct_mso
        for condition in self.course.plan.conditions if self.course else []:
            assert self.course
            intensity_pct = self.course.intensity_pct(condition, threshold_pct)
            if intensity_pct is None:
                return (
                    f"Condition {condition.name} needs a motor threshold, and there is none. Hunt "
                    "for one (`eegtrigd redo BLOCK`), or `eegtrigd set threshold_pct_mso VALUE`."
                )
            if cap_pct and intensity_pct > cap_pct:
                return (
                    f"Condition {condition.name} needs {intensity_pct} % of the maximum output, "
                    f"and safety.max_intensity_pct_mso is {cap_pct}. Lower its intensity."
                )
        return None

    def _found(self) -> FoundThreshold | None:
        plan = self.course.plan if self.course else None
        wanted = plan and (plan.block.name if plan.block.threshold else plan.threshold_from)
        for run in reversed(self.runs):
            if run.threshold and run.outcome == "done" and (plan is None or run.name == wanted):
                return run.threshold
        return None

    def _enter(self, next_trial: int) -> BlockRun:
        assert self.course
        run = self.course.run
        if not any(each is run for each in self.runs):
            run.first_trial = next_trial
            self.runs.append(run)
        return run

    def _move_on(self) -> None:
        latest = {run.name: run for run in self.runs if run.outcome != "redone"}
        for name, plan in self.plan.blocks.items():
            run = latest.get(name) or BlockRun(name=name, first_trial=0)
            if run.outcome == "open":
                self.course = course_of(plan, run)
                return
        self.course = None
