"""A stimulator's serial port, its keep-alive, and the thread that steps a driver on it."""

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

PATIENCE_S = 10
_EVERY_S = 0.45  # longer than any pause of Python's, so that the two do not talk at once
_NAP_US = 20_000
_STOPPED = -1

_DRAIN_S = 0.2

_STEP_S = 0.01
_CLOSING_S = 1  # time to see it disabled, and to tell it again if it is not


@kernel
def _keep_alive(
    write: int,
    usleep: int,
    descriptor: int,
    frame: Bytes,
    lapse_s: float,
    patience_s: float,
    by_python_us: Ints,
    by_kernel_us: Ints,
) -> None:
    python_us = load_acquire(by_python_us)
    while python_us != _STOPPED:
        now_s = monotonic_s()
        quiet_s = now_s - max(python_us, by_kernel_us[0]) / 1e6
        # A link that has lapsed is left so, for Python to notice.
        if _EVERY_S < quiet_s < lapse_s and now_s - python_us / 1e6 < patience_s:
            store_release(by_kernel_us, int(1e6 * now_s))
            call_int64(write, (descriptor, frame.ctypes.data, frame.size))
        call_int32(usleep, (_NAP_US,))
        python_us = load_acquire(by_python_us)


class KeepAlive:
    """Writes one fixed frame whenever Python has written nothing for a while."""

    def __init__(self, descriptor: int, frame: bytes, lapse_s: float) -> None:
        libc = ctypes.CDLL(None)
        functions = [
            ctypes.cast(it, ctypes.c_void_p).value or 0 for it in (libc.write, libc.usleep)
        ]
        self._by_python_us, self._by_kernel_us = np.array([_STOPPED]), np.array([0])
        arguments: tuple = (*functions, descriptor, np.array(list(frame), np.uint8))
        arguments += (float(lapse_s), float(PATIENCE_S), self._by_python_us, self._by_kernel_us)
        _keep_alive(*arguments)  # compiles it, and returns at once
        self._by_python_us[0] = 0
        self._thread = threading.Thread(
            target=_keep_alive, args=arguments, name="stimulator keep-alive", daemon=True
        )
        self._thread.start()

    def note_write(self, at_s: float) -> None:
        if self._by_python_us[0] != _STOPPED:
            self._by_python_us[0] = int(1e6 * at_s)

    def written_at_s(self) -> float:
        return float(self._by_kernel_us[0]) / 1e6

    def stop(self) -> None:
        self._by_python_us[0] = _STOPPED
        self._thread.join()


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


class ThreadedDriver(StimulatorDriver):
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
        while self._device.has_answered and not self.is_at_rest() and time.monotonic() < deadline_s:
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
