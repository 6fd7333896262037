"""Starts the daemon, with the control socket answering before anything slow is imported."""

import sys
from pathlib import Path

from eegtrigd.daemon.control import socket_path_and_lock
from eegtrigd.daemon.control.server import ControlServer
from eegtrigd.daemon.control.startup_replies import StartupHandler
from eegtrigd.session.disarm_counter import DisarmCounter

_SWITCH_INTERVAL_S = 0.0005  # `disarm` needs the GIL several times, and must not wait 5 ms for each


def run_daemon(config_path: Path, out: Path | None, resume: Path | None, *, arm: bool) -> None:
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    disarms, startup_handler, path = (
        DisarmCounter(),
        StartupHandler(),
        socket_path_and_lock.socket_path(),
    )
    with (
        socket_path_and_lock.claimed(path),
        ControlServer(path, disarms, startup_handler.answer) as server,
    ):
        from eegtrigd.daemon.service import Service

        Service(disarms, startup_handler, server, arm=arm).run(config_path, out, resume)
