"""Work beside the loop: a job that runs once, and a chore that repeats."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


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
