"""Datagrams from a socket, inside the loop, each with the time at which the kernel received it.

The C structs are those of 64-bit little-endian Linux.
"""

import ctypes
import select
import socket
import time
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Bytes, Floats, Ints, Struct, kernel
from eegtrigd.compiled.native import call_int32, monotonic_s

SLOTS = 8  # datagrams that one system call can bring
MAX_DATAGRAM_BYTES = 65_536
_RECEIVE_BUFFER_BYTES = 10_000_000  # Linux grants up to net.core.rmem_max
_SO_TIMESTAMPNS = 35
_DONT_WAIT = int(socket.MSG_DONTWAIT)
_WALL_CLOCK = time.CLOCK_REALTIME
_CLOCK_STEP_S = 0.0002
_LONGEST_WAIT_S = 3600.0
# The words of a `struct mmsghdr`.
_NAME, _NAME_BYTES, _VECTOR, _VECTORS, _CONTROL, _CONTROL_BYTES, _FLAGS, _BYTES = range(8)
_STAMP_BYTES = 32  # a `struct cmsghdr` and a `struct timespec`


class DatagramQueue(Struct):
    # The current datagram is contents[slot, :sizes[slot]].
    slot: int
    count: int
    sizes: Annotated[Ints, SLOTS]
    senders: Annotated[Ints, SLOTS]  # as `sender_code` gives them
    arrivals_s: Annotated[Floats, SLOTS]
    read_s: float
    is_emptied: bool  # the last read reached the end of the socket's queue
    may_skip_read: bool
    wall_ahead_s: float  # of the monotonic clock
    wall_stepped_s: float
    ppoll: int  # the C library's functions
    recvmmsg: int
    clock_gettime: int
    descriptor: int
    watched: Annotated[np.ndarray[tuple[int], np.dtype[np.int32]], 2]  # a `struct pollfd`
    timespec: Annotated[Ints, 2]
    headers: Annotated[Ints, SLOTS, 8]
    vectors: Annotated[Ints, SLOTS, 2]
    names: Annotated[Bytes, SLOTS, 16]
    stamps: Annotated[Ints, SLOTS, 4]
    contents: Annotated[Bytes, SLOTS, MAX_DATAGRAM_BYTES]


def sender_code(host: str, port: int) -> int:
    """Return an address as one number, which the loop can compare."""
    return port << 32 | int.from_bytes(socket.inet_aton(host), "big")


def sender_address(code: int) -> tuple[str, int]:
    return socket.inet_ntoa((code & 0xFFFFFFFF).to_bytes(4, "big")), code >> 32


@kernel
def big_endian(data: Bytes, start: int, size: int) -> int:
    value = 0
    for position in range(size):
        value = value << 8 | data[start + position]
    return value


def attach(inbox: DatagramQueue, link: socket.socket) -> None:
    """Let `inbox` read from the socket, until `detach`."""
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    libc = ctypes.CDLL(None)
    for name in ("ppoll", "recvmmsg", "clock_gettime"):
        setattr(inbox, name, ctypes.cast(getattr(libc, name), ctypes.c_void_p).value)
    inbox.descriptor, inbox.watched[:] = link.fileno(), (link.fileno(), select.POLLIN)
    inbox.wall_ahead_s = time.time() - time.monotonic()
    for slot in range(SLOTS):
        inbox.vectors[slot] = inbox.contents[slot].ctypes.data, MAX_DATAGRAM_BYTES
        name_at, vector_at, stamp_at = (
            part[slot].ctypes.data for part in (inbox.names, inbox.vectors, inbox.stamps)
        )
        inbox.headers[slot] = name_at, 16, vector_at, 1, stamp_at, _STAMP_BYTES, 0, 0


def detach(inbox: DatagramQueue) -> None:
    inbox.descriptor = inbox.watched[0] = -1  # its number may be given to another file


@kernel
def next_datagram(inbox: DatagramQueue, until_s: float) -> bool:
    """Move on to the next datagram. Return False if none comes by then."""
    inbox.slot += 1
    if inbox.slot < inbox.count:
        return True
    inbox.slot = inbox.count = 0
    wait_s = min(until_s - monotonic_s(), _LONGEST_WAIT_S) if until_s > 0 else 0.0
    may_skip, inbox.may_skip_read = inbox.may_skip_read, False
    if wait_s > 0:
        inbox.timespec[0], inbox.timespec[1] = int(wait_s), int(1e9 * (wait_s - int(wait_s)))
        arguments = (inbox.watched.ctypes.data, 1, inbox.timespec.ctypes.data, 0)
        if call_int32(inbox.ppoll, arguments) <= 0:
            return False
    elif may_skip:  # after each packet the loop asks for more, and the last read has just said no
        return False
    _read(inbox)
    return inbox.count > 0


@kernel
def _read(inbox: DatagramQueue) -> None:
    arguments = (inbox.descriptor, inbox.headers.ctypes.data, SLOTS, _DONT_WAIT, 0)
    inbox.count = max(call_int32(inbox.recvmmsg, arguments), 0)
    inbox.is_emptied = inbox.count < SLOTS
    inbox.may_skip_read = 0 < inbox.count < SLOTS
    # In this order, a delay between the two makes arrivals late. Only early ones would do harm.
    call_int32(inbox.clock_gettime, (_WALL_CLOCK, inbox.timespec.ctypes.data))
    follow_wall_clock(inbox, monotonic_s())
    for slot in range(inbox.count):
        header, name = inbox.headers[slot], inbox.names[slot]
        inbox.sizes[slot] = min(header[_BYTES] & 0xFFFFFFFF, MAX_DATAGRAM_BYTES)
        inbox.senders[slot] = big_endian(name, 2, 6)
        is_stamped = header[_CONTROL_BYTES] == _STAMP_BYTES
        inbox.arrivals_s[slot] = arrival_s(inbox, slot) if is_stamped else inbox.read_s
        header[_CONTROL_BYTES] = _STAMP_BYTES


@kernel
def follow_wall_clock(inbox: DatagramQueue, now_s: float) -> None:
    """Take in that the wall clock read `inbox.timespec` at that monotonic time."""
    ahead_s = inbox.timespec[0] + 1e-9 * inbox.timespec[1] - now_s
    if abs(ahead_s - inbox.wall_ahead_s) > _CLOCK_STEP_S:
        inbox.wall_stepped_s = now_s
    inbox.wall_ahead_s, inbox.read_s = ahead_s, now_s


@kernel
def arrival_s(inbox: DatagramQueue, slot: int) -> float:
    """The kernel stamps by the wall clock, so a stamp from before a step of it says nothing."""
    stamp = inbox.stamps[slot]
    age_s = (inbox.timespec[0] - stamp[2]) + 1e-9 * (inbox.timespec[1] - stamp[3])
    is_credible = 0 <= age_s <= inbox.read_s - inbox.wall_stepped_s
    return inbox.read_s - age_s if is_credible else inbox.read_s
