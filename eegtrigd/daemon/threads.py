"""Work beside the loop: background jobs and periodic threads."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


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
