"""A block of rest: EEG is recorded, and nothing fires."""

from typing import TYPE_CHECKING, Any, ClassVar

from eegtrigd.config.blocks.interface import BlockKind

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config


class Rest(BlockKind):
    """A block that records EEG for a fixed time and fires nothing. `rest_s` selects this kind."""

    keyword: ClassVar[str] = "rest"
    fires: ClassVar[bool] = False
    is_in_statistics: ClassVar[bool] = False

    duration_s: float

    def fixed_settings(self, name: str, inherited: "Config") -> dict[str, Any]:
        return {"conditions": []}

    def check_keys(self, given: set[str]) -> None:
        if given:
            raise ValueError(f"a rest block fires nothing: remove {', '.join(sorted(given))}")

    def in_words(self, config: "Config") -> str:
        return f"{self.duration_s:g} s of rest, with no pulses"

    def remaining_in_words(self, trials_left: int | None, intensities_pct: list[int]) -> str:
        return f"{self.duration_s:g} s of rest"

    def methods_sentences(self, name: str) -> list[str]:
        return [f"Block “{name}” was {self.duration_s:g} s of rest."]
