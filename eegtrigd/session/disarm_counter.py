"""Disarms from any thread, without waiting in a queue. The counter exists before all else."""

import threading
from collections.abc import Callable


class DisarmCounter:
    """Counts disarms. An `arm` carries the count at which it began, and is void once that rises."""

    def __init__(self) -> None:
        self.count = 0
        self._notify_loop: Callable[[int], None] = lambda count: None
        self._lock = threading.RLock()  # reentrant: a signal handler may disarm during a disarm

    def disarm(self) -> None:
        """Disarm, from any thread. Once this returns, the loop writes no further pulse."""
        with self._lock:
            self.count += 1
            self._notify_loop(self.count)

    def connect(self, notify_loop: Callable[[int], None]) -> None:
        """Pass the count to `notify_loop` now, and at every later disarm."""
        with self._lock:
            self._notify_loop = notify_loop
            notify_loop(self.count)
