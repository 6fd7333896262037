"""Installs the files of the systemd service, and makes systemd and udev load them."""

import os
import pwd
import re
import shutil
import stat
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import eegtrigd
from eegtrigd.config.loading import example_configs, shipped_folder
from eegtrigd.errors import EegtrigdError

UNIT = "eegtrigd@.service"
RESUME_UNIT = "eegtrigd-resume@.service"
SERVICE_USER = "eegtrigd"
CACHE_FOLDER = Path("/var/cache/eegtrigd")
CONFIG_FOLDER = Path("/etc/eegtrigd")
SESSIONS_FOLDER = Path("/var/lib/eegtrigd")
_PROGRAM_IN_UNIT = "/opt/eegtrigd/bin/eegtrigd"  # in the shipped unit; replaced on installing
_RESUME_HEAD = """\
# `systemctl start eegtrigd-resume@NAME-DATE-TIME` goes on from that session's folder, disarmed.
# `eegtrigd install` makes this file from eegtrigd@.service, whose local changes apply here too.

"""
# systemd cannot strip the date and time from the instance's name, so a shell does that. In a unit
# file, $$ passes one $ on to the shell.
_RESUME_COMMAND = (
    """/bin/sh -c 'exec "$$0" run "/etc/eegtrigd/$${1%%-*-*}.yaml" """
    """--resume "/var/lib/eegtrigd/$$1"' """
)
_COMPILE_SCRIPT = "from eegtrigd.daemon.precompile import compile_everything; compile_everything()"
# Where each shipped file is installed, below the root.
_DESTINATIONS = {
    "sysusers.conf": "etc/sysusers.d/eegtrigd.conf",
    "tmpfiles.conf": "etc/tmpfiles.d/eegtrigd.conf",
    "limits.conf": "etc/security/limits.d/eegtrigd-group.conf",
    "needrestart.conf": "etc/needrestart/conf.d/eegtrigd.conf",
}
# `udevadm trigger` is left out on purpose, so that a box that is plugged in is not disturbed.
_ACTIVATION_COMMANDS = [
    ["systemd-sysusers", "/etc/sysusers.d/eegtrigd.conf"],
    ["systemd-tmpfiles", "--create", "/etc/tmpfiles.d/eegtrigd.conf"],
    ["systemctl", "daemon-reload"],
    ["udevadm", "control", "--reload"],
]


def find_program() -> Path:
    """Return the `eegtrigd` command of the installation that is running."""
    candidates = [Path(sysconfig.get_path("scripts"), "eegtrigd"), Path(sys.argv[0]).resolve()]
    for candidate in candidates:
        if candidate.name == "eegtrigd" and candidate.is_file():
            return candidate
    raise EegtrigdError("The eegtrigd command was not found. Install the package with pip first.")


def unit_text(program: Path) -> str:
    """Return the unit file that runs `program`."""
    if not str(program).isprintable() or set(str(program)) & set("\"'\\$"):
        raise EegtrigdError(
            f"systemd cannot run {program}. Install the package under a path without quotes, "
            "backslashes or $, such as /opt/eegtrigd."
        )
    quoted = f'"{program}"'.replace("%", "%%")
    return (shipped_folder("systemd") / UNIT).read_text("utf-8").replace(_PROGRAM_IN_UNIT, quoted)


def resume_unit_text(program: Path) -> str:
    """Return the unit file that resumes a session.

    Resuming has its own unit, so that no setting stays behind and makes a later start resume too.
    """
    text = unit_text(program)
    text = text[text.index("[Unit]") :].replace("session %i", "going on from %i")
    exec_start = re.compile(r'^ExecStart=(".*") run .*', re.MULTILINE)
    return _RESUME_HEAD + exec_start.sub(
        lambda old: f"ExecStart={_RESUME_COMMAND}{old[1]} %i", text
    )


def install_files(root: Path, program: Path) -> Iterator[str]:
    """Install below `root`, and yield a line for each file. No config is ever replaced."""
    source = shipped_folder("systemd")
    copies = {source / name: root / destination for name, destination in _DESTINATIONS.items()}
    copies |= {rules: root / "etc/udev/rules.d" / rules.name for rules in source.rglob("*.rules")}
    previous_umask = os.umask(0o022)  # sudo may pass on a stricter umask
    try:
        units = root / "etc/systemd/system"
        yield _write(units / UNIT, unit_text(program).encode())
        yield _write(units / RESUME_UNIT, resume_unit_text(program).encode())
        # This link makes the main unit's local overrides apply to the resume unit too. It is
        # absolute, because systemd 252 ignores a relative link.
        if not os.path.lexists(overrides := units / f"{RESUME_UNIT}.d"):
            overrides.symlink_to(f"/etc/systemd/system/{UNIT}.d")
        for shipped, destination in copies.items():
            yield _write(destination, shipped.read_bytes())
        for example in example_configs().values():
            destination = root / "etc/eegtrigd/examples" / example.name
            exists = os.path.lexists(destination)
            yield f"kept  {destination}" if exists else _write(destination, example.read_bytes())
        yield _link(root / "usr/local/bin/eegtrigd", program)
    except OSError as error:
        remedy = " Run this with sudo." if isinstance(error, PermissionError) else ""
        raise EegtrigdError(f"Cannot write {error.filename}: {error.strerror}.{remedy}") from None
    finally:
        os.umask(previous_umask)


def _write(path: Path, content: bytes) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Never write through a link: a masked unit is a link to /dev/null.
    path.unlink(missing_ok=True)
    with path.open("xb") as file:
        file.write(content)
    return f"wrote {path}"


def _link(link: Path, program: Path) -> str:
    """Create a link to the program unless the path exists, and return a line that says which."""
    if link.exists():
        is_other = link.resolve() != program.resolve()
        return f"kept  {link}" + (f", which is not the service's {program}" if is_other else "")
    link.parent.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)  # removes a link whose target is gone
    link.symlink_to(program)
    return f"wrote {link}"


def require_systemd() -> None:
    if missing := [command[0] for command in _ACTIVATION_COMMANDS if not shutil.which(command[0])]:
        raise EegtrigdError(
            f"The service needs systemd and udev, but this machine lacks {', '.join(missing)}. "
            "`eegtrigd run CONFIG` works without them."
        )


def activate() -> None:
    """Create the user and the config folder, and have systemd and udev read the new files."""
    for command in _ACTIVATION_COMMANDS:
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            raise EegtrigdError(
                f"The files are in place, but `{' '.join(command)}` failed: "
                f"{result.stderr.strip()}\nMend that, then run `eegtrigd install` again."
            )


def compile_ahead(user: str = SERVICE_USER, cache: Path = CACHE_FOLDER) -> str | None:
    """Compile the kernels into the service's cache. Return None, or the cause of a failure.

    The compiler runs as the service's user, because that user must own the cache.
    """
    environment = {"PATH": os.defpath, "NUMBA_CACHE_DIR": str(cache), "OPENBLAS_NUM_THREADS": "1"}
    if "PYLSL_LIB" in os.environ:
        environment["PYLSL_LIB"] = os.environ["PYLSL_LIB"]
    try:
        account = pwd.getpwnam(user)
        result = subprocess.run(
            [sys.executable, "-P", "-c", _COMPILE_SCRIPT],
            user=account.pw_uid,
            group=account.pw_gid,
            extra_groups=[] if os.geteuid() == 0 else None,
            cwd=cache,
            env=environment | {"HOME": account.pw_dir},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
    except (KeyError, OSError) as error:
        return str(error)
    if not result.returncode:
        return None
    last_line = result.stderr.strip().rpartition("\n")[2]
    return last_line or f"exit status {result.returncode}"


def hidden_from_service(program: Path) -> Path | None:
    """Return any folder that hides the program, its Python or its code from the service."""
    for path in (program, Path(sys.executable), Path(eegtrigd.__file__)):
        for folder in path.resolve().parents:
            is_private_tmp = folder in (Path("/tmp"), Path("/var/tmp"))
            if is_private_tmp or not folder.stat().st_mode & stat.S_IXOTH:
                return folder
    return None
