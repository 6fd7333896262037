"""What all simulated stimulators share. Methods take the time, so the clock can be virtual."""

from collections import deque
from typing import NamedTuple

from eegtrigd.simulator.settings import FAULTS, Stimulation

_HOT_C, _COOL_C = 42, 24  # the coil, with and without the fault "overheat"
_DIAL_FAULT_PCT = 20  # how far the fault "dial" turns the intensity up


class Panel(NamedTuple):
    """Holds the true state of a simulated stimulator, for tests to check."""

    enabled: bool
    intensity_pct: int
    misuse: tuple[str, ...]  # what the host sent that it never should


class Device:
    """Simulates a stimulator that is dialled by hand. Those with a serial line derive from it."""

    def __init__(self, settings: Stimulation) -> None:
        self.intensity_pct = settings.intensity_pct
        self.enabled = settings.kind == "manual"
        self.faults: set[str] = set()
        self.misuse: list[str] = []
        self._settings = settings
        self._unread = b""  # from the host, and not yet a whole request
        self._requests: deque[tuple[float, bytes]] = deque()  # each with the time when it is due
        self._unsent = b""  # for the host

    def panel(self) -> Panel:
        return Panel(self.enabled, self.intensity_pct, tuple(self.misuse))

    def trigger(self, now_s: float) -> int:
        """Return the intensity of the pulse that a trigger gives, or 0 for none."""
        return 0 if "trigger-cable" in self.faults else self.fire(now_s)

    def fire(self, now_s: float) -> int:
        """Discharge if possible, and return the intensity of the pulse, or 0 for none."""
        return self.intensity_pct if self.enabled else 0

    def dial(self, intensity_pct: int, now_s: float) -> None:
        self.intensity_pct = intensity_pct

    def switch(self, enabled: bool, now_s: float) -> None:
        """Enable or disable the stimulator. Some faults keep it disabled."""
        self.enabled = enabled and not self.faults & {"overheat", "no-coil", "error"}

    def inject(self, fault: str, now_s: float) -> None:
        """Cause one of FAULTS."""
        if fault not in FAULTS:
            raise ValueError(f"{fault!r} is none of {', '.join(FAULTS)}")
        if fault == "clear":
            self.faults.clear()
            self.switch(self.enabled or self._settings.kind == "manual", now_s)
        elif fault == "dial":
            self.dial(min(100, self.intensity_pct + _DIAL_FAULT_PCT), now_s)
        elif fault == "stray":
            self.fire(now_s)
        else:
            self.faults.add(fault)
            self.switch(self.enabled and fault != "stop", now_s)

    def receive(self, data: bytes, now_s: float) -> None:
        """Take bytes from the host."""
        if not self._is_cut_off():
            self._unread += data
        while size := self._request_size(self._unread):
            self._requests.append((now_s + self._settings.reply_ms / 1000, self._unread[:size]))
            self._unread = self._unread[size:]

    def advance(self, now_s: float) -> bytes:
        """Let time pass, and return the bytes for the host."""
        while self._requests and self._requests[0][0] <= now_s:
            due_s, request = self._requests.popleft()
            self._update(due_s)
            self._handle_request(request, due_s)
        self._update(now_s)
        unsent, self._unsent = self._unsent, b""
        return b"" if self._is_cut_off() else unsent

    def _temperature_c(self) -> int:
        return _HOT_C if "overheat" in self.faults else _COOL_C

    def _is_cut_off(self) -> bool:
        return bool(self.faults & {"silence", "unplug"})

    def _request_size(self, data: bytes) -> int:
        """Return the size of the request that `data` begins with, or 0 if it is incomplete."""
        return 0

    def _handle_request(self, request: bytes, now_s: float) -> None:
        """Carry out a whole request, and add any reply to `_unsent`."""
        raise NotImplementedError

    def _update(self, now_s: float) -> None:
        """Apply what happens by itself as time passes, such as charging and time-outs."""
