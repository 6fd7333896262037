"""From a source into a ring of microvolts, inside the loop.

take_sample(state, row, until_s) -> a Taken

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

LOST = -1
_MAX_BATCH = 256


class Timebase(Struct):
    is_virtual: bool
    virtual_s: float  # 0 on the machine's time


@kernel
def read_time_s(timebase: Timebase) -> float:
    return timebase.virtual_s if timebase.is_virtual else monotonic_s()


@kernel
def note_waited(timebase: Timebase, until_s: float) -> None:
    if timebase.is_virtual:
        timebase.virtual_s = max(timebase.virtual_s, until_s)


@kernel
def spin_until(timebase: Timebase, until_s: float) -> None:
    note_waited(timebase, until_s)
    while read_time_s(timebase) < until_s:
        pass


class ReadResult(IntEnum):
    LOST = -1  # for good
    NOTHING = 0
    SAMPLE = 1


class Row(Struct):
    stamp_s: float
    arrived_s: float  # on the monotonic clock; NaN if the source cannot tell
    values: Annotated[Floats, MAX_CHANNELS]  # in the source's own order and units


class SourceCallback(Struct):
    take_sample: int  # the function's address; 0 if there is no such stream
    state: int  # the address of its first argument


class Feed(Struct):
    callback: SourceCallback
    row: Row
    columns: Annotated[Ints, MAX_CHANNELS]  # for each column of the ring, the stream's
    scales_to_uv: Annotated[Floats, MAX_CHANNELS]  # by the stream's columns
    cursor: Cursor
    recorded: Annotated[Ints, 1]  # how many samples are safe on disk; another thread raises it
    dropped: int  # for want of room
    arrived_s: float  # of the last batch


class SampleRing(NamedTuple):
    rows_uv: Floats32  # (slots, channels)
    stamps_s: Floats  # (slots,), with the clock offset added


def new_ring(slots: int, channels: int) -> SampleRing:
    return SampleRing(np.zeros((slots, channels), np.float32), np.zeros(slots))


@kernel
def pull(feed: Feed, ring: SampleRing, timebase: Timebase, until_s: float) -> int:
    """Wait for a sample, then take what else is queued. Return how many, or LOST.

    A batch never wraps around the ring, so the engine can read it in place. What would overwrite
    samples that are not recorded yet, as after a long stall, is dropped, and shows as a gap.
    """
    slots, channels = ring.rows_uv.shape
    first, count = feed.cursor.published[0], 0
    room = load_acquire(feed.recorded) + slots - first
    for attempt in range(min(_MAX_BATCH, slots - first % slots)):
        wait_until_s = max(until_s if attempt == 0 else 0.0, timebase.virtual_s)
        taken = call_int64(feed.callback.take_sample, (feed.callback.state, feed.row, wait_until_s))
        if taken != ReadResult.SAMPLE:
            note_waited(timebase, wait_until_s)
            if count == 0 and taken == ReadResult.LOST:
                return LOST
            break
        note_waited(timebase, feed.row.arrived_s)
        if count < room:
            slot = claim(feed.cursor, 1) % slots
            ring.stamps_s[slot], feed.arrived_s = feed.row.stamp_s, feed.row.arrived_s
            for column in range(channels):
                its = feed.columns[column]
                ring.rows_uv[slot, column] = feed.row.values[its] * feed.scales_to_uv[its]
            publish(feed.cursor)
            count += 1
        else:
            feed.dropped += 1
    if count == 0 or timebase.is_virtual or math.isnan(feed.arrived_s):
        feed.arrived_s = read_time_s(timebase)
    return count
