"""The queue through which every command but `disarm` reaches the session's own thread."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from queue import Empty, Queue

from eegtrigd.errors import EegtrigdError, LoopStuckError

# One that must wait, as for a device to open, is a generator: it goes on at each tick.
Command = Callable[[], Iterator[None] | None]


class CommandQueue:
    def __init__(self) -> None:
        # SimpleQueue's timeout can turn into none, if a signal's handler ends after it.
        self._queue: Queue[tuple[Command, Future[None]] | None] = Queue()
        self._under_way: tuple[Iterator[None], Future[None]] | None = None

    def call(self, command: Command) -> None:
        """From another thread: return once it is carried out, or raise what it raised."""
        future: Future[None] = Future()
        self._queue.put((command, future))
        future.result()

    def wake(self) -> None:
        self._queue.put(None)

    def serve(self, timeout_s: float) -> None:
        """Wait that long at most, and carry out one command as far as it goes."""
        if self._under_way:
            time.sleep(timeout_s)
        else:
            with contextlib.suppress(Empty):
                if entry := self._queue.get(timeout=timeout_s):
                    self._under_way = _steps(entry[0]), entry[1]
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
