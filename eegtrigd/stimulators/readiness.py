"""Keeps what a stimulator has reported: its state, when it will be charged, and its pulses."""

from collections import deque

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.stimulators.interface import NEVER_S, Notice, Setup, setup_change
from eegtrigd.stimulators.protocol import Report, StimulatorProtocol

# A pulse can be reported before the change of intensity that preceded it.
_NOTICE_DELAY_S = 0.08


class Readiness:
    """The last reported state of a stimulator, and how long a trigger must still wait for it."""

    def __init__(self, protocol: StimulatorProtocol, settings: StimulatorConfig) -> None:
        self._protocol, self._settings = protocol, settings
        self.intensity_pct: int | None = None
        self.temperature_c: float | None = None
        self.enabled = False
        self.has_answered = False  # whether any message has ever arrived
        self.waiting_for = ""
        self.setup: Setup = {"make": settings.make()}  # replaced whole, as other threads read it
        self.is_known_disabled = False  # confirmed, and no enabling ordered or reported since
        self._was_charged = False  # charged and settled at the latest status, with no order since
        self.changed_until_s = NEVER_S  # when the charge has followed all changes of intensity
        self._settled_at_s = NEVER_S  # the end of the wait after enabling or a change of intensity
        self._recharged_at_s = NEVER_S  # the end of the wait after a trigger
        self._triggered_at_s = NEVER_S
        self._enabled_at_s = 0.0  # when enabling was last ordered

    def update(self, report: Report, now_s: float) -> str:
        """Update the state from a message. Return what is wrong with the device, or ""."""
        self.has_answered = True
        if report.enabled is not None:
            self.enabled = report.enabled
            if report.enabled:
                self.is_known_disabled = False
        if report.answer:
            self.waiting_for = report.waiting_for
        if report.intensity_pct not in (None, self.intensity_pct):
            self._note_intensity(report.intensity_pct or 0, now_s)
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
        """Return whether this message shows a recharge that only a pulse can have caused.

        Call it before `update` gets the same message.
        """
        is_recharging = bool(report.enabled) and report.is_charged is False
        return self._was_charged and is_recharging and report.intensity_pct == self.intensity_pct

    def note_order(self) -> None:
        """Record that an order was given, after which a recharge is no evidence of a pulse."""
        self._was_charged = False

    def note_enabling(self, now_s: float) -> None:
        """Record that the device is about to be ordered to enable itself."""
        self._enabled_at_s = now_s
        self.is_known_disabled = False

    def note_disabled(self) -> None:
        """Record that a status has confirmed an order to disable the device."""
        self.is_known_disabled = True

    def note_enabled(self, now_s: float) -> None:
        """Record that a status has confirmed the order to enable, and start the settling time."""
        wait_s = max(self._protocol.arming_s, self._settings.settle_s)
        self._settled_at_s = max(self._settled_at_s, now_s + wait_s)

    def note_trigger(self, at_s: float) -> None:
        """Start the recharge time, unless this trigger has already been recorded."""
        if at_s > self._triggered_at_s:
            self._triggered_at_s = at_s
            known_s = self._protocol.recharge_s(self.intensity_pct or 0)
            wait_s = max(known_s, self._settings.recharge_s)
            self._recharged_at_s = max(self._recharged_at_s, at_s + wait_s)

    def charged_at_s(self) -> float:
        """Return when the device will have both settled and recharged."""
        return max(self._settled_at_s, self._recharged_at_s)

    def why_not_charged(self) -> str:
        doing = "settling" if self._settled_at_s > self._recharged_at_s else "recharging"
        return f"The {self._protocol.name} is {doing}."

    def idle_at_s(self) -> float:
        """Return the time after which the device may disable itself for lack of a pulse."""
        return max(self._enabled_at_s, self._triggered_at_s) + self._protocol.idle_s

    def _note_intensity(self, to_pct: int, now_s: float) -> None:
        """Record a new intensity, and extend the settling time until the charge has followed."""
        # At the first reading, assume the longest fall: a daemon that then died may just have
        # lowered the intensity.
        from_pct = 100 if self.intensity_pct is None else self.intensity_pct
        change_s = self._protocol.change_s(from_pct, to_pct)
        self.changed_until_s = max(self.changed_until_s, now_s) + change_s
        self._settled_at_s = max(
            self._settled_at_s, self.changed_until_s, now_s + self._settings.settle_s
        )
        self.intensity_pct = to_pct


class Notices:
    """A queue of pulse notices, from the stimulator's thread to the daemon's.

    Each notice is delayed briefly, so that a report of a turned dial can still void its intensity.
    """

    def __init__(self) -> None:
        self._delayed: list[Notice] = []
        self._released: deque[Notice] = deque()

    def add(self, notice: Notice) -> None:
        self._delayed.append(notice)

    def mark_intensity_unknown(self) -> None:
        """Void the intensity of every notice that is still delayed."""
        self._delayed = [notice._replace(intensity_pct=None) for notice in self._delayed]

    def release(self, now_s: float) -> None:
        """Make the notices whose delay is over available to `take`."""
        while self._delayed and now_s >= self._delayed[0].at_s + _NOTICE_DELAY_S:
            self._released.append(self._delayed.pop(0))

    def take(self) -> list[Notice]:
        """Remove and return the released notices."""
        return [self._released.popleft() for _ in range(len(self._released))]
