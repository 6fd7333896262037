"""The Unix socket: one line of JSON in, one line out. No client can hold up a `disarm`.

Python's socket calls let go of the GIL, and wait to get it back whenever another thread is busy.
For a thousand idle clients that adds up to half a second, and a `disarm` may be behind them. None
of the calls here can block, so they go straight to the C library and keep the GIL.

One thread reads all clients, without waiting for any. It answers `disarm` and `stop` itself, and
starts a thread for each other request. It imports little, so that it is up before all else.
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

from eegtrigd.daemon.control.socket_path import unusable
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.session.disarm_counter import DisarmCounter

MAX_REQUEST_BYTES = 65_536
REQUEST_TIMEOUT_S = 2.0
_MAX_WAITING = 512  # beyond it the oldest must go, so that file descriptors never run out
_LATE = b'{"ok": false, "error": "No whole request came within 2 s.", "bad_request": true}\n'
_ACCEPTED_AS = socket.SOCK_NONBLOCK | socket.SOCK_CLOEXEC
_libc = ctypes.PyDLL(None, use_errno=True)

_MAX_THREADS = 128
_LOOK_EVERY_S = 0.1
_VOID = -1
_URGENT = ("disarm", "stop")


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


Answer = Callable[[dict[str, Any], Connection], dict[str, Any]]


class ControlServer:
    """A context manager. While it cannot be reached, `problem` says why, and nothing is armed."""

    def __init__(self, path: Path, disarms: DisarmCounter, answer: Answer) -> None:
        self.problem: str | None = None
        self.outages = 0
        self.path, self._disarms, self._answer = path, disarms, answer
        self._pending = PendingConnections()
        self._places = threading.Semaphore(_MAX_THREADS)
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
            self.path.chmod(0o660)  # nobody can connect before it listens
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
        look_at_s = 0.0
        try:
            while not self._stopping:
                for descriptor, _ in self._pending.events.poll(1000 * _LOOK_EVERY_S):
                    if descriptor == self._listener.fileno():
                        self._take(self._pending.admit(descriptor, self._disarms.count))
                    else:
                        self._take(self._pending.read(descriptor))
                if time.monotonic() >= look_at_s:
                    look_at_s = time.monotonic() + _LOOK_EVERY_S / 2
                    self._take(self._pending.drop_the_slow())
                    self._stay_reachable()
        except BaseException as problem:
            self.problem = f"The control socket has failed: {problem!r}. Send the daemon SIGTERM."
            self._disarms.disarm()
            raise

    def _stay_reachable(self) -> None:
        if self._is_reachable():
            return
        self.outages += self.problem is None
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

    def _take(self, callers: Iterable[Connection]) -> None:
        for caller in list(callers):
            try:
                self._dispatch(_parsed(caller.received), caller)
            except EegtrigdError as problem:
                _send(caller, _refusal(problem))

    def _dispatch(self, request: dict[str, Any], caller: Connection) -> None:
        if request.get("command") in _URGENT:
            self._disarms.disarm()
            # All who have connected by now began before this was answered.
            whole = list(self._pending.admit(self._listener.fileno(), _VOID))
            self._reply(request, caller)
            self._take(whole)
        elif self._places.acquire(blocking=False):
            threading.Thread(target=self._reply_aside, args=(request, caller), daemon=True).start()
        else:
            raise EegtrigdError(f"{_MAX_THREADS} requests are already open. Try again.")

    def _reply_aside(self, request: dict[str, Any], caller: Connection) -> None:
        try:
            self._reply(request, caller)
        finally:
            self._places.release()

    def _reply(self, request: dict[str, Any], caller: Connection) -> None:
        try:
            reply: dict[str, Any] = {"ok": True} | self._answer(request, caller)
        except EegtrigdError as problem:
            reply = _refusal(problem)
        except Exception as problem:
            traceback.print_exc()
            reply = _refusal(EegtrigdError(f"Internal error: {problem!r}."))
        is_urgent = request.get("command") in _URGENT
        was_heard = _send(caller, reply, 0.0 if is_urgent else REQUEST_TIMEOUT_S)
        if request.get("command") == "arm" and reply["ok"] and not was_heard:
            self._disarms.disarm()  # nobody knows that it is armed


def _parsed(received: bytes) -> dict[str, Any]:
    if len(received) > MAX_REQUEST_BYTES:
        raise ConfigError(f"A request may have at most {MAX_REQUEST_BYTES} bytes.")
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(request := json.loads(received.partition(b"\n")[0]), dict):
            return request
    raise ConfigError('A request is one line of JSON, such as {"command": "status"}.')


def _refusal(problem: EegtrigdError) -> dict[str, Any]:
    return {"ok": False, "error": str(problem), "bad_request": isinstance(problem, ConfigError)}


def _send(caller: Connection, reply: dict[str, Any], timeout_s: float = 0.0) -> bool:
    with socket.socket(fileno=caller.descriptor) as link, contextlib.suppress(OSError):
        link.settimeout(timeout_s)
        link.sendall(json.dumps(reply).encode() + b"\n")
        return True
    return False
