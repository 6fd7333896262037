"""What a stimulator has said, and so whether a trigger may go out."""

from collections import deque

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.stimulators.interface import NEVER_S, Notice, Setup, setup_change
from eegtrigd.stimulators.protocol import Report, StimulatorProtocol

_NOTICE_HELD_S = 0.08  # a pulse's notice can come before that of the intensity it had


class Readiness:
    def __init__(self, protocol: StimulatorProtocol, settings: StimulatorConfig) -> None:
        self._protocol, self._settings = protocol, settings
        self.intensity_pct: int | None = None
        self.temperature_c: float | None = None
        self.enabled = self.has_answered = False
        self.waiting_for = ""
        self.setup: Setup = {"make": settings.make()}  # replaced whole, as other threads read it
        self.is_known_disabled = False
        self._was_charged = False  # by the latest answer, with no order or change since
        self._changed_until_s = self._settled_at_s = self._recharged_at_s = NEVER_S
        self._triggered_at_s, self._enabled_at_s = NEVER_S, 0.0

    def take_device_reports(self, report: Report, now_s: float) -> str:
        """Take in a message. Return what is wrong with the device, or ""."""
        self.has_answered = True
        if report.enabled is not None:
            self.enabled = report.enabled
            self.is_known_disabled &= not report.enabled
        if report.answer:
            self.waiting_for = report.waiting_for
        if report.intensity_pct not in (None, self.intensity_pct):
            self._changed(report.intensity_pct or 0, now_s)
        if report.answer:
            self._was_charged = bool(report.is_charged) and now_s >= self._settled_at_s
        change = setup_change(self.setup, report.setup or {})
        self.setup = self.setup | (report.setup or {})
        if report.temperature_c is not None:
            self.temperature_c = float(report.temperature_c)
            if self.temperature_c >= (limit_c := self._settings.coil_limit_c()):
                return (
                    f"has an overheated coil: its temperature is {self.temperature_c:g} °C, and "
                    f"the limit {limit_c:g}. Let it cool, or change it."
                )
        if change and not report.problem:
            return f"has changed: {change}. Check that this was meant."
        return report.problem

    def has_discharged(self, report: Report) -> bool:
        """Does this message, not yet heard, show it recharging with no other cause than a pulse?"""
        is_recharging = bool(report.enabled) and report.is_charged is False
        return self._was_charged and is_recharging and report.intensity_pct == self.intensity_pct

    def note_order(self) -> None:
        self._was_charged = False

    def note_enabling(self, now_s: float) -> None:
        self._enabled_at_s, self.is_known_disabled = now_s, False

    def note_disabled(self) -> None:
        self.is_known_disabled = True

    def note_enabled(self, now_s: float) -> None:
        wait_s = max(self._protocol.arming_s, self._settings.settle_s)
        self._settled_at_s = max(self._settled_at_s, now_s + wait_s)

    def note_trigger(self, at_s: float) -> None:
        if at_s > self._triggered_at_s:
            self._triggered_at_s = at_s
            known_s = self._protocol.recharge_s(self.intensity_pct or 0)
            wait_s = max(known_s, self._settings.recharge_s)
            self._recharged_at_s = max(self._recharged_at_s, at_s + wait_s)

    def charged_at_s(self) -> float:
        return max(self._settled_at_s, self._recharged_at_s)

    def why_not_charged(self) -> str:
        doing = "settling" if self._settled_at_s > self._recharged_at_s else "recharging"
        return f"The {self._protocol.name} is {doing}."

    def idle_at_s(self) -> float:
        """Return the time after which it may disable itself, for want of a pulse."""
        return max(self._enabled_at_s, self._triggered_at_s) + self._protocol.idle_s

    def _changed(self, to_pct: int, now_s: float) -> None:
        # When it is first read, it may just have been lowered, as by a daemon that then died.
        from_pct = 100 if self.intensity_pct is None else self.intensity_pct
        change_s = self._protocol.change_s(from_pct, to_pct)
        self._changed_until_s = max(self._changed_until_s, now_s) + change_s
        self._settled_at_s = max(
            self._settled_at_s, self._changed_until_s, now_s + self._settings.settle_s
        )
        self.intensity_pct = to_pct


class Notices:
    """The device's word of its pulses, on the way from its thread to the daemon's."""

    def __init__(self) -> None:
        self._held: list[Notice] = []
        self._released: deque[Notice] = deque()

    def add(self, notice: Notice) -> None:
        self._held.append(notice)

    def doubt_intensity(self) -> None:
        self._held = [notice._replace(intensity_pct=None) for notice in self._held]

    def release(self, now_s: float) -> None:
        while self._held and now_s >= self._held[0].at_s + _NOTICE_HELD_S:
            self._released.append(self._held.pop(0))

    def take(self) -> list[Notice]:
        return [self._released.popleft() for _ in range(len(self._released))]
