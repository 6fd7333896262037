"""Whether a pulse was delivered: the one rule that weighs the signal, box and stimulator."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.config.schema import Config
from eegtrigd.outcome.artefact_search import Evidence
from eegtrigd.outcome.eeg_artefact import HOLD_SIZE_UV, LEAST_JUMP_UV

_REMEMBERED = 20
_MARGIN = 3  # how far above the limit of detection the usual artefact must be
_PLAIN_MARGIN = 10  # the same, while fewer than three have been seen
_COMPARABLE = 0.5  # of the intensity at which an artefact was seen


@dataclass
class _Group:
    artefacts: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    unseen: int = 0  # pulses without an artefact, since two in a row last had one
    last_seen: bool = False

    def saw(self, size_uv: float, intensity_pct: float) -> None:
        self.artefacts.append((size_uv, intensity_pct))
        self.unseen = 0 if self.last_seen else self.unseen
        self.last_seen = True

    def would_show(self, limit_uv: float, intensity_pct: float) -> bool:
        sizes_uv = []
        for size_uv, seen_at_pct in self.artefacts:
            share = intensity_pct / seen_at_pct if seen_at_pct > 0 else math.nan
            if math.isnan(share):
                sizes_uv.append(size_uv)
            elif share >= _COMPARABLE:
                sizes_uv.append(size_uv * min(share, 1))
        # A few knocks on the electrodes in a sham block must not make the rest count as missed.
        if not sizes_uv or self.unseen > 3 * len(sizes_uv):
            return False
        margin = _MARGIN if len(sizes_uv) >= 3 else _PLAIN_MARGIN
        return sorted(sizes_uv)[len(sizes_uv) // 4] > margin * limit_uv


def may_have_stimulated(delivered: float, confirmation: str) -> bool:
    """Is a pulse to be taken for a stimulus? With no verdict it is, unless its trigger failed."""
    return delivered == 1 or (delivered != 0 and not Confirmation.of(confirmation).is_failure)


def delivery_group(config: Config, block: str, marker_code: int) -> Hashable:
    """Return what pulses share if they should look alike: their block, and the box's lines."""
    return block, config.box and config.box.lines_for(marker_code)


class DeliveryJudge:
    """Learns, for each group of pulses that should look alike, whether they leave artefacts.

    For hindsight, judge all pulses twice, and keep the second verdicts.
    """

    def __init__(self) -> None:
        self._groups: defaultdict[Hashable, _Group] = defaultdict(_Group)

    def judge(
        self,
        group: Hashable,
        evidence: Evidence,
        *,
        confirmation: str,
        noticed: bool | None,
        intensity_pct: float,
    ) -> float:
        """Return 1, 0, or NaN for unknown, and learn from this pulse.

        `noticed` is whether the stimulator or an amplifier's trigger input reported the pulse,
        and None if neither can. `intensity_pct` is NaN if unknown.
        """
        said = Confirmation.of(confirmation)
        if said is Confirmation.NOT_SENT:
            return math.nan
        if said is Confirmation.REFUSED:  # any artefact is a stray one
            return 0.0
        reported = math.nan
        if noticed or said is Confirmation.DELIVERED:  # a report is lost more easily than made up
            reported = 1.0
        elif noticed is not None or said.is_failure:
            reported = 0.0
        known = self._groups[group]
        if evidence.found:
            known.saw(evidence.size_uv, intensity_pct)
            # An amplifier may hold on the trigger alone, whether or not the stimulator fires.
            is_denied = reported == 0 and said is not Confirmation.WRITE_FAILED
            return 0.0 if is_denied and evidence.size_uv == HOLD_SIZE_UV else 1.0
        if evidence.absent:
            limit_uv = LEAST_JUMP_UV if math.isnan(evidence.size_uv) else evidence.size_uv
            if known.would_show(limit_uv, intensity_pct):
                return 0.0
            known.unseen, known.last_seen = known.unseen + 1, False
        return reported
