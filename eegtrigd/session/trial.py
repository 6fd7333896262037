"""A trial as the study hands it out, and what comes back of it."""

import math
from typing import Any, NamedTuple

from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.settings import Levels
from eegtrigd.outcome.flaws import Flaw

_PERMIT_FIELDS = len(Permit.__annotations__)


class Trial(NamedTuple):
    """The fields of a `Permit`, in its order, and then what the engine need not know."""

    serial: int
    target_deg: float
    catch: bool
    marker_code: int
    train_pulses: int
    train_interval_s: float
    power: Levels
    max_expected_error_deg: float
    muscles_may_move: bool
    pause_s: float
    choose_within_s: float
    earliest_s: float
    latest_s: float
    long_wait_s: float
    blank_s: float

    block: str
    condition: str
    planned: int  # its place in the block's order, from 0
    intensity_pct: int | None  # None if the daemon does not set it

    def permit(self) -> tuple[Any, ...]:
        return self[:_PERMIT_FIELDS]


class Outcome(NamedTuple):
    """What a pulse did. What is not known is NaN."""

    delivered: float = math.nan  # 1 or 0
    mep_uv: float = math.nan
    muscle_at_rest: bool = True
    noise_uv: float = math.nan  # the EMG before the pulse, measured as an MEP is
    delay_s: float = math.nan
    by_marker_only: bool = False  # `delivered` rests on an input that may carry the box's own line
    mep_flaw: Flaw | None = None  # why `mep_uv` is not known

    @property
    def shows_stimulus(self) -> bool:
        return self.delivered == 1 and not self.by_marker_only


def whole_outcome(trial: Trial, outcomes: list[Outcome]) -> Outcome:
    """Return a trial's outcome from its pulses'. A train is delivered only if all of it is."""
    is_whole = len(outcomes) >= trial.train_pulses and all(each.delivered != 0 for each in outcomes)
    return outcomes[0] if is_whole else outcomes[0]._replace(delivered=0)
