"""A stimulator's serial port."""

import contextlib
import errno
import os
import select
import termios
import time
from pathlib import Path

import serial

from eegtrigd.errors import EegtrigdError
from eegtrigd.serial_ports import keep_others_out
from eegtrigd.stimulators.protocol import StimulatorProtocol

_DRAIN_S = 0.2


def check_port_present(port: str) -> None:
    if not Path(port).is_char_device():
        others = ", ".join(map(str, sorted(Path("/dev/serial/by-id").glob("*")))) or "none"
        raise EegtrigdError(
            f"The stimulator's port {port} was not found, or is not a serial port. Plug its cable "
            f"in, or correct stimulator.port. Serial ports found: {others}."
        )
    if not os.access(port, os.R_OK | os.W_OK):
        raise EegtrigdError(
            f"This user may not open the stimulator's port {port}. Join the group that owns it."
        )


class SerialLine:
    def __init__(self, port: str, protocol: StimulatorProtocol) -> None:
        check_port_present(port)
        self._name = f"The {protocol.name} on {port}"
        self._serial = serial.Serial(None, protocol.baud, timeout=0, exclusive=True)
        # A quick-fire cable fires from RTS. Linux still raises it for a moment on opening.
        self._serial.port, self._serial.rts = port, False
        try:
            self._serial.open()
        except (OSError, termios.error) as error:
            if getattr(error, "errno", None) in (errno.EAGAIN, errno.EBUSY):
                cause = "is in use by another program, or as the trigger box. Stop that first."
            else:
                cause = f"cannot be opened ({error}). Check stimulator.port."
            raise EegtrigdError(f"The stimulator's port {port} {cause}") from None
        self._descriptor = self._serial.fileno()
        keep_others_out(self._descriptor)
        self._events = select.poll()
        self._events.register(self._descriptor, select.POLLIN)
        self._keep_alive = None
        if protocol.keep_alive:
            from eegtrigd.stimulators.keep_alive import KeepAlive  # `check` needs no compiler

            self._keep_alive = KeepAlive(self._descriptor, protocol.keep_alive, protocol.lapse_s)
        self._written_at_s = time.monotonic()

    @property
    def written_at_s(self) -> float:
        return max(self._written_at_s, self._keep_alive.written_at_s() if self._keep_alive else 0)

    def wait(self, timeout_s: float) -> None:
        """Return when there is something to read, or after this long."""
        if self._has_hung_up(timeout_s):
            time.sleep(timeout_s)

    def read(self) -> bytes:
        if self._has_hung_up(0):
            raise self._lost("its cable was unplugged")
        try:
            return os.read(self._descriptor, 4096)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise self._lost(f"a read failed ({error.strerror})") from None

    def write(self, frame: bytes) -> None:
        self._written_at_s = time.monotonic()  # first: the GIL may be long in coming back
        if self._keep_alive:
            self._keep_alive.note_write(self._written_at_s)
        try:
            if os.write(self._descriptor, frame) < len(frame):
                raise self._lost("its port takes no data")
        except OSError as error:
            raise self._lost(f"a write failed ({error.strerror})") from None

    def close(self) -> None:
        if self._keep_alive:
            self._keep_alive.stop()
        self._descriptor = -1  # its number may be given to another file
        deadline_s = time.monotonic() + _DRAIN_S
        with contextlib.suppress(OSError, termios.error):
            while self._serial.is_open and self._serial.out_waiting:
                if time.monotonic() > deadline_s:
                    self._serial.reset_output_buffer()  # or closing would wait for it
                    break
                time.sleep(0.002)
        with contextlib.suppress(OSError):
            self._serial.close()

    def _has_hung_up(self, timeout_s: float) -> bool:
        return any(event & ~select.POLLIN for _, event in self._events.poll(1000 * timeout_s))

    def _lost(self, cause: str) -> EegtrigdError:
        return EegtrigdError(f"{self._name} is lost: {cause}. Check the cable.")
