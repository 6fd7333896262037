"""Passes the page's commands to the daemon, and fetches what the page shows. It knows no HTTP."""

import json
import os
import socket
import time
from collections.abc import Callable, Generator
from typing import Any, Protocol

from eegtrigd.client import Client, Status
from eegtrigd.errors import ConfigError, EegtrigdError

_FRAME_S = 0.1  # the page is drawn this often, and at once when there is a new MEP
_CUE_WITHIN_S = 2  # a pulse that came later after the pedal would surprise the operator


class PracticeRig(Protocol):
    """A simulated rig, whose coil the page of `eegtrigd demo --screen` can work."""

    def move_coil(self, x_mm: float, y_mm: float) -> None: ...
    def inject(self, fault: str) -> None: ...


class _ClientUntilDisarm(Client):
    """A client whose requests are dropped once the operator has asked to disarm.

    The daemon voids an `arm` or a `cue` that connected before a `disarm`. This class checks after
    connecting, so that none can connect after one either.
    """

    def __init__(
        self, socket_path: str | os.PathLike[str] | None, is_void: Callable[[], bool]
    ) -> None:
        super().__init__(socket_path)
        self._is_void = is_void

    def _connections(self) -> Generator[socket.socket, None, None]:
        for link in super()._connections():
            if self._is_void():
                link.close()
                raise EegtrigdError("Not done: you disarmed in the meantime.")
            yield link


class Relay:
    """Stands between the pages and the daemon. Its methods block, and any thread may call them."""

    def __init__(
        self, socket_path: str | os.PathLike[str] | None = None, rig: PracticeRig | None = None
    ) -> None:
        self.rig = rig
        self.disarms = 0  # how often a page has asked to disarm; the server counts them
        self._socket_path, self._client = socket_path, Client(socket_path)

    def frame(self, after_trial: int, *, with_results: bool, with_channels: bool) -> dict[str, Any]:
        """Wait for the next frame, and return all that the page shows in it, or why it cannot."""
        client, due_s = self._client, time.monotonic() + _FRAME_S
        try:
            sweeps = client.sweeps(_FRAME_S, after_trial)
            if sweeps is None:
                time.sleep(max(due_s - time.monotonic(), 0))
            frame: dict[str, Any] = {"sweeps": sweeps, "signal": client.signal()}
            if with_results:
                frame["results"] = client.results()
            if with_channels:
                frame["channels"] = client.channels()
            disarms, status = self.disarms, client.status()
        except EegtrigdError as problem:
            time.sleep(max(due_s - time.monotonic(), 0))
            return {"error": str(problem)}
        return frame | {"status": status, "plan": _plan_of(status), "disarms": disarms}

    def disarm(self) -> Status:
        return self._client.disarm()

    def command(self, request: dict[str, Any]) -> Status | None:
        """Carry out one of the page's commands, or raise EegtrigdError.

        A request repeats the `disarms` and the `plan` of the frame that the operator acted on. What
        can lead to a pulse, raise a dose or void trials is refused if either has changed since.
        """
        client = self._client
        guarded = _ClientUntilDisarm(
            self._socket_path, lambda: request.get("disarms") != self.disarms
        )

        def as_shown() -> Client:
            if request.get("plan") != _plan_of(client.status()):
                raise EegtrigdError("Not done: the block or the dose has just changed. Look again.")
            return guarded

        match request:
            case {"command": "arm"}:
                return as_shown().arm()
            case {"command": "cue"}:
                return guarded.cue(None, _CUE_WITHIN_S)
            case {"command": "confirm", "intensity_pct_mso": int(intensity_pct)}:
                return as_shown().confirm(intensity_pct)
            case {"command": "adjust", "by_pct": int(by_pct)}:
                return (client if by_pct < 0 else as_shown()).adjust(by_pct)
            case {"command": "skip"}:
                return as_shown().skip()
            case {"command": "redo", "block": str(block)}:
                return as_shown().redo(block)
            case {"command": "spot"}:
                return client.spot()
            case {"command": "note", "text": str(text)}:
                return client.note(text)
            case {"command": "move_coil", "x_mm": int(x_mm), "y_mm": int(y_mm)} if self.rig:
                self.rig.move_coil(x_mm, y_mm)
            case {"command": "fire_by_hand"} if self.rig:
                self.rig.inject("stray")
            case _:
                raise ConfigError("The screen has no such command.")
        return None


def _plan_of(status: Status) -> str:
    """Return a text that changes whenever `arm` would start another block or another dose."""
    return json.dumps([status["folder"], status["block"], status["doses"]])
