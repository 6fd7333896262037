"""A block in which the operator moves the coil to find the hot spot.

This file has the block's options. `session/hot_spot_search.py` keeps its intensity and its spots.
"""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from eegtrigd.config.base import CHANGEABLE
from eegtrigd.config.blocks.interface import RHYTHM_KEYS, BlockKind, whatever_the_rhythm
from eegtrigd.config.trial import NO_INTENSITY, Intensity

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config

# A search imposes these settings, so its block must not give them.
_FIXED_SETTINGS = NO_INTENSITY | {"train": None, "conditions": []}


class HotSpotSearch(BlockKind):
    """A search for the coil position that gives the largest MEPs. It fires single pulses at any
    phase and power, until `skip`. The dial is free up to the cap, and pulses by hand are recorded.
    """

    keyword: ClassVar[str] = "hotspot"
    is_endless: ClassVar[bool] = True
    waits_for_the_rhythm: ClassVar[bool] = False
    is_in_statistics: ClassVar[bool] = False
    needs_responses: ClassVar[bool] = True

    start_pct_mso: Annotated[Intensity | None, CHANGEABLE] = None
    """The first pulse's intensity. Give it if there is a `stimulator`, and only then."""

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        return whatever_the_rhythm(inherited) | _FIXED_SETTINGS

    def check_keys(self, given: set[str]) -> None:
        if not_allowed := given & {*_FIXED_SETTINGS, *RHYTHM_KEYS, "threshold_from"}:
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
