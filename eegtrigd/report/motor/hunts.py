"""The course of each threshold hunt."""

from dataclasses import dataclass

import pandas as pd

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.report.session.blocks import BlockData
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.statistics.means import Interval
from eegtrigd.session.stored_progress import BlockRun


@dataclass(frozen=True)
class HuntResult:
    active: bool
    criterion_uv: float
    pulses: int  # that counted
    threshold_pct_mso: float | None  # as the daemon found and used it
    interval_pct_mso: Interval | None


@dataclass(frozen=True)
class HuntTrace:
    """Arrays have a row for each pulse of the block's last run."""

    block: str
    result: HuntResult
    trial_numbers: Floats
    intensities_pct_mso: Floats
    meps_uv: Floats
    counted: Bools


def hunt_traces(
    stages: list[BlockData], frame: pd.DataFrame, runs: list[BlockRun]
) -> list[HuntTrace]:
    found = {run.name: None if run.outcome == "redone" else run.threshold for run in runs}
    current = (frame.rejected != Rejection.REDONE).to_numpy(bool)
    courses = []
    for stage in stages:
        shown, hunt, threshold = (
            stage.members & current,
            stage.block.kind,
            found.get(stage.name),
        )
        if not isinstance(hunt, ThresholdHunt) or not shown.any():
            continue
        result = HuntResult(
            hunt.active,
            hunt.mep_criterion_uv(),
            int(stage.counted.sum()),
            threshold.pct_mso if threshold else None,
            threshold.interval_pct_mso if threshold else None,
        )
        columns = (
            column_of(frame, name)[shown] for name in ("trial", "intensity_pct_mso", "mep_uv")
        )
        numbers, given_pct, meps_uv = columns
        courses.append(
            HuntTrace(stage.name, result, numbers, given_pct, meps_uv, stage.counted[shown])
        )
    return courses
