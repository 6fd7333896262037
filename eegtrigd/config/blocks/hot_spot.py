"""A block in which the operator moves the coil to find the hot spot.

This file has the block's options. `session/hot_spot_search.py` keeps its intensity and its spots.
"""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from eegtrigd.config.base import CHANGEABLE
from eegtrigd.config.blocks.interface import BlockKind
from eegtrigd.config.rhythm import PowerWindow
from eegtrigd.config.trial import NO_INTENSITY, Intensity

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config

# A search does not wait for the rhythm, so its block must not give these settings.
_FIXED_SETTINGS = NO_INTENSITY | {
    "target_phase_deg": "any",
    "max_expected_error_deg": None,
    "best_moment_within_s": None,
    "train": None,
    "catch_share": 0.0,
    "conditions": [],
}


class HotSpotSearch(BlockKind):
    """A search for the coil position that gives the largest MEPs. It fires single pulses at any
    phase and power, until `skip`. The dial is free up to the cap, and pulses by hand are recorded.
    """

    keyword: ClassVar[str] = "hotspot"
    is_endless: ClassVar[bool] = True
    is_in_statistics: ClassVar[bool] = False
    needs_responses: ClassVar[bool] = True

    start_pct_mso: Annotated[Intensity | None, CHANGEABLE] = None
    """The first pulse's intensity. Give it if there is a `stimulator`, and only then."""

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        no_limits = dict.fromkeys(PowerWindow.model_fields)
        any_power = inherited.power_threshold.model_copy(update=no_limits)
        return _FIXED_SETTINGS | {"power_threshold": any_power}

    def check_keys(self, given: set[str]) -> None:
        if not_allowed := given & {*_FIXED_SETTINGS, "power_threshold", "threshold_from"}:
            raise ValueError(f"a hotspot block does not take {', '.join(sorted(not_allowed))}")

    def check(self, config: "Config") -> None:
        if config.stimulator and not self.start_pct_mso:
            raise ValueError(
                "a hot spot search with a stimulator needs its first intensity, as in "
                "`hotspot: {start_pct_mso: 35}`"
            )
        if self.start_pct_mso and not config.stimulator:
            raise ValueError(
                "hotspot.start_pct_mso needs stimulator: add one, or write `hotspot: {}`"
            )

    def in_words(self, config: "Config") -> str:
        start = f", from {self.start_pct_mso} % MSO" if self.start_pct_mso else ""
        return f"a search for the hot spot{start}, until `skip`"

    def remaining_in_words(self, trials_left: int | None, intensities_pct: list[int]) -> str:
        return "a search for the hot spot" + "".join(f", at {pct} %" for pct in intensities_pct)

    def methods_sentences(self, name: str) -> list[str]:
        return [f"In block “{name}” the hot spot was sought. Its pulses were not analysed."]
