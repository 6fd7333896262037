"""Runs the real daemon on a rig, and watches the trigger line through the amplifier."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import uuid
from typing import NamedTuple

import numpy as np

from eegtrigd.client import Client
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.loading import dump_config, parse_config
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.rig.rig_pulser import find_pulse
from eegtrigd.rig.timed_stream import TimedStream
from eegtrigd.sources.liblsl import load_pylsl, use_loopback
from eegtrigd.sources.registry import find_source

# What describes the rig. The config's experiment is left out.
RIG_KEYS = {"stream", "box", "montage", "band_hz", "estimator", "mains_hz", "safety", "realtime"}


class Sweep(NamedTuple):
    rows: list  # of pulses.tsv
    pulses: list  # for each row, the pulse on the line or None
    rising_edges: int  # on the line in all
    times_s: np.ndarray
    signal_uv: np.ndarray  # the montage's


class Relayed:
    """Passes a UDP amplifier's samples on over LSL: only one program can listen to it."""

    def __init__(self, source):
        use_loopback()
        pylsl, name = load_pylsl(), uuid.uuid4().hex
        info = pylsl.StreamInfo(name, "EEG", len(source.labels), source.rate_hz, "float32", name)
        info.set_channel_labels(source.labels)
        info.set_channel_units("microvolts")
        self._source, self._outlet, self.stream = source, pylsl.StreamOutlet(info), {"name": name}

    def __getattr__(self, name):
        return getattr(self._source, name)

    def pull(self, timeout_s):
        data_uv, stamps_s = self._source.pull(timeout_s)
        if len(stamps_s):
            self._outlet.push_chunk(data_uv.astype(np.float32), stamps_s[-1])
        return data_uv, stamps_s


class Rig:
    def __init__(self, config, ttl_channel, folder):
        self._config, self._folder = config, folder
        self._source = find_source(config.stream, 5)
        if config.stream.kind != "lsl":
            self._source = Relayed(self._source)
        self._ttl = find_channel(ttl_channel, self._source.labels)
        self._stream = TimedStream(self._source)
        self._stream.settle()
        self._client = Client(folder / "socket")
        self._daemon, self._starts = None, 0
        self.listen(0.5)

    def listen(self, seconds):
        until_s = time.monotonic() + seconds
        while time.monotonic() < until_s:
            self._stream.pull(0.05)

    def take_line_uv(self):
        return self._stream.pop_samples()[1][:, self._ttl]

    def start(self, **experiment):
        """Start a daemon, and wait until it has the box and is ready to be armed."""
        self._starts += 1
        self._out = self._folder / f"session-{self._starts}"
        settings = self._config.model_dump(mode="json", include=RIG_KEYS)
        settings["box"]["send_codes"] = False
        if isinstance(self._source, Relayed):
            settings["stream"] = self._source.stream
        refractory_s = max(self._config.safety.min_interval_s, 0.4)
        settings |= {"target_phase_deg": 0, "refractory_s": refractory_s} | experiment
        path = self._out.with_suffix(".yaml")
        path.write_text(dump_config(parse_config(settings)))
        with self._out.with_suffix(".log").open("w") as log:
            self._daemon = subprocess.Popen(
                [sys.executable, "-m", "eegtrigd", "run", path, "--out", self._out],
                env=os.environ | {"EEGTRIGD_SOCKET": str(self._folder / "socket")},
                stdout=log,
                stderr=log,
            )
        self._await("disarmed", 120)

    def _await(self, state, timeout_s):
        deadline_s, status = time.monotonic() + timeout_s, {}
        while status.get("state") != state:
            failed = self._daemon.poll() is not None or status.get("state") == "fault"
            if failed or time.monotonic() > deadline_s:
                log = self._out.with_suffix(".log").read_text()
                raise AssertionError(f"The daemon is not {state}: {status.get('reason')}\n{log}")
            self.listen(0.2)
            with contextlib.suppress(EegtrigdError):  # it is still starting
                status = self._client.status()

    def end(self, signal_number):
        self._daemon.send_signal(signal_number)
        deadline_s = time.monotonic() + 30
        while self._daemon.poll() is None:
            assert time.monotonic() < deadline_s, "The daemon does not end."
            self.listen(0.05)
        self.listen(0.5)

    def sweep(self, step_deg, delay_ms):
        """Fire once at each target phase."""
        trials = 360 // step_deg
        condition = {"name": "sweep", "trials": trials, "target_phase_deg": {"step_deg": step_deg}}
        self.start(conditions=[condition], delay_ms=delay_ms)
        self._client.arm()
        self._await("finished", trials * (self._config.safety.min_interval_s + 5))
        self.end(signal.SIGTERM)
        times_s, data_uv = self._stream.pop_samples()
        rows, line_uv = open_folder(self._out).pulses(), data_uv[:, self._ttl]
        pulses = []
        for row in rows:
            around = np.abs(times_s - row.lsl_time_s - 0.1) < 0.2
            pulses.append(find_pulse(times_s[around], line_uv[around]))
        from_rest_uv = np.abs(line_uv - np.median(line_uv))
        rising_edges = np.sum(np.diff(1 * (from_rest_uv > from_rest_uv.max() / 2)) == 1)
        signal_uv = sum(
            weight * data_uv[:, find_channel(name, self._source.labels)]
            for name, weight in self._config.montage.fixed_weights().items()
        )
        return Sweep(rows, pulses, rising_edges, times_s, signal_uv)

    def close(self):
        if self._daemon and self._daemon.poll() is None:
            self._daemon.terminate()
            self._daemon.wait()
        self._source.close()
