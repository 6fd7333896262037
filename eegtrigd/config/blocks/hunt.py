"""A block that hunts for the motor threshold.

This file has the block's options. `session/threshold_hunt.py` chooses the intensities.
"""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from eegtrigd.config.base import CHANGEABLE, Positive, Whole
from eegtrigd.config.blocks.interface import BlockKind
from eegtrigd.config.trial import NO_INTENSITY, Condition, Intensity

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config

# A hunt imposes these settings, so its block must not give them.
_FIXED_SETTINGS = NO_INTENSITY | {"train": None, "catch_share": 0.0, "on_cue": False}


class ThresholdHunt(BlockKind):
    """A hunt for the intensity at which half of the pulses give an MEP of a given size. It has no
    trains, catch trials or cues."""

    keyword: ClassVar[str] = "threshold"
    is_in_statistics: ClassVar[bool] = False
    needs_responses: ClassVar[bool] = True

    start_pct_mso: Annotated[Intensity | None, CHANGEABLE] = None
    """The first pulse's intensity. After a `hotspot` block it can be left out, and the hunt then
    starts where that search ended."""
    pulses: Whole = Field(30, ge=5, le=200)
    """How many pulses count towards the threshold. Repeated trials add to this number."""
    active: bool = False
    """Hunt with the muscle contracted. Trials with a resting muscle are then repeated, instead of
    trials with an active muscle."""
    criterion_uv: Positive | None = None
    """The size that an MEP must reach, peak to peak. By default 50, or 200 if `active`."""

    def mep_criterion_uv(self) -> float:
        return self.criterion_uv or (200.0 if self.active else 50.0)

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        target = "any" if inherited.target_phase_deg is None else inherited.target_phase_deg
        conditions = [Condition(name=name, trials=self.pulses)]
        return _FIXED_SETTINGS | {"conditions": conditions, "target_phase_deg": target}

    def check_keys(self, given: set[str]) -> None:
        if not_allowed := given & {*_FIXED_SETTINGS, "threshold_from"}:
            raise ValueError(f"a threshold block does not take {', '.join(sorted(not_allowed))}")

    def check(self, config: "Config") -> None:
        if not (config.stimulator and config.emg):
            raise ValueError("a threshold hunt needs stimulator, and emg.channels")

    def in_words(self, config: "Config") -> str:
        start = f"{self.start_pct_mso} % MSO" if self.start_pct_mso else "where the search ends"
        return (
            f"a hunt for the {'active' if self.active else 'resting'} threshold, with a "
            f"criterion of {self.mep_criterion_uv():g} uV, from {start}"
        )

    def remaining_in_words(self, trials_left: int | None, intensities_pct: list[int]) -> str:
        return f"{trials_left} pulses to find the threshold, from {intensities_pct[0]} %"
