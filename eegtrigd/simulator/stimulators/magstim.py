"""A Magstim 200², BiStim² or Rapid²: slow to arm and charge, and quick to disarm itself."""

import math

from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.device import Device

_ARMING_S = 1
_IDLE_S = 60  # the unit disarms itself after this long without a pulse
# Without a valid command for this long, the unit disarms and ends remote control.
_KEEPALIVE_ARMED_S, _KEEPALIVE_DISARMED_S = 1, 10
_RISE_PCT_PER_S, _FALL_PCT_PER_S = 100, 10  # how fast the charge follows the set power

# The bits of the status byte.
_STANDBY, _ARMED, _READY, _COIL_PRESENT, _ERROR, _REMOTE = 0x01, 0x02, 0x04, 0x08, 0x20, 0x80
# A Rapid's second status byte, with its power supply and coil ready, in each mode.
_RAPID_REPETITIVE, _RAPID_SINGLE_PULSE = 0x30, 0x38
_FIRE = 0x08  # in the data of the command E


def _framed(body: bytes) -> bytes:
    """Return the body with its checksum."""
    return body + bytes([255 - sum(body) % 256])


class SimulatedMagstim(Device):
    """Answers a Magstim's serial commands, and models its arming, charging and time-outs.

    The charge lags behind a change of power, although the unit says that it is ready.
    """

    def __init__(self, settings: Stimulation) -> None:
        super().__init__(settings)
        self.remote = False  # under remote control
        self._charge_pct = float(self.intensity_pct)
        self._updated_s = -math.inf
        self._last_command_s = -math.inf
        self._last_used_s = -math.inf  # the last pulse or arming
        self._ready_s = -math.inf  # when the unit can next fire
        self._is_rapid = settings.model == "rapid"

    def fire(self, now_s: float) -> int:
        self._update(now_s)
        if not self.enabled or now_s < self._ready_s:
            return 0
        if self._is_rapid:
            recharge_s = 1
        elif self._settings.model == "bistim" or self.intensity_pct >= 80:
            recharge_s = 4
        elif self.intensity_pct >= 50:
            recharge_s = 3
        else:
            recharge_s = 2
        self._last_used_s = now_s
        self._ready_s = now_s + recharge_s
        return round(self._charge_pct)

    def switch(self, enabled: bool, now_s: float) -> None:
        if enabled and not self.enabled:
            self._last_used_s = now_s
            self._ready_s = max(self._ready_s, now_s + _ARMING_S)
        super().switch(enabled, now_s)

    def _update(self, now_s: float) -> None:
        passed_s = max(0, now_s - self._updated_s)
        self._updated_s = max(now_s, self._updated_s)
        lowest_pct = self._charge_pct - _FALL_PCT_PER_S * passed_s
        highest_pct = self._charge_pct + _RISE_PCT_PER_S * passed_s
        self._charge_pct = min(max(self.intensity_pct, lowest_pct), highest_pct)
        keepalive_s = _KEEPALIVE_ARMED_S if self.enabled else _KEEPALIVE_DISARMED_S
        if self.remote and now_s - self._last_command_s > keepalive_s:
            self.remote = self.enabled = False
        if now_s - self._last_used_s > _IDLE_S:
            self.enabled = False

    def _request_size(self, data: bytes) -> int:
        size = 5 if data[:1] == b"@" else 3
        if self._settings.unlock_code and data[:1] == b"Q" and data[1:2] != b"@":
            size = 18  # Q, the unlock code and the checksum
        return size if len(data) >= size else 0

    def _handle_request(self, request: bytes, now_s: float) -> None:
        command, data = request[:1], request[1:-1]
        if request != _framed(request[:-1]):
            self._unsent += _framed(command + b"?")
            return
        if (command == b"E" and data[0] & _FIRE) or command in b"b^[":
            self.misuse.append(f"a command that fires or is unsafe: {request.hex(' ')}")
            return
        status = self._status(now_s)  # from before the command
        reply = self._execute(command, data, now_s)
        if reply is None:
            self._unsent += b"?"
        elif reply in (b"?", b"S"):
            self._unsent += _framed(command + reply)
        else:
            self._last_command_s = now_s
            self._unsent += _framed(command + bytes([status]) + reply)

    def _execute(self, command: bytes, data: bytes, now_s: float) -> bytes | None:
        """Carry out a command, and return the bytes that follow the status in the reply.

        Return ? for bad data, S for a conflict with the present state, or None for an unknown
        command.
        """
        paired = "paired" in self.faults
        code = self._settings.unlock_code
        is_bistim = self._settings.model == "bistim"
        interval_ms = 10 if is_bistim and "sequence" not in self.faults else 0
        rapid_status = bytes([_RAPID_REPETITIVE if paired else _RAPID_SINGLE_PULSE])
        match command, data:
            case b"Q", _:  # begin remote control
                if data != (code or "@").encode():
                    return b"?"
                self.remote = True
            case b"R", _:  # end remote control
                self.remote = self.enabled = False
            case b"E", b"A":  # disarm
                self.switch(False, now_s)
            case b"E", b"B":  # arm
                if self.enabled or not self.remote:
                    return b"S"
                self.switch(True, now_s)
            case b"@", _:  # set the power
                if not self.remote:
                    return b"S"
                if not data.isdigit() or int(data) > 100:
                    return b"?"
                self.dial(int(data), now_s)
            case b"F", _:  # read the two coil temperatures, in tenths of a degree
                return b"%03d" % (10 * self._temperature_c()) * 2
            case b"J", _ if not self._is_rapid:  # read power A, power B and the pulse interval
                power_b_pct = 30 if paired else 0
                return b"%03d%03d%03d" % (self.intensity_pct, power_b_pct, interval_ms)
            case b"\\", _ if self._is_rapid:  # read a Rapid's settings
                return rapid_status + b"%03d" % self.intensity_pct + b"0" * (17 if code else 15)
            case b"X", _ if is_bistim:  # read a BiStim's mode, where 1 is simultaneous
                return b"2" if interval_ms else b"1"
            case b"x", _ if code:  # read a Rapid's system status
                return rapid_status + b"\0\0"
            case _:
                return None
        return b""

    def _status(self, now_s: float) -> int:
        """Return the status byte."""
        if not self.enabled:
            status = _STANDBY
        elif now_s < self._ready_s:
            status = _ARMED
        else:
            status = _READY
        if "no-coil" not in self.faults:
            status |= _COIL_PRESENT
        if "error" in self.faults:
            status |= _ERROR
        if self.remote:
            status |= _REMOTE
        return status
