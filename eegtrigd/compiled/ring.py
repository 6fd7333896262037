"""Lock-free ring buffers with one writer, which never waits.

The writer calls `claim`, fills the slots, and calls `publish`. A reader that is too slow loses
rows, and learns how many.
"""

import ctypes
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eegtrigd.compiled.kernels import Ints, Struct, compiled_for, kernel
from eegtrigd.compiled.native import call_int32, fence, load_acquire, store_release

_POLL_US = 10_000


class Cursor(Struct):
    """Counts a ring's rows since the start. Row n lives in slot n modulo the ring's length."""

    claimed: Annotated[Ints, 1]  # the writer may be writing any row before this
    published: Annotated[Ints, 1]  # rows before this are complete


@kernel
def claim(cursor: Cursor, rows: int) -> int:
    """Announce a write, and return the number of its first row."""
    first = cursor.published[0]
    store_release(cursor.claimed, first + rows)
    fence()
    return first


@kernel
def publish(cursor: Cursor) -> None:
    """Make the claimed rows visible to the readers."""
    store_release(cursor.published, cursor.claimed[0])


@kernel
def read_counter(cell: Ints) -> int:
    """Read a counter that another thread writes, after all of this thread's earlier stores."""
    fence()
    return load_acquire(cell)


@kernel
def write_counter(cell: Ints, value: int) -> None:
    """Set a counter that another thread reads, after all of this thread's earlier stores."""
    store_release(cell, value)


class Batch(NamedTuple):
    """The rows that one read of a ring returns."""

    rows: NDArray[Any]  # a copy
    first: int  # the number of rows[0]
    missed: int  # rows before `first` that were overwritten unread


class Reader:
    """Reads a ring in order, and keeps its own position. Each thread needs its own reader."""

    def __init__(self, cursor: Cursor, slots: Any, *, from_now: bool = False) -> None:
        self._cursor, self._slots = cursor, slots
        self.position = read_counter(cursor.published) if from_now else 0

    def read(self) -> Batch:
        """Return all rows that were published since the last call."""
        capacity = len(self._slots)
        end = read_counter(self._cursor.published)
        start = max(self.position, end - capacity)
        rows = np.take(self._slots, np.arange(start, end) % capacity, axis=0)
        # The writer may have overwritten the oldest rows during the copy.
        first = min(end, max(start, read_counter(self._cursor.claimed) - capacity))
        batch = Batch(rows[first - start :], first, missed=first - self.position)
        self.position = end
        return batch

    def latest(self, rows: int) -> NDArray[Any]:
        """Skip ahead, and return at most that many of the newest rows."""
        self.position = max(read_counter(self._cursor.published) - rows, 0)
        return self.read().rows


@kernel
def _sleep_while_at(usleep: int, counter: Ints, value: int, polls: int) -> None:
    for _ in range(polls):
        call_int32(usleep, (_POLL_US,))
        if load_acquire(counter) != value:
            return


def waiter_for(counter: Ints) -> Callable[[int, float], None]:
    """Return `wait(value, timeout_s)`, which sleeps until the counter differs from `value`.

    `wait` sleeps in steps of 10 ms without the GIL, and reads the counter after each step.
    """
    usleep = ctypes.cast(ctypes.CDLL(None).usleep, ctypes.c_void_p).value
    sleep = compiled_for(_sleep_while_at, usleep, counter, 0, 0)
    return lambda value, timeout_s: sleep(usleep, counter, value, round(1e6 * timeout_s / _POLL_US))
