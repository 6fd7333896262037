"""Controls a running daemon from an experiment script. It needs the standard library only.

    from eegtrigd.client import Client

    daemon = Client()
    daemon.set("target_phase_deg", 0)
    daemon.arm()
    pulse = daemon.wait_for_pulse(timeout_s=10)

docs/control.md describes the protocol and every field.
"""

import json
import os
import socket
from typing import Any, Literal, TypedDict

from eegtrigd.errors import ConfigError, EegtrigdError

__all__ = ["Client", "ConfigError", "EegtrigdError", "Pulse", "Status"]

_SERVICE_SOCKET = "/run/eegtrigd/control.sock"
_REPLY_TIMEOUT_S = 10.0  # reopening a box can take half of this


class _Stream(TypedDict):
    name: str
    rate_hz: float
    channels: int


class _CatchError(TypedDict):
    count: int
    bias_deg: float
    sd_deg: float


class Status(TypedDict):
    """What is not known yet is None."""

    state: Literal["waiting", "calibrating", "disarmed", "armed", "finished", "fault"]
    pulses: int
    max_pulses: int
    trials: int
    total_trials: int | None
    hold: str  # why it is not firing right now, as a keyword; "none" if it is free to
    reason: str  # the same, as a sentence
    condition: str | None
    target_phase_deg: float | None
    power_uv: float | None
    lower_uv: float | None
    upper_uv: float | None
    sample_age_ms: float | None
    gaps: int
    withheld: dict[str, int]
    catch_error: _CatchError | None
    calibration_progress: float | None  # from 0 to 1
    stream: _Stream | None
    last_fault: str | None
    warnings: list[str]
    folder: str


class Pulse(TypedDict):
    """The main columns of a row of pulses.tsv. The others are present too."""

    row: int  # from 1
    onset: float
    lsl_time_s: float
    trial_type: Literal["pulse", "catch"]
    condition: str
    target_phase_deg: float | None
    trial: int
    train_pulse: int
    confirmation: str


class Client:
    """Each call raises EegtrigdError if it is refused, or if no daemon answers."""

    def __init__(self, socket_path: str | os.PathLike[str] | None = None) -> None:
        chosen = socket_path or os.environ.get("EEGTRIGD_SOCKET")
        self._paths = [os.fspath(chosen)] if chosen else [_user_socket(), _SERVICE_SOCKET]

    def status(self) -> Status:
        return self._status_after("status")

    def arm(self) -> Status:
        return self._status_after("arm")

    def disarm(self) -> Status:
        """Return only when no further pulse can go out."""
        return self._status_after("disarm")

    def stop(self) -> None:
        """Disarm the daemon and end it."""
        self._request("stop")

    def reload(self) -> Status:
        """Make the daemon read its config file again, and reopen a box that was lost."""
        return self._status_after("reload")

    def set(self, key: str, value: object) -> Status:
        """Change one key of the config, such as "power_threshold.percentile"."""
        return self._status_after("set", key=key, value=value)

    def wait_for_pulse(self, timeout_s: float = 60, after: int | None = None) -> Pulse | None:
        """Return the next pulse or catch trial, or None if none comes in time.

        To miss none between calls, pass the last one's "row" as `after`.
        """
        reply = self._request("wait_for_pulse", timeout_s, timeout_s=timeout_s, after=after)
        pulse: Pulse | None = reply["pulse"]
        return pulse

    def _status_after(self, command: str, **arguments: object) -> Status:
        status: Status = self._request(command, **arguments)["status"]
        return status

    def _request(self, command: str, wait_s: float = 0, /, **arguments: object) -> dict[str, Any]:
        request = json.dumps({"command": command} | arguments, default=_plain).encode() + b"\n"
        with self._connect() as connection, connection.makefile("rb") as replies:
            try:
                connection.settimeout(_REPLY_TIMEOUT_S + max(wait_s, 0))
                connection.sendall(request)
                reply: dict[str, Any] = json.loads(replies.readline())
            except (OSError, ValueError) as problem:
                raise EegtrigdError(
                    f"The daemon did not answer `{command}`, which may not have taken effect. "
                    "Disarm the stimulator, and look at the daemon's log."
                ) from problem
        if not reply["ok"]:
            raise (ConfigError if reply["bad_request"] else EegtrigdError)(reply["error"])
        return reply

    def _connect(self) -> socket.socket:
        remedy = "Start one with `eegtrigd run`, or set EEGTRIGD_SOCKET."
        for path in self._paths:
            connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(_REPLY_TIMEOUT_S)
            try:
                # Anyone can make a folder in /tmp, so only the user's own is believed.
                if path != _user_socket() or os.stat(path).st_uid == os.getuid():  # noqa: PTH116
                    connection.connect(path)
                    return connection
            except PermissionError:
                remedy = f"This user may not use {path}: join the group eegtrigd and log in again."
            except OSError:
                pass
            connection.close()
        raise EegtrigdError(f"No daemon answers at {' or '.join(self._paths)}. {remedy}")


def _user_socket() -> str:
    return f"/tmp/eegtrigd-{os.getuid()}/control.sock"


def _plain(value: Any) -> Any:
    """Let NumPy's numbers and arrays through, as scripts often have those."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{value!r} cannot be sent: use numbers, strings, lists and dicts")
