"""The queue through which every command but `disarm` reaches the session's own thread."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from queue import Empty, Queue

from eegtrigd.errors import EegtrigdError, LoopStuckError

# A command that must wait, as for a device to open, is a generator that is resumed at each tick.
Command = Callable[[], Iterator[None] | None]


class CommandQueue:
    """Passes commands from other threads to the session's thread, which runs them in order."""

    def __init__(self) -> None:
        # Not a SimpleQueue, which can wait for ever if a signal handler runs past its timeout.
        self._queue: Queue[tuple[Command, Future[None]] | None] = Queue()
        # The command that has begun and not finished, and the future that its sender waits on.
        self._under_way: tuple[Iterator[None], Future[None]] | None = None

    def call(self, command: Command) -> None:
        """Queue a command from another thread, wait until it is done, and raise what it raised."""
        future: Future[None] = Future()
        self._queue.put((command, future))
        future.result()

    def wake(self) -> None:
        """End the wait in `run_next`, without a command."""
        self._queue.put(None)

    def run_next(self, timeout_s: float) -> None:
        """Wait up to `timeout_s` for a command, and run it until it ends or yields.

        A command that has yielded is resumed after the full timeout, before any other is taken.
        """
        if self._under_way:
            time.sleep(timeout_s)
        else:
            with contextlib.suppress(Empty):
                if entry := self._queue.get(timeout=timeout_s):
                    command, future = entry
                    self._under_way = _steps(command), future
        if self._under_way:
            steps, future = self._under_way
            try:
                next(steps)
                return
            except StopIteration:
                future.set_result(None)
            except Exception as problem:
                future.set_exception(problem)
                if isinstance(problem, LoopStuckError) or not isinstance(problem, EegtrigdError):
                    raise  # the session's state is in doubt
            self._under_way = None


def _steps(command: Command) -> Iterator[None]:
    yield from command() or ()
