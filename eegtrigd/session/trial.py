"""A trial as the study hands it out, and what comes back of it."""

import math
from typing import Any, NamedTuple

from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.settings import Levels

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
    """What a trial's first pulse did. What is not known is NaN."""

    delivered: float = math.nan  # 1 or 0
    mep_uv: float = math.nan
    muscle_at_rest: bool = True
