"""The protocol of MagVenture's MagPro X100 and R30.

A frame is FE, the body's length, the body, a CRC, and FF.
"""

import functools

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.stimulators.interface import Owner, Setup, Stimulator
from eegtrigd.stimulators.protocol import Report, StimulatorProtocol, checked_pct
from eegtrigd.stimulators.serial_line import ThreadedDriver

# The first byte of a body gives its kind. If the host sent kind 3 or 4, the device would fire.
_STATUS, _POWER, _SWITCH, _LONG_STATUS, _MAIN_MENU, _TIMING = 0x00, 0x01, 0x02, 0x05, 0x09, 0x0B
_PULSE_NOTICE, _COIL_NOTICE, _TRAIN_NOTICE = 0x02, 0x03, 0x08
_MAY_BE_SENT = (_POWER, _SWITCH, _LONG_STATUS, _MAIN_MENU, _TIMING)
_MODES = ("standard", "power", "twin", "dual")
_WAVEFORMS = ("monophasic", "biphasic", "half sine", "burst")
_ENABLED = 0x10  # in the flags byte, whose bits 0 and 1 are the mode, and 2 and 3 the waveform
_DIRECTIONS = {0: "normal", 1: "reverse"}
_OWN_TRAIN = "is running a train of its own. Stop that."
_STARTS_A_SEQUENCE = 0x02  # set in both timing controls under which a trigger starts a sequence
_LONGEST_BODY = 32  # so that a stray FE does not delay the frames after it for long


@functools.lru_cache(1024)  # the same few frames come again and again
def crc8(body: bytes) -> int:
    """Return the CRC-8/Maxim of a frame's body."""
    crc = 0
    for bit in range(8 * len(body)):
        feedback = (crc ^ body[bit // 8] >> bit % 8) & 1
        crc = crc >> 1 ^ 0x8C * feedback
    return crc


def _frame(*body: int) -> bytes:
    """Build a frame. Raise ValueError for any command that is not in _MAY_BE_SENT."""
    if body[0] not in _MAY_BE_SENT:
        raise ValueError(f"command {body[0]} is never sent")
    return bytes([0xFE, len(body), *body, crc8(bytes(body)), 0xFF])


class MagPro(StimulatorProtocol):
    """The frames and replies of a MagPro, which reports each pulse and needs no keep-alive."""

    name = "MagPro"
    baud = 38400
    reports_pulses = True
    advice = "Check that it is on, that the cable is in its COM2, and what its display says."

    status = _frame(_LONG_STATUS)
    disable = _frame(_SWITCH, 0)
    # No status has the timing control or the current's direction, so their menus are read all the
    # time. It is no fault if a unit does not answer these queries.
    menus = (_frame(_TIMING, 0), _frame(_MAIN_MENU, 0))
    routine = (menus,)
    greeting = (disable, *menus)
    enable = (_frame(_TIMING, 0), _frame(_SWITCH, 1))

    def set_intensity(self, intensity_pct: int) -> bytes:
        return _frame(_POWER, checked_pct(intensity_pct))

    def _frame_size(self, data: bytes) -> int | None:
        if data[0] != 0xFE or (len(data) > 1 and not 0 < data[1] <= _LONGEST_BODY):
            return 0
        if len(data) < 2 or len(data) < (size := data[1] + 4):
            return None
        return size if data[size - 2 : size] == bytes([crc8(data[2 : size - 2]), 0xFF]) else 0

    def _decode(self, frame: bytes) -> Report:
        kind, *values = frame[2:-2]
        if kind in (_STATUS, _LONG_STATUS) and len(values) >= 8:
            flags, *serial, temperature_c, coil, intensity_pct = values[:7]
            report = _from_flags(flags)
            if kind == _LONG_STATUS and len(values) > 13 and values[13]:
                report = report._replace(problem=_OWN_TRAIN)
            return report._replace(
                answer=True,
                intensity_pct=intensity_pct,
                temperature_c=temperature_c,
                setup=_setup(flags, coil) | {"serial number": str(int.from_bytes(bytes(serial)))},
            )
        if kind == _POWER and len(values) == 3:
            return _from_flags(values[2])._replace(intensity_pct=values[0])
        if kind == _PULSE_NOTICE and len(values) == 3:
            # Real units send a di/dt of 0 at times, which is not a pulse.
            return _from_flags(values[2])._replace(didt_a_per_us=values[0] or None)
        if kind == _COIL_NOTICE and len(values) == 3:
            temperature_c, coil, flags = values
            setup = _setup(flags, coil)
            return _from_flags(flags)._replace(temperature_c=temperature_c, setup=setup)
        if kind == _TRAIN_NOTICE and len(values) > 1 and values[1]:
            return Report(problem=_OWN_TRAIN)
        if kind == _MAIN_MENU and len(values) > 3:
            return Report(setup={"current direction": _DIRECTIONS.get(values[3], str(values[3]))})
        if kind == _TIMING and len(values) > 1 and values[1] & _STARTS_A_SEQUENCE:
            return Report(
                problem="would answer a trigger with a sequence of pulses. In its Timing menu, "
                "set the timing control to external trigger."
            )
        return Report()


def _mode_and_waveform(flags: int) -> tuple[str, str]:
    return _MODES[flags & 3], _WAVEFORMS[flags >> 2 & 3]


def _setup(flags: int, coil: int) -> Setup:
    mode, waveform = _mode_and_waveform(flags)
    # A unit that hides its coil's type may give 0 throughout, so only a change is a fault.
    return {"mode": mode, "waveform": waveform, "coil": f"type {coil}" if coil else "no coil"}


def _from_flags(flags: int) -> Report:
    """Return what the flags byte shows: whether it is enabled, and any mode of several pulses."""
    problem = ""
    if several := {"twin", "dual", "burst"}.intersection(_mode_and_waveform(flags)):
        problem = (
            f"is in {' '.join(sorted(several))} mode, which gives several pulses to a trigger. "
            "Choose standard mode and a single waveform."
        )
    return Report(enabled=bool(flags & _ENABLED), problem=problem)


def open_device(settings: StimulatorConfig, owner: Owner) -> Stimulator:
    return ThreadedDriver(MagPro(), settings, owner)
