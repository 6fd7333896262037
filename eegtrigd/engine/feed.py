"""Moves samples from a source into a ring of microvolts, inside the loop.

Each kind of source provides one C function:

    take_sample(state, row, until_s) -> a ReadResult

It fills `row` with the next sample, and waits for one until `until_s` on the monotonic clock at
most. It does so without the GIL, and allocates nothing.
"""

import math
from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats, Floats32, Ints, Struct, kernel
from eegtrigd.compiled.native import call_int64, load_acquire, monotonic_s
from eegtrigd.compiled.ring import Cursor, claim, publish
from eegtrigd.config.stream import MAX_CHANNELS

LOST = -1  # what `pull` returns once the stream has closed
_MAX_BATCH = 256


class Timebase(Struct):
    """The loop's time: the machine's monotonic clock, or a virtual time for replays and tests."""

    is_virtual: bool
    virtual_s: float  # 0 on the machine's time


@kernel
def read_time_s(timebase: Timebase) -> float:
    return timebase.virtual_s if timebase.is_virtual else monotonic_s()


@kernel
def note_waited(timebase: Timebase, until_s: float) -> None:
    """Advance virtual time to `until_s`, as a real wait would have. Real time needs nothing."""
    if timebase.is_virtual:
        timebase.virtual_s = max(timebase.virtual_s, until_s)


@kernel
def spin_until(timebase: Timebase, until_s: float) -> None:
    """Busy-wait until that time, which is more exact than sleeping."""
    note_waited(timebase, until_s)
    while read_time_s(timebase) < until_s:
        pass


class ReadResult(IntEnum):
    """What a source's `take_sample` returns."""

    LOST = -1  # the stream has closed for good
    NOTHING = 0  # no sample came in time
    SAMPLE = 1


class Row(Struct):
    """One sample of all channels, as a source delivers it."""

    stamp_s: float
    arrived_s: float  # on the monotonic clock; NaN if the source cannot tell
    values: Annotated[Floats, MAX_CHANNELS]  # in the source's own order and units


class SourceCallback(Struct):
    """Tells the loop how to read from one source."""

    take_sample: int  # the function's address; 0 if there is no such stream
    state: int  # the address of its first argument


class Feed(Struct):
    """Connects one source to its ring of samples."""

    callback: SourceCallback
    row: Row
    columns: Annotated[Ints, MAX_CHANNELS]  # for each column of the ring, the source's column
    scales_to_uv: Annotated[Floats, MAX_CHANNELS]  # indexed by the source's column
    cursor: Cursor
    recorded: Annotated[Ints, 1]  # how many samples are safe on disk; the recorder raises it
    dropped: int  # how many samples found no room in the ring
    arrived_s: float  # when the last batch arrived


class SampleRing(NamedTuple):
    """The latest samples of one stream, and their time stamps."""

    rows_uv: Floats32  # (slots, channels)
    stamps_s: Floats  # (slots,), with the clock offset added


def new_ring(slots: int, channels: int) -> SampleRing:
    return SampleRing(np.zeros((slots, channels), np.float32), np.zeros(slots))


@kernel
def pull(feed: Feed, ring: SampleRing, timebase: Timebase, until_s: float) -> int:
    """Wait for a sample, then take what else is queued. Return how many, or LOST.

    A batch never wraps around the ring, so the engine can read it in place. A sample that would
    overwrite one that is not yet recorded, as after a long stall, is dropped and shows as a gap.
    """
    slots, channels = ring.rows_uv.shape
    first, count = feed.cursor.published[0], 0
    room = load_acquire(feed.recorded) + slots - first
    for attempt in range(min(_MAX_BATCH, slots - first % slots)):
        wait_until_s = max(until_s if attempt == 0 else 0.0, timebase.virtual_s)
        result = call_int64(
            feed.callback.take_sample, (feed.callback.state, feed.row, wait_until_s)
        )
        if result != ReadResult.SAMPLE:
            note_waited(timebase, wait_until_s)
            if count == 0 and result == ReadResult.LOST:
                return LOST
            break
        note_waited(timebase, feed.row.arrived_s)
        if count < room:
            slot = claim(feed.cursor, 1) % slots
            ring.stamps_s[slot], feed.arrived_s = feed.row.stamp_s, feed.row.arrived_s
            for column in range(channels):
                source_column = feed.columns[column]
                ring.rows_uv[slot, column] = (
                    feed.row.values[source_column] * feed.scales_to_uv[source_column]
                )
            publish(feed.cursor)
            count += 1
        else:
            feed.dropped += 1
    if count == 0 or timebase.is_virtual or math.isnan(feed.arrived_s):
        feed.arrived_s = read_time_s(timebase)
    return count
