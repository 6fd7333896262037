"""The engine's whole state, and the records that it publishes."""

from typing import Annotated

from eegtrigd.compiled.kernels import Ints, Struct
from eegtrigd.compiled.ring import Cursor
from eegtrigd.config.rhythm import MAX_RHYTHMS
from eegtrigd.engine.clock.model import Clock
from eegtrigd.engine.decision.candidate import CANDIDATE_SLOTS, Candidate, ShadowScheduler, Tally
from eegtrigd.engine.decision.guard import Guard
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.settings import LoopSettings
from eegtrigd.engine.rhythm.body_gate import BodyGate
from eegtrigd.engine.rhythm.tracker import Tracker

MAIN, AUX = 0, 1  # the two streams
# The longest wait for the main stream, and so the longest that the auxiliary stream or a command
# goes unread.
IDLE_S = 0.01
PULSE_SLOTS = 4096
READING_SLOTS = 32768


class StreamInput(Struct):
    """What the engine knows of one stream."""

    period_s: float  # nominal; 0 if there is no such stream
    clock: Clock
    blank_from: int  # the first sample that the latest trial blanked; main stream only
    blank_until: int  # the first sample after the latest artefact
    silent_s: float  # the time since the last sample
    eyes: BodyGate
    muscles: BodyGate


class PlannedWrite(Struct):
    """The next write to the trigger box, and the forecast on which it was planned."""

    due_s: float  # infinite if nothing is planned
    train_pulse: int  # counted from 0
    estimated_deg: float  # the forecast phase at the stimulus; NaN for a train's later pulses
    amplitude_uv: float  # in the measure that `power_threshold` uses
    expected_error_deg: float


class PulseRecord(Struct):
    """A pulse or catch trial that has happened."""

    permit: int  # the permit's serial; below 0 for a pulse by hand
    trial: int  # counted from 0
    train_pulse: int  # counted from 0
    marker_code: int
    catch: bool
    target_deg: float
    estimated_deg: float
    amplitude_uv: float
    expected_error_deg: float

    number: int  # among the pulses sent, from 1; 0 for a catch trial or a pulse by hand
    failed: bool  # the write to the box failed
    delay_s: float  # the delay that the pulse was aimed with
    landed_s: float  # the start of the write plus `delay_s`, on the monotonic clock
    position: float  # the sample number at which it landed, with its fraction
    aux_position: float  # the same in the auxiliary stream; NaN if its clock is not locked
    lateness_s: float  # how long after the planned time the write began
    write_s: float  # how long the write took
    sample_age_s: float  # of the newest sample, when the write began
    wait_s: float  # since the trial before; NaN for the first
    long_wait: bool  # `wait_s` is above the permit's `long_wait_s`


class RhythmReading(Struct):
    """The rhythm that the latest permit aims at, at one sample of the working rate."""

    rhythm: int  # its tracker
    index: int  # the sample's number in the stream
    time_s: float  # NaN while the clock is not locked
    signal_uv: float  # the prefiltered montage; these four are NaN while the signal is bad
    phase_deg: float
    amplitude_uv: float
    power_uv: float
    lower_uv: float  # the current trial's power window
    upper_uv: float
    hold: int  # a Hold
    gaps: int  # how many gaps the stream has had


class Engine(Struct):
    """All the state from which the engine decides when to fire. It does no input or output."""

    inputs: Annotated[list[StreamInput], 2]  # indexed by MAIN and AUX
    settings: LoopSettings
    guard: Guard

    fault: int  # a Fault
    finished: bool  # no trial is left, or the pulse budget is spent
    hold: int  # a Hold: why the engine is not firing right now
    lower_uv: float  # the current trial's power window
    upper_uv: float
    planned_s: float  # when the scheduler last ran
    permit: Permit  # the latest
    holds_permit: bool  # `permit` has not been used or revoked
    # The serial of the last permit under which nothing more can fire.
    last_finished_permit: Annotated[Ints, 1]
    next: PlannedWrite
    trials_done: int
    trial_ended_s: float  # the time of the latest pulse or catch trial; NaN before the first
    wait_s: float  # how long the latest trial came after the one before
    crossing_s: float  # when to write to hit the target, by the last forecast; infinite if none
    first_aimed_s: float  # when the scheduler first aimed after arming; infinite until then
    shadows: Annotated[list[ShadowScheduler], MAX_RHYTHMS]  # one for each tracker
    tally: Tally
    pulse_cursor: Cursor
    pulses: Annotated[list[PulseRecord], PULSE_SLOTS]
    reading_cursor: Cursor
    readings: Annotated[list[RhythmReading], READING_SLOTS]
    candidate_cursor: Cursor
    candidates: Annotated[list[Candidate], CANDIDATE_SLOTS]

    rhythms: int  # how many trackers are in use, in the order of `Config.all_rhythms`
    # They are large, so they come last, where those that are not in use take up no memory.
    trackers: Annotated[list[Tracker], MAX_RHYTHMS]
