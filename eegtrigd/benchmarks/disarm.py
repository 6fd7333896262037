"""Times `disarm` behind idle clients and a slow `set`: python -m eegtrigd.benchmarks.disarm"""

import contextlib
import json
import resource
import socket
import statistics
import tempfile
import time
from pathlib import Path

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Simulation, StreamDelivery

_IDLE_CLIENTS = 1000
_ROUNDS = 30
# A request whose value takes long to parse.
_SLOW_SET = {"command": "set", "key": "refractory_s", "yaml": "[" + "1," * 19_000 + "1]"}
_CONFIG = {"montage": "c3-hjorth", "band_hz": [8, 12], "target_phase_deg": 180, "refractory_s": 1}


def _connected(daemon: ChildDaemon) -> socket.socket:
    link = socket.socket(socket.AF_UNIX)
    link.connect(str(daemon.socket_path))
    return link


def _disarm_ms(daemon: ChildDaemon, *, crowded: bool) -> float:
    """Arm the daemon and time one `disarm`. `crowded` adds the idle clients and the slow `set`."""
    daemon.client.arm()
    with contextlib.ExitStack() as stack:
        if crowded:
            slow = stack.enter_context(_connected(daemon))
            slow.sendall(json.dumps(_SLOW_SET).encode() + b"\n")
            stack.callback(slow.recv, 1)
            time.sleep(0.05)  # until the daemon is parsing the request
            for _ in range(_IDLE_CLIENTS):
                stack.enter_context(_connected(daemon))
        start_s = time.monotonic()
        daemon.client.disarm()
        return 1000 * (time.monotonic() - start_s)


def main() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with (
        tempfile.TemporaryDirectory() as scratch,
        SimulatorProcess(Simulation(), StreamDelivery()) as rig,
    ):
        wiring = {"stream": rig.stream, "box": {"kind": "serial", "port": rig.port}}
        with ChildDaemon(_CONFIG | wiring, Path(scratch)) as daemon:
            # The daemon has started already, so it keeps its usual limit on open files.
            resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
            daemon.wait_for_state("disarmed")
            for crowded in (False, True):
                times_ms = [_disarm_ms(daemon, crowded=crowded) for _ in range(_ROUNDS)]
                title = f"{_IDLE_CLIENTS} idle clients and a slow set" if crowded else "alone"
                print(
                    f"{title}: "
                    f"median {statistics.median(times_ms):.1f} ms, worst {max(times_ms):.1f} ms"
                )


if __name__ == "__main__":
    main()
