"""The keys of a block, and how they determine which kind of block it is."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from eegtrigd.config.base import CHANGEABLE, PRIVATE, Name, Number, Section
from eegtrigd.config.blocks.hot_spot import HotSpotSearch
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.blocks.interface import BlockKind, ListedConditions
from eegtrigd.config.blocks.repeated_times import RepeatedTimes
from eegtrigd.config.blocks.rest import Rest
from eegtrigd.config.trial import BlockSettings

MAX_BLOCKS = 64


class NotBefore(Section):
    """The earliest time at which a block can be armed."""

    block: Name
    """An earlier block, from whose end the time counts."""
    after_s: Annotated[Number, CHANGEABLE] = Field(ge=0, le=86_400)
    """The time since that end."""


class _NameAndKind(Section):
    """The keys that only a block has: its name, and the keys that select its kind.

    To add a kind of block, add one field here, with the kind's class as its type.
    """

    name: Name
    """The block's name in the output."""
    rest_s: Number | None = Field(None, ge=1, le=7200)
    """Record this long, with no pulses."""
    threshold: ThresholdHunt | None = None
    """Hunt for a motor threshold in the first of `emg.channels`."""
    hotspot: HotSpotSearch | None = None
    """Search for the hot spot."""
    times_from: Annotated[Path | None, PRIVATE] = None
    """A session folder. Repeat the intervals between its pulses, at any phase and power."""


# A block may give only one of these keys, which then selects its kind.
KIND_KEYS = [key for key in _NameAndKind.model_fields if key != "name"] + ["conditions"]


class Block(BlockSettings, _NameAndKind):
    """A block of the session, begun by `arm`. Keys that it omits come from the top level."""

    threshold_from: Name | None = None
    """The threshold block that `intensity_pct_rmt` refers to, if several come before this one."""
    calibrate: bool = False
    """With `rest_s`: fit a new model on this rest, which the later blocks use."""
    times_from_block: Name | None = None
    """With `times_from`: the block of that session to repeat, if it has several."""
    not_before: NotBefore | None = None
    """Refuse `arm` until some time after an earlier block."""
    compare_to: Name | None = None
    """An earlier block. The report gives this block's MEPs as a multiple of that block's."""

    @property
    def kind(self) -> BlockKind:
        """The kind that the block's keys select. By default the block runs listed conditions."""
        if self.rest_s:
            return Rest(duration_s=self.rest_s)
        if self.times_from:
            return RepeatedTimes(folder=self.times_from, block=self.times_from_block)
        return next(
            (value for _, value in self if isinstance(value, BlockKind)), _LISTED_CONDITIONS
        )

    def own_settings(self) -> dict[str, Any]:
        """Return the settings that this block gives itself, which override the top level's."""
        return self.given(BlockSettings)

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if sum(getattr(self, key) is not None for key in KIND_KEYS) > 1:
            raise ValueError(f"takes only one of {', '.join(KIND_KEYS[:-1])} and {KIND_KEYS[-1]}")
        if self.calibrate and not 10 <= (self.rest_s or 0) <= 600:
            raise ValueError("calibrate needs a rest_s from 10 to 600")
        if self.times_from_block and not self.times_from:
            raise ValueError("times_from_block needs times_from")
        given = set(self.own_settings())
        if self.threshold_from:
            given.add("threshold_from")
        self.kind.check_keys(given)
        return self


_LISTED_CONDITIONS = ListedConditions()
WHOLE_SESSION = Block(name="n/a")  # the only block of a config without `blocks`
