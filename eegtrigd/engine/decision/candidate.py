"""Candidates: the moments at which a pulse could have gone, whether or not one was due."""

from typing import Annotated

from eegtrigd.compiled.kernels import Ints, Struct
from eegtrigd.compiled.ring import Cursor
from eegtrigd.engine.holds import HOLDS

CANDIDATE_SLOTS = 4096


class Candidate(Struct):
    position: float  # the sample number at which it would have landed, with its fraction
    aimed_deg: float  # the target, or without one the forecast
    expected_error_deg: float
    # Of the time for which a trial waits, the share in which it would be taken; 0 if a gate was
    # shut. Unless the best moment is sought, that is 0 or 1.
    accept_share: float
    # Its chance of being the pulse: for how long a span of trials' beginnings it is the first
    # that is taken.
    selection_weight_s: float
    clean_from: int  # the samples from here up to `samples` were sound, and not blanked
    samples: int


class ShadowScheduler(Struct):
    """Aims all the time, by the latest permit, and fires nothing."""

    next: Candidate
    planned: bool  # `next` is on target, and only the power and the error bar could stop it
    crossing_s: float
    power_uv: float
    look_again_s: float

    seen_s: float  # when it last ran
    troubled_s: float  # for how long the signal has been bad
    clock_s: float  # leaves out blanked time, and most of a long trouble
    served_s: float  # on that clock: a trial that began before this would have had its pulse
    solved_permit: int

    cursor: Cursor
    candidates: Annotated[list[Candidate], CANDIDATE_SLOTS]


class Tally(Struct):
    withheld: Annotated[Ints, HOLDS]
    next_s: float  # when the next passing is to be counted; infinite if none is awaited
    last_s: float  # when one last was
