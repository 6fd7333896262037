"""What a driver needs to know of one make's serial protocol."""

import math
from typing import NamedTuple

from eegtrigd.stimulators.interface import Setup

Frames = tuple[bytes, ...]


class Report(NamedTuple):
    """One message from the device. None is whatever it does not say."""

    answer: bool = False  # to the status request; it has `enabled` and the intensity
    enabled: bool | None = None
    intensity_pct: int | None = None
    setup: Setup | None = None
    temperature_c: float | None = None
    didt_a_per_us: float | None = None  # it fired
    is_charged: bool | None = None
    controlled: bool = True  # it obeys the serial line
    waiting_for: str = ""  # why it would not fire yet
    problem: str = ""  # a lasting fault and its remedy, to follow the device's name


class StimulatorProtocol:
    """The frames that may be sent are all here, and none of them fires."""

    name: str
    baud: int
    reports_pulses = False
    advice = ""  # for when it does not answer or obey

    greeting: Frames  # takes control, and disables it
    farewell: Frames = ()
    status: bytes
    enable: Frames
    disable: bytes
    temperature: bytes | None = None  # unless the status has it
    keep_alive: bytes | None = None
    routine: tuple[Frames, ...]  # after each status, the next of these in turn
    menus: Frames = ()  # those of `routine` that ask for settings which can change a pulse

    lapse_s = math.inf  # without a frame for this long, it may have dropped control
    idle_s = math.inf  # it stays enabled at least this long without a pulse
    arming_s = 0.0

    def __init__(self) -> None:
        self._unread = b""

    @property
    def stays_enabled(self) -> bool:
        """Does it stay enabled when its host is gone?"""
        return self.lapse_s == math.inf

    def set_intensity(self, intensity_pct: int) -> bytes:
        raise NotImplementedError

    def change_s(self, from_pct: int, to_pct: int) -> float:
        """Return how long the charge takes to follow a change of intensity."""
        return 0

    def recharge_s(self, intensity_pct: int) -> float:
        return 0

    def read(self, data: bytes) -> list[Report]:
        """Return the messages that these bytes complete. Damaged ones are skipped."""
        self._unread += data
        reports = []
        while self._unread and (size := self._frame_size(self._unread)) is not None:
            if size:
                reports.append(self._decode(self._unread[:size]))
            self._unread = self._unread[size or 1 :]
        return reports

    def _frame_size(self, data: bytes) -> int | None:
        """Return the size of the frame at the start: 0 if there is none, None if more must come."""
        raise NotImplementedError

    def _decode(self, frame: bytes) -> Report:
        raise NotImplementedError


def checked_pct(intensity_pct: int) -> int:
    if type(intensity_pct) is not int or not 0 <= intensity_pct <= 100:
        raise ValueError(f"{intensity_pct!r} is not an intensity")
    return intensity_pct
