"""Finds where a config plans more than its own `safety` section allows.

A session cannot start with such a config. A running session can end up with one, because `safety`
may always be tightened.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from eegtrigd.config.blocks.block import Block
from eegtrigd.config.blocks.hot_spot import HotSpotSearch
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.protection import Safety
from eegtrigd.config.trial import Train

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config


def beyond_limits(config: "Config") -> dict[str, str]:
    """Return a message for each conflict between the plan and the safety limits.

    Each key names what is in conflict, such as `budget` or `BLOCK/CONDITION/train`, so that the
    conflicts of two configs can be compared.
    """
    conflicts = {}
    for block in config.firing_blocks():
        where = f" (in block {block.name})" if config.blocks else ""
        for subject, text in _conflicts_in_block(config.in_block(block), block):
            conflicts[f"{block.name}/{subject}"] = text + where
    pulses = sum(planned_pulses(config.in_block(block)) for block in config.all_blocks())
    if pulses > config.safety.max_pulses:
        conflicts["budget"] = (
            f"{'blocks' if config.blocks else 'conditions'} need {pulses} pulses, but "
            f"safety.max_pulses is {config.safety.max_pulses}: raise it or ask for fewer trials"
        )
    return conflicts


def planned_pulses(block_config: "Config") -> int:
    """Return how many pulses the conditions of one block send, if no trial is repeated."""
    conditions = block_config.full_conditions() if block_config.conditions else []
    return sum(
        (condition.trials - condition.catch_trials()) * condition.train_pulses()
        for condition in conditions
    )


def train_conflict(train: Train | None, safety: Safety) -> str | None:
    """Return why the safety limits forbid this train, or None if they allow it."""
    if train is None or train.pulses == 1:
        return None
    min_interval_ms = safety.min_train_interval_ms
    if train.pulses > safety.max_train_pulses or min_interval_ms is None:
        return (
            f"a train of {train.pulses} needs safety.max_train_pulses of at least that, "
            "and safety.min_train_interval_ms"
        )
    if train.interval_ms < min_interval_ms:
        return (
            f"train.interval_ms ({train.interval_ms:g}) is below "
            f"safety.min_train_interval_ms ({min_interval_ms:g})"
        )
    return None


def _conflicts_in_block(block_config: "Config", block: Block) -> Iterator[tuple[str, str]]:
    """Yield the subject and the message of each conflict in one block."""
    safety = block_config.safety
    shortest_s, _ = block_config.refractory_range_s()
    if shortest_s < safety.min_interval_s:
        text = (
            f"refractory_s ({shortest_s:g}) is below safety.min_interval_s "
            f"({safety.min_interval_s:g}): raise the one or lower the other"
        )
        yield "pause", text
    cap_pct = safety.cap_pct
    above_cap = f"is above safety.max_intensity_pct_mso ({cap_pct})"
    kind = block.kind
    if isinstance(kind, ThresholdHunt | HotSpotSearch) and (kind.start_pct_mso or 0) > cap_pct:
        yield "start", f"{kind.keyword}.start_pct_mso ({kind.start_pct_mso}) {above_cap}"
    for condition in block_config.full_conditions():
        if conflict := train_conflict(condition.train, safety):
            yield f"{condition.name}/train", conflict
        if (condition.intensity_pct_mso or 0) > cap_pct:
            text = f"intensity_pct_mso ({condition.intensity_pct_mso}) {above_cap}"
            yield f"{condition.name}/intensity", text
