"""A block's keys, and which kind of block they make it."""

from typing import Any, Self

from pydantic import Field, model_validator

from eegtrigd.config.base import Name, Number, Section
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.blocks.interface import BlockKind, ListedConditions
from eegtrigd.config.blocks.rest import Rest
from eegtrigd.config.trial import BlockSettings

MAX_BLOCKS = 64


class _NameAndKind(Section):
    """A block's own keys. A new kind of block is one more line here, with its class as the type."""

    name: Name
    """Its name in the output."""
    rest_s: Number | None = Field(None, ge=1, le=7200)
    """Record this long, with no pulses."""
    threshold: ThresholdHunt | None = None
    """Hunt for a motor threshold in the first of `emg.channels`."""


KIND_KEYS = [key for key in _NameAndKind.model_fields if key != "name"] + ["conditions"]


class Block(BlockSettings, _NameAndKind):
    """A part of the session, begun by `arm`. What it leaves out comes from the top level."""

    threshold_from: Name | None = None
    """The threshold block that `intensity_pct_rmt` refers to, if several come before this one."""

    @property
    def kind(self) -> BlockKind:
        if self.rest_s:
            return Rest(duration_s=self.rest_s)
        return next((value for _, value in self if isinstance(value, BlockKind)), _LISTED)

    def own_settings(self) -> dict[str, Any]:
        """Return the keys in which it departs from the top level."""
        return self.given(BlockSettings)

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if sum(getattr(self, key) is not None for key in KIND_KEYS) > 1:
            raise ValueError(f"takes only one of {', '.join(KIND_KEYS[:-1])} and {KIND_KEYS[-1]}")
        given = set(self.own_settings())
        self.kind.check_keys(given | {"threshold_from"} if self.threshold_from else given)
        return self


_LISTED = ListedConditions()
WHOLE_SESSION = Block(name="n/a")  # the one block of a config that lists none
