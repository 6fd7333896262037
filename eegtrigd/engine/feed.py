"""From a source into a ring of microvolts, inside the loop."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats, Floats32, Ints, Struct, kernel
from eegtrigd.compiled.native import call_int64, load_acquire
from eegtrigd.compiled.ring import Cursor, claim, publish
from eegtrigd.config.stream import MAX_CHANNELS
from eegtrigd.engine.tap import ReadResult, Row, SourceCallback
from eegtrigd.engine.timebase import Timebase, note_waited, read_time_s

LOST = -1
_MAX_BATCH = 256


class Feed(Struct):
    tap: SourceCallback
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
        taken = call_int64(feed.tap.take_sample, (feed.tap.state, feed.row, wait_until_s))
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
