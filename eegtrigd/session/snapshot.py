"""A session as other threads see it. It is replaced whole at each step, and never changed."""

from dataclasses import dataclass

from eegtrigd.config.blocks.interface import BlockKind
from eegtrigd.config.schema import Config
from eegtrigd.session.condition_doses import Dose
from eegtrigd.session.remaining_trials import BlockRunner
from eegtrigd.session.states_and_faults import State
from eegtrigd.session.trial import Trial
from eegtrigd.stimulators.interface import StimulatorReading

MAY_BE_ENABLED = (
    "The stimulator may still be enabled. Disable it at its panel. The daemon will, as soon as it "
    "can reach it."
)


@dataclass(frozen=True)
class BlockSnapshot:
    """Describes the block that is running, or that `arm` would start."""

    name: str
    kind: BlockKind
    start_s: float | None
    trials: int
    trials_left: int | None  # None if the block is endless
    doses: tuple[Dose, ...]
    why_cannot_arm: str | None  # None if nothing about the block prevents arming
    wait_left_s: float | None  # until `not_before` lets it begin
    rhythms: tuple[int, ...]  # the trackers that its trials aim by
    on_cue: bool
    next_condition: str | None  # that of the next trial in the block's order
    # The first trial of this run of the block, or in a hot spot search of the present spot.
    first_trial: int

    @classmethod
    def of(
        cls,
        runner: BlockRunner,
        doses: list[Dose],
        why_cannot_arm: str | None,
        wait_left_s: float | None,
    ) -> "BlockSnapshot":
        plan, run = runner.plan, runner.run
        return cls(
            run.name,
            plan.block.kind,
            run.start_s,
            plan.trials,
            runner.trials_left,
            tuple(doses),
            why_cannot_arm,
            wait_left_s,
            plan.rhythms,
            plan.config.on_cue,
            next((plan.condition(planned).name for planned in runner.upcoming(1)), None),
            run.spots[-1].first_trial if run.spots else run.first_trial,
        )

    def in_words(self) -> str:
        """Return what `arm` would start."""
        levels_pct = sorted({dose.intensity_pct for dose in self.doses if dose.intensity_pct})
        return f"{self.name}: {self.kind.remaining_in_words(self.trials_left, levels_pct)}"


@dataclass(frozen=True)
class Snapshot:
    """Holds what other threads may know of a session, as it was at the end of one step."""

    state: State
    disarm_count: int  # the count of disarms at which `state` held
    config: Config
    fault: str  # the messages of all lasting faults, or ""
    last_fault: str | None
    block: BlockSnapshot | None
    total_trials: int | None
    next_trial: Trial | None
    threshold_pct_mso: float | None
    stimulator: StimulatorReading | None
    stimulator_may_be_enabled: bool  # although the stimulator has a fault, or is lost
    calibration_progress: float | None
    delay_ms: float  # the delay that the engine aims with
    measured_delay_s: float | None
    recent_meps_uv: tuple[float, ...]
