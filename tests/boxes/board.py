"""The real sketch on a simulated Arduino, on virtual time or behind a pty."""

import atexit
import ctypes
import functools
import os
import select
import shutil
import subprocess
import tempfile
import threading
import time
import tty
from pathlib import Path

from eegtrigd.boxes.arduino import SKETCH_FOLDER, FrameKind, FrameReader
from tests.boxes.support import require

CLOCK_HZ = 16_000_000
SERIAL, DELIVERY_PIN, ENABLE_PIN, ACTIVE_HIGH_PIN, ACTIVE_LOW_PIN = -1, 2, 4, 8, 9
_ATMEGA328 = ("atmega328p", {2: "D2", 4: "D4", 8: "B0", 9: "B1"})
# board: its processor, and the port and bit of each pin
MODELS = {
    "uno": _ATMEGA328,
    "nano": _ATMEGA328,
    "mega": ("atmega2560", {2: "E4", 4: "G5", 8: "H5", 9: "H6"}),
}
_Listener = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, ctypes.c_uint64)


@functools.cache
def _build_folder():
    files = ["/usr/share/arduino/Arduino.mk", "/usr/include/simavr/sim_avr.h"]
    require(
        "make gcc gcc-avr avr-libc arduino-core-avr arduino-mk libsimavr-dev libelf-dev",
        all(map(shutil.which, ["make", "cc", "avr-gcc"])) and all(map(os.path.exists, files)),
    )
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return folder


def _build(*command):
    # Under `make test`, the outer make's settings must not reach the sketch's.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr


@functools.cache
def _firmware(model):
    folder = Path(_build_folder(), model)
    _build("make", "-j2", "-C", SKETCH_FOLDER, f"BOARD={model}", f"OBJDIR={folder}")
    return next(folder.glob("*.elf"))


@functools.cache
def _simulator():
    path = Path(_build_folder(), "board.so")
    source = Path(__file__).with_suffix(".c")
    _build("cc", "-O2", "-shared", "-fPIC", "-o", path, source, "-lsimavr", "-lelf")
    library = ctypes.CDLL(str(path))
    library.board_new.restype = ctypes.c_void_p
    library.board_run.restype = ctypes.c_uint64
    library.board_run.argtypes = [ctypes.c_void_p, ctypes.c_char_p, *[ctypes.c_uint64] * 2]
    return library


class Board:
    """A board that has just started, with its enable switch closed."""

    def __init__(self, model="uno"):
        mcu, self._pins = MODELS[model]
        self._library = _simulator()
        self._listener = _Listener(self._on_event)
        handle = self._library.board_new(bytes(_firmware(model)), mcu.encode(), self._listener)
        assert handle
        self._handle = ctypes.c_void_p(handle)
        self._inputs = {}
        self._reader = FrameReader()
        self.output = bytearray()
        self.edges = {ACTIVE_HIGH_PIN: [], ACTIVE_LOW_PIN: []}  # (seconds, level)
        self._levels = {ACTIVE_HIGH_PIN: 0, ACTIVE_LOW_PIN: 1}  # as their resistors pull them
        for pin in self.edges:
            port, bit = self._pins[pin]
            self._library.board_watch(self._handle, ord(port), int(bit), pin)
        self.drive(ENABLE_PIN, 0)
        self.drive(DELIVERY_PIN, 0)
        self.run(0.002)

    def _on_event(self, source, value, cycle):
        if source == SERIAL:
            self.output.append(value)
        elif value & 1 != self._levels[source]:
            self._levels[source] = value & 1
            self.edges[source].append((cycle / CLOCK_HZ, value & 1))

    def drive(self, pin, level):
        port, bit = self._pins[pin]
        levels = self._inputs.setdefault(port, {})
        levels[1 << int(bit)] = level << int(bit)
        self._library.board_drive(self._handle, ord(port), sum(levels), sum(levels.values()))

    def reset(self):
        self._library.board_reset(self._handle)

    def run(self, seconds, data=b""):
        """Send `data`, then let `seconds` pass."""
        cycle = self._library.board_run(self._handle, data, len(data), round(seconds * CLOCK_HZ))
        assert cycle, "the firmware crashed"
        self.now_s = cycle / CLOCK_HZ

    def frames(self):
        frames = self._reader.take(self.output)
        self.output.clear()
        return frames

    def replies(self):
        """Return the new frames, apart from greetings."""
        return [frame for frame in self.frames() if frame[0] != FrameKind.GREETING]

    def pulse_times_s(self):
        return [seconds for seconds, level in self.edges[ACTIVE_HIGH_PIN] if level]

    def widths_s(self, pin=ACTIVE_HIGH_PIN):
        times_s = [seconds for seconds, _ in self.edges[pin]]
        return [end - start for start, end in zip(times_s[::2], times_s[1::2], strict=True)]


class PluggedBoard:
    """Runs a board in real time behind a pty, with a stimulator that answers each pulse."""

    def __init__(self, pty):
        self.board = Board()
        self.path = pty.path
        self.stimulator_armed = True
        self.lock = threading.Lock()  # hold it to freeze or to touch the board
        self._far_end = pty.far_end
        tty.setraw(pty.near_end)
        os.set_blocking(self._far_end, False)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def _serve(self):
        board = self.board
        origin_s = time.monotonic() - board.now_s
        while not self._stop.is_set():
            readable = select.select([self._far_end], [], [], 0.002)[0]
            with self.lock:
                board.run(max(0, time.monotonic() - origin_s - board.now_s))
                if readable:
                    pulses = len(board.pulse_times_s())
                    board.run(0.0006, os.read(self._far_end, 4096))
                    if self.stimulator_armed and len(board.pulse_times_s()) > pulses:
                        board.drive(DELIVERY_PIN, 1)
                        board.run(0.00005)
                        board.drive(DELIVERY_PIN, 0)
                os.write(self._far_end, board.output)
                board.output.clear()

    def close(self):
        self._stop.set()
        self._thread.join()
