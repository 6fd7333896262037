"""The state machine that brings a serial stimulator to the wanted state, and detects its faults.

It has no thread of its own: serial_line.py adds the thread and the real port.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from enum import Enum, auto

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.stimulators.interface import (
    CONFIRMATION_LASTS_S,
    NEVER_S,
    DialTurn,
    Notice,
    Owner,
    Request,
    Setup,
    Stimulator,
    StimulatorReading,
)
from eegtrigd.stimulators.polling import SILENCE_S, ByteLink, SerialPoller
from eegtrigd.stimulators.protocol import Frames, Report, StimulatorProtocol
from eegtrigd.stimulators.readiness import Notices, Readiness

_OBEY_WITHIN_S = 3  # an order that is not obeyed within this is a fault
_REPEAT_S = 0.4  # an order that is not obeyed is repeated after this,
_REPEAT_PER_FRAME_S = 0.1  # plus this for each of its frames


class DriverState(Enum):
    """How far the driver has got with the device.

    In a state that ends in -ING, an order was given and no status has yet shown it obeyed.
    """

    GREETING = auto()  # taking remote control, which also disables the device
    DISABLING = auto()
    DISABLED = auto()
    SETTING = auto()  # a new intensity, while the device is disabled
    ENABLING = auto()
    ENABLED = auto()  # the only state in which a trigger may go out
    ADJUSTING = auto()  # a new intensity, while the device is enabled
    DROPPED = auto()  # found disabled or out of remote control; the cause is being looked for
    CLOSED = auto()


class DriverEvent(Enum):
    """A decision or an observation that can move the driver to another state."""

    GREET = auto()  # the device has left remote control, or may have, or a restart is wanted
    DISABLE = auto()
    SET = auto()
    ENABLE = auto()
    OBEYED = auto()  # a status that was asked for after the order shows it carried out
    FOUND_DISABLED = auto()
    CLOSE = auto()


def next_state(state: DriverState, event: DriverEvent) -> DriverState:
    """Return the state after an event. An event that does not apply leaves the state as it is."""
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


# What the device has been ordered to do in each state that waits for it, as a fault words it.
_ORDERS = {
    DriverState.GREETING: "accept remote control and disable itself",
    DriverState.DISABLING: "disable itself",
    DriverState.SETTING: "take the intensity",
    DriverState.ADJUSTING: "take the intensity",
    DriverState.ENABLING: "let itself be enabled",
}
_DISABLING = (DriverState.GREETING, DriverState.DISABLING)
_SETTING = (DriverState.SETTING, DriverState.ADJUSTING)
_ENABLED_BY_US = (DriverState.ENABLED, DriverState.ADJUSTING, DriverState.DROPPED)


class StimulatorDriver(Stimulator):
    """Sets, enables and supervises a stimulator through its serial protocol.

    Call `step` every 10 ms or so, from one thread. The other methods may run in another thread.
    """

    def __init__(
        self,
        protocol: StimulatorProtocol,
        settings: StimulatorConfig,
        owner: Owner,
        line: ByteLink,
        clock: Callable[[], float],
    ) -> None:
        super().__init__(owner)
        self.reports_pulses, self.stays_enabled = protocol.reports_pulses, protocol.stays_enabled
        self.is_open = False  # whether the device has answered, and was found fit and disabled
        self._protocol, self._line, self._clock = protocol, line, clock
        self._name = f"The {protocol.name} on {settings.port}"
        self._poller = SerialPoller(protocol, line, clock)
        self._readiness = Readiness(protocol, settings)
        self._notices = Notices()
        self._state = DriverState.GREETING
        self._fault: str | None = None  # while there is a fault, the wanted intensity is ignored
        self._stops = self._restarts = 0  # the request's counters, as far as they were acted on
        self._is_broken = False  # whether the port or this driver has failed
        self._verified_pct: int | None = None  # the intensity that this driver set and read back
        self._setting_pct = 0  # the intensity in the latest order to set it
        self._is_setting_seen = True  # whether a status has shown that order obeyed
        # The latest reading, with the request for which it holds. Other threads read this pair.
        self._published = self._request, StimulatorReading(None, False, NEVER_S, "", None)
        self._give_order()

    @property
    def setup(self) -> Setup:
        return self._readiness.setup

    @property
    def may_stay_enabled(self) -> bool:
        return self.stays_enabled and not self._readiness.is_known_disabled

    @property
    def is_lost(self) -> bool:
        return self._is_broken or self._poller.is_silent()

    def restart(self) -> Iterator[None]:
        restarts = self._request.restarts + 1
        self._request = self._request._replace(restarts=restarts)
        while True:
            # Read this first: `_step` sets it only after it has cleared the fault and `is_open`.
            has_restarted = self._restarts == restarts
            if self.is_lost or (has_restarted and self._fault):
                raise EegtrigdError(self._fault or f"{self._name} is lost.")
            if has_restarted and self.is_open:
                return
            yield

    def reading(self) -> StimulatorReading:
        request, reading = self._published
        if request is self._request and not self._fault and self._owner.may_be_enabled():
            return reading
        return reading._replace(ready_until_s=NEVER_S)

    def poll(self) -> list[Notice]:
        fault = self._fault  # read first, as `_fail` releases the notices before it sets the fault
        if not (notices := self._notices.take()) and fault:
            raise EegtrigdError(fault)
        return notices

    def close(self) -> None:
        self.want(None)
        if self._state is not DriverState.CLOSED:
            self._transition(DriverEvent.CLOSE)
            for frame in (self._protocol.disable, *self._protocol.farewell):
                with contextlib.suppress(EegtrigdError):
                    self._line.write(frame)

    def is_confirmed_disabled(self) -> bool:
        """Return whether the device is confirmed disabled, with the latest request handled."""
        is_disabled = self._state is DriverState.DISABLED and not self._readiness.enabled
        return is_disabled and self._published[0] is self._request

    def step(self) -> None:
        """Read, decide and write once. Any exception becomes a fault, which disables the device."""
        try:
            if self._state is not DriverState.CLOSED:
                self._step()
        except EegtrigdError as error:
            self._is_broken = True
            self._fail(str(error))
        except BaseException as error:
            self._is_broken = True
            self._fail(f"{self._name} was disabled, as its driver failed: {error!r}.")

    def _step(self) -> None:
        request = self._request
        poller, readiness = self._poller, self._readiness
        readiness.note_trigger(request.triggered_at_s)
        not_before_s = poller.read_at_s
        reports = poller.read_reports()
        # A stall of this process may have disarmed the device, which is no fault of the device.
        if poller.pop_keep_alive_timeout():
            self._transition(DriverEvent.GREET)
        if request.restarts != self._restarts:
            self.is_open = False
            self._fault = None
            self._verified_pct = None
            self._transition(DriverEvent.GREET)
            self._restarts = request.restarts
        if request.stops != self._stops:
            self._stops = request.stops
            self._verified_pct = None
            self._transition(DriverEvent.DISABLE)
        problems = [self._handle_report(report, not_before_s, request) for report in reports]
        if problem := next(filter(None, problems), "") or self._overdue_problem():
            self._fail(f"{self._name} {problem}")
        if self._state is DriverState.DISABLED and not self._fault:
            self.is_open = True
        wanted_pct = None if self._fault else self._wanted_pct(request, self._dial_turn)
        self._choose_order(wanted_pct, has_answered=any(report.answer for report in reports))
        now_s = self._clock()
        self._notices.release(now_s)
        is_changing = self._state in _ORDERS or wanted_pct not in (None, self._verified_pct)
        # Readiness needs a status that was asked for after the charging time ended.
        needs_new_status = poller.status_query_at_s < readiness.charged_at_s() <= now_s
        poller.send_next(ask_now=is_changing or needs_new_status)
        self._published = request, self._reading(wanted_pct)

    def _transition(self, event: DriverEvent) -> None:
        """Go to the next state, and give that state's order.

        Nothing is sent if the state stays the same, except that GREET restarts a greeting.
        """
        before = self._state
        self._state = next_state(before, event)
        if self._state is before and event is not DriverEvent.GREET:
            return
        if before in _SETTING:  # a setting that is cut short may or may not have been obeyed
            self._is_setting_seen = event is DriverEvent.OBEYED
            self._verified_pct = self._setting_pct if self._is_setting_seen else None
        if self._state in _ORDERS:
            self._give_order()

    def _give_order(self) -> None:
        """Queue the current state's order. An order that disables starts without waiting."""
        self._ordered_active_s = self._sent_active_s = self._poller.active_time_s
        self._readiness.note_order()
        self._poller.order(self._order_frames(), at_once=self._state in _DISABLING)

    def _order_frames(self) -> Frames:
        match self._state:
            case DriverState.GREETING:
                return self._protocol.greeting
            case DriverState.ENABLING:
                return self._protocol.enable
            case DriverState.SETTING | DriverState.ADJUSTING:
                return (self._protocol.set_intensity(self._setting_pct),)
        return (self._protocol.disable,)

    def _handle_report(self, report: Report, not_before_s: float, request: Request) -> str:
        """Process one message from the device. Return what is wrong, or "".

        `not_before_s` is when the port was read before, so the message arrived after it.
        """
        readiness = self._readiness
        now_s = self._clock()
        # These are no sign of a turned dial: no intensity at all, or the one that is being set.
        expected_pcts = (None, self._setting_pct if self._state in _SETTING else None)
        if report.intensity_pct not in (*expected_pcts, readiness.intensity_pct):
            self._notices.mark_intensity_unknown()
        has_discharged = self._state is DriverState.ENABLED and readiness.has_discharged(report)
        dial_problem = self._follow_dial(report, request) if self._dial_is_free else ""
        problem = readiness.update(report, now_s) or dial_problem
        if report.didt_a_per_us is not None:
            didt = float(report.didt_a_per_us)
            self._notices.add(Notice(now_s, readiness.intensity_pct, didt, not_before_s))
        elif has_discharged:  # a Magstim's pulse shows only in its recharging
            self._notices.add(
                Notice(now_s, readiness.intensity_pct, math.nan, self._poller.status_query_at_s)
            )
        if report.intensity_pct == 0 and self._state not in _ENABLED_BY_US:
            self._verified_pct = None  # a unit may go to 0 on being switched: set it again
        is_unexpected = report.intensity_pct not in (*expected_pcts, self._verified_pct)
        if self._verified_pct is not None and is_unexpected:
            problem = problem or (
                f"went to an intensity of {report.intensity_pct} %, which the daemon did not set. "
                "Leave its dial alone while the daemon is armed."
            )
        is_off = report.enabled is False or not report.controlled
        if is_off and self._state in (DriverState.ENABLED, DriverState.ADJUSTING):
            self._transition(DriverEvent.FOUND_DISABLED)
            if self._protocol.temperature:  # heat is the likeliest cause, so read it first
                self._poller.order((self._protocol.temperature,))
        if report.answer:
            self._poller.note_answer()
            if self._poller.is_current:
                self._check_order(report, now_s)
        return problem

    def _follow_dial(self, report: Report, request: Request) -> str:
        """Take a turn of the free dial as the new intensity. Return what is wrong, or ""."""
        dial_pct, before_pct = report.intensity_pct, self._readiness.intensity_pct
        is_ordered = dial_pct == self._setting_pct and not self._is_setting_seen
        # A unit may go to 0 on being switched, so only 0 on an enabled one is the operator's.
        is_switched = dial_pct == 0 and self._state not in _ENABLED_BY_US
        if dial_pct is None or before_pct in (None, dial_pct) or is_ordered or is_switched:
            return ""
        self._dial_turn = DialTurn(
            max(dial_pct, 1), self._poller.status_query_at_s, request.changes
        )
        if self._verified_pct is not None:
            self._verified_pct = dial_pct
        if dial_pct > self._cap_pct:
            return (
                f"was turned to {dial_pct} %, and safety.max_intensity_pct_mso is {self._cap_pct}."
            )
        return ""

    def _check_order(self, answer: Report, now_s: float) -> None:
        """Move on if this status shows the order obeyed, or greet if remote control was lost."""
        if not answer.controlled:
            if self._state not in (DriverState.GREETING, DriverState.DROPPED):
                self._transition(DriverEvent.GREET)
        elif self._state in _DISABLING and not answer.enabled:
            self._readiness.note_disabled()
            self._transition(DriverEvent.OBEYED)
        elif self._state in _SETTING and answer.intensity_pct == self._setting_pct:
            self._transition(DriverEvent.OBEYED)
        elif self._state is DriverState.ENABLING and answer.enabled:
            self._readiness.note_enabled(now_s)
            self._transition(DriverEvent.OBEYED)

    def _overdue_problem(self) -> str:
        """Return the fault if the device was found disabled, is silent or does not obey; or ""."""
        poller = self._poller
        advice = self._protocol.advice
        temperature_c = self._readiness.temperature_c
        coil = f" Its coil is at {temperature_c:g} °C." if temperature_c is not None else ""
        # If the temperature has a query of its own, wait for the reply before naming the fault.
        if self._state is DriverState.DROPPED and (
            not self._protocol.temperature or poller.is_free()
        ):
            return f"was disabled, at its panel or by itself.{coil} See its display."
        if poller.is_silent():
            return f"gave no answer for {SILENCE_S} s. {advice}"
        if (
            self._state in _ORDERS
            and poller.active_time_s > self._ordered_active_s + _OBEY_WITHIN_S
        ):
            return f"did not {_ORDERS[self._state]}.{coil} Check its coil. {advice}"
        return ""

    def _choose_order(self, wanted_pct: int | None, has_answered: bool) -> None:
        """Disable the device if it must not be enabled, and move it towards the wanted state.

        `has_answered` is whether a status arrived in this step.
        """
        allowed = wanted_pct is not None and self._owner.may_be_enabled()
        if self._state in (DriverState.ENABLING, DriverState.ENABLED, DriverState.ADJUSTING):
            # The device is disabled and enabled again before it would disarm itself for lack of a
            # pulse. Any disarming that the driver did not order is therefore a fault.
            if not allowed or self._clock() >= self._readiness.idle_at_s():
                self._transition(DriverEvent.DISABLE)
        elif self._readiness.enabled and self._state is not DriverState.DROPPED:
            self._transition(DriverEvent.DISABLE)
        if self._state in _ORDERS:
            self._repeat_order()
        elif wanted_pct is not None and wanted_pct != self._verified_pct:
            # While the device is enabled, set it only just after a status. Otherwise the setting
            # would hide a turn of the dial, and the charge that the turn left.
            if self._state is DriverState.DISABLED or has_answered:
                self._setting_pct, self._is_setting_seen = wanted_pct, False
                self._transition(DriverEvent.SET)
        elif allowed and self._state is DriverState.DISABLED:
            self._readiness.note_enabling(self._clock())
            self._transition(DriverEvent.ENABLE)

    def _repeat_order(self) -> None:
        """Give the current order again if it has not been obeyed in time.

        The order to enable is never repeated: somebody may have pressed stop since.
        """
        frames = self._order_frames()
        poller = self._poller
        due_active_s = self._sent_active_s + _REPEAT_S + _REPEAT_PER_FRAME_S * len(frames)
        is_due = poller.active_time_s > due_active_s
        if is_due and self._state is not DriverState.ENABLING and poller.is_free():
            self._sent_active_s = poller.active_time_s
            poller.order(frames)

    def _fail(self, message: str) -> None:
        """Record a fault, call `on_fault` if the device was open, and disable the device.

        Only the first fault counts, until a restart.
        """
        if self._fault:
            return
        self._notices.release(math.inf)
        self._fault = message
        if self.is_open:
            with contextlib.suppress(Exception):  # the device must be disabled all the same
                self._owner.on_fault()
        with contextlib.suppress(EegtrigdError):
            self._transition(DriverEvent.DISABLE)

    def _reading(self, wanted_pct: int | None) -> StimulatorReading:
        """Return the reading to publish: until when a trigger may go out, or why none may."""
        readiness = self._readiness
        name = self._protocol.name
        trusted_until_s = self._poller.oldest_query_at_s + CONFIRMATION_LASTS_S
        until_s = NEVER_S
        if wanted_pct is None:
            waiting_for = ""
        elif self._state is DriverState.DROPPED:
            waiting_for = f"The {name} is not enabled."
        elif wanted_pct != self._verified_pct or self._state in _SETTING:
            waiting_for = f"The {name} is being set to {wanted_pct} %."
        elif self._state is not DriverState.ENABLED:
            waiting_for = f"The {name} is not enabled yet."
        elif self._poller.status_query_at_s < readiness.charged_at_s():
            waiting_for = readiness.why_not_charged()
        elif self._clock() >= trusted_until_s:
            waiting_for = f"The {name} is slow to answer."
        elif not (waiting_for := readiness.waiting_for):
            until_s = min(trusted_until_s, readiness.idle_at_s())
        return StimulatorReading(
            readiness.intensity_pct,
            readiness.enabled,
            until_s,
            waiting_for,
            readiness.temperature_c,
            steady_since_s=readiness.changed_until_s,
        )
