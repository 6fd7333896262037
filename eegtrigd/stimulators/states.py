"""The states of a serial stimulator, as its driver knows them: a state and an event in, the next
state out."""

from enum import Enum, auto


class State(Enum):
    """In a state that ends in -ING, an order was sent and no status has yet shown it obeyed."""

    GREETING = auto()  # taking control of it, which also disables it
    DISABLING = auto()
    DISABLED = auto()
    SETTING = auto()  # a new intensity, while it is disabled
    ENABLING = auto()
    ENABLED = auto()  # the only state in which a trigger may go out
    ADJUSTING = auto()  # a new intensity, while it is enabled
    DROPPED = auto()  # it was found disabled, and the cause is being looked for
    CLOSED = auto()


class Event(Enum):
    GREET = auto()  # it no longer obeys the serial line, or may not
    DISABLE = auto()
    SET = auto()
    ENABLE = auto()
    OBEYED = auto()  # a status that was asked for after the order shows it carried out
    FOUND_DISABLED = auto()
    CLOSE = auto()


def next_state(state: State, event: Event) -> State:
    """An event that does not apply leaves the state as it is."""
    match state, event:
        case (State.CLOSED, _) | (_, Event.CLOSE):
            return State.CLOSED
        case (_, Event.GREET) | (State.GREETING, Event.DISABLE):
            return State.GREETING
        case _, Event.DISABLE:
            return State.DISABLING
        case State.GREETING | State.DISABLING | State.SETTING, Event.OBEYED:
            return State.DISABLED
        case State.ENABLING | State.ADJUSTING, Event.OBEYED:
            return State.ENABLED
        case State.DISABLED, Event.SET:
            return State.SETTING
        case State.DISABLED, Event.ENABLE:
            return State.ENABLING
        case State.ENABLED, Event.SET:
            return State.ADJUSTING
        case State.ENABLED | State.ADJUSTING, Event.FOUND_DISABLED:
            return State.DROPPED
    return state
