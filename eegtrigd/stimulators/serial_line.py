"""Runs a stimulator's driver on a real serial port, with its own thread and a keep-alive."""

import atexit
import contextlib
import ctypes
import errno
import os
import select
import termios
import threading
import time
from pathlib import Path

import numpy as np
import serial

from eegtrigd.compiled.kernels import Bytes, Ints, kernel
from eegtrigd.compiled.native import (
    call_int32,
    call_int64,
    load_acquire,
    monotonic_s,
    store_release,
)
from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.serial_ports import keep_others_out
from eegtrigd.stimulators.driver import StimulatorDriver
from eegtrigd.stimulators.interface import Owner
from eegtrigd.stimulators.protocol import StimulatorProtocol

MAX_PYTHON_STALL_S = 10  # the keep-alive gives up when Python has written nothing for this long
# Longer than any usual pause between Python's frames, so that the two do not write at once.
_KEEP_ALIVE_AFTER_S = 0.45
_KEEP_ALIVE_SLEEP_US = 20_000
_STOPPED = -1  # in place of the time of Python's last write, this ends the keep-alive

_DRAIN_S = 0.2  # on closing, how long queued output may take to leave

_STEP_S = 0.01  # the longest wait between two steps of the driver
_CLOSING_S = 1  # time to see the device disabled, and to repeat the order if it is not


@kernel
def _keep_alive(
    write: int,
    usleep: int,
    descriptor: int,
    frame: Bytes,
    keep_alive_timeout_s: float,
    max_stall_s: float,
    by_python_us: Ints,
    by_kernel_us: Ints,
) -> None:
    """Write `frame` whenever the port has been quiet for a while, until it is stopped.

    `by_python_us` and `by_kernel_us` hold when Python and this function last wrote to the port.
    """
    python_us = load_acquire(by_python_us)
    while python_us != _STOPPED:
        now_s = monotonic_s()
        quiet_s = now_s - max(python_us, by_kernel_us[0]) / 1e6
        # Once the keep-alive has timed out, nothing is written, so that Python notices the timeout.
        if (
            _KEEP_ALIVE_AFTER_S < quiet_s < keep_alive_timeout_s
            and now_s - python_us / 1e6 < max_stall_s
        ):
            store_release(by_kernel_us, int(1e6 * now_s))
            call_int64(write, (descriptor, frame.ctypes.data, frame.size))
        call_int32(usleep, (_KEEP_ALIVE_SLEEP_US,))
        python_us = load_acquire(by_python_us)


class KeepAlive:
    """Writes one fixed frame whenever Python has written nothing for a while.

    Its thread needs no GIL, so the device stays armed while Python is busy. It gives up when Python
    has written nothing for MAX_PYTHON_STALL_S.
    """

    def __init__(self, descriptor: int, frame: bytes, keep_alive_timeout_s: float) -> None:
        libc = ctypes.CDLL(None)
        functions = [
            ctypes.cast(function, ctypes.c_void_p).value or 0
            for function in (libc.write, libc.usleep)
        ]
        self._by_python_us, self._by_kernel_us = np.array([_STOPPED]), np.array([0])
        arguments: tuple = (*functions, descriptor, np.array(list(frame), np.uint8))
        arguments += (
            float(keep_alive_timeout_s),
            float(MAX_PYTHON_STALL_S),
            self._by_python_us,
            self._by_kernel_us,
        )
        _keep_alive(*arguments)  # compiles the kernel, which sees _STOPPED and returns at once
        self._by_python_us[0] = 0
        self._thread = threading.Thread(
            target=_keep_alive, args=arguments, name="stimulator keep-alive", daemon=True
        )
        self._thread.start()

    def note_write(self, at_s: float) -> None:
        """Record when Python wrote to the port."""
        if self._by_python_us[0] != _STOPPED:
            self._by_python_us[0] = int(1e6 * at_s)

    def written_at_s(self) -> float:
        """Return when the keep-alive thread last wrote to the port."""
        return float(self._by_kernel_us[0]) / 1e6

    def stop(self) -> None:
        self._by_python_us[0] = _STOPPED
        self._thread.join()


def check_port_present(port: str) -> None:
    """Raise EegtrigdError if the port is absent or this user may not use it. It is not opened."""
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
    """A stimulator's serial port, opened for this process alone. It is a `ByteLink`."""

    def __init__(self, port: str, protocol: StimulatorProtocol) -> None:
        check_port_present(port)
        self._name = f"The {protocol.name} on {port}"
        self._serial = serial.Serial(None, protocol.baud, timeout=0, exclusive=True)
        # Keep RTS low, as a quick-fire cable fires from it. Linux still raises RTS for a moment on
        # opening.
        self._serial.port = port
        self._serial.rts = False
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
            self._keep_alive = KeepAlive(
                self._descriptor, protocol.keep_alive, protocol.keep_alive_timeout_s
            )
        self._written_at_s = time.monotonic()

    @property
    def written_at_s(self) -> float:
        """When Python or the keep-alive last wrote to the port; at first, when it was opened."""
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
        # Take the time before the write: getting the GIL back after it can take long.
        self._written_at_s = time.monotonic()
        if self._keep_alive:
            self._keep_alive.note_write(self._written_at_s)
        try:
            if os.write(self._descriptor, frame) < len(frame):
                raise self._lost("its port takes no data")
        except OSError as error:
            raise self._lost(f"a write failed ({error.strerror})") from None

    def close(self) -> None:
        """Give queued output a moment to leave, then close the port."""
        if self._keep_alive:
            self._keep_alive.stop()
        self._descriptor = -1  # after closing, the number may be given to another file
        deadline_s = time.monotonic() + _DRAIN_S
        with contextlib.suppress(OSError, termios.error):
            while self._serial.is_open and self._serial.out_waiting:
                if time.monotonic() > deadline_s:
                    self._serial.reset_output_buffer()  # or closing would wait for the output
                    break
                time.sleep(0.002)
        with contextlib.suppress(OSError):
            self._serial.close()

    def _has_hung_up(self, timeout_s: float) -> bool:
        """Wait up to this long for input, and return whether the port has hung up or failed."""
        return any(event & ~select.POLLIN for _, event in self._events.poll(1000 * timeout_s))

    def _lost(self, cause: str) -> EegtrigdError:
        return EegtrigdError(f"{self._name} is lost: {cause}. Check the cable.")


class ThreadedDriver(StimulatorDriver):
    """A driver on a real serial port, stepped by a thread of its own."""

    def __init__(
        self, protocol: StimulatorProtocol, settings: StimulatorConfig, owner: Owner
    ) -> None:
        """Open the port, and begin to disable the device."""
        self._port = SerialLine(settings.port or "", protocol)
        try:
            super().__init__(protocol, settings, owner, self._port, time.monotonic)
        except BaseException:
            self._port.close()
            raise
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="stimulator", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    def wait_until_open(self) -> None:
        try:
            while not self.is_open:
                self.poll()
                time.sleep(_STEP_S)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._stopping:
            return
        self.want(None)
        deadline_s = time.monotonic() + _CLOSING_S
        while (
            self._readiness.has_answered
            and not self.is_confirmed_disabled()
            and time.monotonic() < deadline_s
        ):
            time.sleep(_STEP_S)
        self._stopping = True
        if self._thread is not threading.current_thread():
            self._thread.join(_CLOSING_S)
        super().close()
        self._port.close()
        atexit.unregister(self.close)

    def _run(self) -> None:
        while not self._stopping:
            self.step()
            self._port.wait(_STEP_S)
