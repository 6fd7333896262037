"""Checks that this machine can keep time, reach the trigger box, and store the session."""

import os
import resource
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from eegtrigd.boxes.registry import check_box_present
from eegtrigd.config.schema import Config
from eegtrigd.daemon.realtime_scheduling import default_cpu
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.rig.check.finding import Finding, failure, ok_or_warning

_CPUS = "sys/devices/system/cpu"
_GRANT_RIGHTS_REMEDY = (
    "The service has this right anyway. For `eegtrigd run` in a terminal, run "
    "`sudo eegtrigd install`, join the group eegtrigd and log in again."
)
# Programs that write to every new serial port, and the command that gets rid of each.
_PORT_PROBERS = {
    "ModemManager": "sudo systemctl mask --now ModemManager",
    "brltty": "sudo apt remove brltty",
}
_MIN_FREE_BYTES = 200e6
_LONG_SESSION_H = 4  # a disk with room for fewer hours gets a warning
_CAP_IPC_LOCK_BIT = 14  # in Linux's mask of capabilities


def check_host(config: Config, root: Path = Path("/")) -> Iterator[Finding]:
    """Check real-time rights, the loop's core and the box's port. `root` holds /sys and /proc."""
    priority = config.realtime.priority
    allowed = _may_use_fifo(priority)
    text = f"real-time priority {priority} is {'allowed' if allowed else 'denied'} to this user"
    yield ok_or_warning("priority", text, allowed, _GRANT_RIGHTS_REMEDY)
    limit, _ = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    unlimited = limit == resource.RLIM_INFINITY or _has_ipc_lock(root)
    text = "can be locked" if unlimited else f"only {limit / 2**20:.0f} MiB can be locked"
    yield ok_or_warning("memory", text, unlimited, _GRANT_RIGHTS_REMEDY)
    yield from _check_core(config.realtime.cpu, root)
    if config.box and not config.is_dry_run():
        try:
            check_box_present(config)
            yield Finding("port", f"{config.box.port} is there, and this user may open it")
        except EegtrigdError as error:
            yield failure("port", error)
        yield from _check_probers(root)


def check_disk(folder: Path, bytes_per_s: float) -> Finding:
    """Judge the room for sessions in `folder`. Without a stream, `bytes_per_s` is 0."""
    if not os.access(folder, os.W_OK | os.X_OK):
        remedy = "Start the daemon in another folder, or give it `--out DIR`."
        return Finding("disk", f"this user cannot write to {folder}", remedy)
    free_bytes = shutil.disk_usage(folder).free
    text = f"{free_bytes / 1e9:.1f} GB free in {folder}"
    remedy = "Free some space: a full disk disarms the daemon."
    if free_bytes < _MIN_FREE_BYTES:
        return failure("disk", EegtrigdError(f"Only {text}. {remedy}"))
    if not bytes_per_s:
        return Finding("disk", text)
    hours = free_bytes / bytes_per_s / 3600
    return ok_or_warning(
        "disk", f"{text}, enough for {hours:.1f} hours", hours >= _LONG_SESSION_H, remedy
    )


def _may_use_fifo(priority: int) -> bool:
    """Return whether this process may use SCHED_FIFO at this priority.

    The answer comes from trying it on a separate thread, because containers and some kernels refuse
    even root.
    """
    with ThreadPoolExecutor(1) as thread:
        attempt = thread.submit(os.sched_setscheduler, 0, os.SCHED_FIFO, os.sched_param(priority))
        return attempt.exception() is None


def _has_ipc_lock(root: Path) -> bool:
    """Return whether this process has CAP_IPC_LOCK, which lifts the limit on locked memory."""
    _, found, rest = _read(root / "proc/self/status").partition("CapEff:")
    if not found:
        return False
    capabilities = int(rest.split()[0], 16)
    return bool(capabilities & (1 << _CAP_IPC_LOCK_BIT))


def _check_core(wanted: int | None, root: Path) -> Iterator[Finding]:
    online = _read_core_list(root / _CPUS / "online") or sorted(os.sched_getaffinity(0))
    isolated = _read_core_list(root / _CPUS / "isolated")
    core = default_cpu() if wanted is None else wanted
    if core not in online:
        text = f"realtime.cpu is {core}, but the cores are {online[0]} to {online[-1]}. Choose one."
        yield failure("core", ConfigError(text))
        return
    yield ok_or_warning(
        "core",
        f"the loop's core, {core}, is {'isolated' if core in isolated else 'shared'}",
        core in isolated,
        f"For the steadiest timing, add isolcpus={core} to the kernel's command line and reboot "
        "(docs/service.md says how)."
        if len(online) > 1
        else "Use a machine with at least two cores.",
    )
    if governor := _read(root / _CPUS / f"cpu{core}/cpufreq/scaling_governor"):
        remedy = "A slowed core wakes late. Run `sudo cpupower frequency-set -g performance`."
        yield ok_or_warning("governor", governor, governor == "performance", remedy)
    else:
        yield Finding("governor", "none: this system does not scale the core's speed")


def _check_probers(root: Path) -> Iterator[Finding]:
    running = {_read(path) for path in root.glob("proc/[0-9]*/comm")}
    for name, command in _PORT_PROBERS.items():
        yield ok_or_warning(
            "port",
            f"{name} is {'running' if name in running else 'not running'}",
            name not in running,
            f"It writes to new serial ports, which can fire the stimulator. Run `{command}`.",
        )


def _read_core_list(path: Path) -> list[int]:
    """Return the cores in a file that lists them as 0-2,5."""
    spans = [part.split("-") for part in _read(path).split(",") if part]
    return [core for span in spans for core in range(int(span[0]), int(span[-1]) + 1)]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
