"""From packets with a sample index to one unbroken run of samples, and their stamps.

A sample's stamp is read off the line under the packets' arrival times, against the index. So the
stamps follow the amplifier's crystal, and neither a late packet nor a lost one moves them. The
engine's clock model then checks them against the arrivals, as it does for any source.

Each sample of a short loss is given out as a row of NaN. That holds pulses however few are
missing, and keeps the count of samples true, so the clock need not be learned again.
"""

import math
from enum import IntEnum
from typing import Annotated

from eegtrigd.compiled.kernels import Struct, kernel
from eegtrigd.compiled.ring import Cursor, claim, publish
from eegtrigd.engine.clock.envelope import (
    Envelope,
    add_point,
    clear_envelope,
    is_straight,
    jitter_limit_s,
    line_s,
    tolerance_s,
)
from eegtrigd.engine.feed import Row

LONGEST_FILLED_S = 2.0  # a longer loss shows as a jump in the stamps
OLDEST_S = 4.0  # after a stall; with the filled rows, that still fits the loop's ring
EVENT_SLOTS = 4096
TOLERANCE_S = 0.002
MAX_DATAGRAMS_A_CALL = 64  # so that a flood cannot keep the loop from its other work
_MAX_INDEX = 2**52
_STEADY_BINS = 8
_STEADY_DRIFT = 0.0004  # beyond what a crystal does, a slope is a delay that grows or shrinks
_EARLY_WHILE_LEARNING_S = 0.25
_RESTART_STRAYS = 5
_RESTART_S = 0.1


class Ending(IntEnum):
    NONE = 0
    STOPPED = 1
    CHANGED = 2
    RESTARTED = 3


class SequenceEvent(Struct):
    """A trigger as the amplifier put it."""

    sample: int
    kind: int  # of a trigger packet, or -1 for the bits of a sample
    value: int
    before: int  # the bits of the sample before


class PacketSequence(Struct):
    line: Envelope
    begun: bool
    first_index: int  # of the newest packet
    end_index: int
    arrived_s: float
    next_index: int  # to give out
    unbroken_from: int  # since this index, every sample has been given out
    given: int
    lost: int
    strays: int  # packets in a row that did not fit
    strays_since_s: float
    ending: int
    trigger_bits: int
    cursor: Cursor
    events: Annotated[list[SequenceEvent], EVENT_SLOTS]


@kernel
def is_owed(sequence: PacketSequence) -> bool:
    return sequence.next_index < sequence.end_index


@kernel
def admit(
    sequence: PacketSequence, first: int, count: int, arrived_s: float, read_s: float
) -> None:
    """Take in a packet of so many samples, once none is owed. If it fits, they are owed."""
    if read_s - arrived_s > OLDEST_S:
        return
    if not 0 <= first < _MAX_INDEX or not _fits(sequence, first, count, arrived_s):
        note_stray(sequence, arrived_s)
        return
    missing = first - sequence.end_index if sequence.begun else 0
    if not sequence.begun:
        clear_envelope(sequence.line)
    if not sequence.begun or missing * sequence.line.period_s > LONGEST_FILLED_S:
        sequence.next_index = sequence.unbroken_from = first
    if missing == 0:  # a damaged index must not move the line
        _follow_arrival(sequence.line, first + count - 1, arrived_s)
    sequence.first_index, sequence.end_index, sequence.arrived_s = first, first + count, arrived_s
    sequence.begun, sequence.strays = True, 0
    sequence.lost += missing


@kernel
def _fits(sequence: PacketSequence, first: int, count: int, arrived_s: float) -> bool:
    """A packet does not fit if it is old, or claims samples that cannot have been taken yet."""
    if not sequence.begun:
        return True
    if first < sequence.end_index:
        return False
    if first == sequence.end_index and count == sequence.end_index - sequence.first_index:
        return True
    line, silent_s = sequence.line, arrived_s - sequence.arrived_s
    early_s = line_s(line, first + count - 1) - arrived_s
    if _is_steady(line):
        return early_s <= tolerance_s(line) + 0.001 * silent_s
    return early_s <= _EARLY_WHILE_LEARNING_S + 0.02 * silent_s


@kernel
def _is_steady(line: Envelope) -> bool:
    return line.bins >= _STEADY_BINS and abs(line.drift) < _STEADY_DRIFT and is_straight(line)


@kernel
def _follow_arrival(line: Envelope, index: int, arrived_s: float) -> None:
    height_s = arrived_s - line_s(line, index)
    # A lasting delay must stay a backlog, which holds pulses, and not become the new normal.
    if _is_steady(line) and height_s > jitter_limit_s(line):
        return
    if height_s < -tolerance_s(line):  # all before were late, and would tilt the line
        clear_envelope(line)
    add_point(line, index, arrived_s, arrived_s)


@kernel
def note_stray(sequence: PacketSequence, arrived_s: float) -> None:
    """Count a sound packet that does not belong. If no others come, it is a new measurement."""
    if sequence.strays == 0:
        sequence.strays_since_s = arrived_s
    sequence.strays += 1
    if sequence.strays >= _RESTART_STRAYS and arrived_s - sequence.strays_since_s > _RESTART_S:
        sequence.ending = Ending.RESTARTED.value


@kernel
def give(sequence: PacketSequence, row: Row, channels: int) -> int:
    """Time the next owed sample. Return its place in the packet, or -1 with a row of NaN."""
    index = sequence.next_index
    sequence.next_index += 1
    sequence.given += 1
    # After a long loss the line may be off, and the clock would never forget a negative lag.
    row.stamp_s = min(line_s(sequence.line, index), sequence.arrived_s)
    row.arrived_s = sequence.arrived_s
    if index >= sequence.first_index:
        return index - sequence.first_index
    for column in range(channels):
        row.values[column] = math.nan
    return -1


@kernel
def note_trigger(sequence: PacketSequence, index: int, kind: int, value: int) -> None:
    """Keep a trigger, unless its sample was never given out or is far ahead."""
    ahead_s = (index - sequence.end_index) * sequence.line.period_s
    if sequence.begun and index >= sequence.unbroken_from and ahead_s < LONGEST_FILLED_S:
        event = sequence.events[claim(sequence.cursor, 1) % EVENT_SLOTS]
        event.sample = sequence.given + index - sequence.next_index
        event.kind, event.value, event.before = kind, value, sequence.trigger_bits
        publish(sequence.cursor)


@kernel
def note_trigger_bits(sequence: PacketSequence, bits: int) -> None:
    """Take in the trigger inputs of the sample just given. At first, their level is no event."""
    index = sequence.next_index - 1
    if bits and bits != sequence.trigger_bits and index > sequence.unbroken_from:
        note_trigger(sequence, index, -1, bits)
    sequence.trigger_bits = bits
