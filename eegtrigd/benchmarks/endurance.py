"""A long live run with recording on: python -m eegtrigd.benchmarks.endurance

The real daemon fires at a simulated 10 Hz tone in noise, and each pulse leaves its artefact.
"""

import os
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.record.session_folder import open_folder
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Oscillation, Simulation, StreamDelivery
from eegtrigd.simulator.trigger_path import ReceivedPulse
from eegtrigd.sources.udp.sequence import LONGEST_FILLED_S

_TARGET_DEG = 180
_CONFIG = {
    "montage": "c3-hjorth",
    "band_hz": [8, 12],
    "target_phase_deg": _TARGET_DEG,
    "refractory_s": 1.5,
    "safety": {"max_pulses": 1_000_000},
}


def tone_rig(channels: int, rate_hz: float, delivery: StreamDelivery) -> SimulatorProcess:
    """Return a simulated rig, not yet started, whose rhythm is a pure 10 Hz tone in noise."""
    tone = (Oscillation(burst_s=None),)
    return SimulatorProcess(Simulation(rate_hz, cap_labels(channels), tone, noise_uv=2), delivery)


def config_for(rig: SimulatorProcess) -> dict[str, Any]:
    """Return a config that fires at the troughs of a running rig's rhythm."""
    return _CONFIG | {"stream": rig.stream, "box": {"kind": "serial", "port": rig.port}}


def benchmark(
    minutes: float = 30,
    channels: int = 64,
    rate_hz: float = 5000,
    chunk_ms: float = 5,
    kind: Annotated[str, typer.Option(help="lsl, neurone or turbolink.")] = "lsl",
    scratch: Annotated[
        Path | None, typer.Option(help="Where to keep the recording: 2.4 GB for each 64 channels.")
    ] = None,
) -> None:
    delivery = StreamDelivery(chunk_ms=chunk_ms, jitter_ms=1, drift_ppm=50, kind=kind)
    with (
        tempfile.TemporaryDirectory(dir=scratch) as folder,
        tone_rig(channels, rate_hz, delivery) as rig,
    ):
        with ChildDaemon(config_for(rig), Path(folder), None, "--arm") as daemon:
            daemon.wait_for_state("armed")
            _print_usage(daemon.process.pid, 60 * minutes)
            status = daemon.client.status()
            daemon.client.disarm()
            time.sleep(0.5)
        print(f"state: {status['state']}; withheld: {status['withheld']}")
        _print_record(daemon.out, rig.pulses(), rate_hz, kind)


def _print_usage(pid: int, seconds: float) -> None:
    """Wait for so many seconds, then print the process's processor load and memory over them."""

    def usage() -> tuple[float, float]:
        """Return the processor time in seconds and the resident memory in MB."""
        # After the name in brackets, fields 11, 12 and 21 are utime, stime and rss.
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        cpu_s = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        return cpu_s, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    start_s = time.monotonic()
    start_cpu_s, _ = usage()
    resident_mb = []
    for _step in range(6):
        time.sleep(seconds / 6)
        resident_mb.append(usage()[1])
    print(f"processor: {(usage()[0] - start_cpu_s) / (time.monotonic() - start_s):.1%} of a core")
    print("resident after each sixth, MB:", ", ".join(f"{mb:.1f}" for mb in resident_mb))


def _print_record(folder: Path, received: list[ReceivedPulse], rate_hz: float, kind: str) -> None:
    """Print the lost samples, the counts of pulses, and the true phase error of the session."""
    session = open_folder(folder)
    recording = session.recording()
    minute = round(60 * rate_hz)  # samples
    # Over LSL the simulator's stamps are exact, so each lost sample lengthens a step. Over UDP a
    # short loss is recorded as NaN, and small steps only correct the stamps.
    least_step = 1.5 if kind == "lsl" else LONGEST_FILLED_S * rate_hz
    steps = np.diff(np.fromfile(folder / "eeg.stamps")) * rate_hz
    lost = int(np.rint(steps[steps >= least_step] - 1).sum())
    for start in range(0, recording.samples, minute):
        lost += int(np.isnan(recording.read(start, start + minute, [0])).sum())
    print(f"samples: {recording.samples} recorded, {lost} lost")
    print(f"pulses: {len(session.pulses())} in the table, {len(received)} at the box")
    if len(received) > 1:
        errors_deg = np.array([pulse.true_phase_deg - _TARGET_DEG for pulse in received])
        errors_deg = (errors_deg + 180) % 360 - 180
        print(f"phase error: SD {errors_deg.std():.1f} deg, worst {abs(errors_deg).max():.1f} deg")
        print(f"shortest interval: {np.diff([p.monotonic_s for p in received]).min():.3f} s")


if __name__ == "__main__":
    typer.run(benchmark)
