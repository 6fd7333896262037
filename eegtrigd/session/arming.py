"""The session's states, what moves it between them, and its lasting faults."""

from enum import Enum, StrEnum, auto

from eegtrigd.errors import EegtrigdError
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.io_interfaces import Logbook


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


UNDER_WAY = (State.ARMED, State.RESTING)
GO_ON = "`eegtrigd arm` goes on."


class ArmingState:
    """The state machine, tied to the count of disarms. Any thread may read `state`."""

    def __init__(self, disarms: DisarmCounter, logbook: Logbook) -> None:
        self.disarms = disarms
        self.last_fault: str | None = None
        self._faults: dict[str, str] = {}  # by the part that failed
        self._state, self._logbook = State.WAITING, logbook
        self.armed_at_count = -1  # of disarms

    @property
    def state(self) -> State:
        """A `disarm` shows at once, before the session's thread has seen it."""
        state = self._state
        is_current = self.armed_at_count == self.disarms.count
        return state if is_current else next_state(state, StateEvent.DISARM)

    @property
    def fault_text(self) -> str:
        return " ".join(self._faults.values())

    def is_armed(self) -> bool:
        return self.state == State.ARMED

    def has_fault(self, part: str) -> bool:
        return part in self._faults

    def check_count(self, disarm_count: int) -> None:
        """Refuse an `arm` that began when the count of disarms was lower."""
        if disarm_count != self.disarms.count:
            void = "Not armed: a `disarm`, a fault or the end of a block came in the meantime."
            raise EegtrigdError(f"{void} {self.fault_text}".strip())

    def arm(self, disarm_count: int, *, to_rest: bool) -> None:
        self.sync_disarm()
        self.check_count(disarm_count)
        self.armed_at_count = disarm_count
        self.apply(StateEvent.REST if to_rest else StateEvent.ARM)

    def halt(self, event: StateEvent) -> None:
        """Disarm, and void every `arm` on its way: it was not meant for what comes next."""
        if event != StateEvent.DISARM:  # first, so that nobody sees `disarmed` in between
            self.apply(event)
        self.disarms.disarm()
        self.apply(StateEvent.DISARM)

    def fault(self, part: str, message: str) -> None:
        if self._faults.get(part) != message:
            self._faults[part] = self.last_fault = message
            self.halt(StateEvent.FAULT)
            self._logbook.log("error", "fault", part=part, reason=message)
            self._logbook.incident(message)

    def clear_fault(self, part: str) -> bool:
        """Return whether that part had a fault. The state follows at the session's next step."""
        return self._faults.pop(part, None) is not None

    def sync_disarm(self) -> None:
        """Take note of a `disarm` from another thread."""
        if self.state != self._state:
            self.apply(StateEvent.DISARM)

    def apply(self, event: StateEvent) -> None:
        state = next_state(self._state, event)
        if state != self._state:
            self._logbook.log("info", "state", now=state.value, was=self._state.value)
            self._state = state
