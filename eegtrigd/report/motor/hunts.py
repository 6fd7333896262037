"""The pulses and the result of each threshold hunt."""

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
    """The motor threshold that a hunt found, if any, as summary.json gives it."""

    active: bool  # an active threshold, not a resting one
    criterion_uv: float  # an MEP of at least this size is a response
    pulses: int  # those that the daemon found the threshold from
    threshold_pct_mso: float | None  # as the daemon found and used it
    interval_pct_mso: Interval | None


@dataclass(frozen=True)
class HuntTrace:
    """One threshold hunt, pulse by pulse. Arrays have a row for each pulse of its last run."""

    block: str
    result: HuntResult
    trial_numbers: Floats
    intensities_pct_mso: Floats
    meps_uv: Floats
    counted: Bools


def hunt_traces(
    blocks: list[BlockData], frame: pd.DataFrame, runs: list[BlockRun]
) -> list[HuntTrace]:
    """Return a trace for each threshold hunt whose last run has any pulse."""
    thresholds = {run.name: None if run.outcome == "redone" else run.threshold for run in runs}
    responses = {run.name: len(run.responses) for run in runs}
    current = (frame.rejected != Rejection.REDONE).to_numpy(bool)
    traces = []
    for block in blocks:
        shown = block.members & current
        hunt = block.settings.kind
        threshold = thresholds.get(block.name)
        if not isinstance(hunt, ThresholdHunt) or not shown.any():
            continue
        result = HuntResult(
            hunt.active,
            hunt.mep_criterion_uv(),
            responses.get(block.name) or int(block.counted.sum()),
            threshold.pct_mso if threshold else None,
            threshold.interval_pct_mso if threshold else None,
        )
        numbers, given_pct, meps_uv = (
            column_of(frame, name)[shown] for name in ("trial", "intensity_pct_mso", "mep_uv")
        )
        traces.append(
            HuntTrace(block.name, result, numbers, given_pct, meps_uv, block.counted[shown])
        )
    return traces
