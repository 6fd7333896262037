"""Why the engine is not firing. Stored files use the names, never the numbers."""

from enum import IntEnum


class Hold(IntEnum):
    """A reason why the engine is not firing right now. `EXPLANATIONS` describes each."""

    NONE = 0
    DISARMED = 1
    FINISHED = 2
    REFRACTORY = 3
    BLANKED = 4
    SETTLING = 5
    NOT_A_NUMBER = 6
    FLAT = 7
    SATURATED = 8
    ARTEFACT = 9
    LOST_SAMPLES = 10
    BACKLOG = 11
    STALE = 12
    CLOCK = 13
    AUX_STREAM = 14
    POWER_LOW = 15
    POWER_HIGH = 16
    POWER_UNKNOWN = 17
    EXPECTED_ERROR = 18
    OTHER_RHYTHM = 19
    BLINK = 20
    MUSCLE = 21
    DEADLINE = 22
    MIN_INTERVAL = 23
    BUDGET = 24
    NO_TRIAL = 25
    STIMULATOR = 26
    BEST_MOMENT = 27
    EXTERNAL_GATE = 28


class Fault(IntEnum):
    """A lasting fault, on which the engine disarms itself."""

    NONE = 0
    STREAM_CLOSED = 1
    STREAM_SILENT = 2
    STREAM_TIMING = 3
    BOX_WRITE = 4
    ESTIMATOR = 5


HOLDS = len(Hold)
MAX_SILENCE_S = 2.0  # a stream that is silent for longer is a fault

EXPLANATIONS = {
    Hold.NONE: "waiting for the target phase",
    Hold.DISARMED: "not armed",
    Hold.FINISHED: "the trials are done, or the pulse budget is spent",
    Hold.REFRACTORY: "in the refractory time",
    Hold.BLANKED: "discarding the last pulse's artefact",
    Hold.SETTLING: "the estimator is settling",
    Hold.NOT_A_NUMBER: "a channel of the montage sent NaN or infinity",
    Hold.FLAT: (
        "a channel of the montage is flat, or a straight line: check the electrode, stream.unit, "
        "and whether the connector fills in lost samples"
    ),
    Hold.SATURATED: "a channel of the montage is saturated or stuck at one value",
    Hold.ARTEFACT: "the amplitude is above the limits under `artefacts`",
    Hold.LOST_SAMPLES: "samples were lost, or their stamps jumped",
    Hold.BACKLOG: "samples arrive later than usual",
    Hold.STALE: "the newest sample is too old",
    Hold.CLOCK: "learning the stream's timing",
    Hold.AUX_STREAM: "the EOG or EMG stream is late",
    Hold.POWER_LOW: "the power is below its lower limit",
    Hold.POWER_HIGH: "the power is above its upper limit",
    Hold.POWER_UNKNOWN: "collecting clean signal for the power percentile",
    Hold.EXPECTED_ERROR: "the expected error is above max_expected_error_deg",
    Hold.OTHER_RHYTHM: "a further rhythm is outside its phase or power window",
    Hold.BLINK: "a blink or eye movement",
    Hold.MUSCLE: "a muscle is active",
    Hold.DEADLINE: "the moment was missed",
    Hold.MIN_INTERVAL: "too soon after the last pulse",
    Hold.BUDGET: "the pulse budget is spent",
    Hold.NO_TRIAL: "waiting for a cue, or for the last pulse's outcome",
    Hold.STIMULATOR: "the stimulator is not ready at this trial's intensity",
    Hold.BEST_MOMENT: "waiting for a moment with a narrower error bar",
    Hold.EXTERNAL_GATE: "an external gate is closed",
}

FAULT_MESSAGES = {
    Fault.STREAM_CLOSED: "The stream was closed. Restart the amplifier's LSL connector.",
    Fault.STREAM_SILENT: "The stream was silent for 2 s. Check the amplifier and its program.",
    Fault.STREAM_TIMING: (
        "The stream's timing could not be trusted for 10 s: its samples come late or too "
        "unevenly, or its true rate is over 0.3 % off the stated one. Restart the amplifier's "
        "program, and look at `eegtrigd check --live`."
    ),
    Fault.ESTIMATOR: (
        "The estimator raised an exception, which is on the daemon's standard error. Repair its "
        "package, or choose another estimator."
    ),
    Fault.BOX_WRITE: "A write to the trigger box failed. Check the box and its cable.",
}
