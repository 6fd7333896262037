"""A trial's window for the best moment, and whether a moment in it is good enough."""

import math

from eegtrigd.compiled.kernels import kernel
from eegtrigd.engine.decision.best_moment import LEVELS, SLOT_S, good_enough_within_s
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.state import Engine

_CUE_MARGIN_CYCLES = 2


@kernel
def is_on_cue(permit: Permit) -> bool:
    return permit.latest_s < math.inf


@kernel
def window_s(permit: Permit) -> float:
    """Return for how long such a trial may choose."""
    if permit.choose_within_s == 0:
        return 0.0
    if is_on_cue(permit):
        return min(permit.latest_s - permit.earliest_s, LEVELS * SLOT_S)
    return max(permit.choose_within_s - permit.pause_s, 0.0)


@kernel
def window_end_s(engine: Engine, first_aimed_s: float) -> float:
    """Return when choosing ends. After that, the first target that the gates allow is taken."""
    permit = engine.permit
    if permit.choose_within_s == 0:
        return -math.inf
    if is_on_cue(permit):
        return permit.latest_s - _CUE_MARGIN_CYCLES / engine.trackers[0].peak_hz
    # The first trial after `arm` gets as long as any other, however long ago the last one was.
    end_s = first_aimed_s + window_s(permit)
    usual_end_s = engine.trial_ended_s + permit.choose_within_s
    return usual_end_s if usual_end_s > end_s else end_s  # NaN before the first trial


@kernel
def is_good_enough(engine: Engine, error_deg: float, left_s: float) -> bool:
    if left_s <= 0:
        return True
    best = engine.best_moment
    # With nothing learned yet, a trial had better look and learn, but a cue must not risk lapsing.
    unknown = best.levels_known < min(left_s / SLOT_S, LEVELS)
    if math.isnan(error_deg) or (unknown and is_on_cue(engine.permit)):
        return True
    return left_s <= good_enough_within_s(best, error_deg)
