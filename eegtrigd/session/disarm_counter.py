"""The one way to disarm that waits behind nothing. It exists before all else."""

import threading
from collections.abc import Callable


class DisarmCounter:
    """Counts disarms. An `arm` carries the count at which it began, and is void once that rises."""

    def __init__(self) -> None:
        self.count = 0
        self._tell_loop: Callable[[int], None] = lambda count: None
        self._lock = threading.RLock()  # a signal's handler may disarm inside a disarm

    def disarm(self) -> None:
        """Any thread may call this. When it returns, the loop writes no further pulse."""
        with self._lock:
            self.count += 1
            self._tell_loop(self.count)

    def connect(self, tell_loop: Callable[[int], None]) -> None:
        with self._lock:
            self._tell_loop = tell_loop
            tell_loop(self.count)
