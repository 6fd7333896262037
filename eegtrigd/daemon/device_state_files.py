"""What a daemon leaves beside its socket for after its end, a kill included.

One note has its ports, and another is there while its stimulator may be enabled.
"""

import contextlib
import os
from pathlib import Path

from pydantic import BaseModel, ValidationError

from eegtrigd.client import _STIMULATOR_NOTE
from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.serial_ports import PortIdentity, check_port, check_told_apart, identify
from eegtrigd.stimulators.registry import disable_stimulator

_PORTS_NOTE = ".ports"


class _Note(BaseModel):
    ports: dict[str, PortIdentity]
    stimulator: StimulatorConfig | None = None


class DeviceNotes:
    """The notes beside one control socket."""

    def __init__(self, socket_path: Path) -> None:
        self._ports_path = socket_path.with_name(socket_path.name + _PORTS_NOTE)
        self._stimulator_path = socket_path.with_name(socket_path.name + _STIMULATOR_NOTE)

    def last_ports(self) -> dict[str, PortIdentity]:
        note = _read(self._ports_path)
        return note.ports if note else {}

    def write_ports(self, ports: dict[str, PortIdentity]) -> None:
        _write(self._ports_path, _Note(ports=ports))

    def write_stimulator(self, settings: StimulatorConfig, ports: dict[str, PortIdentity]) -> None:
        _write(self._stimulator_path, _Note(ports=ports, stimulator=settings))

    def remove_stimulator(self) -> None:
        with contextlib.suppress(OSError):
            self._stimulator_path.unlink()

    def disable_left_stimulator(self) -> str:
        """Disable the stimulator that a daemon may have left enabled, and say so; else return "".

        Raise EegtrigdError if it cannot be reached.
        """
        note = _read(self._stimulator_path)
        if not (note and note.stimulator):
            return ""
        try:
            disable_known_stimulator(note.stimulator, note.ports)
        except EegtrigdError as problem:
            raise EegtrigdError(
                "The last daemon ended without disabling the stimulator, which may still be "
                f"enabled. Disable it at its panel. {problem}"
            ) from problem
        self.remove_stimulator()
        return "The last daemon ended without disabling the stimulator. It is disabled now."


def disable_known_stimulator(settings: StimulatorConfig, ports: dict[str, PortIdentity]) -> None:
    """Its port's name may lead to the trigger box by now, so the device itself is looked for."""
    known, port = ports.get("stimulator"), settings.port
    if known and (at_old_path := identify(known.path)) and at_old_path.is_same_device(known):
        port = known.path
    else:
        check_port("stimulator", port, ports)
        check_told_apart({role: each.name for role, each in ports.items()}, ports)
    disable_stimulator(settings.model_copy(update={"port": port}))


def _write(path: Path, note: _Note) -> None:
    try:
        draft = path.with_name(f"{path.name}.new")
        draft.write_text(note.model_dump_json(), "utf-8")
        draft.replace(path)
    except OSError as problem:
        raise EegtrigdError(f"Cannot write {path}: {problem.strerror}.") from problem


def _read(path: Path) -> _Note | None:
    """Anyone can make a folder in /tmp, so a note there is believed only from this user."""
    try:
        if path.is_relative_to("/tmp") and path.stat().st_uid != os.getuid():
            return None
        return _Note.model_validate_json(path.read_bytes())
    except (OSError, ValidationError):
        return None
