"""Lock-free rings with one writer. A slow reader is told what it missed; the writer never waits."""

import ctypes
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eegtrigd.compiled.kernels import Ints, Struct, compiled_for, kernel
from eegtrigd.compiled.native import call_int32, fence, load_acquire, store_release

_LOOK_EVERY_US = 10_000


class Cursor(Struct):
    """Counts rows since the start. Row n lives in slot n modulo the ring's length."""

    claimed: Annotated[Ints, 1]  # the writer may be overwriting slots up to here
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
    store_release(cursor.published, cursor.claimed[0])


@kernel
def read_counter(cell: Ints) -> int:
    fence()
    return load_acquire(cell)


@kernel
def write_counter(cell: Ints, value: int) -> None:
    store_release(cell, value)


class Batch(NamedTuple):
    rows: NDArray[Any]  # a copy
    first: int  # the number of rows[0]
    missed: int  # rows before it that were overwritten unread


class Reader:
    """One consumer's place in a ring. Each thread needs its own."""

    def __init__(self, cursor: Cursor, slots: Any, *, from_now: bool = False) -> None:
        self._cursor, self._slots = cursor, slots
        self.position = read_counter(cursor.published) if from_now else 0

    def read(self) -> Batch:
        """Return all rows that were published since the last call."""
        capacity = len(self._slots)
        end = read_counter(self._cursor.published)
        start = max(self.position, end - capacity)
        rows = np.take(self._slots, np.arange(start, end) % capacity, axis=0)
        # The writer may have lapped us during the copy.
        first = min(end, max(start, read_counter(self._cursor.claimed) - capacity))
        batch = Batch(rows[first - start :], first, missed=first - self.position)
        self.position = end
        return batch

    def latest(self, rows: int) -> NDArray[Any]:
        """Skip ahead, and return at most that many of the newest rows."""
        self.position = max(read_counter(self._cursor.published) - rows, 0)
        return self.read().rows


@kernel
def _sleep_while_at(usleep: int, counter: Ints, value: int, looks: int) -> None:
    for _ in range(looks):
        call_int32(usleep, (_LOOK_EVERY_US,))
        if load_acquire(counter) != value:
            return


def waiter_for(counter: Ints) -> Callable[[int, float], None]:
    """Return `wait(value, timeout_s)`, which sleeps for 10 ms, and on while it is at that value."""
    usleep = ctypes.cast(ctypes.CDLL(None).usleep, ctypes.c_void_p).value
    sleep = compiled_for(_sleep_while_at, usleep, counter, 0, 0)
    return lambda value, timeout_s: sleep(
        usleep, counter, value, round(1e6 * timeout_s / _LOOK_EVERY_US)
    )
