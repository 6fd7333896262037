"""Chooses the control socket's path, and makes sure that only one daemon has it."""

import contextlib
import fcntl
import os
import socket
import stat
import time
from collections.abc import Iterator
from pathlib import Path

from eegtrigd.client import _EARLY_DISARM_SUFFIX, _SERVICE_SOCKET, _user_socket
from eegtrigd.errors import EegtrigdError

_START_TIME_FIELD = 19  # of /proc/self/stat, counted from 0 after the process's name


def socket_path() -> Path:
    """Return EEGTRIGD_SOCKET, else the service's path if this is the service, else the user's."""
    if chosen := os.environ.get("EEGTRIGD_SOCKET"):
        return Path(chosen).absolute()
    # Other services have a runtime directory too, where no client would look.
    if str(Path(_SERVICE_SOCKET).parent) in os.environ.get("RUNTIME_DIRECTORY", "").split(":"):
        return Path(_SERVICE_SOCKET)
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(_SERVICE_SOCKET) == 0:  # a second daemon would hide it from `disarm`
            raise EegtrigdError("The eegtrigd service is running. Stop it, or set EEGTRIGD_SOCKET.")
    path = Path(_user_socket())
    path.parent.mkdir(0o700, exist_ok=True)
    folder = path.parent.lstat()
    if folder.st_uid != os.getuid() or folder.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise EegtrigdError(f"{path.parent} is not this user's alone. Set EEGTRIGD_SOCKET.")
    return path


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Lock the socket's path for the length of a `with` block, and remove a stale socket.

    The lock dies with the process, but the socket's file does not.
    """
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(path.with_name(f"{path.name}.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if path.is_socket():
                path.unlink()
        except BlockingIOError:
            raise EegtrigdError(
                f"Another eegtrigd is already running on {path}. End it with `eegtrigd stop`, or "
                "set EEGTRIGD_SOCKET."
            ) from None
        except OSError as problem:
            raise unusable(path, problem) from problem
        yield


def is_claimed(path: Path) -> bool:
    """Is a daemon alive that has this socket's path?"""
    try:
        with path.with_name(f"{path.name}.lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as problem:
        return isinstance(problem, BlockingIOError)
    return False


def unusable(path: Path, problem: OSError) -> EegtrigdError:
    return EegtrigdError(
        f"The control socket {path} cannot be made: {problem.strerror or problem}. Set "
        "EEGTRIGD_SOCKET to a short, unused path in a folder that you may write to."
    )


def was_disarmed_before_listening(path: Path) -> bool:
    """Did a `disarm` find no socket after this process had started?

    The client then leaves a file beside the socket's path.
    """
    try:
        written_s = path.with_name(path.name + _EARLY_DISARM_SUFFIX).stat().st_mtime
    except OSError:
        return False
    start_ticks = int(
        Path("/proc/self/stat").read_text().rpartition(")")[2].split()[_START_TIME_FIELD]
    )
    age_s = time.clock_gettime(time.CLOCK_BOOTTIME) - (start_ticks + 1) / os.sysconf("SC_CLK_TCK")
    return written_s > time.time() - age_s
