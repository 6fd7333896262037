"""The programs that the timing benchmark compares. Each runs in a process of its own.

The two Python loops get the daemon's core and priority. They need not estimate the phase, because
the stream holds the rhythm's sine beside its cosine. They fire when the first sample at or past the
target arrives.
"""

import importlib
import os
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from eegtrigd.daemon import realtime_scheduling
from eegtrigd.sources.liblsl import load_pylsl

TONE_HZ = 40
SPIKE_UV = 40
LABELS = ["COSINE", "SINE", "SPIKES", *(f"X{number}" for number in range(61))]
_PRIORITY = 80
_COMMON = {"refractory_s": 0.03, "safety": {"min_interval_s": 0.02, "max_pulses": 1_000_000}}
# The daemon's config for each task.
_CONFIGS: dict[str, dict[str, Any]] = {
    # One large sample lifts the amplitude over the threshold, and the pulse follows at once.
    "reaction": {
        "montage": {"center": "SPIKES"},
        "band_hz": [25, 35],
        "estimator": {"name": "goertzel", "window_ms": 20},
        "target_phase_deg": "any",
        "power_threshold": {"amplitude_uv": 2},
    },
    "scheduled": {
        "montage": {"center": "COSINE"},
        "band_hz": [TONE_HZ - 2, TONE_HZ + 2],
        "estimator": "goertzel",
        "target_phase_deg": 0,
        "refractory_s": 0.06,
        "artefacts": {"blank_ms": 1},
    },
}


def run_contender(
    name: str, task: str, stream: dict[str, Any], port: str, busy_thread: bool
) -> None:
    """Run the named program until it is terminated. `stream` is that section of a config."""
    if busy_thread:
        threading.Thread(target=keep_busy, daemon=True).start()
    CONTENDERS[name](task, stream, port)


def keep_busy() -> None:
    """Run Python code for ever, which loads a core and competes for the GIL."""
    while True:
        sum(range(100))


def _eegtrigd(task: str, stream: dict[str, Any], port: str) -> None:
    from eegtrigd.daemon.launch import run_daemon

    wiring = {"stream": stream, "box": {"kind": "serial", "port": port}}
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["EEGTRIGD_SOCKET"] = f"{scratch}/control.sock"
        Path(scratch, "config.yaml").write_text(yaml.safe_dump(_COMMON | _CONFIGS[task] | wiring))
        with Path(scratch, "output").open("w") as output:
            os.dup2(output.fileno(), 2)
        run_daemon(Path(scratch, "config.yaml"), Path(scratch, "out"), None, arm=True)


def _responder(task: str, port: str) -> Callable[[Any], None]:
    """Return a function that takes each sample, and fires at a spike or at the tone's peak."""
    box = os.open(port, os.O_WRONLY | os.O_NOCTTY)
    was_below = False

    def respond(sample: Any) -> None:
        nonlocal was_below
        # Column 2 has the spikes. Column 1 is the sine, which rises through 0 at the tone's peak.
        is_below = sample[2] < SPIKE_UV / 2 if task == "reaction" else sample[1] < 0
        if was_below and not is_below:
            os.write(box, b"\1")
        was_below = is_below

    return respond


def _plain_pylsl(task: str, stream: dict[str, Any], port: str) -> None:
    pylsl = load_pylsl()
    respond = _responder(task, port)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", stream["name"])[0])
    # liblsl's receiving thread inherits this priority, just below the loop's, as in the daemon.
    realtime_scheduling.schedule_this_thread(realtime_scheduling.default_cpu(), _PRIORITY - 1)
    inlet.open_stream()
    realtime_scheduling.schedule_this_thread(realtime_scheduling.default_cpu(), _PRIORITY)
    while True:
        respond(inlet.pull_sample()[0])


def _mne_lsl(task: str, stream: dict[str, Any], port: str) -> None:
    mne_lsl = importlib.import_module("mne_lsl")
    respond = _responder(task, port)
    mne_lsl.set_log_level("ERROR")

    def on_chunk(data: Any, stamps_s: Any, info: Any) -> tuple[Any, Any]:
        for sample in data:
            respond(sample)
        return data, stamps_s

    realtime_scheduling.schedule_this_thread(realtime_scheduling.default_cpu(), _PRIORITY)
    reader = mne_lsl.stream.StreamLSL(bufsize=0.5, name=stream["name"]).connect(timeout=20)
    reader.add_callback(on_chunk)
    while True:
        time.sleep(1)


OVER_NEURONE = "eegtrigd over NeurOne"
CONTENDERS = {
    "eegtrigd": _eegtrigd,
    OVER_NEURONE: _eegtrigd,
    "pylsl loop": _plain_pylsl,
    "mne-lsl": _mne_lsl,
}
