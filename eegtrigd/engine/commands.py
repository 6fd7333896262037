"""All that drives the engine: the mailbox from Python, the commands, and their journal.

The numbers and the layout of an event are part of the session folder's format.
"""

from enum import IntEnum
from typing import Annotated

from eegtrigd.compiled.kernels import Floats, Ints, Struct, kernel
from eegtrigd.config.trial import MAX_EXTERNAL_GATES
from eegtrigd.engine.decision.firing import arm, disarm, drop_plan, record_by_hand, revoke_permit
from eegtrigd.engine.decision.guard import count_pulse
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.settings import LoopSettings
from eegtrigd.engine.holds import Fault
from eegtrigd.engine.intake import start_streams
from eegtrigd.engine.state import Engine

PERMIT_SLOTS = 256


class EngineEvent(IntEnum):
    """A kind of journal entry. Most kinds are also commands that Python can send.

    The comments name the fields of `JournalEntry`. A command's argument is stored as `count`.
    """

    SAMPLES = 0  # `count` samples, maybe none, arrived at `at_s`; the engine planned at `then_s`
    AUX_SAMPLES = 1  # `count` samples of the auxiliary stream arrived at `at_s`
    FIRE = 2  # the guard was asked at `at_s`; the write ended at `then_s`, and failed if `count`
    START = 3  # the streams were connected
    ARM = 4
    DISARM = 5  # `count` is the Fault, if there was one
    SETTINGS = 6  # `count` is the index in the session's list of config changes
    MODEL = 7  # calibration ended, and the folder's model with the index `count` was installed
    CLEAR_FAULT = 8  # the box was opened again
    # From session format 2 on.
    PERMIT = 9  # the engine took the permit whose serial is `count`
    REVOKE = 10  # the engine gave up the permit that it held
    FINISH = 11  # `count` is 1 when no trial is left, and 0 when there are trials again
    INTENSITY_CONFIRMED = 12  # the stimulator's intensity counts as confirmed until `then_s`
    DELAY = 13  # `count` microseconds are the delay to aim with
    EARLIER_PULSES = 14  # a resumed session has already sent `count` pulses
    EARLIER_TRIALS = 15  # a resumed session has already done `count` trials
    # From session format 3 on.
    STRAY_PULSE = 16  # the stimulator fired without a trigger
    BY_HAND = 17  # pulse by hand number `count`, which landed at `at_s`, is a trial of its own
    ALLOW = 18  # external gate number `count` is open until `then_s`


class JournalEntry(Struct):
    """One event in the journal, from which a replay repeats the engine's decisions."""

    kind: int  # an EngineEvent, which says what the other fields mean
    count: int
    at_s: float
    then_s: float


class Mailbox(Struct):
    """The memory through which Python commands the running loop, without locks."""

    # One command. The sender fills it in, raises `posted`, and waits for `done` to follow.
    kind: int
    argument: int
    settings: LoopSettings
    landed_s: float  # for BY_HAND
    posted: Annotated[Ints, 1]
    done: Annotated[Ints, 1]

    # The queue of permits. Permit n is in slot n - 1, modulo the length.
    permits: Annotated[list[Permit], PERMIT_SLOTS]
    issued: Annotated[Ints, 1]  # how many permits Python has queued
    taken: int  # how many of them the loop has taken or discarded

    # Flags, which bypass any waiting command. The loop reads the disarm count and the times
    # again just before each write.
    disarms: Annotated[Ints, 1]  # how often `disarm` was asked for
    disarms_applied: int
    intensity_confirmed_until_s: float  # for the guard; written with one aligned store
    gates_open_until_s: Annotated[Floats, MAX_EXTERNAL_GATES]  # likewise
    stop_requested: Annotated[Ints, 1]  # 1 asks `run_loop` to return
    # The loop sets this to 1 from its last reading of the flags until the write is over.
    writing: Annotated[Ints, 1]


@kernel
def apply_command(engine: Engine, kind: int, argument: int, now_s: float) -> None:
    """Carry out a command on the engine. The live loop and the replay of a journal share this."""
    if kind == EngineEvent.START:
        disarm(engine, Fault.NONE.value)
        start_streams(engine, now_s)
    elif kind == EngineEvent.ARM:
        arm(engine)
    elif kind == EngineEvent.DISARM:
        disarm(engine, argument)
    elif kind == EngineEvent.CLEAR_FAULT and engine.fault == Fault.BOX_WRITE:
        engine.fault = Fault.NONE
    elif kind == EngineEvent.REVOKE:
        revoke_permit(engine)
    elif kind == EngineEvent.FINISH:
        engine.finished = argument != 0
    elif kind == EngineEvent.DELAY:
        engine.settings.delay_s = argument / 1e6
    elif kind == EngineEvent.EARLIER_PULSES:
        engine.guard.pulses += argument
        engine.guard.last_pulse_s = now_s  # the last pulse may have been just now
    elif kind == EngineEvent.STRAY_PULSE:
        count_pulse(engine.guard, now_s, False)
        drop_plan(engine)
    elif kind == EngineEvent.BY_HAND:
        record_by_hand(engine, argument, now_s)
    elif kind == EngineEvent.EARLIER_TRIALS:
        engine.trials_done += argument
