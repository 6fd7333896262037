"""Moves a study from block to block, and hands each hunt's threshold to the later blocks."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from eegtrigd.config.blocks.hot_spot import HotSpotSearch
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.blocks.rest import Rest
from eegtrigd.config.limits import train_conflict
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.session.condition_doses import Dose, planned_doses
from eegtrigd.session.hot_spot_search import SearchRunner
from eegtrigd.session.remaining_trials import BlockRunner, RestRunner
from eegtrigd.session.stored_progress import BlockRun, Progress
from eegtrigd.session.threshold_hunt import HuntRunner
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.session.trial_plan import BlockPlan, StudyPlan
from eegtrigd.stimulators.interface import Setup, setup_change


class PastTrial(NamedTuple):
    """A trial from before the session was resumed."""

    number: int  # as `trial` in pulses.tsv
    block: str
    planned: int  # the position in the block's order, from 0
    outcomes: list[Outcome]  # one for each pulse that was sent


class Study:
    """Tracks the current block, the runs so far, and the threshold and doses of each block.

    The current block is the one that is running, or that `arm` would start. A threshold is either
    found by a hunt or given by the operator. Only the session's thread may use this class.
    """

    def __init__(
        self,
        plan: StudyPlan,
        progress: Progress | None = None,
        unix_clock: Callable[[], float] = lambda: 0.0,
    ) -> None:
        stored = (progress or Progress()).model_copy(deep=True)
        self.plan, self._unix_clock = plan, unix_clock
        # The stored runs, oldest first. `_record_run` adds the current one.
        self.runs = stored.blocks
        # The stimulator's setup when each of the operator's thresholds was first used, by value.
        self.given_threshold_setups = stored.given_threshold_setups
        self.runner: BlockRunner | None = None  # runs the current block; None after the last block
        # The runners of unfinished runs, kept so that they can go on if a `redo` is taken back.
        self._half_done: list[BlockRunner] = []
        self._latest_trial: tuple[str, int] | None = None  # its block, and its position there
        self._select_next_block()

    @property
    def config(self) -> Config:
        return self.plan.config

    def change(self, plan: StudyPlan, *, gives_threshold: bool) -> None:
        """Switch to a new plan.

        With `gives_threshold`, the config's threshold replaces that of the hunt in use.
        """
        if gives_threshold:  # the value will be tied to the setup that it is next used with
            self.given_threshold_setups.pop(str(plan.config.threshold_pct_mso), None)
            for discarded in self._discarded_runs(self._hunt_in_use(plan.doses)):
                discarded.given_pct_mso = plan.config.threshold_pct_mso
            if run := self._run_to_be_given(plan.config, plan.doses):
                _give_threshold(run, plan.config.threshold_pct_mso)
        self.plan = plan
        for runner in filter(None, [self.runner, *self._half_done]):
            runner.plan = plan.blocks[runner.run.name]
        self._give_hunt_its_start()

    def note_threshold_of_the_file(self) -> None:
        """Note that the threshold that was just given came from the file, so `reload` keeps it."""
        for run in self.runs:
            if run.given_pct_mso == self.config.threshold_pct_mso:
                run.from_file_pct_mso = run.given_pct_mso

    def undo_raised_results(self, file_pct: float | None) -> None:
        """Undo each `set` or `adjust` that raised a hunt's threshold or start. None can rise.

        `file_pct` is the threshold in the config's file.
        """
        for run in self._ended_hunts():
            unset_pct = self._without_set_pct(run, file_pct)
            if unset_pct and (run.given_pct_mso or 0) > unset_pct:
                is_own = run.threshold and not run.from_file_pct_mso
                _give_threshold(run, None if is_own else unset_pct)
                self._keep_setup_of_old_result(run)
        for run in self.runs:
            if run.outcome == "redone":
                run.given_pct_mso = run.from_file_pct_mso
            if search := self.config.block_named(run.name).hotspot:
                usual_pct = run.end_pct_mso or search.start_pct_mso or 0
                starts_pct = run.hunt_starts_pct_mso.items()
                run.hunt_starts_pct_mso = {hunt: pct for hunt, pct in starts_pct if pct < usual_pct}
        self._give_hunt_its_start()

    def copy(self) -> "Study":
        """Return a study on which a change can be tried. It has the runs, but not their trials."""
        progress = Progress(blocks=self.runs, given_threshold_setups=self.given_threshold_setups)
        return Study(self.plan, progress, self._unix_clock)

    def has_lowered_threshold(self, file_pct: float | None) -> bool:
        """Is the config's threshold one that `set` gave in place of a hunt's higher one?"""
        return any(
            run.given_pct_mso == self.config.threshold_pct_mso
            and (run.given_pct_mso or 100) < (self._without_set_pct(run, file_pct) or 100)
            for run in self._ended_hunts()
        )

    def begin(self, time_s: float, next_trial: int) -> None:
        """Start or continue the current block. A rest that was interrupted starts again."""
        assert self.runner
        run = self.runner.run
        run.first_trial = run.first_trial or next_trial
        if run.start_s is None or isinstance(self.runner, RestRunner):
            run.start_s = time_s
        if isinstance(self.runner, SearchRunner):
            self.runner.begin(self.block_doses()[0].intensity_pct)
            self._lower_search_to_redo()
        if not self._runs_to_redo(run.name):
            self._record_run()

    def mark_used(self, trial: Trial, setup: Setup) -> None:
        """Note that a trial has been given, with the stimulator in that setup."""
        runner = self.runner
        assert runner
        run = self._record_run()
        self._latest_trial = trial.block, trial.planned
        if not trial.by_hand:
            runner.mark_used(trial.planned)
        if isinstance(runner, SearchRunner):
            runner.note_pulse(trial)
        if isinstance(runner, HuntRunner):
            run.setup = run.setup or setup
        elif trial.intensity_pct:
            run.intensities_pct_mso[trial.condition] = trial.intensity_pct
            dose = self._current_dose(runner.plan.doses[trial.condition])
            if dose.pct_rmt and not self._run_with_own_threshold(dose.hunt):
                self.given_threshold_setups.setdefault(str(dose.threshold_pct), setup)

    def end(self, time_s: float | None) -> BlockRun:
        """Mark the current block as done, move to the next, and return the run that ended."""
        assert self.runner
        run = self._record_run()
        self.runner.conclude()
        run.end_s, run.ended_at_s, run.outcome = time_s, self._unix_clock(), "done"
        self._select_next_block()
        return run

    def skip(self, time_s: float, next_trial: int) -> None:
        """Skip the current block. If it was to be redone and has had no trial, undo the redo.

        An endless block that has begun is done, since it has no other end.
        """
        if not (self.runner and self.config.blocks):
            raise EegtrigdError("There is no block left to skip.")
        run = self.runner.run
        if earlier := self._runs_to_redo(run.name):
            # Half-done blocks that the redo would have restarted go on where they were, unless
            # a hunt is still to be redone, which would change their dose.
            asked = [
                each
                for each in self.runs
                if each.redo_from_trial == next_trial and each.name != run.name
            ]
            restarted = [each for each in asked if each.outcome == "open"]
            if any(self.config.block_named(each.name).threshold for each in asked):
                restarted = []
            for each in earlier + restarted:
                each.redo_from_trial = None
        else:
            self._record_run()
            is_done = self.runner.plan.block.kind.is_endless and run.first_trial > 0
            run.first_trial = run.first_trial or next_trial
            run.end_s = None if run.start_s is None else time_s
            run.ended_at_s = self._unix_clock()
            run.outcome = "done" if is_done else "skipped"
            if isinstance(self.runner, HuntRunner):
                run.given_pct_mso = self._standing_pct(run.name, self.config)
                self._keep_setup_of_old_result(run)
        self._select_next_block()

    def block_to_redo(self, name: str | None) -> str:
        """Return the name of the block to redo, by default the latest. Raise if it cannot be."""
        names = [run.name for run in self.runs if run.outcome != "redone" and self.config.blocks]
        if not names or name not in (None, *names):
            raise ConfigError(
                f"Only a block that has begun can be redone: {', '.join(names) or 'none'}."
            )
        if name is None and (self.runs[-1].outcome == "redone" or self.runs[-1].redo_from_trial):
            raise ConfigError("The latest block is already to be redone. Name an earlier one.")
        return name or names[-1]

    def redo(self, name: str, next_trial: int) -> None:
        """Go back to a block. Any block that is half done starts again too."""
        for run in self.runs:
            if run.outcome == "open" or (run.name == name and run.outcome != "redone"):
                run.redo_from_trial = run.redo_from_trial or next_trial
        self._select_next_block()

    def restore(self, trials: Sequence[PastTrial]) -> None:
        """Go through the trials of earlier folders again, and end the blocks that they complete.

        pulses.tsv is written sooner than the runs in session.json, so the trials decide what was
        done.
        """
        if trials:
            self._latest_trial = trials[-1].block, trials[-1].planned
        for run in self.runs:
            run.start_s = run.end_s = None  # these times belong to an earlier recording
            if run.ended_at_s:  # the computer's clock may have been set back since
                run.ended_at_s = min(run.ended_at_s, self._unix_clock())
            run.dial_pct_mso = run.end_pct_mso  # a search goes on no higher than its last pulse
            if run.outcome == "open" and not (self.runner and run is self.runner.run):
                self._half_done.append(_runner_for(self.plan.blocks[run.name], run))
                _restore_trials(self._half_done[-1], trials, run.first_trial, run.redo_from_trial)
        while runner := self.runner:
            earlier = [run for run in self.runs if run.name == runner.run.name]
            if runner.run.first_trial or not earlier:
                first_trial = runner.run.first_trial
            elif not (first_trial := earlier[-1].redo_from_trial or 0):
                return  # the block was redone in session format 2, and has not begun again
            if not (numbers := _restore_trials(runner, trials, first_trial, None)):
                return
            runner.run.first_trial = runner.run.first_trial or numbers[0]
            if isinstance(runner, SearchRunner):
                runner.begin(self.block_doses()[0].intensity_pct)
            self._record_run()
            if not runner.is_over(0.0):
                return
            self.end(None)

    def set_search_intensity(self, intensity_pct: int) -> None:
        """Change the intensity of the current search, or the start of a hunt that follows one.

        That start is kept in the search's run, so the hunt still follows if the search is redone.
        """
        if isinstance(self.runner, SearchRunner):
            self.runner.run.dial_pct_mso = intensity_pct
            self._lower_search_to_redo()
        elif self.runner and (search := self._latest_run(self.block_doses()[0].search)):
            search.hunt_starts_pct_mso[self.runner.run.name] = intensity_pct
            self._give_hunt_its_start()

    def done_run(self, name: str) -> BlockRun | None:
        """Return the run that completed this block, unless the block is to be redone."""
        run = self._ended_run(name)
        return run if run and run.outcome == "done" and not run.redo_from_trial else None

    def wait_left_s(self) -> float | None:
        """Return how long `not_before` still keeps the current block from being armed.

        It is None if the block has no such key. A half-done block waits anew if the block that it
        waits for has been redone.
        """
        runner = self.runner
        if not (runner and (rule := runner.plan.block.not_before)):
            return None
        earlier = self._ended_run(rule.block)
        assert earlier and earlier.ended_at_s is not None  # blocks run in order
        return max(earlier.ended_at_s + rule.after_s - self._unix_clock(), 0.0)

    def is_to_come(self, name: str) -> bool:
        """Has this block not ended yet, or is it to be redone?"""
        run = self._ended_run(name)
        return run is None or bool(run.redo_from_trial)

    def pulses_to_come(self) -> int:
        """Return how many pulses are planned in the blocks that have not ended."""
        return sum(plan.pulses for name, plan in self.plan.blocks.items() if self.is_to_come(name))

    def trial(self, planned: int, after: int | None, *, with_intensity: bool) -> Trial:
        """Return the current block's trial at `planned`, to follow the trial at `after`."""
        assert self.runner
        plan, intensity_pct = self.runner.plan, None
        if with_intensity:
            intensity_pct = self._current_dose(
                plan.doses[plan.condition(planned).name]
            ).intensity_pct
        pause_s = plan.pause_after_s(planned if after is None else after)
        if after == self.runner.last:  # the latest trial may have been in another block
            pause_s = max(pause_s, self.pause_after_latest_s())
        return plan.trial(planned, pause_s, intensity_pct)

    def pause_after_latest_s(self) -> float:
        """Return the pause that is due after the latest trial, whichever block that was in."""
        if self._latest_trial is None:
            return 0.0
        block, planned = self._latest_trial
        return self.plan.blocks[block].pause_after_s(planned)

    def block_doses(self) -> list[Dose]:
        """Return the doses of the current block. A hunt's dose is that of its next pulse."""
        return list(map(self._current_dose, self.runner.plan.doses.values())) if self.runner else []

    def doses_to_come(self) -> list[Dose]:
        """Return the doses that a trial can still get, with the thresholds now in force."""
        return [self._current_dose(dose) for dose in self.to_come(self.plan.doses)]

    def doses_under(self, config: Config, *, gives_threshold: bool) -> list[Dose]:
        """Return the doses of all blocks, as they would be after a `change` to this config."""
        doses = planned_doses(config)
        replaced = self._run_to_be_given(config, doses) if gives_threshold else None
        changed = []
        for dose in doses:
            run = self._ended_run(dose.hunt)
            given_pct = run.given_pct_mso if run else None
            if run and run is replaced:
                given_pct = config.threshold_pct_mso
            dose = self._after_search(dose, config)
            is_given = gives_threshold and dose.hunt == self._hunt_in_use(doses)
            standing_pct = self._standing_pct(None if is_given else dose.hunt, config)
            threshold_pct = _threshold_pct(run, given_pct, standing_pct)
            changed.append(dose._replace(threshold_pct=threshold_pct))
        return changed

    def to_come(self, doses: list[Dose]) -> list[Dose]:
        """Keep only the doses that a trial can still get."""
        runner = self.runner
        left = runner.conditions_left() if runner else set()
        return [
            dose
            for dose in doses
            if self.is_to_come(dose.block)
            and (not runner or dose.block != runner.run.name or dose.condition in left)
        ]

    def threshold_pct(self) -> float | None:
        """Return the threshold that `set threshold_pct_mso` would replace."""
        return self._threshold_of(self._hunt_in_use(self.plan.doses))

    def doses_before_redo(self) -> list[Dose]:
        """Return the doses that the blocks to be redone had, where the redo will give others."""
        return [
            dose._replace(pct_mso=last_pct, pct_rmt=None)
            for dose in self.doses_to_come()
            for run in self._runs_to_redo(dose.block)
            if (last_pct := run.intensities_pct_mso.get(dose.condition))
            and last_pct != dose.intensity_pct
        ]

    def doubt(self) -> str:
        """Return why the current block's threshold should be used with care, or ""."""
        if (dose := self._relative_dose()) is None:
            return ""
        if (run := self._run_with_own_threshold(dose.hunt)) and run.threshold:
            return run.threshold.doubt
        for run in self.runs:
            if run.name != dose.hunt and dose.hunt and run.given_pct_mso == dose.threshold_pct:
                return f"The same value stands for the thresholds of {run.name} and {dose.hunt}."
        return ""

    def why_cannot_arm(self, setup: Setup, *, sets_intensity: bool) -> str | None:
        """Return why the current block cannot be given with this stimulator setup, or None."""
        safety = self.config.safety
        for dose in self.block_doses():
            if conflict := train_conflict(dose.train, safety):
                return f"For {dose.name}, {conflict}. Skip the block, or start a new session."
            if not sets_intensity:
                continue
            if dose.intensity_pct is None:
                return (
                    f"Condition {dose.condition} needs a motor threshold, and there is none. Hunt "
                    "for one (`eegtrigd redo BLOCK`), or `eegtrigd set threshold_pct_mso VALUE`."
                )
            if dose.intensity_pct > (cap_pct := safety.cap_pct):
                return (
                    f"Condition {dose.condition} needs {dose.intensity_pct} % of the maximum "
                    f"output, and safety.max_intensity_pct_mso is {cap_pct}. Lower its intensity."
                )
        if change := setup_change(self._setup_of_threshold(), setup):
            return (
                f"The threshold holds for another setup of the stimulator: {change}. Put that "
                "back, hunt again (`eegtrigd redo BLOCK`), or `eegtrigd set threshold_pct_mso N`."
            )
        # This comes last, so that the operator can put anything else right during the wait.
        if (
            self.runner
            and (rule := self.runner.plan.block.not_before)
            and (left_s := self.wait_left_s())
        ):
            return (
                f"Block {self.runner.run.name} may begin in {_in_words(left_s)}, which is "
                f"{_in_words(rule.after_s)} after the end of block {rule.block}."
            )
        return None

    def _current_dose(self, dose: Dose) -> Dose:
        """Fill in a planned dose with the threshold in force, or with a hunt's next intensity."""
        runner = self.runner
        if isinstance(runner, HuntRunner) and dose.block == runner.run.name:
            return dose._replace(pct_mso=runner.next_pct())
        dose = self._after_search(dose, self.config)
        awaits_hunt = dose.hunt is not None and self.is_to_come(dose.hunt)
        return dose._replace(threshold_pct=self._threshold_of(dose.hunt), awaits_hunt=awaits_hunt)

    def _after_search(self, dose: Dose, config: Config) -> Dose:
        """Fill in a search's present intensity, or the last one for a hunt that starts from it."""
        if dose.search is None:
            return dose
        latest = self._latest_run(dose.search)
        chosen_pct = latest.end_pct_mso if latest else None
        if latest and dose.is_of_a_hunt:
            chosen_pct = latest.hunt_starts_pct_mso.get(dose.block, chosen_pct)
        elif not dose.is_of_a_hunt:
            current = self.runner.run if self.runner else None
            if current and current.name == dose.block and current.dial_pct_mso:
                chosen_pct = current.dial_pct_mso
            elif chosen_pct and dose.pct_mso:  # a redo starts no higher than the search had come
                chosen_pct = min(chosen_pct, dose.pct_mso)
        cap_pct = config.safety.cap_pct
        return dose._replace(pct_mso=min(chosen_pct, cap_pct)) if chosen_pct else dose

    def _lower_search_to_redo(self) -> None:
        """Keep a redone search's lower intensity in its earlier run.

        The new run is stored only at its first pulse, and `skip` can take it back until then.
        """
        assert self.runner
        run = self.runner.run
        for earlier in self._runs_to_redo(run.name):
            if run.end_pct_mso:
                earlier.dial_pct_mso = min(run.end_pct_mso, earlier.end_pct_mso or 100)
                for hunt, start_pct in earlier.hunt_starts_pct_mso.items():
                    earlier.hunt_starts_pct_mso[hunt] = min(start_pct, run.end_pct_mso)

    def _latest_run(self, name: str | None) -> BlockRun | None:
        return next((run for run in reversed(self.runs) if run.name == name), None)

    def _give_hunt_its_start(self) -> None:
        """Fill in the start of the current block, if it is a hunt that has had no pulse."""
        hunt = self.runner
        if isinstance(hunt, HuntRunner) and not (hunt.run.pulses_judged and hunt.run.start_pct_mso):
            (dose,) = hunt.plan.doses.values()
            hunt.run.start_pct_mso = self._after_search(dose, self.config).pct_mso

    def _threshold_of(self, hunt: str | None) -> float | None:
        run = self._ended_run(hunt)
        given_pct = run.given_pct_mso if run else None
        return _threshold_pct(run, given_pct, self._standing_pct(hunt, self.config))

    def _standing_pct(self, hunt: str | None, config: Config) -> float | None:
        """Return the threshold that holds if this hunt is skipped.

        That is the config's, but no more than the hunt itself found before it was redone, unless
        the operator has given it since.
        """
        standing_pct = config.threshold_pct_mso
        if any(run.given_pct_mso == standing_pct for run in self._discarded_runs(hunt)[-1:]):
            return standing_pct
        return self._at_most_as_found_pct(hunt, standing_pct)

    def _at_most_as_found_pct(self, hunt: str | None, threshold_pct: float | None) -> float | None:
        """Return a threshold, lowered to what the hunt found before it was redone."""
        found = [run.threshold.pct_mso for run in self._discarded_runs(hunt) if run.threshold]
        return threshold_pct and min([threshold_pct, *filter(None, found[-1:])])

    def _discarded_runs(self, hunt: str | None) -> list[BlockRun]:
        """Return the hunt's runs that found a threshold, and have been redone."""
        runs = (run for run in self.runs if run.name == hunt and run.outcome == "redone")
        return [run for run in runs if run.threshold and run.threshold.pct_mso]

    def _without_set_pct(self, run: BlockRun, file_pct: float | None) -> float | None:
        """Return the threshold that a hunt which has ended would have, but for `set`."""
        if run.threshold:
            return run.from_file_pct_mso or run.threshold.pct_mso
        return run.from_file_pct_mso or self._at_most_as_found_pct(run.name, file_pct)

    def _keep_setup_of_old_result(self, run: BlockRun) -> None:
        """If a hunt goes by what it found before a redo, tie that to the setup of the time."""
        for old in self._discarded_runs(run.name):
            if old.threshold and old.threshold.pct_mso == run.given_pct_mso:
                self.given_threshold_setups[str(run.given_pct_mso)] = old.setup

    def _ended_hunts(self) -> list[BlockRun]:
        hunts = (block.name for block in self.config.blocks if block.threshold)
        return list(filter(None, map(self._ended_run, hunts)))

    def _run_to_be_given(self, config: Config, doses: list[Dose]) -> BlockRun | None:
        """Return the hunt whose result is replaced if the config's threshold is given on purpose.

        A value that may be meant for a hunt that is still to run raises no other's.
        """
        in_use = self._hunt_in_use(doses)
        may_mean_another = self._hunts_to_be_used(doses)[:1] not in ([], [in_use])
        is_rise = (config.threshold_pct_mso or 0) > (self._threshold_of(in_use) or 0)
        return None if may_mean_another and is_rise else self._ended_run(in_use)

    def _hunt_in_use(self, doses: list[Dose]) -> str | None:
        """Return the hunt whose threshold the next block with `intensity_pct_rmt` uses.

        A hunt that has ended takes precedence over a hunt that is still to run. If no such block is
        to come, return the latest hunt that was completed.
        """
        hunts = self._hunts_to_be_used(doses)
        found = [run.name for run in reversed(self.runs) if run.threshold and run.outcome == "done"]
        ended = [hunt for hunt in hunts if hunt is None or self._ended_run(hunt)]
        return next(iter([*ended, *hunts, *found]), None)

    def _hunts_to_be_used(self, doses: list[Dose]) -> list[str | None]:
        return [dose.hunt for dose in doses if dose.pct_rmt and self.is_to_come(dose.block)]

    def _relative_dose(self) -> Dose | None:
        """Return a dose of the current block that is relative to a threshold, if there is one.

        All such doses of a block use the same threshold.
        """
        doses = self.runner.plan.doses.values() if self.runner else ()
        return next((self._current_dose(dose) for dose in doses if dose.pct_rmt), None)

    def _run_with_own_threshold(self, hunt: str | None) -> BlockRun | None:
        """Return the hunt's run if its own result is in force, and not the operator's value."""
        run = self._ended_run(hunt)
        return run if run and run.threshold and not run.given_pct_mso else None

    def _setup_of_threshold(self) -> Setup:
        """Return the stimulator's setup for the threshold that the current block hunts or uses."""
        if isinstance(self.runner, HuntRunner):
            return self.runner.run.setup
        if (dose := self._relative_dose()) is None:
            return {}
        run = self._run_with_own_threshold(dose.hunt)
        return run.setup if run else self.given_threshold_setups.get(str(dose.threshold_pct), {})

    def _ended_run(self, name: str | None) -> BlockRun | None:
        """Return the block's latest run that is done or skipped, if there is one."""
        for run in reversed(self.runs):
            if run.name == name and run.outcome in ("done", "skipped"):
                return run
        return None

    def _runs_to_redo(self, name: str) -> list[BlockRun]:
        return [run for run in self.runs if run.name == name and run.redo_from_trial]

    def _record_run(self) -> BlockRun:
        """Add the current run to `runs` if it is new, and return it.

        From then on, the earlier runs of its block no longer count.
        """
        assert self.runner
        run = self.runner.run
        if not any(each is run for each in self.runs):
            for earlier in self._runs_to_redo(run.name):
                earlier.outcome, earlier.redo_from_trial = "redone", None
            self.runs.append(run)
        return run

    def _select_next_block(self) -> None:
        """Make the first block that is still open, or is to be redone, the current block."""
        runners = dict.fromkeys(filter(None, [self.runner, *self._half_done]))
        self._half_done = [each for each in runners if each.run.outcome == "open"]
        latest = {
            run.name: run
            for run in self.runs
            if run.outcome != "redone" and not run.redo_from_trial
        }
        self.runner = None
        for name, plan in self.plan.blocks.items():
            run = latest.get(name) or BlockRun(name=name, first_trial=0)
            if run.outcome == "open":
                kept = [runner for runner in self._half_done if runner.run is run]
                self.runner = kept[0] if kept else _runner_for(plan, run)
                self._give_hunt_its_start()
                return


def _in_words(duration_s: float) -> str:
    minutes, seconds = divmod(math.ceil(duration_s), 60)
    return f"{minutes} min {seconds} s".removeprefix("0 min ").removesuffix(" 0 s")


def _threshold_pct(
    run: BlockRun | None, given_pct: float | None, standing_pct: float | None
) -> float | None:
    """Return a hunt's threshold: the operator's replacement, else its own, else the standing."""
    if given_pct is not None:
        return given_pct
    if run:  # a hunt that was skipped got the standing threshold then, if there was one
        return run.threshold.pct_mso if run.threshold else None
    return standing_pct


def _give_threshold(run: BlockRun, given_pct: float | None) -> None:
    run.given_pct_mso = given_pct
    if run.threshold:
        run.threshold.replaced = given_pct is not None


def _runner_for(plan: BlockPlan, run: BlockRun) -> BlockRunner:
    match plan.block.kind:
        case Rest():
            return RestRunner(plan, run)
        case ThresholdHunt():
            return HuntRunner(plan, run)
        case HotSpotSearch():
            return SearchRunner(plan, run)
    return BlockRunner(plan, run)


def _restore_trials(
    runner: BlockRunner, trials: Sequence[PastTrial], first: int, stop: int | None
) -> list[int]:
    """Give a runner its block's trials from number `first` up to `stop`. Return their numbers."""
    own = [
        trial
        for trial in trials
        if trial.block == runner.run.name
        and first <= trial.number
        and (not stop or trial.number < stop)
    ]
    for trial in own:
        runner.restore_trial(trial.planned, trial.outcomes)
    return [trial.number for trial in own]
