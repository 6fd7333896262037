"""A MagPro X100 with a biphasic pulse. It has no keep-alive, so a dead host leaves it enabled."""

import functools

from eegtrigd.simulator.stimulators.device import Device

DIDT_PER_PCT = 1.5  # A/µs

# The first byte of a message to the host.
_STATUS, _LONG_STATUS, _MAIN_MENU, _TIMING_MENU = 0, 5, 9, 11
_INTENSITY_NOTICE, _PULSE_NOTICE, _COIL_NOTICE = 1, 2, 3
# The flags in a message.
_X100_BIPHASIC, _ENABLED, _TWIN_MODE = 0x24, 0x10, 0x02


def _crc_step(crc: int, _: int) -> int:
    """Advance a CRC-8/Maxim by one bit."""
    return crc // 2 ^ (0x8C if crc % 2 else 0)


_CRC_TABLE = [functools.reduce(_crc_step, range(8), byte) for byte in range(256)]


@functools.lru_cache(1024)
def _framed(body: bytes) -> bytes:
    """Return the frame for a body: FE, the length, the body, its CRC, FF."""
    crc = functools.reduce(lambda crc, byte: _CRC_TABLE[crc ^ byte], body, 0)
    return bytes([0xFE, len(body), *body, crc, 0xFF])


class SimulatedMagPro(Device):
    """Answers a MagPro's serial commands, and reports each pulse and each change unasked."""

    def fire(self, now_s: float) -> int:
        if intensity_pct := super().fire(now_s):
            self._send(_PULSE_NOTICE, round(DIDT_PER_PCT * intensity_pct), 0, self._flags())
        return intensity_pct

    def dial(self, intensity_pct: int, now_s: float) -> None:
        super().dial(intensity_pct, now_s)
        self._send(_INTENSITY_NOTICE, intensity_pct, 0, self._flags())

    def switch(self, enabled: bool, now_s: float) -> None:
        super().switch(enabled, now_s)
        self._send(_COIL_NOTICE, *self._coil(), self._flags())

    def _request_size(self, data: bytes) -> int:
        return data[1] + 4 if len(data) > 1 and len(data) >= data[1] + 4 else 0

    def _handle_request(self, request: bytes, now_s: float) -> None:
        body = request[2:-2]
        if request != _framed(body):
            self.misuse.append(f"a broken frame: {request.hex(' ')}")
            return
        # 0, 0xFE, 0xFF is the serial number.
        status = (self._flags(), 0, 0xFE, 0xFF, *self._coil(), self.intensity_pct, 0)
        match list(body):
            case [0]:
                self._send(_STATUS, *status)
            case [5]:
                self._send(_LONG_STATUS, *status, 0, 0, 0, 0, 1, 0)
            case [1, intensity_pct, *_] if intensity_pct <= 100:  # set the intensity
                self.dial(intensity_pct, now_s)
            case [2, 0]:  # disable
                self.switch(False, now_s)
            case [2, 1]:  # enable
                self.switch(True, now_s)
                self.dial(self.intensity_pct, now_s)
                self.switch(True, now_s)
            case [9, 0]:
                self._send(_MAIN_MENU, 0, 1, 0, int("reverse" in self.faults), 1, 0, 0, 0, 0)
            case [11, 0]:
                timing_control = 2 if "sequence" in self.faults else 1  # 1 is external trigger
                self._send(_TIMING_MENU, 0, timing_control, 0, 10, 0, 5, 0, 2, 0, 10, 1, 100, 10)
            case [3 | 4, *_]:
                self.misuse.append(f"a command that fires: {request.hex(' ')}")
            case _:
                self.misuse.append(f"an unknown command: {request.hex(' ')}")

    def _coil(self) -> tuple[int, int]:
        """Return the coil's temperature, and its type or 0 for no coil."""
        coil = 72 if "other-coil" in self.faults else 60
        return self._temperature_c(), 0 if "no-coil" in self.faults else coil

    def _flags(self) -> int:
        flags = _X100_BIPHASIC
        if self.enabled:
            flags |= _ENABLED
        if "paired" in self.faults:
            flags |= _TWIN_MODE
        return flags

    def _send(self, *body: int) -> None:
        self._unsent += _framed(bytes(body))
