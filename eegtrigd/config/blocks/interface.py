"""The interface that every kind of block implements."""

from typing import TYPE_CHECKING, Any, ClassVar

from eegtrigd.config.base import Section
from eegtrigd.config.rhythm import PowerWindow

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config


class BlockKind(Section):
    """The base class of the kinds of block. A kind's fields are its options in the YAML file.

    The default methods describe a block that runs the trials of its conditions in shuffled order.
    """

    keyword: ClassVar[str] = "conditions"  # the kind's name in `status`
    fires: ClassVar[bool] = True
    is_endless: ClassVar[bool] = False  # the block has no conditions, and goes on until `skip`
    waits_for_the_rhythm: ClassVar[bool] = True  # so calibration predicts its error and pace
    is_in_statistics: ClassVar[bool] = True  # the report compares the block's conditions
    # The block adapts to the responses to its pulses, so a recording cannot be replayed through it.
    needs_responses: ClassVar[bool] = False

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        """Return the top-level keys that this kind imposes on its block, such as `conditions`.

        `name` is the block's name, and `inherited` is the block's config before these keys apply.
        """
        return {}

    def check_keys(self, given: set[str]) -> None:
        """Raise ValueError if any of the `given` keys is not allowed in a block of this kind."""

    def check(self, config: "Config") -> None:
        """Raise ValueError if the block cannot run. `config` comes from `Config.in_block`."""

    def in_words(self, config: "Config") -> str:
        """Return a description of the block, for `eegtrigd check`."""
        return f"{sum(condition.trials for condition in config.conditions)} trials"

    def remaining_in_words(self, trials_left: int | None, intensities_pct: list[int]) -> str:
        """Return a description of what is left of the block, which `arm` would start."""
        at = f", at {', '.join(map(str, intensities_pct))} %" if intensities_pct else ""
        return f"{trials_left} trials{at}"

    def methods_sentences(self, name: str) -> list[str]:
        """Return sentences for the report's methods section. They precede those on conditions."""
        return []


class ListedConditions(BlockKind):
    """The usual kind of block, which runs its own `conditions`, or else the top level's."""


def whatever_the_rhythm(inherited: "Config") -> dict[str, Any]:
    """Return the settings under which each trial is a pulse that waits for no phase or power."""
    no_limits = dict.fromkeys(PowerWindow.model_fields)
    return {
        "target_phase_deg": "any",
        "power_threshold": inherited.power_threshold.model_copy(update=no_limits),
        "rhythms": [],
        "max_expected_error_deg": None,
        "best_moment_within_s": None,
        "catch_share": 0.0,
    }


# A block with the settings above must not give these keys itself.
RHYTHM_KEYS = {
    *("target_phase_deg", "power_threshold", "rhythms", "max_expected_error_deg"),
    *("best_moment_within_s", "catch_share"),
}
