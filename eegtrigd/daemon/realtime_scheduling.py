"""Makes a thread real-time: pins it to a core, gives it SCHED_FIFO, and locks the memory."""

import ctypes
import os
import platform
import resource
import struct
import threading
from pathlib import Path
from typing import Any

import numpy as np

from eegtrigd.config.schema import Realtime

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_PR_SET_TIMERSLACK = 29
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # the system call's number
_SCHED_ATTR = struct.Struct("IIQiIQQQ")  # size, policy, flags, nice, priority, slice, two unused
_LONG_SLICE_NS = 10_000_000  # the usual slice is at most 3 ms
_LIMITS_FILE = "/etc/security/limits.d/eegtrigd.conf"
_libc = ctypes.CDLL(None, use_errno=True)


def default_cpu() -> int:
    """Return an isolated core, or else the last core, since interrupts favour the first."""
    try:
        isolated = Path("/sys/devices/system/cpu/isolated").read_text().strip()
    except OSError:
        isolated = ""
    return int(isolated.replace("-", ",").split(",")[-1] or max(os.sched_getaffinity(0)))


def cpu_for(settings: Realtime) -> int:
    return default_cpu() if settings.cpu is None else settings.cpu


def schedule_this_thread(cpu: int, priority: int) -> list[str]:
    """Pin this thread and give it SCHED_FIFO.

    Return a warning, with its remedy, for each denial.
    """
    missing = []
    try:
        os.sched_setaffinity(0, {cpu})
    except (OSError, OverflowError):
        missing.append(
            f"The loop cannot be pinned to core {cpu}. Set realtime.cpu to one of "
            f"{sorted(os.sched_getaffinity(0))}."
        )
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    except OSError:
        _libc.prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)  # ordinary threads oversleep by 50 us
        missing.append(
            "Real-time priority (SCHED_FIFO) was denied, so pulses may be late and dropped. Use "
            f"the systemd service, or put `USER - rtprio 98` in {_LIMITS_FILE} and log in again."
        )
    return missing


def give_way_to_the_kernel() -> None:
    """Let the kernel's threads interrupt this ordinary thread, and those that it starts.

    Some ports pass a pulse on through such a thread, which would otherwise wait for ours to finish.
    From Linux 6.12 on, a thread that wakes may interrupt one that asks for longer time slices. Its
    share of the processor stays the same. Older kernels ignore this.
    """
    number = _SCHED_SETATTR.get(platform.machine())
    if number and os.sched_getscheduler(0) == os.SCHED_OTHER:
        nice = os.getpriority(os.PRIO_PROCESS, threading.get_native_id())
        facts = _SCHED_ATTR.size, os.SCHED_OTHER, 0, nice, 0, _LONG_SLICE_NS, 0, 0
        _libc.syscall(number, 0, _SCHED_ATTR.pack(*facts), 0)


def lock_memory() -> list[str]:
    """Lock each page once it is used. Return a warning, with its remedy, if that is denied.

    Locking all that is mapped would pin unused libraries.
    """
    unlimited = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY
    # Under a finite limit, locking future pages would make later allocations fail.
    future = _MCL_FUTURE if unlimited or os.geteuid() == 0 else 0
    if _libc.mlockall(_MCL_CURRENT | _MCL_ONFAULT | future) == 0:
        return []
    return [
        "Memory locking was denied, so paging may delay pulses. Use the systemd service, or put "
        f"`USER - memlock unlimited` in {_LIMITS_FILE} and log in again."
    ]


def touch_pages(*blocks: Any) -> None:
    """Make Linux allocate these structs' and arrays' pages now, and not during a pulse."""
    for block in blocks:
        array = block if isinstance(block, np.ndarray) else block.base
        # Write to one byte of each page, without changing its value.
        np.frombuffer(array.data, np.uint8)[:: resource.getpagesize()] |= 0
