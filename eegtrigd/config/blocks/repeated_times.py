"""A control block that repeats the intervals between another session's pulses.

This file has the block's options. `record/pulse_times.py` reads the intervals.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from eegtrigd.config.blocks.interface import RHYTHM_KEYS, BlockKind, whatever_the_rhythm
from eegtrigd.config.trial import Condition, Train

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config


class RepeatedTimes(BlockKind):
    """A block whose trials follow one another as those of another session did, at any phase and
    power. `times_from` selects this kind."""

    keyword: ClassVar[str] = "times_from"
    waits_for_the_rhythm: ClassVar[bool] = False

    folder: Path
    block: str | None

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        """Return the settings of a block of one trial. `with_intervals` gives it all of them."""
        return whatever_the_rhythm(inherited) | {
            "conditions": [Condition(name=name, trials=1)],
            "on_cue": False,
            "refractory_s": inherited.safety.min_interval_s + _duration_s(inherited.train),
        }

    def check_keys(self, given: set[str]) -> None:
        if not_allowed := given & {*RHYTHM_KEYS, "refractory_s", "on_cue"}:
            raise ValueError(f"a times_from block does not take {', '.join(sorted(not_allowed))}")

    def in_words(self, config: "Config") -> str:
        return f"the pulse times of {self.folder}, at any phase"

    def methods_sentences(self, name: str) -> list[str]:
        return [f"Block “{name}” repeated the intervals between the trials of another session."]


def pauses_s(block_config: "Config", intervals_s: Sequence[float]) -> list[float]:
    """Return the pauses between the trials. An interval includes the first trial's train."""
    return [interval_s - _duration_s(block_config.train) for interval_s in intervals_s]


def with_intervals(block_config: "Config", intervals_s: Sequence[float]) -> "Config":
    """Return the config of a `times_from` block, with the trials and pauses that it really has."""
    (condition,) = block_config.conditions
    pauses = pauses_s(block_config, intervals_s)
    return block_config.model_copy(
        update={
            "conditions": [condition.model_copy(update={"trials": len(intervals_s) + 1})],
            "refractory_s": (min(pauses), max(pauses)),
        }
    )


def _duration_s(train: Train | None) -> float:
    return train.duration_s() if train else 0.0
