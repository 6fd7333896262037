"""The states of a serial stimulator, as its driver knows them: a state and an event in, the next
state out."""

from enum import Enum, auto


class DriverState(Enum):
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


class DriverEvent(Enum):
    GREET = auto()  # it no longer obeys the serial line, or may not
    DISABLE = auto()
    SET = auto()
    ENABLE = auto()
    OBEYED = auto()  # a status that was asked for after the order shows it carried out
    FOUND_DISABLED = auto()
    CLOSE = auto()


def next_state(state: DriverState, event: DriverEvent) -> DriverState:
    """An event that does not apply leaves the state as it is."""
    match state, event:
        case (DriverState.CLOSED, _) | (_, DriverEvent.CLOSE):
            return DriverState.CLOSED
        case (_, DriverEvent.GREET) | (DriverState.GREETING, DriverEvent.DISABLE):
            return DriverState.GREETING
        case _, DriverEvent.DISABLE:
            return DriverState.DISABLING
        case DriverState.GREETING | DriverState.DISABLING | DriverState.SETTING, DriverEvent.OBEYED:
            return DriverState.DISABLED
        case DriverState.ENABLING | DriverState.ADJUSTING, DriverEvent.OBEYED:
            return DriverState.ENABLED
        case DriverState.DISABLED, DriverEvent.SET:
            return DriverState.SETTING
        case DriverState.DISABLED, DriverEvent.ENABLE:
            return DriverState.ENABLING
        case DriverState.ENABLED, DriverEvent.SET:
            return DriverState.ADJUSTING
        case DriverState.ENABLED | DriverState.ADJUSTING, DriverEvent.FOUND_DISABLED:
            return DriverState.DROPPED
    return state
