"""A session's blocks and conditions, and the settings that changed on the way."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd

from eegtrigd.compiled.kernels import Bools
from eegtrigd.config.base import CHANGEABLE, WIRING
from eegtrigd.config.blocks.block import Block
from eegtrigd.config.changes import differences
from eegtrigd.config.schema import Config, has_trait
from eegtrigd.config.trial import Condition
from eegtrigd.report.session.folder_data import FolderData
from eegtrigd.report.session.trials import LandedTrial


@dataclass(frozen=True)
class ConditionData:
    """One condition of one block. Its arrays have a row for each of the session's trials."""

    block: str
    name: str  # as in pulses.tsv
    label: str  # unique in the session: with the block's name if need be
    index: int  # for its colour, which goes with its name
    plan: Condition | None  # None if the config does not know it
    members: Bools
    counted: Bools  # the members that are not rejected

    def distance_from_trough_deg(self) -> float:
        target = self.plan and self.plan.target_phase_deg
        return abs(target % 360 - 180) if isinstance(target, float | int) else 90


@dataclass(frozen=True)
class BlockData:
    """A block, with the settings that were in force at its first trial that counts."""

    block: Block
    config: Config  # of this block alone
    groups: list[ConditionData]
    members: Bools
    counted: Bools

    @property
    def planned_conditions(self) -> list[Condition]:
        return [group.plan for group in self.groups if group.plan]

    @property
    def chooses_moments(self) -> bool:
        return any(condition.best_moment_within_s for condition in self.planned_conditions)

    @property
    def name(self) -> str:
        return self.block.name


def config_of(trial: LandedTrial, parts: list[FolderData]) -> Config:
    return parts[trial.folder].config_at(trial.first.onset)


def first_config(trials: list[LandedTrial], parts: list[FolderData]) -> Config:
    """Return the config in force at the first of these trials that counts; else the latest."""
    chosen = [trial for trial in trials if not trial.rejection] or trials
    return config_of(chosen[0], parts) if chosen else parts[-1].folder.last_config()


def split_into_blocks(
    frame: pd.DataFrame, trials: list[LandedTrial], parts: list[FolderData]
) -> list[BlockData]:
    blocks, names = frame.block.to_numpy(object), frame.condition.to_numpy(object)
    counted = frame.counts.to_numpy()
    planned = [block.name for block in parts[-1].folder.config.all_blocks()]
    settings = {}
    for name in dict.fromkeys([*planned, *blocks]):
        config = first_config([trial for trial in trials if trial.first.block == name], parts)
        block = next((one for one in config.all_blocks() if one.name == name), Block(name=name))
        flat = config.in_block(block)
        plans: dict[str, Condition | None] = {}
        if name in planned and block.kind.fires:
            plans = {condition.name: condition for condition in flat.full_conditions()}
        plans |= {own: None for own in names[blocks == name] if own not in plans}
        settings[name] = block, flat, plans

    uses = Counter(name for *_, plans in settings.values() for name in plans)
    stages, labels = [], set[str]()
    for block, flat, plans in settings.values():
        groups, inside = [], blocks == block.name
        for name, plan in plans.items():
            label = name if uses[name] == 1 else f"{block.name}: {name}"
            while label in labels or (label != name and label in uses):
                label += "*"
            members = inside & (names == name)
            groups.append(
                ConditionData(
                    block.name,
                    name,
                    label,
                    list(uses).index(name),
                    plan,
                    members,
                    members & counted,
                )
            )
            labels.add(label)
        stages.append(BlockData(block, flat, groups, inside, inside & counted))
    return stages


@dataclass(frozen=True)
class ChangedKey:
    from_trial: int | None  # None if no trial followed
    key: str  # as `set` takes it
    old: Any
    new: Any


def changed_keys(trials: list[LandedTrial], parts: list[FolderData]) -> list[ChangedKey]:
    """A value that was replaced before any trial had it is left out."""
    counted = [trial for trial in trials if not trial.rejection] or trials
    if not counted:
        return []
    changes, begun, before = [], set(), config_of(counted[0], parts)
    for trial in [*counted, None]:
        config = config_of(trial, parts) if trial else parts[-1].folder.last_config()
        if config is not before:
            old, new = (one.model_dump(mode="json") for one in (before, config))
            for key in differences(old, new):
                (_, was), (path, value) = _look_up(old, key), _look_up(new, key)
                # A block that is yet to begin is described as it was then.
                is_ahead = path[0] == "blocks" and len(path) > 1 and path[1] not in begun
                if not is_ahead and has_trait(key, CHANGEABLE) and not has_trait(key, WIRING):
                    number = trial.first.trial if trial else None
                    changes.append(ChangedKey(number, ".".join(path), was, value))
        before = config
        begun.add(trial and trial.first.block)
    return changes


def _look_up(value: Any, key: str) -> tuple[list[str], Any]:
    """Return the key's path, with names in place of positions, and its value."""
    path = []
    for step in key.split("."):
        if isinstance(value, list):
            value = value[int(step) - 1]
            path.append(value.get("name", step))
        else:
            value = value.get(step)
            path.append(step)
    return path, value
