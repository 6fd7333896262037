"""Runs the real daemon as a child process, for the demo, the benchmarks and the tests."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import yaml

from eegtrigd.client import Client
from eegtrigd.errors import EegtrigdError

_START_TIMEOUT_S = 180.0  # the first start compiles


class ChildDaemon:
    """Runs a daemon for the length of a `with` block.

    The daemon's config, socket and terminal output are files in `scratch`.
    """

    def __init__(
        self, config: Mapping[str, Any], scratch: Path, out: Path | None = None, *flags: str
    ) -> None:
        self.config_path, self.output_path = scratch / "config.yaml", scratch / "output.txt"
        self.socket_path, self.out = scratch / "control.sock", out or scratch / "out"
        self.client = Client(self.socket_path)
        self.config_path.write_text(yaml.safe_dump(dict(config)))
        self._flags = flags

    def __enter__(self) -> Self:
        arguments = ["run", str(self.config_path), "--out", str(self.out), *self._flags]
        with self.output_path.open("w") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "eegtrigd", *arguments],
                stdout=output,
                stderr=output,
                env=os.environ | {"EEGTRIGD_SOCKET": str(self.socket_path)},
            )
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    def wait_for_state(
        self, *states: str, timeout_s: float = _START_TIMEOUT_S, has_session: bool = True
    ) -> None:
        """Wait for one of these states. Without `has_session`, the daemon may still be starting."""
        deadline_s = time.monotonic() + timeout_s
        while self.process.poll() is None and time.monotonic() < deadline_s:
            try:
                status = self.client.status()
                if status["state"] in states and (status["folder"] or not has_session):
                    return
            except EegtrigdError:  # the daemon is not listening yet
                pass
            time.sleep(0.05)
        output = self.output_path.read_text().strip()[-2000:]
        raise EegtrigdError(f"The daemon did not become {' or '.join(states)}:\n{output}")
