"""The daemon's state machine: a state and an event in, the next state out."""

from enum import Enum, StrEnum, auto


class State(StrEnum):
    WAITING = auto()
    CALIBRATING = auto()
    DISARMED = auto()
    ARMED = auto()
    RESTING = auto()
    FINISHED = auto()
    FAULT = auto()


class StateEvent(Enum):
    NEEDS_CALIBRATION = auto()  # the stream flows and no fault is left, but there is no model yet
    READY = auto()  # the same, with all that a pulse needs
    ARM = auto()
    REST = auto()  # `arm`, when the block is one of rest
    DISARM = auto()
    REDO = auto()  # a block is to be done again
    FINISH = auto()  # the trials are done, or the budget is spent
    FAULT = auto()


def next_state(state: State, event: StateEvent) -> State:
    """An event that does not apply leaves the state as it is."""
    match state, event:
        case State.FINISHED, StateEvent.REDO:
            return State.WAITING
        case (State.FINISHED, _) | (_, StateEvent.FINISH):
            return State.FINISHED
        case _, StateEvent.FAULT:
            return State.FAULT
        case State.WAITING | State.RESTING | State.FAULT, StateEvent.NEEDS_CALIBRATION:
            return State.CALIBRATING
        case State.WAITING | State.CALIBRATING | State.FAULT, StateEvent.READY:
            return State.DISARMED
        case State.DISARMED, StateEvent.ARM:
            return State.ARMED
        case State.DISARMED, StateEvent.REST:
            return State.RESTING
        case State.ARMED | State.RESTING, StateEvent.DISARM:
            return State.DISARMED
    return state
