"""The dose of each condition: where the config gives it, and what it comes to on the dial."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from eegtrigd.config.blocks.block import WHOLE_SESSION, Block
from eegtrigd.config.blocks.hot_spot import HotSpotSearch
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Train, TrialSettings


class Dose(NamedTuple):
    """The intensity and the train of one condition in one block."""

    block: str
    condition: str
    # The config section that gives the intensity, such as "blocks.2.conditions.1". "" is the top.
    section: str
    # The intensity as the config gives it. Both are None in a session without a stimulator.
    pct_mso: int | None  # for a hunt, its start; `Study` replaces that by the next pulse's
    pct_rmt: float | None
    hunt: str | None  # the hunt whose threshold applies; None if no hunt comes before the block
    train: Train | None
    is_of_a_hunt: bool = False
    # The hot spot search that decides the intensity: the block itself, or the one that a hunt
    # starts from. `pct_mso` is then that search's start, until `Study` replaces it.
    search: str | None = None
    threshold_pct: float | None = None  # the threshold that applies; `Study` fills it in
    awaits_hunt: bool = False  # the hunt is to come: `threshold_pct` holds only if it is skipped

    @property
    def intensity_pct(self) -> int | None:
        """The intensity in % of the maximum output. It is None while the threshold is not known."""
        if self.pct_rmt and self.threshold_pct:
            return max(math.floor(self.pct_rmt * self.threshold_pct / 100 + 0.5), 1)
        return self.pct_mso

    @property
    def name(self) -> str:
        if self.block == WHOLE_SESSION.name:
            return f"condition {self.condition}"
        if self.is_of_a_hunt or self.search:
            return f"block {self.block}"
        return f"condition {self.condition} of block {self.block}"

    def in_words(self) -> str:
        if self.pct_rmt is None:
            return f"{self.intensity_pct} %"
        if self.threshold_pct is None:
            return f"{self.pct_rmt:g} % of a threshold that is not known yet"
        unless = f", if block {self.hunt} is skipped" if self.awaits_hunt else ""
        share = f"{self.pct_rmt:g} % of a threshold of {self.threshold_pct:g}{unless}"
        return f"{self.intensity_pct} % ({share})"

    def rise_over(self, other: "Dose") -> float:
        """Return by how many points, at most, this dose is higher than `other`.

        The result is infinite if an unknown threshold leaves no way to compare them.
        """
        if self.intensity_pct and other.intensity_pct:
            return self.intensity_pct - other.intensity_pct
        if self.pct_rmt and other.pct_rmt:
            return self.pct_rmt - other.pct_rmt  # a bound on the rise, as no threshold is above 100
        return math.inf if self.pct_rmt or other.pct_rmt else 0


def planned_doses(config: Config) -> list[Dose]:
    """Return the doses of all blocks that fire, in order and without their thresholds."""
    doses, latest_hunt, latest_search = [], None, None
    cap_pct = config.safety.cap_pct
    for position, block in enumerate(config.all_blocks(), start=1):
        section = f"blocks.{position}"
        if isinstance(keys := block.kind, ThresholdHunt):
            where = (block.name, block.name, f"{section}.threshold")
            dose = Dose(*where, min(keys.start_pct_mso or 0, cap_pct), None, None, None, True)
            if latest_search and not keys.start_pct_mso:
                dose = dose._replace(pct_mso=latest_search.pct_mso, search=latest_search.block)
            doses.append(dose)
            latest_hunt = block.name
        elif isinstance(keys, HotSpotSearch):
            (condition,) = config.in_block(block).full_conditions()
            where = (block.name, condition.name, f"{section}.hotspot")
            start_pct = keys.start_pct_mso and min(keys.start_pct_mso, cap_pct)
            latest_search = Dose(*where, start_pct, None, None, None, search=block.name)
            doses.append(latest_search)
        elif block.kind.fires:
            doses += _of_conditions(config, block, section, block.threshold_from or latest_hunt)
    return doses


def _of_conditions(config: Config, block: Block, section: str, hunt: str | None) -> Iterator[Dose]:
    block_config = config.in_block(block)
    is_inherited = block_config.conditions is config.conditions
    list_key = "conditions" if is_inherited else f"{section}.conditions"
    for index, full in enumerate(block_config.full_conditions()):
        if block_config.conditions and _gives_intensity(block_config.conditions[index]):
            source = f"{list_key}.{index + 1}"
        else:
            source = section if _gives_intensity(block) else ""
        intensity = (full.intensity_pct_mso, full.intensity_pct_rmt)
        yield Dose(block.name, full.name, source, *intensity, hunt, full.train)


def _gives_intensity(section: TrialSettings) -> bool:
    return bool(section.intensity_pct_mso or section.intensity_pct_rmt)


def dose_changes(before: list[Dose], after: list[Dose]) -> str:
    """Return a sentence for each dose that differs, or ""."""
    earlier = {dose.name: dose.in_words() for dose in before}
    return " ".join(
        f"The intensity of {dose.name} was {earlier[dose.name]}, and is now {dose.in_words()}."
        for dose in after
        if earlier.get(dose.name, dose.in_words()) != dose.in_words()
    )
