"""The session's states, the events that move it between them, and its lasting faults."""

from enum import Enum, StrEnum, auto

from eegtrigd.errors import EegtrigdError
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.io_interfaces import Logbook

ARM_CONTINUES = "`eegtrigd arm` goes on."  # ends the message of a fault that `arm` clears


class State(StrEnum):
    """The state of a session, as `status` shows it. Pulses are possible only in ARMED."""

    WAITING = auto()
    CALIBRATING = auto()
    DISARMED = auto()
    ARMED = auto()
    RESTING = auto()
    FINISHED = auto()
    FAULT = auto()


class StateEvent(Enum):
    """Something that can move a session from one state to another."""

    NEEDS_CALIBRATION = auto()  # the stream flows, no fault is left, but a calibration is running
    READY = auto()  # the stream flows, no fault is left, and no calibration is running
    ARM = auto()
    REST = auto()  # `arm`, when the block is a rest
    DISARM = auto()
    REDO = auto()  # a block is to be done again
    FINISH = auto()  # the trials are done, or the budget of pulses is used up
    FAULT = auto()


def next_state(state: State, event: StateEvent) -> State:
    """Return the state after an event. An event that does not apply leaves the state as it is."""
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


UNDER_WAY = (State.ARMED, State.RESTING)  # the states in which a block is running


class ArmingState:
    """Holds the state and the lasting faults, and ties the state to the count of disarms.

    Any thread may read `state`.
    """

    def __init__(self, disarms: DisarmCounter, logbook: Logbook) -> None:
        self.disarms = disarms
        self.last_fault: str | None = None
        # Each lasting fault's message, by the part that failed: "stream", "box", "stimulator",
        # "recording", "control", "dose", "strays" or "setup".
        self._faults: dict[str, str] = {}
        self._state = State.WAITING
        self._logbook = logbook
        self.armed_at_count = -1  # the count of disarms at the last `arm`

    @property
    def state(self) -> State:
        """The current state. A `disarm` shows at once, before the session's thread has seen it."""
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
        """Enter ARMED, or RESTING for a rest block. Raise if a disarm came since that count."""
        self.sync_disarm()
        self.check_count(disarm_count)
        self.armed_at_count = disarm_count
        self.apply(StateEvent.REST if to_rest else StateEvent.ARM)

    def disarm_with(self, event: StateEvent) -> None:
        """Apply the event and disarm.

        That voids every pending `arm`, which was not meant for what comes next.
        """
        if event != StateEvent.DISARM:  # applied first, or a client could glimpse `disarmed`
            self.apply(event)
        self.disarms.disarm()
        self.apply(StateEvent.DISARM)

    def fault(self, part: str, message: str) -> None:
        """Record a lasting fault and disarm, unless that part already has the same fault."""
        if self._faults.get(part) != message:
            self._faults[part] = self.last_fault = message
            self.disarm_with(StateEvent.FAULT)
            self._logbook.log("error", "fault", part=part, reason=message)
            self._logbook.incident(message)

    def clear_fault(self, part: str) -> bool:
        """Clear a part's fault, and return whether it had one.

        The state follows at the session's next step.
        """
        return self._faults.pop(part, None) is not None

    def sync_disarm(self) -> None:
        """Bring the stored state up to date with a `disarm` from another thread."""
        if self.state != self._state:
            self.apply(StateEvent.DISARM)

    def apply(self, event: StateEvent) -> None:
        """Move to the state that follows the event, and log the change."""
        state = next_state(self._state, event)
        if state != self._state:
            self._logbook.log("info", "state", now=state.value, was=self._state.value)
            self._state = state
