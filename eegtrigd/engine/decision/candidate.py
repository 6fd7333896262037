"""Candidates: the moments at which a pulse could have gone, whether or not one was due."""

from typing import Annotated

from eegtrigd.compiled.kernels import Ints, Struct
from eegtrigd.engine.decision.best_moment import BestMoment
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.holds import HOLDS

CANDIDATE_SLOTS = 4096


class Candidate(Struct):
    """A moment at which a pulse would have landed on the target."""

    rhythm: int  # the tracker that was aimed by
    position: float  # the sample number at which it would have landed, with its fraction
    aimed_deg: float  # the target, or the forecast phase if there is no target
    expected_error_deg: float
    # The share of a trial's waiting time during which the trial would accept this candidate; 0 if a
    # gate was shut. Unless the best moment is sought, the share is 0 or 1.
    accept_share: float
    # Proportional to the candidate's chance of becoming the pulse: the length of the period in
    # which a trial would have to begin, for this to be the first candidate that it accepts.
    selection_weight_s: float
    clean_from: int  # the samples from here up to `samples` were clean, and not blanked
    samples: int  # how many samples had arrived when the candidate was published


class ShadowScheduler(Struct):
    """The state of a scheduler that aims at one rhythm all the time, and never fires."""

    is_in_use: bool  # a trial of the session aims at this rhythm
    permit: Permit  # the latest for this rhythm
    best_moment: BestMoment
    next: Candidate
    planned: bool  # `next` is on target, and only the power and the error bar could stop it
    crossing_s: float  # when the write for `next` would be due
    power_uv: float
    aim_again_s: float  # no aiming is needed before this

    last_run_s: float
    bad_signal_s: float  # for how long the signal has been bad
    clock_s: float  # a clock that stops during blanking, and during most of a long bad stretch
    served_s: float  # on that clock: a trial that began before this would have had its pulse
    solved_permit: int  # the serial of the permit for which the best moment is being solved


class Tally(Struct):
    """Counts the targets that passed without a pulse."""

    withheld: Annotated[Ints, HOLDS]  # indexed by Hold
    next_s: float  # when the next target passes and is to be counted; infinite if none is awaited
    last_s: float  # when a target was last counted
