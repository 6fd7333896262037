"""A serial port that pyserial opens, the loop writes to, and a Python thread watches."""

import contextlib
import ctypes
import errno
import os
import select
import stat
import termios
import threading
import time
from pathlib import Path

import serial

from eegtrigd.boxes.interface import function_address
from eegtrigd.compiled.kernels import Bytes, Struct, kernel
from eegtrigd.compiled.native import call_int32, call_int64
from eegtrigd.config.box import BoxConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.serial_ports import keep_others_out

STALL_S = 0.1  # queued output that does not move for this long is discarded
SETTLE_S = 0.015  # the same, when `disarm` is waiting
_BITS_PER_BYTE = 10
_TCOFLUSH = termios.TCOFLUSH
_PORT_ERRORS = (OSError, termios.error)  # pyserial's own are OSErrors; termios's are not


class Writer(Struct):
    """The loop's end of the port."""

    write: int  # the C library's functions
    tcflush: int
    descriptor: int
    written_bytes: int
    failed: bool  # no pulse may follow
    torn: bool  # part of a command went out, so the box would misread anything more


@kernel
def write_once(writer: Writer, message: Bytes, size: int) -> int:
    """Return 0 if the kernel took the whole message. If not, discard all that is queued."""
    if writer.torn:
        return 1
    written = call_int64(writer.write, (writer.descriptor, message.ctypes.data, size))
    if written == size:
        writer.written_bytes += size
        return 0
    call_int32(writer.tcflush, (writer.descriptor, _TCOFLUSH))
    writer.failed = True
    writer.torn = written > 0
    return 1


def check_port_present(settings: BoxConfig) -> None:
    path = Path(settings.port or "")
    try:
        is_device = stat.S_ISCHR(path.stat().st_mode)
    except OSError as error:
        found = sorted(Path("/dev/serial/by-id").glob("*"))
        found = found or sorted(Path("/dev").glob("tty[AU][CS][MB]*"))
        raise EegtrigdError(
            f"The box's port {path} was not found ({error.strerror}). Plug the box in, or correct "
            f"box.port. Serial ports found: {', '.join(map(str, found)) or 'none'}."
        ) from None
    if not is_device:
        raise EegtrigdError(f"The box's port {path} is not a serial port. Correct box.port.")
    if not os.access(path, os.R_OK | os.W_OK):
        raise EegtrigdError(
            f"This user may not open the box's port {path}. Install eegtrigd's udev rules and "
            "join the group eegtrigd, or join the group that owns the port."
        )


class SerialLink:
    """Owns the port, and fills in `writer` for the loop."""

    def __init__(self, settings: BoxConfig, baud: int, writer: Writer) -> None:
        check_port_present(settings)
        self._word_bytes = settings.protocol().word_bytes
        self._cause = ""  # why it is lost
        self._closing = threading.Lock()
        self.name = settings.port
        self.writer = writer
        try:
            # `exclusive` is a lock that binds root too, and is taken before any setting changes.
            self._serial = serial.Serial(self.name, baud, timeout=0, exclusive=True)
        except (*_PORT_ERRORS, ValueError) as error:
            raise self._refusal(error) from None
        descriptor = self._serial.fileno()
        keep_others_out(descriptor)
        with contextlib.suppress(ValueError):  # or an FTDI adapter holds replies back for 16 ms
            self._serial.set_low_latency_mode(True)
        libc = ctypes.CDLL(None)
        writer.write = function_address(libc, "write")
        writer.tcflush = function_address(libc, "tcflush")
        writer.descriptor = descriptor
        self._events = select.poll()
        self._events.register(descriptor, select.POLLIN)
        self._sent_bytes, self._moved_at_s = 0, time.monotonic()

    def _refusal(self, error: Exception) -> EegtrigdError:
        if getattr(error, "errno", None) in (errno.EAGAIN, errno.EBUSY):
            return EegtrigdError(
                f"The box's port {self.name} is in use by another program, perhaps another "
                "eegtrigd. Stop that one first."
            )
        return EegtrigdError(
            f"{self.name} cannot be opened as a serial port ({error}). Check box.port and box.baud."
        )

    def lost(self, cause: str) -> EegtrigdError:
        """Stop all further pulses, and return the error to raise."""
        self.writer.failed = True
        if not self._cause:  # only once: what is queued later lowers the line
            self._cause = cause
            self._discard_output()
        return EegtrigdError(
            f"The box on {self.name} is lost: {self._cause}. Disarm the stimulator, then check "
            "the box and its cable."
        )

    def write_setup(self, message: bytes) -> None:
        """Write before the loop has the port."""
        try:
            if os.write(self.writer.descriptor, message) != len(message):
                raise self.lost("it takes no data")
        except OSError as error:
            raise self.lost(f"a write failed ({error.strerror})") from None

    def read(self, timeout_s: float = 0) -> bytes:
        """Return what the box has sent. Raise EegtrigdError if the port no longer works."""
        try:
            events = sum(event for _, event in self._events.poll(1000 * timeout_s))
            if events & ~select.POLLIN:
                raise self.lost("it was unplugged")
            if self.writer.failed:
                raise self.lost("a write failed")
            if self._is_stalled():
                raise self.lost("it takes no data")
            return os.read(self.writer.descriptor, 4096) if events else b""
        except BlockingIOError:
            return b""
        except _PORT_ERRORS as error:
            raise self.lost(str(error)) from None

    def _is_stalled(self) -> bool:
        queued_bytes = self._serial.out_waiting
        sent_bytes = self.writer.written_bytes - queued_bytes
        if not queued_bytes or sent_bytes != self._sent_bytes:
            self._sent_bytes, self._moved_at_s = sent_bytes, time.monotonic()
        return time.monotonic() - self._moved_at_s > STALL_S

    def _discard_output(self) -> None:
        with contextlib.suppress(*_PORT_ERRORS):
            if self._serial.is_open and self._serial.out_waiting % self._word_bytes:
                self.writer.torn = True
            self._serial.reset_output_buffer()

    def drain(self, within_s: float = STALL_S) -> bool:
        """Return whether queued output left in time. If not, discard it: it must not go late."""
        deadline_s = time.monotonic() + within_s
        try:
            while self._serial.is_open:
                is_late = time.monotonic() > deadline_s  # first: this thread may be held up
                if not self._serial.out_waiting:
                    break
                if is_late:
                    self.writer.failed, self._cause = True, self._cause or "it takes no data"
                    self._discard_output()
                    return False
                time.sleep(0.0005)
        except _PORT_ERRORS:
            self.writer.failed = True
            return False
        return True

    def settle(self, pulse_bytes: int) -> bool:
        """Do what `Box.settle` promises, apart from lowering the line."""
        if not self._closing.acquire(timeout=SETTLE_S):
            return False
        try:
            drained = self.drain(SETTLE_S)
        finally:
            self._closing.release()
        # The kernel does not count what the UART itself still holds.
        time.sleep(min(pulse_bytes * _BITS_PER_BYTE / self._serial.baudrate, 0.005))
        return drained

    def close(self) -> None:
        self.writer.descriptor = -1  # its number may be given to another file
        with self._closing, contextlib.suppress(*_PORT_ERRORS):
            self.drain()
            self._serial.close()
