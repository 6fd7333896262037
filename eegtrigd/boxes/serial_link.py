"""A box's serial port: pyserial opens it, the loop writes to it, and a Python thread checks it."""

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
_LONGEST_UART_WAIT_S = 0.005
_BITS_PER_BYTE = 10  # with the start and the stop bit
_TCOFLUSH = termios.TCOFLUSH
_PORT_ERRORS = (OSError, termios.error)  # pyserial's own are OSErrors; termios's are not


class Writer(Struct):
    """What the loop needs to write to the port, and what has become of its writes."""

    write: int  # this and `tcflush` are the addresses of the C library's functions
    tcflush: int
    descriptor: int
    written_bytes: int
    failed: bool  # no pulse may follow
    torn: bool  # part of a command went out, so the box would misread anything more


@kernel
def write_once(writer: Writer, message: Bytes, size: int) -> int:
    """Write a message without retrying. Return 0 if Linux took all of it, and 1 if not.

    After a failed write, all queued output is discarded.
    """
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
    """Raise EegtrigdError if the port is absent or this user may not use it. It is not opened."""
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
    """Owns a box's serial port, fills in `writer` for the loop, and detects a lost box."""

    def __init__(self, settings: BoxConfig, baud: int, writer: Writer) -> None:
        check_port_present(settings)
        self._word_bytes = settings.protocol().word_bytes
        self._cause = ""  # why the box is lost
        self._closing = threading.Lock()  # keeps `close` from running during `settle`'s drain
        self.name = settings.port
        self.writer = writer
        try:
            # `exclusive` is a lock that binds root too, and is taken before any setting changes.
            self._serial = serial.Serial(self.name, baud, timeout=0, exclusive=True)
        except (*_PORT_ERRORS, ValueError) as error:
            raise self._open_error(error) from None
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

    def _open_error(self, error: Exception) -> EegtrigdError:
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
        if not self._cause:  # discard only once, since later output lowers the line
            self._cause = cause
            self._discard_output()
        return EegtrigdError(
            f"The box on {self.name} is lost: {self._cause}. Disarm the stimulator, then check "
            "the box and its cable."
        )

    def write_setup(self, message: bytes) -> None:
        """Write a message from Python, while no loop has the port. Raise if the write fails."""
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
        """Return whether output is queued, and none of it has left for STALL_S."""
        queued_bytes = self._serial.out_waiting
        sent_bytes = self.writer.written_bytes - queued_bytes
        if not queued_bytes or sent_bytes != self._sent_bytes:
            self._sent_bytes, self._moved_at_s = sent_bytes, time.monotonic()
        return time.monotonic() - self._moved_at_s > STALL_S

    def _discard_output(self) -> None:
        """Discard queued output, and mark the writer as torn if that splits a word."""
        with contextlib.suppress(*_PORT_ERRORS):
            if self._serial.is_open and self._serial.out_waiting % self._word_bytes:
                self.writer.torn = True
            self._serial.reset_output_buffer()

    def drain(self, within_s: float = STALL_S) -> bool:
        """Wait for queued output to leave, and return whether it did so in time.

        Output that did not leave is discarded, since a pulse must not go out late.
        """
        deadline_s = time.monotonic() + within_s
        try:
            while self._serial.is_open:
                is_late = time.monotonic() > deadline_s  # read first: this thread may be delayed
                if not self._serial.out_waiting:
                    break
                if is_late:
                    self.writer.failed = True
                    self._cause = self._cause or "it takes no data"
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
        # Linux does not count the bytes that the UART itself still holds, so wait for those too.
        time.sleep(min(pulse_bytes * _BITS_PER_BYTE / self._serial.baudrate, _LONGEST_UART_WAIT_S))
        return drained

    def close(self) -> None:
        self.writer.descriptor = -1  # after closing, the number may be given to another file
        with self._closing, contextlib.suppress(*_PORT_ERRORS):
            self.drain()
            self._serial.close()
