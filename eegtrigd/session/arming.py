"""The one owner of "may it fire". Only the session's thread changes it; any thread may read it."""

from collections.abc import Callable

import structlog

from eegtrigd.engine.journal import Kind
from eegtrigd.engine.runner import Runner
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.disarm_counter import Latch
from eegtrigd.session.states import Event, State, next_state

UNDER_WAY = (State.ARMED, State.RESTING)

log = structlog.get_logger()


class Owner:
    def __init__(self, latch: Latch, note_incident: Callable[[str], None]) -> None:
        self.latch = latch
        self.faults: dict[str, str] = {}  # by the part that failed
        self.last_fault: str | None = None
        self._state, self._ticket = State.WAITING, -1
        self._note_incident = note_incident

    @property
    def state(self) -> State:
        """A `disarm` shows at once, before the session's thread has seen it."""
        state = self._state
        return state if self._ticket == self.latch.count else next_state(state, Event.DISARM)

    def is_armed(self) -> bool:
        return self.state == State.ARMED

    def arm(self, runner: Runner, ticket: int, *, to_rest: bool) -> None:
        """`ticket` is the latch's count when the `arm` began."""
        self.catch_up()
        self.check_ticket(ticket)
        self._ticket = ticket
        self.take(Event.REST if to_rest else Event.ARM)
        self.keep_armed(runner)

    def check_ticket(self, ticket: int) -> None:
        if ticket != self.latch.count:
            raise EegtrigdError(
                "Not armed: a `disarm`, a fault or the end of a block came in the meantime."
            )

    def keep_armed(self, runner: Runner) -> None:
        """Arm the loop if the state says so. The loop checks the ticket once more."""
        if self.is_armed():
            runner.send(Kind.ARM, self._ticket)

    def halt(self, event: Event) -> None:
        """Disarm, and void every `arm` on its way: it was not meant for what comes next."""
        if event != Event.DISARM:  # first, so that nobody sees `disarmed` in between
            self.take(event)
        self.latch.trip()
        self.take(Event.DISARM)

    def fault(self, part: str, message: str) -> None:
        if self.faults.get(part) != message:
            self.faults[part] = self.last_fault = message
            self.halt(Event.FAULT)
            log.error("fault", part=part, reason=message)
            self._note_incident(message)

    def catch_up(self) -> None:
        """Take note of a `disarm` that went round the queue."""
        if self.state != self._state:
            self.take(Event.DISARM)

    def take(self, event: Event) -> None:
        state = next_state(self._state, event)
        if state != self._state:
            log.info("state", now=state.value, was=self._state.value)
            self._state = state
