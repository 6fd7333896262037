"""Where a config plans more than its own `safety` allows.

A session cannot start with such a config. It can come to have one, because `safety` may always be
tightened while it runs.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from eegtrigd.config.blocks.block import Block
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.protection import Safety
from eegtrigd.config.trial import Train

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config


def beyond_limits(config: "Config") -> dict[str, str]:
    """Return each conflict in words, under a name for the part of the plan that has it."""
    conflicts = {}
    for block in config.firing_blocks():
        where = f" (in block {block.name})" if config.blocks else ""
        for part, text in _in_block(config.in_block(block), block):
            conflicts[f"{block.name}/{part}"] = text + where
    pulses = sum(planned_pulses(config.in_block(block)) for block in config.all_blocks())
    if pulses > config.safety.max_pulses:
        conflicts["budget"] = (
            f"{'blocks' if config.blocks else 'conditions'} need {pulses} pulses, but "
            f"safety.max_pulses is {config.safety.max_pulses}: raise it or ask for fewer trials"
        )
    return conflicts


def planned_pulses(flat: "Config") -> int:
    """Return how many pulses the conditions of one block send, if none is repeated."""
    conditions = flat.full_conditions() if flat.conditions else []
    return sum((one.trials - one.catch_trials()) * one.train_pulses() for one in conditions)


def train_conflict(train: Train | None, safety: Safety) -> str | None:
    if train is None or train.pulses == 1:
        return None
    least_ms = safety.min_train_interval_ms
    if train.pulses > safety.max_train_pulses or least_ms is None:
        return (
            f"a train of {train.pulses} needs safety.max_train_pulses of at least that, "
            "and safety.min_train_interval_ms"
        )
    if train.interval_ms < least_ms:
        return (
            f"train.interval_ms ({train.interval_ms:g}) is below "
            f"safety.min_train_interval_ms ({least_ms:g})"
        )
    return None


def _in_block(flat: "Config", block: Block) -> Iterator[tuple[str, str]]:
    safety, (shortest_s, _) = flat.safety, flat.refractory_range_s()
    if shortest_s < safety.min_interval_s:
        text = (
            f"refractory_s ({shortest_s:g}) is below safety.min_interval_s "
            f"({safety.min_interval_s:g}): raise the one or lower the other"
        )
        yield "pause", text
    cap_pct = safety.max_intensity_pct_mso or 100
    above_cap = f"is above safety.max_intensity_pct_mso ({cap_pct})"
    if isinstance(hunt := block.kind, ThresholdHunt) and hunt.start_pct_mso > cap_pct:
        yield "start", f"threshold.start_pct_mso ({hunt.start_pct_mso}) {above_cap}"
    for condition in flat.full_conditions():
        if conflict := train_conflict(condition.train, safety):
            yield f"{condition.name}/train", conflict
        if (condition.intensity_pct_mso or 0) > cap_pct:
            text = f"intensity_pct_mso ({condition.intensity_pct_mso}) {above_cap}"
            yield f"{condition.name}/intensity", text
