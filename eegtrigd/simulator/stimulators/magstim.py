"""A Magstim 200², BiStim² or Rapid²: slow to arm and charge, and quick to disarm itself."""

import math

from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.device import Device

_ARMING_S, _IDLE_S = 1, 60
_LAPSE_ARMED_S, _LAPSE_DISARMED_S = 1, 10
_RISE_PCT_PER_S, _FALL_PCT_PER_S = 100, 10


def _framed(body: bytes) -> bytes:
    return body + bytes([255 - sum(body) % 256])


class SimulatedMagstim(Device):
    """Its charge lags behind a change of power although it says that it is ready."""

    def __init__(self, settings: Stimulation) -> None:
        super().__init__(settings)
        self.remote = False
        self._charge_pct = float(self.intensity_pct)
        self._aged_s = self._heard_s = self._used_s = self._ready_s = -math.inf
        self._is_rapid = settings.model == "rapid"

    def fire(self, now_s: float) -> int:
        self._age(now_s)
        if not self.enabled or now_s < self._ready_s:
            return 0
        slow_s = 2 if self.intensity_pct < 50 else 3 if self.intensity_pct < 80 else 4
        recharge_s = {"bistim": 4, "rapid": 1}.get(self._settings.model, slow_s)
        self._used_s, self._ready_s = now_s, now_s + recharge_s
        return round(self._charge_pct)

    def switch(self, enabled: bool, now_s: float) -> None:
        if enabled and not self.enabled:
            self._used_s, self._ready_s = now_s, max(self._ready_s, now_s + _ARMING_S)
        super().switch(enabled, now_s)

    def _age(self, now_s: float) -> None:
        passed_s, self._aged_s = max(0, now_s - self._aged_s), max(now_s, self._aged_s)
        lowest_pct = self._charge_pct - _FALL_PCT_PER_S * passed_s
        highest_pct = self._charge_pct + _RISE_PCT_PER_S * passed_s
        self._charge_pct = min(max(self.intensity_pct, lowest_pct), highest_pct)
        lapse_s = _LAPSE_ARMED_S if self.enabled else _LAPSE_DISARMED_S
        if self.remote and now_s - self._heard_s > lapse_s:
            self.remote = self.enabled = False
        if now_s - self._used_s > _IDLE_S:
            self.enabled = False

    def _request_size(self, data: bytes) -> int:
        size = 5 if data[:1] == b"@" else 3
        if self._settings.unlock_code and data[:1] == b"Q" and data[1:2] != b"@":
            size = 18
        return size if len(data) >= size else 0

    def _obey(self, request: bytes, now_s: float) -> None:
        command, data = request[:1], request[1:-1]
        if request != _framed(request[:-1]):
            self._unsent += _framed(command + b"?")
            return
        if (command == b"E" and data[0] & 8) or command in b"b^[":
            self.misuse.append(f"a command that fires or is unsafe: {request.hex(' ')}")
            return
        status = self._status(now_s)  # from before the command
        reply = self._carry_out(command, data, now_s)
        if reply is None:
            self._unsent += b"?"
        elif reply in (b"?", b"S"):
            self._unsent += _framed(command + reply)
        else:
            self._heard_s = now_s
            self._unsent += _framed(command + bytes([status]) + reply)

    def _carry_out(self, command: bytes, data: bytes, now_s: float) -> bytes | None:
        """Return what follows the status, ? for bad data, S for a conflict, or None if unknown."""
        paired, code = "paired" in self.faults, self._settings.unlock_code
        is_bistim = self._settings.model == "bistim"
        interval_ms = 10 if is_bistim and "sequence" not in self.faults else 0
        rapid_status = bytes([0x30 if paired else 0x38])
        match command, data:
            case b"Q", _:
                if data != (code or "@").encode():
                    return b"?"
                self.remote = True
            case b"R", _:
                self.remote = self.enabled = False
            case b"E", b"A":
                self.switch(False, now_s)
            case b"E", b"B":
                if self.enabled or not self.remote:
                    return b"S"
                self.switch(True, now_s)
            case b"@", _:
                if not self.remote:
                    return b"S"
                if not data.isdigit() or int(data) > 100:
                    return b"?"
                self.dial(int(data), now_s)
            case b"F", _:
                return b"%03d" % (10 * self._temperature_c()) * 2
            case b"J", _ if not self._is_rapid:
                return b"%03d%03d%03d" % (self.intensity_pct, 30 * paired, interval_ms)
            case b"\\", _ if self._is_rapid:
                return rapid_status + b"%03d" % self.intensity_pct + b"0" * (17 if code else 15)
            case b"X", _ if is_bistim:
                return b"2" if interval_ms else b"1"
            case b"x", _ if code:
                return rapid_status + b"\0\0"
            case _:
                return None
        return b""

    def _status(self, now_s: float) -> int:
        state = 1 if not self.enabled else 2 if now_s < self._ready_s else 4
        coil, error = "no-coil" not in self.faults, "error" in self.faults
        return state + 0x08 * coil + 0x20 * error + 0x80 * self.remote
