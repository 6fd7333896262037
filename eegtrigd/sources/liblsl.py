"""Loads liblsl, and can keep its discovery on this machine. By default it multicasts."""

import atexit
import os
import tempfile
import uuid
from pathlib import Path
from typing import Any

from eegtrigd.errors import EegtrigdError

# liblsl falls back to multicast on any mistake in this file, even a `#` comment. Keep it plain.
SHARED_SETTINGS = Path(__file__).with_name("loopback.cfg")
_SHARED_SESSION = "eegtrigd-loopback"


def load_pylsl() -> Any:
    """Import and return pylsl. Raise EegtrigdError, with the remedy, if liblsl is missing."""
    try:
        import pylsl
    except (RuntimeError, OSError) as error:
        raise EegtrigdError(
            "The LSL library, liblsl, is missing or cannot be loaded. pylsl includes it only for "
            "x86-64 with glibc 2.35 or newer. Install it from "
            "https://github.com/sccn/liblsl/releases and set PYLSL_LIB to the path of liblsl.so."
        ) from error
    return pylsl


def use_loopback(shared: bool = False) -> Path:
    """Confine this process and its children to loopback, and return the file that does so.

    Call it before anything uses LSL: liblsl reads its settings once. Loopback settings that the
    process has inherited are kept. Otherwise its streams are hidden from unrelated processes,
    unless `shared` picks the installed file, which another shell can name in LSLAPICFG.
    """
    path = Path(os.environ.get("LSLAPICFG", ""))
    if not _is_loopback(path):
        path = SHARED_SETTINGS if shared else _private_settings()
        os.environ["LSLAPICFG"] = str(path)
    return path


def _private_settings() -> Path:
    """Write a temporary copy of the loopback settings with a new session ID. Return its path."""
    descriptor, name = tempfile.mkstemp(prefix="eegtrigd-lsl-", suffix=".cfg")
    with os.fdopen(descriptor, "w") as file:
        file.write(SHARED_SETTINGS.read_text().replace(_SHARED_SESSION, uuid.uuid4().hex))
    atexit.register(Path(name).unlink, missing_ok=True)
    return Path(name)


def _is_loopback(path: Path) -> bool:
    """Return whether a settings file is the same as the loopback one, up to the session ID."""
    confining = SHARED_SETTINGS.read_text().partition(_SHARED_SESSION)[0]
    try:
        return path.read_text().startswith(confining)
    except (OSError, UnicodeError):
        return False
