"""How far a study has come. It is stored in session.json, so fields are only ever added."""

from typing import Literal

from pydantic import BaseModel

from eegtrigd.session.train_limits import TrainVerdict


class FoundThreshold(BaseModel):
    pct_mso: float | None  # None if the hunt found none that can be believed
    interval_pct_mso: tuple[float, float] | None  # 95 %
    replaced: bool = False  # by a later `set threshold_pct_mso`
    doubt: str = ""  # why there is none, or why it should be used with care


class BlockRun(BaseModel):
    """One go at a block. A redone block has several, of which only the last counts."""

    name: str
    first_trial: int  # its rows are those from this `trial` on, up to the next run's
    start_s: float | None = None  # as `onset`; None if it did not run in this folder
    end_s: float | None = None
    outcome: Literal["open", "done", "skipped", "redone"] = "open"
    # `redo` came before this `trial`. The run still counts until the new one has a trial.
    redo_from_trial: int | None = None
    intensities_pct_mso: dict[str, int] = {}  # of each condition's latest trial
    # The rest is a hunt's.
    threshold: FoundThreshold | None = None
    pulses_judged: int = 0  # whether or not they counted
    responses: list[tuple[int, bool]] = []  # each counted intensity, and if it gave an MEP
    hits_unconfirmed: bool = False  # the latest hit had no other sign of its stimulus
    stopped_pct_mso: int | None = None  # the last intensity before the dose guard last stopped it
    responses_at_stop: int = 0  # how many were kept then
    setup: dict[str, str] = {}  # the stimulator's, at the first pulse
    given_pct_mso: float | None = None  # the threshold that the operator put in this hunt's place


class StrayPulse(BaseModel):
    """A pulse that the daemon did not trigger."""

    time_s: float  # as `onset`
    intensity_pct_mso: int | None


class Progress(BaseModel):
    """All of a session's own state that session.json keeps, that of earlier folders included."""

    blocks: list[BlockRun] = []  # empty for a config without blocks
    threshold_pct_mso: float | None = None  # the one in force
    # From session format 3 on.
    stimulator_setup: dict[str, str] = {}  # as at the last `arm`
    # For each threshold that was given and not found, the setup that it was first used with.
    given_threshold_setups: dict[str, dict[str, str]] = {}
    stray_pulses: list[StrayPulse] = []
    trains: list[TrainVerdict] = []  # each verdict under which a block was armed

    def run_of(self, block: str, trial: int) -> int | None:
        """Return the place in `blocks` of the run that this trial belongs to."""
        runs = enumerate(self.blocks)
        return max(
            (at for at, run in runs if run.name == block and run.first_trial <= trial), default=None
        )

    def is_redone(self, block: str, trial: int) -> bool:
        """Does a later go at its block replace this trial?"""
        if (at := self.run_of(block, trial)) is None:
            return False
        outcome = self.blocks[at].outcome
        has_later = any(later.name == block for later in self.blocks[at + 1 :])
        return outcome == "redone" or (has_later and outcome != "open")
