"""Reads datagrams from a socket inside the loop, each with the time at which Linux received it.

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
_CLOCK_STEP_S = 0.0002  # a larger change of the wall clock's offset counts as a step
_LONGEST_WAIT_S = 3600.0
# The words of a `struct mmsghdr`.
_NAME, _NAME_BYTES, _VECTOR, _VECTORS, _CONTROL, _CONTROL_BYTES, _FLAGS, _BYTES = range(8)
_STAMP_BYTES = 32  # a `struct cmsghdr` and a `struct timespec`


class DatagramQueue(Struct):
    """The datagrams of the latest read from a socket, and the buffers that the read needs."""

    # The current datagram is contents[slot, :sizes[slot]].
    slot: int
    count: int  # how many slots the last read filled
    sizes: Annotated[Ints, SLOTS]
    senders: Annotated[Ints, SLOTS]  # as `sender_code` gives them
    arrivals_s: Annotated[Floats, SLOTS]
    read_s: float  # when the last read was made
    is_emptied: bool  # the last read reached the end of the socket's queue
    may_skip_read: bool  # the last read brought datagrams and emptied the socket
    wall_ahead_s: float  # how far the wall clock is ahead of the monotonic clock
    wall_stepped_s: float  # when a step of the wall clock was last seen
    ppoll: int  # this and the next two are the addresses of the C library's functions
    recvmmsg: int
    clock_gettime: int
    descriptor: int
    pollfd: Annotated[np.ndarray[tuple[int], np.dtype[np.int32]], 2]  # a `struct pollfd`
    timespec: Annotated[Ints, 2]
    # For each slot: its `mmsghdr`, `iovec`, `sockaddr_in`, time stamp and content.
    headers: Annotated[Ints, SLOTS, 8]
    vectors: Annotated[Ints, SLOTS, 2]
    names: Annotated[Bytes, SLOTS, 16]
    stamps: Annotated[Ints, SLOTS, 4]
    contents: Annotated[Bytes, SLOTS, MAX_DATAGRAM_BYTES]


def sender_code(host: str, port: int) -> int:
    """Return an address as one number, which the loop can compare."""
    return port << 32 | int.from_bytes(socket.inet_aton(host), "big")


def sender_address(code: int) -> tuple[str, int]:
    """Return the host and the port of a `sender_code`."""
    return socket.inet_ntoa((code & 0xFFFFFFFF).to_bytes(4, "big")), code >> 32


@kernel
def big_endian(data: Bytes, start: int, size: int) -> int:
    """Return the unsigned integer in `size` bytes from `start`, the highest byte first."""
    value = 0
    for position in range(size):
        value = value << 8 | data[start + position]
    return value


def attach(queue: DatagramQueue, link: socket.socket) -> None:
    """Let `queue` read from the socket, until `detach`."""
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    libc = ctypes.CDLL(None)
    for name in ("ppoll", "recvmmsg", "clock_gettime"):
        setattr(queue, name, ctypes.cast(getattr(libc, name), ctypes.c_void_p).value)
    queue.descriptor = link.fileno()
    queue.pollfd[:] = link.fileno(), select.POLLIN
    queue.wall_ahead_s = time.time() - time.monotonic()
    for slot in range(SLOTS):
        queue.vectors[slot] = queue.contents[slot].ctypes.data, MAX_DATAGRAM_BYTES
        name_at, vector_at, stamp_at = (
            array[slot].ctypes.data for array in (queue.names, queue.vectors, queue.stamps)
        )
        queue.headers[slot] = name_at, 16, vector_at, 1, stamp_at, _STAMP_BYTES, 0, 0


def detach(queue: DatagramQueue) -> None:
    queue.descriptor = queue.pollfd[
        0
    ] = -1  # after closing, the number may be given to another file


@kernel
def next_datagram(queue: DatagramQueue, until_s: float) -> bool:
    """Move on to the next datagram. Return False if none comes by then."""
    queue.slot += 1
    if queue.slot < queue.count:
        return True
    queue.slot = queue.count = 0
    wait_s = min(until_s - monotonic_s(), _LONGEST_WAIT_S) if until_s > 0 else 0.0
    may_skip, queue.may_skip_read = queue.may_skip_read, False
    if wait_s > 0:
        queue.timespec[0], queue.timespec[1] = int(wait_s), int(1e9 * (wait_s - int(wait_s)))
        arguments = (queue.pollfd.ctypes.data, 1, queue.timespec.ctypes.data, 0)
        if call_int32(queue.ppoll, arguments) <= 0:
            return False
    elif may_skip:
        # The loop asks for more after each packet, but the last read has just emptied the socket.
        return False
    _read(queue)
    return queue.count > 0


@kernel
def _read(queue: DatagramQueue) -> None:
    """Read up to SLOTS datagrams without waiting, and note their sizes, senders and arrivals."""
    arguments = (queue.descriptor, queue.headers.ctypes.data, SLOTS, _DONT_WAIT, 0)
    queue.count = max(call_int32(queue.recvmmsg, arguments), 0)
    queue.is_emptied = queue.count < SLOTS
    queue.may_skip_read = 0 < queue.count < SLOTS
    # The wall clock is read first, so a delay before the monotonic clock is read makes arrivals
    # look late. Only arrivals that look early would do harm.
    call_int32(queue.clock_gettime, (_WALL_CLOCK, queue.timespec.ctypes.data))
    follow_wall_clock(queue, monotonic_s())
    for slot in range(queue.count):
        header, name = queue.headers[slot], queue.names[slot]
        queue.sizes[slot] = min(header[_BYTES] & 0xFFFFFFFF, MAX_DATAGRAM_BYTES)
        queue.senders[slot] = big_endian(name, 2, 6)
        is_stamped = header[_CONTROL_BYTES] == _STAMP_BYTES
        queue.arrivals_s[slot] = arrival_s(queue, slot) if is_stamped else queue.read_s
        header[_CONTROL_BYTES] = _STAMP_BYTES


@kernel
def follow_wall_clock(queue: DatagramQueue, now_s: float) -> None:
    """Update the wall clock's offset, and note whether that clock was stepped.

    `queue.timespec` holds what the wall clock read at the monotonic time `now_s`.
    """
    ahead_s = queue.timespec[0] + 1e-9 * queue.timespec[1] - now_s
    if abs(ahead_s - queue.wall_ahead_s) > _CLOCK_STEP_S:
        queue.wall_stepped_s = now_s
    queue.wall_ahead_s, queue.read_s = ahead_s, now_s


@kernel
def arrival_s(queue: DatagramQueue, slot: int) -> float:
    """Return when a datagram arrived, on the monotonic clock.

    Linux stamps by the wall clock, so a stamp from before a step of that clock is useless. The time
    of the read is then returned instead.
    """
    stamp = queue.stamps[slot]
    age_s = (queue.timespec[0] - stamp[2]) + 1e-9 * (queue.timespec[1] - stamp[3])
    is_credible = 0 <= age_s <= queue.read_s - queue.wall_stepped_s
    return queue.read_s - age_s if is_credible else queue.read_s
