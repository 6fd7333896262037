"""A tone on real LSL and a pty for the box, both of which a test can break."""

import os
import subprocess
import sys
import threading
import time
import uuid

import numpy as np
import pylsl

from tests.boxes.support import Pty

LABELS = ["C3", "FC1", "CP5"]


class Tone:
    """Streams 10 Hz on C3, with its peaks at whole tenths of the monotonic clock."""

    def __init__(
        self,
        name=None,
        labels=LABELS,
        rate_hz=500,
        number_format="float32",
        kind="EEG",
        source_id=None,
    ):
        self.name = name or f"tone-{uuid.uuid4().hex[:8]}"
        self.silent, self._kind, self._source_id = False, kind, source_id or self.name
        self._labels, self._rate_hz, self._format = labels, rate_hz, number_format
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()

    def _run(self):
        shape = (len(self._labels), self._rate_hz, self._format)
        info = pylsl.StreamInfo(self.name, self._kind, *shape, self._source_id)
        info.set_channel_labels(self._labels)
        info.set_channel_units("microvolts")
        outlet, random = pylsl.StreamOutlet(info), np.random.default_rng(0)
        times_s = time.monotonic() + np.arange(5) / self._rate_hz
        while not self._stopping.wait(times_s[-1] - time.monotonic()):
            data_uv = random.normal(0, 1.5, (5, len(self._labels)))
            data_uv[:, self._labels.index("C3")] += 30 * np.cos(20 * np.pi * times_s)
            if not self.silent:
                outlet.push_chunk(data_uv.astype(self._format), times_s[-1])
            times_s += 5 / self._rate_hz


class Line(Pty):
    """The box's port, behind a link so that it can be plugged in again."""

    def __init__(self, link):
        super().__init__()
        link.unlink(missing_ok=True)
        link.symlink_to(self.path)
        self.link, self._bytes = link, b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def history(self):
        self._bytes += self.received()
        return self._bytes

    def pulses(self):
        return len(self.history().replace(b"\0", b""))


def live_config(stream_name, line=None, **keys):
    return {
        "stream": {"name": stream_name},
        "box": {"kind": "serial", "port": str(line.link)} if line else {"kind": "none"},
        "montage": {"center": "C3", "surround": LABELS[1:]},
        "band_hz": [8, 12],
        "target_phase_deg": 180,
        "refractory_s": 0.25,
        "safety": {"min_interval_s": 0.2},
    } | keys


def shell(*arguments, socket=None):
    environment = os.environ | ({"EEGTRIGD_SOCKET": str(socket)} if socket else {})
    command = [sys.executable, "-m", "eegtrigd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=200)


def error_deg(pulse):
    """Return the phase error of a row that the client returned, by the tone's own clock."""
    return (3600 * pulse["lsl_time_s"] - pulse["target_phase_deg"] + 180) % 360 - 180
