"""Keeps files beside the control socket that outlast the daemon, even if it is killed.

One file names the devices on its ports. Another exists while its stimulator may be enabled.
"""

import contextlib
import os
from pathlib import Path

from pydantic import BaseModel, ValidationError

from eegtrigd.client import _STIMULATOR_FILE_SUFFIX
from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.serial_ports import PortIdentity, check_port, check_told_apart, identify
from eegtrigd.stimulators.registry import disable_stimulator

_PORTS_SUFFIX = ".ports"


class _DeviceState(BaseModel):
    """The content of either state file."""

    ports: dict[str, PortIdentity]
    stimulator: StimulatorConfig | None = None


class DeviceStateFiles:
    """Reads and writes the two state files beside one control socket."""

    def __init__(self, socket_path: Path) -> None:
        self._ports_path = socket_path.with_name(socket_path.name + _PORTS_SUFFIX)
        self._stimulator_path = socket_path.with_name(socket_path.name + _STIMULATOR_FILE_SUFFIX)

    def last_ports(self) -> dict[str, PortIdentity]:
        state = _read(self._ports_path)
        return state.ports if state else {}

    def write_ports(self, ports: dict[str, PortIdentity]) -> None:
        _write(self._ports_path, _DeviceState(ports=ports))

    def write_stimulator(self, settings: StimulatorConfig, ports: dict[str, PortIdentity]) -> None:
        _write(self._stimulator_path, _DeviceState(ports=ports, stimulator=settings))

    def remove_stimulator(self) -> None:
        with contextlib.suppress(OSError):
            self._stimulator_path.unlink()

    def disable_left_stimulator(self) -> str:
        """Disable a stimulator that an earlier daemon may have left enabled.

        Return a message that says so, or "" if there is no such stimulator. Raise EegtrigdError if
        it cannot be reached.
        """
        state = _read(self._stimulator_path)
        if not (state and state.stimulator):
            return ""
        try:
            disable_known_stimulator(state.stimulator, state.ports)
        except EegtrigdError as problem:
            raise EegtrigdError(
                "The last daemon ended without disabling the stimulator, which may still be "
                f"enabled. Disable it at its panel. {problem}"
            ) from problem
        self.remove_stimulator()
        return "The last daemon ended without disabling the stimulator. It is disabled now."


def disable_known_stimulator(settings: StimulatorConfig, ports: dict[str, PortIdentity]) -> None:
    """Disable the stimulator that `ports` identifies, or raise EegtrigdError.

    The configured port's name may lead to the trigger box by now, so look for the device itself
    first.
    """
    known, port = ports.get("stimulator"), settings.port
    if known and (at_old_path := identify(known.path)) and at_old_path.is_same_device(known):
        port = known.path
    else:
        check_port("stimulator", port, ports)
        check_told_apart({role: each.name for role, each in ports.items()}, ports)
    disable_stimulator(settings.model_copy(update={"port": port}))


def _write(path: Path, state: _DeviceState) -> None:
    """Replace the file in one step, so that a kill cannot leave half of it."""
    try:
        draft = path.with_name(f"{path.name}.new")
        draft.write_text(state.model_dump_json(), "utf-8")
        draft.replace(path)
    except OSError as problem:
        raise EegtrigdError(f"Cannot write {path}: {problem.strerror}.") from problem


def _read(path: Path) -> _DeviceState | None:
    """Return the file's content, or None if it is missing, invalid or not to be trusted.

    Anyone can make a folder in /tmp, so a file there is trusted only if this user owns it.
    """
    try:
        if path.is_relative_to("/tmp") and path.stat().st_uid != os.getuid():
            return None
        return _DeviceState.model_validate_json(path.read_bytes())
    except (OSError, ValidationError):
        return None
