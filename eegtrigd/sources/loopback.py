"""Keeps LSL's discovery on this machine. By default liblsl multicasts to the whole site."""

import atexit
import os
import tempfile
import uuid
from pathlib import Path

# liblsl falls back to multicast on any mistake here, even a `#` comment. Keep it plain.
_SETTINGS = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -3
"""


def use_loopback(session: str | None = None) -> Path:
    """Confine this process and its children to loopback, and return the file that does so.

    Call it before anything uses LSL: liblsl reads its settings once. Only processes with the same
    `session` see each other's streams. By default it is a new one, unless the process has
    inherited loopback settings, which are then kept.
    """
    inherited = Path(os.environ.get("LSLAPICFG", ""))
    if session is None and _is_loopback(inherited):
        return inherited
    descriptor, name = tempfile.mkstemp(prefix="eegtrigd-lsl-", suffix=".cfg")
    with os.fdopen(descriptor, "w") as file:
        file.write(loopback_settings(session or uuid.uuid4().hex))
    atexit.register(Path(name).unlink, missing_ok=True)
    os.environ["LSLAPICFG"] = name
    return Path(name)


def loopback_settings(session: str) -> str:
    """Return the text of a file for `LSLAPICFG`."""
    return _SETTINGS.format(session=session)


def _is_loopback(path: Path) -> bool:
    try:
        return path.read_text().startswith(_SETTINGS.partition("{session}")[0].format())
    except (OSError, UnicodeError):
        return False
