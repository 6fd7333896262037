"""What the tests of all boxes share."""

import os
import select
import shutil
import time

import pytest

from eegtrigd.config.loading import parse_config


def config_with(box, **more):
    basics = {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": 0, "refractory_s": 2}
    return parse_config(basics | {"box": box} | more)


def require(what, present):
    """Skip for want of a system package, except in CI, which must have them all."""
    if not present:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"needs the Debian packages {what}")


def require_c_compiler():
    require("gcc libc6-dev", shutil.which("cc"))


def wait_for(condition, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


class Pty:
    """A serial port whose far end the test holds."""

    def __init__(self):
        self.far_end, self.near_end = os.openpty()
        self.path = os.ttyname(self.near_end)

    def received(self, quiet_s=0.02):
        data = b""
        while select.select([self.far_end], [], [], quiet_s)[0]:
            data += os.read(self.far_end, 65536)
        return data

    def unplug(self):
        if self.far_end is not None:
            os.close(self.far_end)
            self.far_end = None

    def close(self):
        self.unplug()
        os.close(self.near_end)
