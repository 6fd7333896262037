"""How far a study has come. It is stored in session.json, so fields are only ever added."""

from typing import Literal

from pydantic import BaseModel

from eegtrigd.session.train_limits import TrainVerdict


class FoundThreshold(BaseModel):
    """The result of a threshold hunt."""

    pct_mso: float | None  # None if the hunt found no credible threshold
    interval_pct_mso: tuple[float, float] | None  # the 95 % interval
    replaced: bool = False  # a later `set threshold_pct_mso` has replaced it
    doubt: str = ""  # why there is no threshold, or why it should be used with care


class Spot(BaseModel):
    """One position of the coil in a hot spot search."""

    first_trial: int  # its rows are the search's from this `trial` on, up to the next spot's
    meps: list[tuple[int | None, float]] = []  # each MEP's intensity, if known, and its size in uV

    def mean_uv_by_intensity(self) -> dict[int | None, tuple[int, float]]:
        """Return the number of MEPs and their mean size, for each intensity that was tried."""
        sizes_uv: dict[int | None, list[float]] = {}
        for intensity_pct, size_uv in self.meps:
            sizes_uv.setdefault(intensity_pct, []).append(size_uv)
        return {pct: (len(each), sum(each) / len(each)) for pct, each in sizes_uv.items()}


class BlockRun(BaseModel):
    """One attempt at a block. A redone block has several runs, of which only the last counts."""

    name: str
    # The run's rows are its block's from this `trial` on, up to the next run's. 0 until it begins.
    first_trial: int
    start_s: float | None = None  # on the time axis of `onset`; None if not run in this folder
    end_s: float | None = None
    ended_at_s: float | None = None  # when it was done or skipped, in Unix time
    outcome: Literal["open", "done", "skipped", "redone"] = "open"
    # Set by `redo` to the next `trial`. This run still counts until the new run has a trial.
    redo_from_trial: int | None = None
    intensities_pct_mso: dict[str, int] = {}  # of each condition's latest trial
    awaits_model: bool = False  # it is a rest that calibrates, and its model is not in use yet
    # Only a hot spot search uses these four.
    spots: list[Spot] = []
    dial_pct_mso: int | None = None  # the intensity that the operator has chosen
    tried_pct_mso: int | None = None  # that of the latest pulse that came, or else the start
    hunt_starts_pct_mso: dict[str, int] = {}  # of the hunts after it that `adjust` has moved
    # Only a hunt uses the remaining fields.
    start_pct_mso: int | None = None  # as the config or the search before it gave it
    threshold: FoundThreshold | None = None
    pulses_judged: int = 0  # including the pulses that did not count
    responses: list[tuple[int, bool]] = []  # each counted pulse's intensity, and if it was a hit
    hits_unconfirmed: bool = False  # only its MEP showed that the latest hit was delivered
    stopped_pct_mso: int | None = None  # the last intensity before the dose guard last stopped it
    responses_at_stop: int = 0  # how many responses were kept at that stop
    setup: dict[str, str] = {}  # the stimulator's setup at the first pulse
    given_pct_mso: float | None = None  # the operator's threshold, which replaces this hunt's
    from_file_pct_mso: float | None = None  # the latest such threshold that an edited file gave

    @property
    def end_pct_mso(self) -> int | None:
        """A search's last intensity. A rise counts only once a pulse has come at it."""
        return min(filter(None, (self.dial_pct_mso, self.tried_pct_mso)), default=None)


class StrayPulse(BaseModel):
    """A pulse that the daemon did not trigger."""

    time_s: float  # on the time axis of `onset`
    intensity_pct_mso: int | None


class Progress(BaseModel):
    """The state that session.json keeps for resuming. It covers the earlier folders too."""

    blocks: list[BlockRun] = []  # empty for a config without blocks
    threshold_pct_mso: float | None = None  # the threshold in force
    # The remaining fields exist from session format 3 on.
    stimulator_setup: dict[str, str] = {}  # as at the last `arm`
    # For each threshold that the operator gave, the stimulator's setup when it was first used.
    given_threshold_setups: dict[str, dict[str, str]] = {}
    stray_pulses: list[StrayPulse] = []
    trains: list[TrainVerdict] = []  # each verdict under which a block was armed

    def run_of(self, block: str, trial: int) -> int | None:
        """Return the index in `blocks` of the run that this trial belongs to."""
        runs = enumerate(self.blocks)
        return max(
            (index for index, run in runs if run.name == block and run.first_trial <= trial),
            default=None,
        )

    def is_redone(self, block: str, trial: int) -> bool:
        """Does a later run of its block replace this trial?"""
        if (index := self.run_of(block, trial)) is None:
            return False
        outcome = self.blocks[index].outcome
        has_later = any(later.name == block for later in self.blocks[index + 1 :])
        return outcome == "redone" or (has_later and outcome != "open")
