"""The one way to disarm that waits behind nothing. It exists before all else."""

import threading
from collections.abc import Callable


class Latch:
    """Counts disarms. An `arm` holds the count at which it began, and is void once that rises."""

    def __init__(self) -> None:
        self.count = 0
        self._tell_loop: Callable[[int], None] = lambda count: None
        self._lock = threading.RLock()  # a signal's handler may trip it inside a trip

    def trip(self) -> None:
        """Any thread may call this. When it returns, the loop writes no further pulse."""
        with self._lock:
            self.count += 1
            self._tell_loop(self.count)

    def wire(self, tell_loop: Callable[[int], None]) -> None:
        with self._lock:
            self._tell_loop = tell_loop
            tell_loop(self.count)
