"""The engine's whole state, and the records that it publishes."""

from typing import Annotated

from eegtrigd.compiled.kernels import Ints, Struct
from eegtrigd.compiled.ring import Cursor
from eegtrigd.config.schema import MAX_RHYTHMS
from eegtrigd.engine.clock.model import Clock
from eegtrigd.engine.decision.best_moment import BestMoment
from eegtrigd.engine.decision.candidate import ShadowScheduler, Tally
from eegtrigd.engine.decision.guard import Guard
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.settings import LoopSettings
from eegtrigd.engine.rhythm.body_gate import BodyGate
from eegtrigd.engine.rhythm.tracker import Tracker

MAIN, AUX = 0, 1  # the two streams
IDLE_S = 0.01  # the longest wait for the main stream, and so for the other one or a command
PULSE_SLOTS = 4096
READING_SLOTS = 32768


class StreamInput(Struct):
    """What the engine knows of one stream."""

    period_s: float  # nominal; 0 if there is no such stream
    clock: Clock
    blank_from: int
    blank_until: int  # the first sample after the latest artefact
    hold_until: int  # the first at which real samples outweigh those that stood in for it
    silent_s: float
    eyes: BodyGate
    muscles: BodyGate


class PlannedWrite(Struct):
    """The next write."""

    due_s: float  # infinite if nothing is planned
    train_pulse: int  # counted from 0
    estimated_deg: float
    amplitude_uv: float
    expected_error_deg: float


class PulseRecord(Struct):
    """A pulse or catch trial that has happened."""

    permit: int  # its serial
    trial: int  # counted from 0
    train_pulse: int  # counted from 0
    marker_code: int
    catch: bool
    target_deg: float
    estimated_deg: float
    amplitude_uv: float
    expected_error_deg: float

    number: int  # among the pulses sent, from 1; 0 for a catch trial
    failed: bool
    delay_s: float  # the one that it was aimed with
    landed_s: float
    position: float  # the sample number at which it landed, with its fraction
    aux_position: float
    lateness_s: float
    write_s: float
    sample_age_s: float
    wait_s: float  # since the trial before; NaN for the first
    long_wait: bool


class RhythmReading(Struct):
    """The main rhythm at one sample of the working rate."""

    index: int
    time_s: float  # NaN while the clock is not locked
    signal_uv: float  # the prefiltered montage; these four are NaN while the signal is bad
    phase_deg: float
    amplitude_uv: float
    power_uv: float
    lower_uv: float
    upper_uv: float
    hold: int
    gaps: int


class Engine(Struct):
    rhythms: int
    trackers: Annotated[list[Tracker], MAX_RHYTHMS]
    inputs: Annotated[list[StreamInput], 2]
    settings: LoopSettings
    guard: Guard

    fault: int
    finished: bool
    hold: int  # why it is not firing right now
    lower_uv: float  # the current trial's power window
    upper_uv: float
    planned_s: float  # when it last planned
    permit: Permit  # the latest
    holds_permit: bool  # it has not been used or revoked
    last_finished_permit: Annotated[
        Ints, 1
    ]  # the serial of the last one under which no more can fire
    next: PlannedWrite
    trials_done: int
    trial_ended_s: float  # NaN before the first
    wait_s: float  # how long the latest trial came after the one before
    crossing_s: float  # when the last forecast reaches the target; infinite if there is none
    first_aimed_s: float  # since it was last armed; infinite until then
    best_moment: BestMoment
    shadow: ShadowScheduler
    tally: Tally
    pulse_cursor: Cursor
    pulses: Annotated[list[PulseRecord], PULSE_SLOTS]
    reading_cursor: Cursor
    readings: Annotated[list[RhythmReading], READING_SLOTS]
