"""Brings a serial stimulator to what is wanted, and keeps watch. It has no thread of its own."""

import contextlib
import math
from collections.abc import Callable, Iterator
from enum import Enum, auto

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.stimulators.interface import (
    CONFIRMATION_LASTS_S,
    NEVER_S,
    Notice,
    Owner,
    Setup,
    Stimulator,
    StimulatorReading,
)
from eegtrigd.stimulators.polling import SILENCE_S, ByteLink, SerialPoller
from eegtrigd.stimulators.protocol import Frames, Report, StimulatorProtocol
from eegtrigd.stimulators.readiness import Notices, Readiness

_OBEY_WITHIN_S = 3
_REPEAT_S = 0.4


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


# What the device has been told to do, in the states that wait for it.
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
    """Call `step` every 10 ms or so, from one thread. The other methods may run in another."""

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
        self.is_open = False  # it has answered, and was found fit and disabled
        self._protocol, self._line, self._clock = protocol, line, clock
        self._name = f"The {protocol.name} on {settings.port}"
        self._talk = SerialPoller(protocol, line, clock)
        self._device = Readiness(protocol, settings)
        self._notices = Notices()
        self._state = DriverState.GREETING
        self._fault: str | None = None  # once there is one, nothing is wanted any more
        self._stops = self._restarts = 0  # how many of the request's have been carried out
        self._is_broken = False  # its port has failed, or this driver has
        self._held_pct: int | None = None  # set by us, and read back
        self._setting_pct = 0  # in the latest order to set it
        self._shown = self._request, StimulatorReading(None, False, NEVER_S, "", None)
        self._give_order()

    @property
    def setup(self) -> Setup:
        return self._device.setup

    @property
    def may_stay_enabled(self) -> bool:
        return self.stays_enabled and not self._device.is_known_disabled

    @property
    def is_lost(self) -> bool:
        return self._is_broken or self._talk.is_silent()

    def restart(self) -> Iterator[None]:
        restarts = self._request.restarts + 1
        self._request = self._request._replace(restarts=restarts)
        while True:
            has_restarted = self._restarts == restarts  # first, as it is set last
            if self.is_lost or (has_restarted and self._fault):
                raise EegtrigdError(self._fault or f"{self._name} is lost.")
            if has_restarted and self.is_open:
                return
            yield

    def reading(self) -> StimulatorReading:
        request, reading = self._shown
        if request is self._request and not self._fault and self._owner.may_be_enabled():
            return reading
        return reading._replace(ready_until_s=NEVER_S)

    def poll(self) -> list[Notice]:
        fault = self._fault  # first, as the notices are released before it is set
        if not (notices := self._notices.take()) and fault:
            raise EegtrigdError(fault)
        return notices

    def close(self) -> None:
        self.want(None)
        if self._state is not DriverState.CLOSED:
            self._take(DriverEvent.CLOSE)
            for frame in (self._protocol.disable, *self._protocol.farewell):
                with contextlib.suppress(EegtrigdError):
                    self._line.write(frame)

    def is_at_rest(self) -> bool:
        """Return whether it is known to be disabled, since it was last told to be."""
        is_disabled = self._state is DriverState.DISABLED and not self._device.enabled
        return is_disabled and self._shown[0] is self._request

    def step(self) -> None:
        """Read, decide, write. Whatever goes wrong in here is a fault, and disables the device."""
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
        request, talk, device = self._request, self._talk, self._device
        device.note_trigger(request.triggered_at_s)
        not_before_s = talk.listened_at_s
        reports = talk.listen()
        if (
            talk.pop_keepalive_timeout()
        ):  # our own stall disarmed it, which is no fault of the device
            self._take(DriverEvent.GREET)
        if request.restarts != self._restarts:
            self.is_open, self._fault, self._held_pct = False, None, None
            self._take(DriverEvent.GREET)
            self._restarts = request.restarts
        if request.stops != self._stops:
            self._stops, self._held_pct = request.stops, None
            self._take(DriverEvent.DISABLE)
        problems = [self._hear(report, not_before_s) for report in reports]
        if problem := next(filter(None, problems), "") or self._overdue():
            self._fail(f"{self._name} {problem}")
        self.is_open |= self._state is DriverState.DISABLED and not self._fault
        wanted_pct = None if self._fault else request.wanted_pct
        self._act(wanted_pct, has_answered=any(report.answer for report in reports))
        now_s = self._clock()
        self._notices.release(now_s)
        is_changing = self._state in _ORDERS or wanted_pct not in (None, self._held_pct)
        talk.speak(ask_now=is_changing or talk.asked_at_s < device.charged_at_s() <= now_s)
        self._shown = request, self._reading(wanted_pct)

    def _take(self, event: DriverEvent) -> None:
        """Go to the next state, and send its order. A greeting is sent again even within one."""
        before, self._state = self._state, next_state(self._state, event)
        if self._state is before and event is not DriverEvent.GREET:
            return
        if before in _SETTING:  # one that is cut short may or may not have been obeyed
            self._held_pct = self._setting_pct if event is DriverEvent.OBEYED else None
        if self._state in _ORDERS:
            self._give_order()

    def _give_order(self) -> None:
        self._ordered_awake_s = self._sent_awake_s = self._talk.active_time_s
        self._device.note_order()
        self._talk.order(self._frames(), at_once=self._state in _DISABLING)

    def _frames(self) -> Frames:
        match self._state:
            case DriverState.GREETING:
                return self._protocol.greeting
            case DriverState.ENABLING:
                return self._protocol.enable
            case DriverState.SETTING | DriverState.ADJUSTING:
                return (self._protocol.set_intensity(self._setting_pct),)
        return (self._protocol.disable,)

    def _hear(self, report: Report, not_before_s: float) -> str:
        """Take in a message. Return what is wrong, or ""."""
        device, now_s = self._device, self._clock()
        ours = (None, self._setting_pct if self._state in _SETTING else None)
        if report.intensity_pct not in (*ours, device.intensity_pct):
            self._notices.doubt_intensity()
        has_discharged = self._state is DriverState.ENABLED and device.has_discharged(report)
        problem = device.take_device_reports(report, now_s)
        if report.didt_a_per_us is not None:
            didt = float(report.didt_a_per_us)
            self._notices.add(Notice(now_s, device.intensity_pct, didt, not_before_s))
        elif has_discharged:
            self._notices.add(Notice(now_s, device.intensity_pct, math.nan, self._talk.asked_at_s))
        if report.intensity_pct == 0 and self._state not in _ENABLED_BY_US:
            self._held_pct = None  # a unit may go to 0 as it is switched: set it again
        if self._held_pct is not None and report.intensity_pct not in (*ours, self._held_pct):
            problem = problem or (
                f"went to an intensity of {report.intensity_pct} %, which the daemon did not set. "
                "Leave its dial alone while the daemon is armed."
            )
        is_off = report.enabled is False or not report.controlled
        if is_off and self._state in (DriverState.ENABLED, DriverState.ADJUSTING):
            self._take(DriverEvent.FOUND_DISABLED)
            if self._protocol.temperature:  # heat is the likeliest cause, so look before saying
                self._talk.order((self._protocol.temperature,))
        if report.answer:
            self._talk.note_answer()
            if self._talk.is_current:
                self._check_order(report, now_s)
        return problem

    def _check_order(self, answer: Report, now_s: float) -> None:
        if not answer.controlled:
            if self._state not in (DriverState.GREETING, DriverState.DROPPED):
                self._take(DriverEvent.GREET)
        elif self._state in _DISABLING and not answer.enabled:
            self._device.note_disabled()
            self._take(DriverEvent.OBEYED)
        elif self._state in _SETTING and answer.intensity_pct == self._setting_pct:
            self._take(DriverEvent.OBEYED)
        elif self._state is DriverState.ENABLING and answer.enabled:
            self._device.note_enabled(now_s)
            self._take(DriverEvent.OBEYED)

    def _overdue(self) -> str:
        talk, advice, temperature_c = self._talk, self._protocol.advice, self._device.temperature_c
        coil = f" Its coil is at {temperature_c:g} °C." if temperature_c is not None else ""
        if self._state is DriverState.DROPPED and (
            not self._protocol.temperature or talk.is_free()
        ):
            return f"was disabled, at its panel or by itself.{coil} See its display."
        if talk.is_silent():
            return f"gave no answer for {SILENCE_S} s. {advice}"
        if self._state in _ORDERS and talk.active_time_s > self._ordered_awake_s + _OBEY_WITHIN_S:
            return f"did not {_ORDERS[self._state]}.{coil} Check its coil. {advice}"
        return ""

    def _act(self, wanted_pct: int | None, has_answered: bool) -> None:
        allowed = wanted_pct is not None and self._owner.may_be_enabled()
        if self._state in (DriverState.ENABLING, DriverState.ENABLED, DriverState.ADJUSTING):
            # Before it would disarm itself it is armed anew, so any other disarming is a fault.
            if not allowed or self._clock() >= self._device.idle_at_s():
                self._take(DriverEvent.DISABLE)
        elif self._device.enabled and self._state is not DriverState.DROPPED:
            self._take(DriverEvent.DISABLE)
        if self._state in _ORDERS:
            self._repeat_order()
        elif wanted_pct is not None and wanted_pct != self._held_pct:
            # Look first, or the setting would hide a turn of the dial, and the charge it left.
            if self._state is DriverState.DISABLED or has_answered:
                self._setting_pct = wanted_pct
                self._take(DriverEvent.SET)
        elif allowed and self._state is DriverState.DISABLED:
            self._device.note_enabling(self._clock())
            self._take(DriverEvent.ENABLE)

    def _repeat_order(self) -> None:
        """Never the enabling: somebody may have pressed stop since."""
        frames, talk = self._frames(), self._talk
        is_due = talk.active_time_s > self._sent_awake_s + _REPEAT_S + 0.1 * len(frames)
        if is_due and self._state is not DriverState.ENABLING and talk.is_free():
            self._sent_awake_s = talk.active_time_s
            talk.order(frames)

    def _fail(self, message: str) -> None:
        if self._fault:
            return
        self._notices.release(math.inf)
        self._fault = message
        if self.is_open:
            with contextlib.suppress(Exception):  # the device must be disabled all the same
                self._owner.on_fault()
        with contextlib.suppress(EegtrigdError):
            self._take(DriverEvent.DISABLE)

    def _reading(self, wanted_pct: int | None) -> StimulatorReading:
        device, name, asked_at_s = self._device, self._protocol.name, self._talk.asked_at_s
        until_s, trusted_until_s = NEVER_S, self._talk.status_asked_s + CONFIRMATION_LASTS_S
        if wanted_pct is None:
            waiting_for = ""
        elif self._state is DriverState.DROPPED:
            waiting_for = f"The {name} is not enabled."
        elif wanted_pct != self._held_pct or self._state in _SETTING:
            waiting_for = f"The {name} is being set to {wanted_pct} %."
        elif self._state is not DriverState.ENABLED:
            waiting_for = f"The {name} is not enabled yet."
        elif asked_at_s < device.charged_at_s():
            waiting_for = device.why_not_charged()
        elif self._clock() >= trusted_until_s:
            waiting_for = f"The {name} is slow to answer."
        elif not (waiting_for := device.waiting_for):
            until_s = min(trusted_until_s, device.idle_at_s())
        return StimulatorReading(
            device.intensity_pct, device.enabled, until_s, waiting_for, device.temperature_c
        )
