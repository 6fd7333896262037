"""`eegtrigd monitor`"""

import time
from collections import deque

from rich.console import Console, RenderableType
from rich.live import Live

from eegtrigd.cli.monitor_view import MonitorData, no_answer, screen
from eegtrigd.client import Client
from eegtrigd.errors import EegtrigdError

_POLLS_PER_S = 8
_RECENT_S = 10
_STALE_S = 1.0


class Watcher:
    """The daemon's latest answers. An old one is never shown as if it were current."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._holds: deque[str] = deque(maxlen=_RECENT_S * _POLLS_PER_S)
        self._latest: MonitorData | str = self._ask()  # or why there is none
        self._answered_s = time.monotonic()

    def poll(self) -> None:
        try:
            self._latest = self._ask()
        except EegtrigdError as problem:
            self._latest = str(problem)
            self._holds.clear()
        else:
            self._answered_s = time.monotonic()

    def view(self, console: Console) -> RenderableType:
        latest, silent_s = self._latest, time.monotonic() - self._answered_s
        if isinstance(latest, str):
            return no_answer(latest)
        if silent_s > _STALE_S:
            return no_answer(f"The daemon has not answered for {silent_s:.0f} s. It may be armed.")
        return screen(latest, console)

    def _ask(self) -> MonitorData:
        status = self._client.status()
        if status["state"] == "armed":
            self._holds.append(status["hold"])
        else:
            self._holds.clear()
        return MonitorData(status, self._client._request("signal")["signal"], list(self._holds))


def monitor() -> None:
    """Watch the signal, the pulses, and why it is not firing. Ctrl-C leaves the daemon as it is."""
    watcher, console = Watcher(Client()), Console()
    if not console.is_terminal or console.is_dumb_terminal:
        console.print(watcher.view(console))
        return
    # rich draws from a thread of its own, so the view goes on while a request hangs.
    with Live(
        console=console,
        screen=True,
        refresh_per_second=_POLLS_PER_S,
        get_renderable=lambda: watcher.view(console),
    ):
        try:
            while True:
                time.sleep(1 / _POLLS_PER_S)
                watcher.poll()
        except KeyboardInterrupt:
            return
