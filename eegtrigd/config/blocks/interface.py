"""What every kind of block provides."""

from typing import TYPE_CHECKING, Any, ClassVar

from eegtrigd.config.base import Section

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config


class BlockKind(Section):
    """What a block does. Its fields are its options in the YAML file.

    The defaults are those of a block that gives its conditions in their drawn order.
    """

    fires: ClassVar[bool] = True
    is_in_statistics: ClassVar[bool] = True  # the report compares its conditions
    needs_responses: ClassVar[bool] = False  # then a recording cannot be replayed through it

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        """Return the top-level keys that this kind decides for its block, such as `conditions`."""
        return {}

    def check_keys(self, given: set[str]) -> None:
        """Raise ValueError if the block must not have one of these keys."""

    def check(self, config: "Config") -> None:
        """Raise ValueError if the block cannot run. `config` is that of this block alone."""

    def in_words(self, config: "Config") -> str:
        """Say what the block is, for `eegtrigd check`."""
        return f"{sum(condition.trials for condition in config.conditions)} trials"

    def left_in_words(self, trials_left: int | None, intensities_pct: list[int]) -> str:
        """Say what `arm` would start."""
        at = f", at {', '.join(map(str, intensities_pct))} %" if intensities_pct else ""
        return f"{trials_left} trials{at}"

    def for_methods(self, name: str) -> list[str]:
        """Return sentences for the report's methods, which go before those on its conditions."""
        return []


class ListedConditions(BlockKind):
    """The usual kind: the trials of the block's own `conditions`, or of the top level's."""
