"""A USB bus with FTDI chips on it, below the real pyusb and pyftdi. libusb.c is the model."""

import ctypes
import subprocess
from pathlib import Path

from tests.boxes.support import require_c_compiler

# chip: vendor, product, version
CHIPS = {
    "232h": (0x0403, 0x6014, 0x0900),
    "230x": (0x0403, 0x6015, 0x1000),
    "232r": (0x0403, 0x6001, 0x0600),
    "2232d": (0x0403, 0x6010, 0x0500),
    "triggerbox": (0x1103, 0x0021, 0x0700),
}
_NUMBERS = """present vendor product version resistors shorted_high denied stalled
claimed kernel_driver bit_bang outputs latch divisor packets requests count"""


class Chip(ctypes.Structure):
    """The state of one simulated chip, laid out as in libusb.c."""

    _fields_ = (
        *((name, ctypes.c_int) for name in _NUMBERS.split()),
        ("pins", ctypes.c_int * 4096),
        ("times_s", ctypes.c_double * 4096),
        ("now_s", ctypes.c_double),
        ("serial", ctypes.c_char * 16),
    )

    def levels(self, line):
        """Return each level that a line has had, in turn."""
        levels = [pins >> line & 1 for pins in self.pins[: self.count]]
        return [level for at, level in enumerate(levels) if not at or level != levels[at - 1]]

    def last_width_s(self):
        return self.times_s[self.count - 1] - self.times_s[self.count - 2]


class Bus:
    """Compiles and loads libusb.c, and plugs up to two chips into it."""

    def __init__(self, folder):
        require_c_compiler()
        self.library_path = str(folder / "libusb.so")
        source = Path(__file__).with_name("libusb.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", self.library_path, source], check=True)
        self._chips = (Chip * 2).in_dll(ctypes.CDLL(self.library_path), "chips")

    def clear(self):
        self._chips[:] = Chip(), Chip()

    def plug(self, kind="232h", serial="FT1", **more):
        vendor, product, version = CHIPS[kind]
        slot = self._chips[0].present
        self._chips[slot] = Chip(
            1, vendor, product, version, serial=serial.encode(), latch=0xFF, kernel_driver=1, **more
        )
        return self._chips[slot]
