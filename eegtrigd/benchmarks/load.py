"""The daemon's processor time, by thread: python -m eegtrigd.benchmarks.load

The armed daemon records a simulated stream, over LSL and as a NeurOne's packets in turn. Single
runs differ widely, so the benchmark takes the medians of several. On loopback, the kernel's work to
deliver a packet counts as the sender's, for both kinds of stream.
"""

import contextlib
import os
import tempfile
import time
import uuid
from pathlib import Path
from typing import Annotated
from unittest import mock

import numpy as np
import typer

from eegtrigd.benchmarks.endurance import config_for, tone_rig
from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.settings import StreamDelivery

_GROUPS = ("loop", "liblsl", "others")
_SETTLE_S = 5


def _thread_times_s(pid: int) -> dict[int, tuple[str, float]]:
    """Return each thread's group and its processor time so far."""
    threads = {}
    for task in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):  # the thread has just ended
            used_s = int((task / "schedstat").read_text().split()[0]) / 1e9
            threads[int(task.name)] = os.sched_getparam(int(task.name)).sched_priority, used_s
    # The threads have no names, but the loop has the top priority and liblsl's receiver the next.
    top = max(priority for priority, _ in threads.values())
    groups = {top: "loop", top - 1: "liblsl"} if top else {}
    return {
        thread: (groups.get(priority, "others"), used_s)
        for thread, (priority, used_s) in threads.items()
    }


def _shares_pct(daemon: ChildDaemon, seconds: float) -> list[float]:
    """Return the share of a core that each group takes, and their sum."""
    daemon.wait_for_state("armed")
    time.sleep(_SETTLE_S)
    before = _thread_times_s(daemon.process.pid)
    start_s = time.monotonic()
    time.sleep(seconds)
    after = _thread_times_s(daemon.process.pid)
    span_s = time.monotonic() - start_s
    if (status := daemon.client.status())["state"] != "armed":
        raise EegtrigdError(f"The daemon did not stay armed, so its load means nothing: {status}")
    shares_pct = dict.fromkeys(_GROUPS, 0.0)
    for thread, (group, used_s) in after.items():
        used_before_s = before[thread][1] if thread in before else 0
        shares_pct[group] += 100 * (used_s - used_before_s) / span_s
    return [*shares_pct.values(), sum(shares_pct.values())]


def _row(title: str, shares_pct: list[float]) -> str:
    return f"{title:28}" + "".join(f"{share:8.1f}" for share in shares_pct)


def benchmark(
    rounds: int = 5,
    seconds: float = 20,
    channels: int = 64,
    rate_hz: float = 5000,
    chunk_ms: float = 1,
    other: Annotated[
        Path | None,
        typer.Option(exists=True, help="Another checkout, whose daemon takes turns over LSL."),
    ] = None,
    rhythms: Annotated[int, typer.Option(min=1, max=12, help="How many to interleave.")] = 1,
    estimator: str = "wiener",
) -> None:
    """Without real-time priority, all threads count as `others`, which are mostly Python's."""
    ours = Path(__file__).parents[2]
    setups = {"LSL": ("lsl", ours), "NeurOne": ("neurone", ours)}
    if other:
        if not (other / "eegtrigd" / "__main__.py").is_file():
            raise typer.BadParameter(f"{other} is not a checkout of eegtrigd.")
        setups["LSL, the other"] = ("lsl", other.absolute())
    keys: dict[str, object] = {"estimator": estimator}
    if rhythms > 1:
        keys["conditions"] = [
            {"name": f"{low_hz} Hz", "band_hz": [low_hz, low_hz + 5], "trials": 50}
            for low_hz in range(8, 8 + 3 * rhythms, 3)
        ]
    runs: dict[str, list[list[float]]] = {title: [] for title in setups}
    print(f"{'% of a core':28}" + "".join(f"{group:>8}" for group in (*_GROUPS, "all")))
    for number in range(1, rounds + 1):
        for title, (kind, checkout) in setups.items():
            delivery = StreamDelivery(uuid.uuid4().hex, chunk_ms, drift_ppm=50, kind=kind)
            with (
                tempfile.TemporaryDirectory() as folder,
                tone_rig(channels, rate_hz, delivery) as rig,
                mock.patch.dict(os.environ, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1"),
                ChildDaemon(config_for(rig) | keys, Path(folder), None, "--arm") as daemon,
            ):
                runs[title].append(_shares_pct(daemon, seconds))
            print(_row(f"{number}: {title}", runs[title][-1]), flush=True)
    medians = {title: np.median(shares_pct, axis=0).tolist() for title, shares_pct in runs.items()}
    for title, shares_pct in medians.items():
        print(_row(f"median: {title}", shares_pct))
    print(f"NeurOne takes {medians['NeurOne'][-1] / medians['LSL'][-1]:.2f} of LSL's time.")
    if other:
        print(f"LSL takes {medians['LSL'][-1] / medians['LSL, the other'][-1]:.2f} of the other's.")


if __name__ == "__main__":
    typer.run(benchmark)
