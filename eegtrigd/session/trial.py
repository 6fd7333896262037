"""A trial as the study hands it out, and the outcome that comes back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from eegtrigd.compiled.kernels import replaced
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.outcome.mep_flaw_kinds import Flaw


class HandPulse(NamedTuple):
    """A pulse that the operator fired at the stimulator, in a hot spot search."""

    at_s: float  # on the loop's clock
    is_timed: bool  # its artefact gave the time; a notice alone can be 0.2 s late
    didt_a_per_us: float = math.nan


@dataclass(frozen=True, eq=False)
class Trial:
    """A permit, with the facts about its trial that the engine does not need."""

    permit: Permit  # shared between threads, so it is copied and never changed
    block: str
    condition: str
    planned: int  # the position in the block's order, from 0
    intensity_pct: int | None  # None if the daemon does not set the intensity
    by_hand: HandPulse | None = None  # such a trial's permit is never issued

    @cached_property
    def serial(self) -> int:
        return int(self.permit.serial)

    @property
    def catch(self) -> bool:
        return bool(self.permit.catch)

    @property
    def train_pulses(self) -> int:
        return int(self.permit.train_pulses)

    def with_permit(self, **values: float) -> "Trial":
        """Return the trial with these fields of its permit changed."""
        return replace(self, permit=replaced(self.permit, **values))


class Outcome(NamedTuple):
    """What a pulse did. A number that is not known is NaN."""

    delivered: float = math.nan  # 1 or 0
    mep_uv: float = math.nan
    muscle_at_rest: bool = True
    noise_uv: float = math.nan  # the EMG before the pulse, measured as an MEP is
    delay_s: float = math.nan  # from the trigger's write to the stimulus
    # `delivered` rests only on an amplifier's trigger input, which may carry the box's own line.
    by_marker_only: bool = False
    mep_flaw: Flaw | None = None  # why `mep_uv` is not known

    @property
    def shows_stimulus(self) -> bool:
        """Is there evidence, other than a trigger marker alone, that the stimulator fired?"""
        return self.delivered == 1 and not self.by_marker_only


def whole_outcome(trial: Trial, outcomes: list[Outcome]) -> Outcome:
    """Return a trial's outcome, which is that of its first pulse.

    A train counts as not delivered if any pulse is missing or was not delivered.
    """
    is_whole = len(outcomes) >= trial.train_pulses and all(each.delivered != 0 for each in outcomes)
    return outcomes[0] if is_whole else outcomes[0]._replace(delivered=0)
