"""Times the commands that read a long session: python -m eegtrigd.benchmarks.report

`report`, `export` and `replay` each run on a simulated session, and on one a tenth as long.
"""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

_MUSCLES = ("APB", "FDI")
_TARGETS = {"peak": 0, "trough": 180, "random": "random"}
_COMMANDS = {
    "report": ["session"],
    "export": ["session", "--bids", "out", "--participant", "p01"],
    "replay": ["session/config.yaml", "session", "--out", "out"],
}


def benchmark(
    minutes: float = 60,
    channels: int = 64,
    rate_hz: float = 5000,
    scratch: Annotated[Path | None, typer.Option(help="Where to keep 9 GB meanwhile.")] = None,
    other: Annotated[
        Path | None, typer.Option(exists=True, help="Another checkout, to run beside this one.")
    ] = None,
) -> None:
    checkouts = {"this": Path(__file__).parents[2]} | ({"other": other.absolute()} if other else {})
    peaks_mb: dict[tuple[str, str], float] = {}
    for length_min in (minutes / 10, minutes):
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            print(f"Simulating {length_min:g} minutes of {channels} channels at {rate_hz:g} Hz.")
            # A process of its own keeps this one small, whose size would count as a command's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(
                    _simulate, Path(folder, "session"), length_min, channels, rate_hz
                ).result()
            for (name, checkout), command in itertools.product(checkouts.items(), _COMMANDS):
                seconds, peak_mb = _run(checkout, command, Path(folder))
                growth = peak_mb / peaks_mb.setdefault((name, command), peak_mb)
                print(
                    f"{name:6}{command:8}{seconds:6.1f} s {peak_mb:5.0f} MB resident at most, "
                    f"{growth:.2f} times that of the shorter session"
                )


def _run(checkout: Path, command: str, folder: Path) -> tuple[float, float]:
    """Run a command on the session in `folder`. Return its seconds and its peak memory in MB."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    _drop_from_page_cache(folder / "session/eeg.eeg")
    began_s = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "eegtrigd", command, *_COMMANDS[command]],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdout=subprocess.DEVNULL,
    )
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise typer.Exit(1)
    return time.monotonic() - began_s, usage.ru_maxrss / 1024


def _simulate(folder: Path, minutes: float, channels: int, rate_hz: float) -> None:
    from eegtrigd.benchmarks.simulated_session import simulate_session
    from eegtrigd.config.loading import parse_config
    from eegtrigd.simulator.cap import cap_labels
    from eegtrigd.simulator.generator import Generator
    from eegtrigd.simulator.settings import SimulatedMuscle, Simulation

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
    simulate_session(folder, config, Generator(simulation), 60 * minutes)


def _drop_from_page_cache(path: Path) -> None:
    """Make the next read of this file come from the disk."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


if __name__ == "__main__":
    typer.run(benchmark)
