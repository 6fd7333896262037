"""What a driver needs to know of one make's serial protocol."""

import math
from typing import NamedTuple

from eegtrigd.stimulators.interface import Setup

Frames = tuple[bytes, ...]


class Report(NamedTuple):
    """One decoded message from the device. A field is None if the message does not give it."""

    answer: bool = False  # whether this is a status, which has `enabled` and the intensity
    enabled: bool | None = None
    intensity_pct: int | None = None
    setup: Setup | None = None
    temperature_c: float | None = None
    didt_a_per_us: float | None = None  # given only if the message reports a pulse
    is_charged: bool | None = None
    controlled: bool = True  # whether the device accepts remote control
    waiting_for: str = ""  # why the device would not fire yet
    problem: str = ""  # a lasting fault and its remedy, worded to follow the device's name


class StimulatorProtocol:
    """The frames and timings of one make of stimulator, and the decoder of its replies.

    Every frame that the driver may send is defined here, and none of them fires a pulse.
    """

    name: str
    baud: int
    reports_pulses = False
    advice = ""  # added to the message if the device does not answer or obey

    greeting: Frames  # takes remote control of the device, and disables it
    farewell: Frames = ()  # gives up remote control, on closing
    status: bytes  # asks for the status
    enable: Frames
    disable: bytes
    temperature: bytes | None = None  # asks for the coil's temperature, if the status lacks it
    keep_alive: bytes | None = None  # keeps the device under remote control
    routine: tuple[Frames, ...]  # groups that are sent in rotation, one after each status
    menus: Frames = ()  # the frames of `routine` that ask for settings which can change a pulse

    # After this long without a frame, the device may have left remote control.
    keep_alive_timeout_s = math.inf
    idle_s = math.inf  # the device stays enabled at least this long without a pulse
    arming_s = 0.0  # how long after being enabled the device can fire

    def __init__(self) -> None:
        self._unread = b""

    @property
    def stays_enabled(self) -> bool:
        """Whether the device stays enabled when its host is gone."""
        return self.keep_alive_timeout_s == math.inf

    def set_intensity(self, intensity_pct: int) -> bytes:
        """Return the frame that sets this intensity."""
        raise NotImplementedError

    def change_s(self, from_pct: int, to_pct: int) -> float:
        """Return how long the charge takes to follow a change of intensity."""
        return 0

    def recharge_s(self, intensity_pct: int) -> float:
        """Return how long the device takes to recharge after a pulse, or 0 if that is unknown."""
        return 0

    def read(self, data: bytes) -> list[Report]:
        """Return the messages that these bytes complete. Damaged messages are skipped."""
        self._unread += data
        reports = []
        while self._unread and (size := self._frame_size(self._unread)) is not None:
            if size:
                reports.append(self._decode(self._unread[:size]))
            self._unread = self._unread[size or 1 :]  # without a frame, skip one byte
        return reports

    def _frame_size(self, data: bytes) -> int | None:
        """Return the size of the frame that `data` begins with.

        Return 0 if no valid frame begins there, and None if more bytes are needed to decide.
        """
        raise NotImplementedError

    def _decode(self, frame: bytes) -> Report:
        raise NotImplementedError


def checked_pct(intensity_pct: int) -> int:
    """Return the intensity. Raise ValueError unless it is an int from 0 to 100."""
    if type(intensity_pct) is not int or not 0 <= intensity_pct <= 100:
        raise ValueError(f"{intensity_pct!r} is not an intensity")
    return intensity_pct
