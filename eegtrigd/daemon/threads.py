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

# A command that must wait, as for a device to open, is a generator that is resumed at each tick.
Command = Callable[[], Iterator[None] | None]


def in_background(job: Callable[[], Result], name: str) -> "Future[Result]":
    """Run a job in its own thread. Unlike an executor's, the thread does not delay the exit."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(job())
        except Exception as problem:
            future.set_exception(problem)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future


def drain(queue: deque[Result]) -> list[Result]:
    """Remove and return the items that another thread has added so far."""
    return [queue.popleft() for _ in range(len(queue))]


class Stopwatch:
    """Counts the time for which a thread has been running.

    The thread calls `tick` often. One tick adds at most `longest_step_s`, so a stall adds next to
    nothing.
    """

    def __init__(self, longest_step_s: float = 0.05) -> None:
        self.elapsed_s = 0.0
        self._longest_step_s = longest_step_s
        self._last_tick_s = time.monotonic()

    def tick(self) -> None:
        now_s = time.monotonic()
        self.elapsed_s += min(now_s - self._last_tick_s, self._longest_step_s)
        self._last_tick_s = now_s


class PeriodicThread:
    """Calls `step` again and again in its own thread, and once more when it is stopped."""

    def __init__(self, step: Callable[[], None], period_s: float, name: str) -> None:
        self.failure: Exception | None = None  # the exception that ended the thread
        self.name = name
        self.rounds = 0  # how many calls of `step` have returned
        self._step, self._period_s = step, period_s
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def stop(self, timeout_s: float = 0.5) -> bool:
        """Stop the thread, and return whether it ended in time."""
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
