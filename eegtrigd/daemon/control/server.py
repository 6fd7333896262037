"""Serves the Unix socket: one line of JSON in, one line out. No client can delay a `disarm`.

Python's socket calls let go of the GIL, and wait to get it back whenever another thread is busy.
For a thousand idle clients that adds up to half a second, and a `disarm` may be behind them. None
of the calls in `PendingConnections` can block, so they go straight to the C library and keep the
GIL.

One thread reads all clients, without waiting for any. It answers `disarm` and `stop` itself, and
starts a thread for each other request. This module imports little, so that the socket is up before
all else.
"""

import contextlib
import ctypes
import errno
import json
import os
import select
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from eegtrigd.daemon.control.socket_path_and_lock import unusable
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.session.disarm_counter import DisarmCounter

MAX_REQUEST_BYTES = 65_536
REQUEST_TIMEOUT_S = 2.0
_MAX_WAITING = 512  # with more unread clients the oldest is dropped, so descriptors never run out
_MAX_THREADS = 128  # for the requests that are being answered
_CHECK_EVERY_S = 0.1  # for clients that have timed out, and for the socket's file
_STALL_S = 0.05
_URGENT = ("disarm", "stop")  # the reading thread answers these commands itself
_VOID_DISARM_COUNT = -1  # never matches the real count, so the client's `arm` or `cue` is void
_TIMEOUT_REPLY = (
    b'{"ok": false, "error": "No whole request came within 2 s.", "bad_request": true}\n'
)
_ACCEPTED_AS = socket.SOCK_NONBLOCK | socket.SOCK_CLOEXEC
_libc = ctypes.PyDLL(None, use_errno=True)  # unlike CDLL, PyDLL keeps the GIL


@dataclass
class Connection:
    """One client's connection, and the bytes that it has sent so far."""

    descriptor: int
    disarm_count: int  # the count of disarms when the client connected
    # After a stall of the daemon, the client may have been waiting for this long to be accepted.
    unattended_s: float = 0.0
    connected_s: float = field(default_factory=time.monotonic)
    received: bytes = b""

    @property
    def sent_s(self) -> float:
        """The earliest time at which the client may have sent its request."""
        return self.connected_s - self.unattended_s

    def is_connected(self) -> bool:
        """Can the client still get a reply? It can if it has closed only its sending half."""
        hang_up = select.poll()
        hang_up.register(self.descriptor, select.POLLHUP)
        return not hang_up.poll(0)


class PendingConnections:
    """Holds the connections whose request is still arriving.

    `accept`, `read` and `drop_timed_out` yield each connection whose request has become complete,
    or too long.
    """

    def __init__(self) -> None:
        self.events = select.poll()
        self._waiting: dict[int, Connection] = {}  # the oldest first
        self._no_client_s = time.monotonic()
        self._buffer = ctypes.create_string_buffer(MAX_REQUEST_BYTES + 1)

    def note_no_client(self, since_s: float) -> None:
        """Note that no client was waiting to be accepted at that time."""
        self._no_client_s = since_s

    def accept(self, listener: int, disarm_count: int) -> Iterator[Connection]:
        for _ in range(socket.SOMAXCONN):
            tried_s = time.monotonic()
            if (descriptor := _libc.accept4(listener, None, None, _ACCEPTED_AS)) < 0:
                self.note_no_client(tried_s)
                return
            # A client ends the wait for events at once, so only a longer time than that is a stall.
            unattended_s = time.monotonic() - self._no_client_s
            is_stall = unattended_s > _CHECK_EVERY_S + _STALL_S
            self._waiting[descriptor] = Connection(
                descriptor, disarm_count, unattended_s if is_stall else 0.0
            )
            self.events.register(descriptor, select.POLLIN)
            if len(self._waiting) > _MAX_WAITING:
                yield from self._read_or_drop(next(iter(self._waiting)))

    def read(self, descriptor: int) -> Iterator[Connection]:
        if (connection := self._waiting.get(descriptor)) is None:
            return
        room = MAX_REQUEST_BYTES + 1 - len(connection.received)
        count = _libc.read(descriptor, self._buffer, ctypes.c_size_t(room))
        if count < 0 and ctypes.get_errno() == errno.EAGAIN:
            return
        more = ctypes.string_at(self._buffer, max(count, 0))
        connection.received += more
        if not more or b"\n" in more or count == room:
            yield self._remove(descriptor)

    def drop_timed_out(self) -> Iterator[Connection]:
        late_s = time.monotonic() - REQUEST_TIMEOUT_S
        while (oldest := next(iter(self._waiting.values()), None)) and oldest.connected_s < late_s:
            yield from self._read_or_drop(oldest.descriptor)

    def close(self) -> None:
        for descriptor in self._waiting:
            _libc.close(descriptor)

    def _read_or_drop(self, descriptor: int) -> Iterator[Connection]:
        """Read once more. If the request is still not complete, refuse it and hang up."""
        if complete := list(self.read(descriptor)):
            yield from complete
            return
        self._remove(descriptor)
        _libc.send(
            descriptor, _TIMEOUT_REPLY, ctypes.c_size_t(len(_TIMEOUT_REPLY)), socket.MSG_NOSIGNAL
        )
        _libc.close(descriptor)

    def _remove(self, descriptor: int) -> Connection:
        self.events.unregister(descriptor)
        return self._waiting.pop(descriptor)


Answer = Callable[[dict[str, Any], Connection], dict[str, Any]]


class ControlServer:
    """Listens on the control socket for the length of a `with` block.

    While the socket cannot be reached, `problem` says why, and nothing is armed.
    """

    def __init__(self, path: Path, disarms: DisarmCounter, answer: Answer) -> None:
        self.problem: str | None = None
        self.outages = 0  # how often the socket's file has been removed or replaced
        self.path, self._disarms, self._answer = path, disarms, answer
        self._pending = PendingConnections()
        self._thread_slots = threading.Semaphore(_MAX_THREADS)
        self._stopping = False
        self._listen()
        self._thread = threading.Thread(target=self._run, name="control", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._thread.join(1)
        if self._is_reachable():
            self.path.unlink()
        self._listener.close()
        self._pending.close()

    def _listen(self) -> None:
        listener = socket.socket(socket.AF_UNIX)
        try:
            self.path.parent.mkdir(0o700, exist_ok=True)
            listener.bind(str(self.path))
            self.path.chmod(0o660)  # in time, since nobody can connect before `listen`
            listener.listen(socket.SOMAXCONN)
            self._file = self.path.stat()
        except OSError as problem:
            listener.close()
            raise unusable(self.path, problem) from problem
        listener.setblocking(False)
        self._listener = listener
        self._pending.events.register(listener, select.POLLIN)

    def _is_reachable(self) -> bool:
        try:
            return os.path.samestat(self.path.stat(), self._file)
        except OSError:
            return False

    def _run(self) -> None:
        check_at_s = 0.0
        try:
            while not self._stopping:
                polled_s = time.monotonic()
                ready = dict(self._pending.events.poll(1000 * _CHECK_EVERY_S))
                if self._listener.fileno() not in ready:  # none came until the wait ended
                    self._pending.note_no_client(polled_s if ready else polled_s + _CHECK_EVERY_S)
                for descriptor in ready:
                    if descriptor == self._listener.fileno():
                        self._handle_requests(self._pending.accept(descriptor, self._disarms.count))
                    else:
                        self._handle_requests(self._pending.read(descriptor))
                if time.monotonic() >= check_at_s:
                    check_at_s = time.monotonic() + _CHECK_EVERY_S / 2
                    self._handle_requests(self._pending.drop_timed_out())
                    self._stay_reachable()
        except BaseException as problem:
            self.problem = f"The control socket has failed: {problem!r}. Send the daemon SIGTERM."
            self._disarms.disarm()
            raise

    def _stay_reachable(self) -> None:
        """If the socket's file was removed or replaced, disarm and try to listen again."""
        if self._is_reachable():
            return
        if self.problem is None:
            self.outages += 1
        self._disarms.disarm()
        old = self._listener
        try:
            self._listen()
        except EegtrigdError as problem:
            self.problem = str(problem)
            return
        self._pending.events.unregister(old)
        old.close()
        self.problem = None

    def _handle_requests(self, connections: Iterable[Connection]) -> None:
        for connection in list(connections):
            try:
                self._dispatch(_parsed(connection.received), connection)
            except EegtrigdError as problem:
                _send(connection, _refusal(problem))

    def _dispatch(self, request: dict[str, Any], connection: Connection) -> None:
        """Answer `disarm` and `stop` at once, and any other request in a thread of its own."""
        if request.get("command") in _URGENT:
            self._disarms.disarm()
            # Clients that have connected by now began before this was answered, so void them.
            complete = list(self._pending.accept(self._listener.fileno(), _VOID_DISARM_COUNT))
            self._reply(request, connection)
            self._handle_requests(complete)
        elif self._thread_slots.acquire(blocking=False):
            threading.Thread(
                target=self._reply_in_thread, args=(request, connection), daemon=True
            ).start()
        else:
            raise EegtrigdError(f"{_MAX_THREADS} requests are already open. Try again.")

    def _reply_in_thread(self, request: dict[str, Any], connection: Connection) -> None:
        try:
            self._reply(request, connection)
        finally:
            self._thread_slots.release()

    def _reply(self, request: dict[str, Any], connection: Connection) -> None:
        try:
            reply: dict[str, Any] = {"ok": True} | self._answer(request, connection)
        except EegtrigdError as problem:
            reply = _refusal(problem)
        except Exception as problem:
            traceback.print_exc()
            reply = _refusal(EegtrigdError(f"Internal error: {problem!r}."))
        is_urgent = request.get("command") in _URGENT
        was_sent = _send(connection, reply, 0.0 if is_urgent else REQUEST_TIMEOUT_S)
        if request.get("command") == "arm" and reply["ok"] and not was_sent:
            self._disarms.disarm()  # the client does not know that the session is armed


def _parsed(received: bytes) -> dict[str, Any]:
    if len(received) > MAX_REQUEST_BYTES:
        raise ConfigError(f"A request may have at most {MAX_REQUEST_BYTES} bytes.")
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(request := json.loads(received.partition(b"\n")[0]), dict):
            return request
    raise ConfigError('A request is one line of JSON, such as {"command": "status"}.')


def _refusal(problem: EegtrigdError) -> dict[str, Any]:
    return {"ok": False, "error": str(problem), "bad_request": isinstance(problem, ConfigError)}


def _send(connection: Connection, reply: dict[str, Any], timeout_s: float = 0.0) -> bool:
    """Send the reply and close the connection. Return whether the reply went out."""
    with socket.socket(fileno=connection.descriptor) as link, contextlib.suppress(OSError):
        link.settimeout(timeout_s)
        link.sendall(json.dumps(reply).encode() + b"\n")
        return True
    return False
