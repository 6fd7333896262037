"""Work beside the loop: background jobs, periodic threads, and the session's command queue."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from queue import Empty, Queue
from typing import TypeVar

from eegtrigd.errors import EegtrigdError, LoopStuckError

Result = TypeVar("Result")

# One that must wait, as for a device to open, is a generator: it goes on at each tick.
Command = Callable[[], Iterator[None] | None]


def in_background(job: Callable[[], Result], name: str) -> "Future[Result]":
    """Unlike an executor's, this thread does not hold up the exit."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(job())
        except Exception as problem:
            future.set_exception(problem)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future


def drain(queue: deque[Result]) -> list[Result]:
    """Take what another thread has put in so far."""
    return [queue.popleft() for _ in range(len(queue))]


class Stopwatch:
    """Counts the time for which a thread has been at work. A stall adds next to nothing."""

    def __init__(self, longest_step_s: float = 0.05) -> None:
        self.elapsed_s = 0.0
        self._longest_step_s, self._read_s = longest_step_s, time.monotonic()

    def tick(self) -> None:
        now_s = time.monotonic()
        self.elapsed_s += min(now_s - self._read_s, self._longest_step_s)
        self._read_s = now_s


class PeriodicThread:
    """Calls `step` again and again in its own thread, and once more when it is stopped."""

    def __init__(self, step: Callable[[], None], period_s: float, name: str) -> None:
        self.failure: Exception | None = None  # ends it
        self.name, self.rounds = name, 0
        self._step, self._period_s = step, period_s
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def stop(self, timeout_s: float = 0.5) -> bool:
        """Return whether it ended in time."""
        self._stopping.set()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        try:
            while not self._stopping.wait(self._period_s):
                self._step()
                self.rounds += 1
            self._step()
        except Exception as problem:
            self.failure = problem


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
