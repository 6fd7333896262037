"""Decides whether a pulse was delivered, from the signal, the box and the stimulator.

In a live session, a stimulator that reports each pulse can overrule this verdict. That is in
`daemon/readers/delivery_and_mep.py`.
"""

import math
from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.config.schema import Config
from eegtrigd.outcome.artefact_search import Evidence
from eegtrigd.outcome.eeg_artefact import HOLD_SIZE_UV, MIN_JUMP_UV

_REMEMBERED_ARTEFACTS = 20  # in each group
_MARGIN = 3  # an absence counts if the usual artefact is this many times the limit of detection
_EARLY_MARGIN = 10  # the same, while fewer than three artefacts have been seen
_MIN_INTENSITY_RATIO = 0.5  # an artefact says nothing of pulses below this share of its intensity


@dataclass
class _ArtefactHistory:
    """The recent artefacts of one group of pulses that should look alike."""

    # Each artefact's size in uV, and its pulse's intensity in %.
    artefacts: deque[tuple[float, float]] = field(
        default_factory=lambda: deque(maxlen=_REMEMBERED_ARTEFACTS)
    )
    absences: int = 0  # pulses without an artefact, since the last two in a row that had one
    last_had_artefact: bool = False

    def add_artefact(self, size_uv: float, intensity_pct: float) -> None:
        self.artefacts.append((size_uv, intensity_pct))
        if self.last_had_artefact:
            self.absences = 0
        self.last_had_artefact = True

    def would_show(self, limit_uv: float, intensity_pct: float) -> bool:
        """Return whether a pulse of that intensity would leave an artefact far above the limit."""
        sizes_uv = []
        for size_uv, seen_at_pct in self.artefacts:
            ratio = intensity_pct / seen_at_pct if seen_at_pct > 0 else math.nan
            if math.isnan(ratio):
                sizes_uv.append(size_uv)
            elif ratio >= _MIN_INTENSITY_RATIO:
                sizes_uv.append(size_uv * min(ratio, 1))
        # A few knocks on the electrodes in a sham block must not make the rest count as missed.
        if not sizes_uv or self.absences > 3 * len(sizes_uv):
            return False
        margin = _MARGIN if len(sizes_uv) >= 3 else _EARLY_MARGIN
        lower_quartile_uv = sorted(sizes_uv)[len(sizes_uv) // 4]
        return lower_quartile_uv > margin * limit_uv


def may_have_stimulated(delivered: float, confirmation: str) -> bool:
    """Return whether a pulse counts as a stimulus.

    A pulse with no verdict does, unless its trigger failed.
    """
    return delivered == 1 or (delivered != 0 and not Confirmation.of(confirmation).is_failure)


def delivery_group(config: Config, block: str, marker_code: int) -> Hashable:
    """Return what pulses share if they should look alike: their block, and the box's lines."""
    return block, config.box and config.box.lines_for(marker_code)


class DeliveryJudge:
    """Gives each pulse its verdict: delivered, not delivered or unknown.

    It learns, for each group of pulses that should look alike, whether they leave artefacts. To let
    later pulses inform the earlier verdicts, judge all pulses twice and keep the second verdicts.
    """

    def __init__(self) -> None:
        self._histories: defaultdict[Hashable, _ArtefactHistory] = defaultdict(_ArtefactHistory)

    def judge(
        self,
        group: Hashable,
        evidence: Evidence,
        *,
        confirmation: str,
        noticed: bool | None,
        intensity_pct: float,
    ) -> float:
        """Return 1 if the pulse was delivered, 0 if not, or NaN if unknown, and learn from it.

        `noticed` is whether the stimulator or an amplifier's trigger input reported the pulse,
        and None if neither can. `intensity_pct` is NaN if unknown.
        """
        reply = Confirmation.of(confirmation)
        if reply is Confirmation.NOT_SENT:
            return math.nan
        if reply is Confirmation.REFUSED:  # any artefact is a stray one
            return 0.0
        reported = math.nan
        # One report is enough, because a report is lost more easily than it is made up.
        if noticed or reply is Confirmation.DELIVERED:
            reported = 1.0
        elif noticed is not None or reply.is_failure:
            reported = 0.0
        history = self._histories[group]
        if evidence.found:
            history.add_artefact(evidence.size_uv, intensity_pct)
            # An amplifier may hold its samples on the trigger alone, even if no pulse is fired.
            is_denied = reported == 0 and reply is not Confirmation.WRITE_FAILED
            return 0.0 if is_denied and evidence.size_uv == HOLD_SIZE_UV else 1.0
        if evidence.absent:
            limit_uv = MIN_JUMP_UV if math.isnan(evidence.size_uv) else evidence.size_uv
            if history.would_show(limit_uv, intensity_pct):
                return 0.0
            history.absences += 1
            history.last_had_artefact = False
        return reported
