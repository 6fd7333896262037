"""The events that drive the engine. Live, they are written down; replay feeds them in again.

The numbers and the layout of an event are part of the session folder's format.
"""

from enum import IntEnum

from eegtrigd.compiled.kernels import Struct


class EngineEvent(IntEnum):
    SAMPLES = 0  # `count` samples, maybe none, arrived at `at_s`; the engine planned at `then_s`
    AUX_SAMPLES = 1  # `count` samples of the auxiliary stream arrived at `at_s`
    FIRE = 2  # the guard was asked at `at_s`; the write ended at `then_s`, and failed if `count`
    START = 3  # the streams were connected
    ARM = 4
    DISARM = 5  # `count` is the Fault, if there was one
    SETTINGS = 6  # `count` says which of the session's changes
    MODEL = 7  # calibration ended, and its model was installed
    CLEAR_FAULT = 8  # the box was opened again
    # From session format 2 on.
    PERMIT = 9  # the engine took the permit whose serial is `count`
    REVOKE = 10  # it gave up the one that it held
    FINISH = 11  # no trial is left if `count`, or else some are again
    CLEARED = 12  # the stimulator is vouched for until `then_s`
    DELAY = 13  # `count` microseconds are the delay to aim with
    EARLIER_PULSES = 14  # a resumed session has already sent `count`
    EARLIER_TRIALS = 15
    # From session format 3 on.
    STRAY_PULSE = 16  # the stimulator fired without a trigger


class JournalEntry(Struct):
    kind: int
    count: int
    at_s: float
    then_s: float
