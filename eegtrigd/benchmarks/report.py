"""Times `eegtrigd report` on a long simulated session: python -m eegtrigd.benchmarks.report"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

from eegtrigd.benchmarks.simulated_session import simulate_session
from eegtrigd.config.loading import parse_config
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation

_MUSCLES = ("APB", "FDI")
_TARGETS = {"peak": 0, "trough": 180, "random": "random"}


def benchmark(
    minutes: float = 60,
    channels: int = 64,
    rate_hz: float = 5000,
    scratch: Annotated[Path | None, typer.Option(help="Where to keep 4.6 GB meanwhile.")] = None,
) -> None:
    config = parse_config(
        {
            "montage": "c3-hjorth",
            "band_hz": [8, 13],
            "refractory_s": 2,
            "delay_ms": 5,
            "box": {"kind": "serial", "port": "simulated"},
            "safety": {"max_pulses": 20_000},
            "conditions": [
                {"name": name, "target_phase_deg": target, "trials": round(10 * minutes) + 1}
                for name, target in _TARGETS.items()
            ],
            "catch_share": 0.1,
            "emg": {"channels": list(_MUSCLES)},
        }
    )
    simulation = Simulation(
        rate_hz=rate_hz,
        electrodes=cap_labels(channels - len(_MUSCLES)),
        muscles=tuple(SimulatedMuscle(name) for name in _MUSCLES),
    )
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        print(f"Simulating {minutes:g} minutes of {channels} channels at {rate_hz:g} Hz.")
        simulate_session(Path(folder), config, Generator(simulation), 60 * minutes)
        _drop_from_page_cache(Path(folder, "eeg.eeg"))
        began_s = time.monotonic()
        report = subprocess.Popen([sys.executable, "-m", "eegtrigd", "report", folder])
        _, report.returncode, usage = os.wait4(report.pid, 0)
        if report.returncode:
            raise typer.Exit(1)
        print(
            f"report: {time.monotonic() - began_s:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s "
            f"of CPU), at most {usage.ru_maxrss / 1024:.0f} MB resident"
        )


def _drop_from_page_cache(path: Path) -> None:
    """Make the next read of this file come from the disk."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


if __name__ == "__main__":
    typer.run(benchmark)
