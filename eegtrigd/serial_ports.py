"""Identifies and locks the serial ports of the trigger box and of the stimulator.

A port's name does not identify a device: Linux hands out /dev/ttyUSB0 and /dev/ttyUSB1 in the order
in which adapters appear.
"""

import contextlib
import fcntl
import os
import termios
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports_linux import SysFS

from eegtrigd.errors import EegtrigdError

_PTY_MAJORS = range(136, 144)  # the major device numbers of pseudo-terminals
_TITLES = {"box": "trigger box", "stimulator": "stimulator"}  # each role, as messages name it


@dataclass(frozen=True)
class PortIdentity:
    """The device behind a port's name. It is stored in session.json."""

    name: str  # as the config gives it
    path: str  # with links followed
    created_ns: int  # of the device file, which is made anew when a device is plugged in
    usb_model: str = ""  # vendor and product
    usb_serial: str = ""  # many cheap adapters have none
    usb_location: str = ""  # the socket that it is plugged into, and its interface

    def is_same_device(self, other: "PortIdentity") -> bool:
        """Return whether both are taken to be the same device.

        A USB adapter is recognised by its model and serial number, or by its socket if it has no
        serial number. Any other port is recognised by its device file.
        """
        if not (self.usb_model or other.usb_model):
            return (self.path, self.created_ns) == (other.path, other.created_ns)
        if self.is_another_adapter(other):
            return False
        if self.usb_serial:  # an adapter can have several ports
            return self.usb_location.partition(":")[2] == other.usb_location.partition(":")[2]
        return self.usb_location == other.usb_location

    def cannot_be(self, earlier: "PortIdentity") -> bool:
        """Return whether this is known to be another device than `earlier`.

        Failing `is_same_device` is not enough: a device that was plugged in again can look new.
        """
        if self.is_same_device(earlier):
            return False
        at_old_path = identify(earlier.path)
        is_still_there = at_old_path is not None and at_old_path.is_same_device(earlier)
        return is_still_there or self.is_another_adapter(earlier)

    def is_another_adapter(self, other: "PortIdentity") -> bool:
        """Return whether the two differ in their USB model or serial number."""
        return (self.usb_model, self.usb_serial) != (other.usb_model, other.usb_serial)


def identify(name: str | None) -> PortIdentity | None:
    """Return the identity behind a name, or None if it is no device file. Nothing is opened."""
    if not (name and Path(name).is_char_device()):
        return None
    try:
        path = Path(name).resolve()
        usb = SysFS(str(path))
        return PortIdentity(
            name,
            str(path),
            path.stat().st_ctime_ns,
            usb_model="" if usb.vid is None else f"{usb.vid:04x}:{usb.pid:04x}",
            usb_serial=usb.serial_number or "",
            usb_location=usb.location or "",
        )
    except (OSError, TypeError, ValueError):  # the device was unplugged meanwhile
        return None


def check_port(role: str, name: str | None, known: Mapping[str, PortIdentity]) -> None:
    """Raise EegtrigdError if the port of the `box` or `stimulator` now leads to another device.

    `known` has the identity that each role had before.
    """
    if (now := identify(name)) is None:
        return
    remedy = (
        "Nothing was sent to it. Plug the cables in as they were, or name both ports by their "
        "links in /dev/serial/by-id/."
    )
    for other_role, earlier in known.items():
        if other_role != role and now.is_same_device(earlier):
            raise EegtrigdError(
                f"{role}.port, {name}, now leads to the device that was the "
                f"{_TITLES[other_role]}. {remedy}"
            )
    # A name that was edited between two runs is meant to lead to another device.
    if role in known and known[role].name == name and now.cannot_be(known[role]):
        raise EegtrigdError(
            f"{role}.port, {name}, now leads to another device than this session's "
            f"{_TITLES[role]}. {remedy}"
        )


def check_told_apart(names: Mapping[str, str | None], known: Mapping[str, PortIdentity]) -> None:
    """Raise EegtrigdError if the box and the stimulator may have been swapped unnoticed.

    That is so if their adapters are alike, and neither name leads to the device that it led to.
    """
    if not known.keys() >= _TITLES.keys() or known["box"].is_another_adapter(known["stimulator"]):
        return
    now = {role: identify(names.get(role)) for role in _TITLES}
    if now["stimulator"] and not any(
        port and port.is_same_device(known[role]) for role, port in now.items()
    ):
        raise EegtrigdError(
            f"Nothing tells whether {names['stimulator']} now leads to the stimulator or to the "
            "trigger box, so nothing was sent to it. Plug both into the sockets that they were in."
        )


def keep_others_out(descriptor: int) -> None:
    """Make any further opening of the port fail, also for programs that ignore pyserial's lock."""
    # A pty is left out, because its exclusive mode would outlive a killed daemon.
    if os.major(os.fstat(descriptor).st_rdev) not in _PTY_MAJORS:
        with contextlib.suppress(OSError):
            fcntl.ioctl(descriptor, termios.TIOCEXCL)
