"""How the MEPs of later blocks differ from a baseline, which `compare_to` names."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eegtrigd.compiled.kernels import Bools
from eegtrigd.report.motor.meps import Meps
from eegtrigd.report.session.blocks import BlockData
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.statistics.contrasts import Contrast, between_blocks, holm
from eegtrigd.session.stored_progress import BlockRun

ALL_CONDITIONS = "all"  # stands for a block whose conditions have no partners in the baseline


@dataclass(frozen=True)
class BaselinePair:
    """The trials of one later condition, and the baseline's that they are compared with."""

    block: str
    condition: str
    baseline_block: str
    baseline_condition: str
    members: Bools
    baseline_members: Bools


@dataclass(frozen=True)
class MepChange:
    """One muscle's MEPs in a later block, over those of its baseline."""

    block: str
    baseline_block: str
    minutes: float  # from the end of the block `minutes_after` to the middle of the trials
    minutes_after: str
    baseline_minutes: float  # the same for the baseline's trials, so usually negative
    contrast: Contrast  # it has the conditions' names


def baseline_pairs(blocks: list[BlockData]) -> Iterator[BaselinePair]:
    """Pair the conditions of the same name. If there are none, pair the two blocks as wholes."""
    by_name = {block.name: block for block in blocks}
    for block in blocks:
        if not (baseline := by_name.get(block.settings.compare_to or "")):
            continue
        partners = {condition.name: condition.members for condition in baseline.conditions}
        shared = [condition for condition in block.conditions if condition.name in partners]
        for one in shared:
            yield BaselinePair(
                block.name, one.name, baseline.name, one.name, one.members, partners[one.name]
            )
        if not shared:
            later, earlier = (
                each.conditions[0].name if len(each.conditions) == 1 else ALL_CONDITIONS
                for each in (block, baseline)
            )
            yield BaselinePair(
                block.name, later, baseline.name, earlier, block.members, baseline.members
            )


def measure_changes(
    meps: Meps, blocks: list[BlockData], frame: pd.DataFrame, runs: Sequence[BlockRun]
) -> list[MepChange]:
    """Return each change that has enough MEPs, with p-values adjusted for their number."""
    logs, unix_s = (
        np.log(np.where(meps.used, meps.amplitudes_uv, np.nan)),
        column_of(frame, "unix_s"),
    )
    changes = []
    for pair in baseline_pairs(blocks):
        later, earlier = pair.members & meps.used, pair.baseline_members & meps.used
        names = pair.condition, pair.baseline_condition
        if contrast := between_blocks(*names, logs[later], logs[earlier]):
            origin = _origin(blocks, pair.baseline_block)
            minutes, baseline_minutes = (
                float(np.median(unix_s[trials]) - _ended_at_s(origin, runs)) / 60
                for trials in (later, earlier)
            )
            changes.append(
                MepChange(
                    pair.block, pair.baseline_block, minutes, origin, baseline_minutes, contrast
                )
            )
    adjusted = holm([change.contrast.p for change in changes])
    return [
        replace(change, contrast=replace(change.contrast, adjusted_p=p))
        for change, p in zip(changes, adjusted, strict=True)
    ]


def _origin(blocks: list[BlockData], baseline: str) -> str:
    """Return the block from whose end the time counts, for all that are compared to a baseline.

    It is the first that one of them waits for. If none waits, it is the block before the first.
    """
    compared = [at for at, block in enumerate(blocks) if block.settings.compare_to == baseline]
    awaited = (rule.block for at in compared if (rule := blocks[at].settings.not_before))
    return next(awaited, blocks[compared[0] - 1].name)


def _ended_at_s(block: str, runs: Sequence[BlockRun]) -> float:
    ends_s = [run.ended_at_s for run in runs if run.name == block and run.ended_at_s is not None]
    return ends_s[-1] if ends_s else math.nan
