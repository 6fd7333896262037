"""A block that hunts for the threshold. `session/threshold_hunt.py` chooses its intensities."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from eegtrigd.config.base import CHANGEABLE, Positive, Whole
from eegtrigd.config.blocks.interface import BlockKind
from eegtrigd.config.trial import NO_INTENSITY, Condition, Intensity

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config

_FIXED = NO_INTENSITY | {"train": None, "catch_share": 0.0, "on_cue": False}


class ThresholdHunt(BlockKind):
    """A hunt for the intensity at which half of the pulses give an MEP of a given size. It has no
    trains, catch trials or cues."""

    is_in_statistics: ClassVar[bool] = False
    needs_responses: ClassVar[bool] = True

    start_pct_mso: Annotated[Intensity, CHANGEABLE]
    """The first pulse's intensity."""
    pulses: Whole = Field(30, ge=5, le=200)
    """How many pulses count. Those that are repeated come on top."""
    active: bool = False
    """The muscle is contracted: trials with a muscle at rest are repeated, not the reverse."""
    criterion_uv: Positive | None = None
    """The MEP's size, peak to peak. By default 50, or 200 if `active`."""

    def mep_criterion_uv(self) -> float:
        return self.criterion_uv or (200.0 if self.active else 50.0)

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        target = "any" if inherited.target_phase_deg is None else inherited.target_phase_deg
        conditions = [Condition(name=name, trials=self.pulses)]
        return _FIXED | {"conditions": conditions, "target_phase_deg": target}

    def check_keys(self, given: set[str]) -> None:
        if foreign := given & {*_FIXED, "threshold_from"}:
            raise ValueError(f"a threshold block does not take {', '.join(sorted(foreign))}")

    def check(self, config: "Config") -> None:
        if not (config.stimulator and config.emg):
            raise ValueError("a threshold hunt needs stimulator, and emg.channels")

    def in_words(self, config: "Config") -> str:
        return (
            f"a hunt for the {'active' if self.active else 'resting'} threshold of "
            f"{self.mep_criterion_uv():g} uV, from {self.start_pct_mso} % MSO"
        )

    def left_in_words(self, trials_left: int | None, intensities_pct: list[int]) -> str:
        return f"{trials_left} pulses to find the threshold, from {intensities_pct[0]} %"
