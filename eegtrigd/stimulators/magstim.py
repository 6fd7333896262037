"""The protocol of Magstim's 200², BiStim² and Rapid². A frame is a command, data and a checksum."""

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError
from eegtrigd.stimulators.interface import Owner, Stimulator
from eegtrigd.stimulators.protocol import Frames, Report, StimulatorProtocol, checked_pct
from eegtrigd.stimulators.serial_line import ThreadedDriver

# The first byte of each command, which its reply repeats.
_POWER, _SWITCH, _TEMPERATURE, _READ, _CONTROL, _RELEASE, _READ_RAPID, _SYSTEM = b"@EFJQR\\x"
_BISTIM_MODE = ord("X")
_REPLY_SIZES = {
    **dict.fromkeys((_POWER, _SWITCH, _CONTROL, _RELEASE), (3,)),
    _BISTIM_MODE: (4,),
    _SYSTEM: (6,),
    _TEMPERATURE: (9,),
    _READ: (12,),
    # The size depends on the software version. If a shorter size fits by chance, the bytes that are
    # left over cannot begin a reply.
    _READ_RAPID: (21, 22, 24),
}
# In place of the status byte: bad data, and a conflict. No true status has either value.
_REFUSALS = b"?S"
_FIRE = 0x08  # the bit that would fire, in the data of _SWITCH
# The bits of the status byte.
_ARMED, _READY, _COIL, _REPLACE_COIL, _ERROR, _FATAL, _REMOTE = (1 << bit for bit in range(1, 8))
_SINGLE_PULSE, _SUPPLY, _COIL_READY = 0x08, 0x10, 0x20  # in a Rapid's second status byte
_SIMULTANEOUS = 1  # in the low half of a BiStim's mode
_BOTH_UNITS = (
    "is a BiStim whose two units would discharge as one, which is a quarter stronger at the same "
    "dial. Give it a pulse interval other than 0, with power B at 0."
)


def checksum(data: bytes) -> int:
    return ~sum(data) & 0xFF


def _frame(command: int, data: bytes = b"@") -> bytes:
    """Build a frame. Raise ConfigError if any three bytes of it form a command that fires.

    A device that has missed a byte may begin to read in the middle of a frame.
    """
    frame = bytes([command, *data])
    frame += bytes([checksum(frame)])
    for first, second, third in zip(frame, frame[1:], frame[2:], strict=False):
        if first == _SWITCH and second & _FIRE and third == checksum(bytes([first, second])):
            raise ConfigError(
                "stimulator.unlock_code is refused: a unit that took part of it for a command "
                "would fire. Check it for typing errors."
            )
    return frame


class Magstim(StimulatorProtocol):
    """The frames, timings and replies of the Magstim model that the config names."""

    name = "Magstim"
    baud = 9600

    disable = _frame(_SWITCH, b"A")
    enable: Frames = (_frame(_SWITCH, b"B"),)
    farewell = (_frame(_RELEASE),)
    temperature = _frame(_TEMPERATURE)

    keep_alive_timeout_s = 0.9  # the device allows 1 s
    idle_s = 55  # the device allows 60 s
    arming_s = 1.1

    def __init__(self, settings: StimulatorConfig) -> None:
        super().__init__()
        self._model = settings.model or "200"
        self.status = _frame(_READ_RAPID if self._model == "rapid" else _READ)
        self.advice = (
            f"Check that it is on, its cable, that stimulator.model ({self._model}) is right, "
            "and, for a Rapid with software 9 or later, stimulator.unlock_code."
        )
        if settings.unlock_code:
            self.keep_alive = _frame(_SYSTEM)
            # The unlock code is free text, so it is sent only after the order to disarm.
            control = (self.disable, _frame(_CONTROL, settings.unlock_code.encode()))
        else:
            self.keep_alive = _frame(_CONTROL)
            control = (self.keep_alive, self.disable)
        self.greeting = (*control, _frame(_TEMPERATURE))
        self.routine = ((_frame(_TEMPERATURE),), (self.keep_alive,))
        if self._model != "rapid":
            # A BiStim at interval 0 reads like a 200², so ask for its mode. A 200² may not answer.
            self.greeting += (_frame(_BISTIM_MODE),)
            self.enable = (_frame(_BISTIM_MODE), *self.enable)

    def set_intensity(self, intensity_pct: int) -> bytes:
        return _frame(_POWER, b"%03d" % checked_pct(intensity_pct))

    def change_s(self, from_pct: int, to_pct: int) -> float:
        # The charge rises by a point in 10 ms, and falls by a point in 100 ms.
        return max(0.01 * (to_pct - from_pct), 0.1 * (from_pct - to_pct))

    def recharge_s(self, intensity_pct: int) -> float:
        if self._model == "200":
            if intensity_pct >= 80:
                return 4
            return 3 if intensity_pct >= 50 else 2
        return 4 if self._model == "bistim" else 1

    def _frame_size(self, data: bytes) -> int | None:
        sizes = _REPLY_SIZES.get(data[0], ())
        if sizes and len(data) > 1 and data[1] in _REFUSALS:
            sizes = (3,)
        for size in sizes:
            if len(data) < size:
                return None
            if checksum(data[: size - 1]) == data[size - 1]:
                return size
        return 0

    def _decode(self, frame: bytes) -> Report:
        command, status = frame[:2]
        digits = frame[3 if command == _READ_RAPID else 2 : -1]
        if status in _REFUSALS:  # the next status shows whether the refusal mattered
            return Report()
        if command == _BISTIM_MODE and frame[2] & 0x0F == _SIMULTANEOUS:
            return Report(problem=_BOTH_UNITS)
        if command not in (_TEMPERATURE, _READ, _READ_RAPID):
            return Report()  # the status in this reply is from before the command
        if not digits.isdigit():
            return Report()
        if command == _TEMPERATURE:  # two readings, in tenths of a degree
            return Report(temperature_c=max(int(digits[:3]), int(digits[3:])) / 10)
        report = Report(
            answer=True,
            enabled=bool(status & (_ARMED | _READY)),
            intensity_pct=int(digits[:3]),
            is_charged=bool(status & _READY),
            controlled=bool(status & _REMOTE),
            waiting_for="" if status & _READY else "The Magstim does not say that it is ready.",
            problem=_problem(status),
        )
        if command == _READ_RAPID:
            return _with_rapid(report, frame[2])
        return _with_bistim(report, digits, is_bistim=self._model == "bistim")


def _problem(status: int) -> str:
    """Return the fault that a status byte shows, or ""."""
    if not status & _COIL:
        return "has no coil. Connect one."
    if status & _REPLACE_COIL:
        return "says: replace coil. Let the coil cool, or change it."
    if status & (_ERROR | _FATAL):
        return f"reports {'a fatal' if status & _FATAL else 'an'} error. See its display."
    return ""


def _with_bistim(report: Report, digits: bytes, is_bistim: bool) -> Report:
    """Add power B and the pulse interval to a report, or the fault that they amount to.

    A 200² reads as a BiStim with no power B and no interval.
    """
    if power_b := int(digits[3:6]):
        problem = (
            f"is a BiStim with power B at {power_b} %, so a trigger would discharge both of its "
            "units. Set power B to 0."
        )
        return report._replace(problem=report.problem or problem)
    has_interval = int(digits[6:]) > 0
    if is_bistim and not has_interval:
        return report._replace(problem=report.problem or _BOTH_UNITS)
    return report._replace(setup={"pulse interval": "above 0" if has_interval else "0"})


def _with_rapid(report: Report, rapid_status: int) -> Report:
    """Add what a Rapid's second status byte shows to a report."""
    if not rapid_status & _SINGLE_PULSE:
        problem = (
            "is in repetitive mode, which gives several pulses to a trigger. Choose single-pulse "
            "mode."
        )
        return report._replace(problem=report.problem or problem)
    if not rapid_status & _SUPPLY:
        return report._replace(waiting_for="The Magstim's power supply is not connected.")
    if not rapid_status & _COIL_READY:
        return report._replace(waiting_for="The Magstim's coil is not ready.")
    return report


def open_device(settings: StimulatorConfig, owner: Owner) -> Stimulator:
    return ThreadedDriver(Magstim(settings), settings, owner)
