"""Times the `replay` command, start-up included: python -m eegtrigd.benchmarks.replay"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import yaml

from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.session_folder import StreamFacts
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Simulation

_RATE_HZ = 500
_CONFIG = {
    "montage": "c3-hjorth",
    "band_hz": [8, 13],
    "target_phase_deg": 180,
    "refractory_s": 1,
    "calibration": {"seconds": 60},
    "safety": {"max_pulses": 100_000},
}


def _replay(minutes: int) -> tuple[float, float]:
    """Replay a recording of this length. Return the seconds taken and the peak memory in MB."""
    generator = Generator(Simulation(rate_hz=_RATE_HZ))
    # Repeating one minute keeps this process small, as its size would count as the child's.
    minute_uv = generator.read(60 * _RATE_HZ).astype("float32")
    with tempfile.TemporaryDirectory() as folder:
        facts = StreamFacts(name="simulator", labels=generator.labels, rate_hz=_RATE_HZ)
        with closing(BrainVisionWriter(Path(folder, "eeg"), facts)) as recording:
            for minute in range(minutes):
                recording.add_samples(minute_uv, 60 * minute + np.arange(len(minute_uv)) / _RATE_HZ)
        Path(folder, "config.yaml").write_text(yaml.safe_dump(_CONFIG))
        command = ["-m", "eegtrigd", "replay", "config.yaml", "eeg.vhdr", "--out", "out"]
        start_s = time.monotonic()
        replay = subprocess.Popen([sys.executable, *command], cwd=folder, stdout=subprocess.DEVNULL)
        _, replay.returncode, usage = os.wait4(replay.pid, 0)
        if replay.returncode:
            sys.exit("replay failed")
        return time.monotonic() - start_s, usage.ru_maxrss / 1024


def benchmark() -> None:
    _replay(2)  # fills the compiler's cache
    for minutes in (3, 15, 60, 240):
        seconds, resident_mb = _replay(minutes)
        speed = 60 * minutes / seconds
        print(f"{minutes} min: {seconds:.1f} s, {speed:.0f} times real time, {resident_mb:.0f} MB")


if __name__ == "__main__":
    benchmark()
