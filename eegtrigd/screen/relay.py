"""Passes the page's commands to the daemon, and fetches what the page shows. It knows no HTTP."""

import json
import os
import threading
import time
from typing import Any, Protocol

from eegtrigd.client import Client, Status
from eegtrigd.errors import ConfigError, EegtrigdError

_FRAME_S = 0.1  # the page is drawn this often, and at once when there is a new MEP
_ACTED_ON_WITHIN_S = 1.2  # the page shows no frame for longer than a second
_CUE_WITHIN_S = 2  # a pulse that came later after the pedal would surprise the operator


class PracticeRig(Protocol):
    """A simulated rig, whose coil the page of `eegtrigd demo --screen` can work."""

    def move_coil(self, x_mm: float, y_mm: float) -> None: ...
    def inject(self, fault: str) -> None: ...


class _ClientOfAFrame(Client):
    """A client whose requests the daemon refuses if they are too old, or came before a disarm."""

    def __init__(
        self, socket_path: str | os.PathLike[str] | None, at_s: float, disarms: int
    ) -> None:
        super().__init__(socket_path)
        self._limits = {
            "disarms": disarms,
            "not_after_s": at_s + _ACTED_ON_WITHIN_S,
        }

    def _request(self, command: str, wait_s: float = 0, /, **arguments: object) -> dict[str, Any]:
        return super()._request(command, wait_s, **arguments, **self._limits)


class Relay:
    """Stands between the pages and the daemon. Its methods block, and any thread may call them."""

    def __init__(
        self, socket_path: str | os.PathLike[str] | None = None, rig: PracticeRig | None = None
    ) -> None:
        self.rig = rig
        self._socket_path, self._client = socket_path, Client(socket_path)
        # Two pages must not both pass the check of their plan before either has changed it.
        self._changing_the_plan = threading.Lock()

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
            at_s, status = time.monotonic(), client.status()
        except EegtrigdError as problem:
            time.sleep(max(due_s - time.monotonic(), 0))
            return {"error": str(problem)}
        seen = {"at_s": at_s, "disarms": status["disarms"]}
        return frame | {"status": status, "plan": _plan_of(status), "seen": seen}

    def disarm(self) -> Status:
        return self._client.disarm()

    def command(self, request: dict[str, Any]) -> Status | None:
        """Carry out one of the page's commands, or raise EegtrigdError.

        A request repeats the `plan` and the `seen` of the frame that the operator acted on. What
        can lead to a pulse, raise a dose or void trials is refused unless that frame still holds.
        """
        client = self._client

        def as_shown() -> Client:
            match request.get("seen"):
                case {"at_s": float(at_s) | int(at_s), "disarms": int(disarms)}:
                    if request.get("plan") == _plan_of(client.status()):
                        return _ClientOfAFrame(self._socket_path, at_s, disarms)
            raise EegtrigdError("Not done: the block or the dose has just changed. Look again.")

        match request:
            case {"command": "arm"}:
                return as_shown().arm()
            case {"command": "cue"}:
                return as_shown().cue(None, _CUE_WITHIN_S)
            case {"command": "confirm", "intensity_pct_mso": int(intensity_pct)}:
                return as_shown().confirm(intensity_pct)
            case {"command": "adjust", "by_pct": int(by_pct)} if by_pct < 0:
                return client.adjust(by_pct)
            case {"command": "adjust", "by_pct": int(by_pct)}:
                with self._changing_the_plan:
                    return as_shown().adjust(by_pct)
            case {"command": "skip"}:
                with self._changing_the_plan:
                    return as_shown().skip()
            case {"command": "redo", "block": str(block)}:
                with self._changing_the_plan:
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
