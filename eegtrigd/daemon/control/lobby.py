"""The connections whose request is not whole yet.

Python's socket calls let go of the GIL, and wait to get it back whenever another thread is busy.
For a thousand idle clients that adds up to half a second, and a `disarm` may be behind them. None
of the calls here can block, so they go straight to the C library and keep the GIL.
"""

import ctypes
import errno
import select
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

MAX_REQUEST_BYTES = 65_536
REQUEST_TIMEOUT_S = 2.0
_MAX_WAITING = 512  # beyond it the oldest must go, so that file descriptors never run out
_LATE = b'{"ok": false, "error": "No whole request came within 2 s.", "bad_request": true}\n'
_ACCEPTED_AS = socket.SOCK_NONBLOCK | socket.SOCK_CLOEXEC
_libc = ctypes.PyDLL(None, use_errno=True)


@dataclass
class Connection:
    descriptor: int
    disarm_count: int  # when it connected
    connected_s: float = field(default_factory=time.monotonic)
    received: bytes = b""

    def is_there(self) -> bool:
        """One that has only closed its sending half still listens."""
        hang_up = select.poll()
        hang_up.register(self.descriptor, select.POLLHUP)
        return not hang_up.poll(0)


class PendingConnections:
    """Each method yields the callers whose request has become whole, or too long."""

    def __init__(self) -> None:
        self.events = select.poll()
        self._waiting: dict[int, Connection] = {}  # the oldest first
        self._buffer = ctypes.create_string_buffer(MAX_REQUEST_BYTES + 1)

    def admit(self, listener: int, disarm_count: int) -> Iterator[Connection]:
        for _ in range(socket.SOMAXCONN):
            if (descriptor := _libc.accept4(listener, None, None, _ACCEPTED_AS)) < 0:
                return
            self._waiting[descriptor] = Connection(descriptor, disarm_count)
            self.events.register(descriptor, select.POLLIN)
            if len(self._waiting) > _MAX_WAITING:
                yield from self._give_up(next(iter(self._waiting)))

    def read(self, descriptor: int) -> Iterator[Connection]:
        if (caller := self._waiting.get(descriptor)) is None:
            return
        room = MAX_REQUEST_BYTES + 1 - len(caller.received)
        count = _libc.read(descriptor, self._buffer, ctypes.c_size_t(room))
        if count < 0 and ctypes.get_errno() == errno.EAGAIN:
            return
        caller.received += (more := ctypes.string_at(self._buffer, max(count, 0)))
        if not more or b"\n" in more or count == room:
            yield self._taken_out(descriptor)

    def drop_the_slow(self) -> Iterator[Connection]:
        late_s = time.monotonic() - REQUEST_TIMEOUT_S
        while (oldest := next(iter(self._waiting.values()), None)) and oldest.connected_s < late_s:
            yield from self._give_up(oldest.descriptor)

    def close(self) -> None:
        for descriptor in self._waiting:
            _libc.close(descriptor)

    def _give_up(self, descriptor: int) -> Iterator[Connection]:
        if whole := list(self.read(descriptor)):
            yield from whole
            return
        self._taken_out(descriptor)
        _libc.send(descriptor, _LATE, ctypes.c_size_t(len(_LATE)), socket.MSG_NOSIGNAL)
        _libc.close(descriptor)

    def _taken_out(self, descriptor: int) -> Connection:
        self.events.unregister(descriptor)
        return self._waiting.pop(descriptor)
