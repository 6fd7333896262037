"""A session's trials by block and condition, and the settings that changed while it ran."""

from collections import Counter
from dataclasses import dataclass
from itertools import compress, groupby
from typing import Any

import pandas as pd

from eegtrigd.compiled.kernels import Bools
from eegtrigd.config.base import CHANGEABLE, WIRING
from eegtrigd.config.blocks.block import Block
from eegtrigd.config.blocks.repeated_times import with_intervals
from eegtrigd.config.changes import differences
from eegtrigd.config.schema import Config, has_trait
from eegtrigd.config.trial import Condition, Target
from eegtrigd.report.session.folder_data import FolderData
from eegtrigd.report.session.trials import LandedTrial


@dataclass(frozen=True)
class ConditionData:
    """The settings and trials of one condition of one block.

    Its arrays have an entry for each of the session's trials.
    """

    block: str
    name: str  # as in pulses.tsv
    label: str  # unique in the session: it has the block's name in front if need be
    index: int  # chooses the colour in plots; conditions of the same name have the same index
    settings: Condition | None  # None if pulses.tsv has this condition but the config does not
    rhythm: int  # the one that it aims at, as a position in `Config.all_rhythms`
    members: Bools  # the trials of this condition
    counted: Bools  # the members that are not rejected
    # Each target that its counted trials had, with their numbers. `set` can make it several.
    trials_by_target: dict[Target | None, list[int]]

    @property
    def is_phase_locked(self) -> bool:
        """Whether it aims at set phases, unlike a control at a random phase or at any."""
        return not (self.settings and isinstance(self.settings.target_phase_deg, str))

    def distance_from_trough_deg(self) -> float:
        """Return how far the target is from the trough, or 90 if there is no fixed target."""
        target = self.settings.target_phase_deg if self.settings else None
        return abs(target % 360 - 180) if isinstance(target, float | int) else 90


@dataclass(frozen=True)
class BlockData:
    """The trials of one block, and the settings in force at its first trial that counts."""

    settings: Block  # the block's own entry in the config
    config: Config  # the whole config, as it applies inside this block
    conditions: list[ConditionData]
    members: Bools  # the trials of this block, among all of the session's
    counted: Bools  # the members that are not rejected

    @property
    def planned_conditions(self) -> list[Condition]:
        """The settings of those of the block's conditions that the config has."""
        return [condition.settings for condition in self.conditions if condition.settings]

    @property
    def chooses_moments(self) -> bool:
        """Whether any of the block's conditions has `best_moment_within_s`."""
        return any(settings.best_moment_within_s for settings in self.planned_conditions)

    @property
    def name(self) -> str:
        return self.settings.name


def config_of(trial: LandedTrial, folders: list[FolderData]) -> Config:
    """Return the config that was in force at a trial."""
    return folders[trial.folder_index].config_at(trial.first.onset)


def first_config(trials: list[LandedTrial], folders: list[FolderData]) -> Config:
    """Return the config in force at the first of these trials that counts.

    If none counts, the first trial is used. If there are no trials, the latest config is returned.
    """
    chosen = [trial for trial in trials if not trial.rejection] or trials
    return config_of(chosen[0], folders) if chosen else folders[-1].files.last_config()


def split_into_blocks(
    frame: pd.DataFrame, trials: list[LandedTrial], folders: list[FolderData]
) -> list[BlockData]:
    """Return the config's blocks in order, and then any others that the trials name."""
    block_names = frame.block.to_numpy(object)
    condition_names = frame.condition.to_numpy(object)
    counted = frame.counts.to_numpy()
    planned = [block.name for block in folders[-1].files.config.all_blocks()]
    described = {}
    for name in dict.fromkeys([*planned, *block_names]):
        config = first_config([trial for trial in trials if trial.first.block == name], folders)
        block = next((one for one in config.all_blocks() if one.name == name), Block(name=name))
        block_config = config.in_block(block)
        if intervals_s := folders[-1].metadata.repeated_intervals_s.get(name):
            block_config = with_intervals(block_config, intervals_s)
        by_name: dict[str, Condition | None] = {}
        if name in planned and block.kind.fires:
            by_name = {condition.name: condition for condition in block_config.full_conditions()}
        by_name |= {own: None for own in condition_names[block_names == name] if own not in by_name}
        described[name] = block, block_config, by_name

    uses = Counter(name for *_, by_name in described.values() for name in by_name)
    aimed = folders[-1].files.config.aimed_rhythms()
    blocks, labels = [], set[str]()
    for block, block_config, by_name in described.values():
        conditions = []
        in_block = block_names == block.name
        for name, settings in by_name.items():
            label = name if uses[name] == 1 else f"{block.name}: {name}"
            while label in labels or (label != name and label in uses):
                label += "*"
            members = in_block & (condition_names == name)
            conditions.append(
                ConditionData(
                    block.name,
                    name,
                    label,
                    list(uses).index(name),
                    settings,
                    aimed.get((block.name, name), 0),
                    members,
                    members & counted,
                    _trials_by_target(list(compress(trials, members & counted)), folders),
                )
            )
            labels.add(label)
        blocks.append(BlockData(block, block_config, conditions, in_block, in_block & counted))
    return blocks


def _trials_by_target(
    trials: list[LandedTrial], folders: list[FolderData]
) -> dict[Target | None, list[int]]:
    """Return the numbers of one condition's trials, by the target that was set at the time."""
    by_target: dict[Target | None, list[int]] = {}
    for config, own in groupby(trials, lambda trial: config_of(trial, folders)):
        rows = [trial.first for trial in own]
        conditions = config.in_block(config.block_named(rows[0].block)).full_conditions()
        for settings in (one for one in conditions if one.name == rows[0].condition):
            by_target.setdefault(settings.target_phase_deg, []).extend(row.trial for row in rows)
    return by_target


@dataclass(frozen=True)
class ChangedKey:
    """A setting that was changed during the session, with its old and new values."""

    from_trial: int | None  # the first trial with the new value; None if no trial followed
    key: str  # as the `set` command takes it
    old: Any
    new: Any


def changed_keys(trials: list[LandedTrial], folders: list[FolderData]) -> list[ChangedKey]:
    """Return the changes of settings since the first trial that counts, in order.

    A value that was replaced before any trial had it is left out.
    """
    counted = [trial for trial in trials if not trial.rejection] or trials
    if not counted:
        return []
    changes = []
    begun_blocks: set[str] = set()
    before = config_of(counted[0], folders)
    for trial in [*counted, None]:  # None stands for the end of the session
        config = config_of(trial, folders) if trial else folders[-1].files.last_config()
        if config is not before:
            old, new = (one.model_dump(mode="json") for one in (before, config))
            for key in differences(old, new):
                _, old_value = _look_up(old, key)
                path, new_value = _look_up(new, key)
                # The report describes each block as it began, so earlier changes need no mention.
                is_ahead = path[0] == "blocks" and len(path) > 1 and path[1] not in begun_blocks
                if not is_ahead and has_trait(key, CHANGEABLE) and not has_trait(key, WIRING):
                    number = trial.first.trial if trial else None
                    changes.append(ChangedKey(number, ".".join(path), old_value, new_value))
        before = config
        if trial:
            begun_blocks.add(trial.first.block)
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
