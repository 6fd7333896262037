"""Turns packets with a sample index into one unbroken run of samples, with their stamps.

A sample's stamp is read off the line under the packets' arrival times, against the index. So the
stamps follow the amplifier's crystal, and neither a late packet nor a lost one moves them. The
engine's clock model then checks them against the arrivals, as it does for any source.

Each sample of a short loss is emitted as a row of NaN. That holds pulses however few are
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
# A packet that has waited longer than this, through a stall, is dropped. The remaining packets and
# the filled rows then still fit the loop's ring.
OLDEST_S = 4.0
EVENT_SLOTS = 4096
TOLERANCE_S = 0.002  # the least tolerance of the line under the arrivals
MAX_DATAGRAMS_A_CALL = 64  # so that a flood cannot keep the loop from its other work
_MAX_INDEX = 2**52
_STEADY_BINS = 8  # the line is trusted only once it rests on this many bins
_STEADY_DRIFT = 0.0004  # beyond what a crystal does, a slope is a delay that grows or shrinks
_EARLY_WHILE_LEARNING_S = 0.25  # until the line is steady, a packet may be this far ahead of it
# This many stray packets in a row, over more than this long, mean that the measurement restarted.
_RESTART_STRAYS = 5
_RESTART_S = 0.1


class Ending(IntEnum):
    """Why a measurement has ended, if it has."""

    NONE = 0
    STOPPED = 1  # the amplifier announced the end
    CHANGED = 2  # the amplifier announced other settings
    RESTARTED = 3  # the packets no longer continue the earlier ones


class SequenceEvent(Struct):
    """A trigger as the amplifier sent it, before the source has interpreted it."""

    sample: int  # its index among the emitted samples
    kind: int  # of a trigger packet, or -1 for the bits of a sample
    value: int  # the packet's code, or the sample's bits
    before: int  # the trigger bits of the sample before


class PacketSequence(Struct):
    """The position in an amplifier's run of packets. Indexes are the amplifier's own."""

    envelope: Envelope  # the line under the arrival times
    begun: bool  # whether a packet has been accepted since the last flush
    first_index: int  # the newest packet's first sample
    end_index: int  # one past the newest packet's last sample
    arrived_s: float  # when the newest packet arrived
    next_index: int  # the next sample to emit
    unbroken_from: int  # since this index, no sample has been skipped
    emitted: int  # how many samples were emitted since the last flush, rows of NaN included
    lost: int  # how many samples are missing
    strays: int  # packets in a row that did not fit
    strays_since_s: float
    ending: int  # an `Ending`
    trigger_bits: int  # the trigger inputs at the last decoded sample
    cursor: Cursor  # of the ring `events`
    events: Annotated[list[SequenceEvent], EVENT_SLOTS]


@kernel
def has_pending(sequence: PacketSequence) -> bool:
    """Return whether samples of the newest packet, or of the loss before it, are still unread."""
    return sequence.next_index < sequence.end_index


@kernel
def accept_packet(
    sequence: PacketSequence, first: int, count: int, arrived_s: float, read_s: float
) -> None:
    """Make a packet's `count` samples pending, if it fits. Call it only while none is pending."""
    if read_s - arrived_s > OLDEST_S:
        return
    if not 0 <= first < _MAX_INDEX or not _fits(sequence, first, count, arrived_s):
        note_stray(sequence, arrived_s)
        return
    missing = first - sequence.end_index if sequence.begun else 0
    if not sequence.begun:
        clear_envelope(sequence.envelope)
    if not sequence.begun or missing * sequence.envelope.period_s > LONGEST_FILLED_S:
        sequence.next_index = sequence.unbroken_from = first
    if missing == 0:  # a damaged index must not move the line
        _follow_arrival(sequence.envelope, first + count - 1, arrived_s)
    sequence.first_index, sequence.end_index, sequence.arrived_s = first, first + count, arrived_s
    sequence.begun, sequence.strays = True, 0
    sequence.lost += missing


@kernel
def _fits(sequence: PacketSequence, first: int, count: int, arrived_s: float) -> bool:
    """Return False if a packet is old, or claims samples that cannot have been taken yet."""
    if not sequence.begun:
        return True
    if first < sequence.end_index:
        return False
    if first == sequence.end_index and count == sequence.end_index - sequence.first_index:
        return True
    envelope, silent_s = sequence.envelope, arrived_s - sequence.arrived_s
    early_s = line_s(envelope, first + count - 1) - arrived_s
    # The allowance grows with the silence, during which the line may have drifted off.
    if _is_steady(envelope):
        return early_s <= tolerance_s(envelope) + 0.001 * silent_s
    return early_s <= _EARLY_WHILE_LEARNING_S + 0.02 * silent_s


@kernel
def _is_steady(envelope: Envelope) -> bool:
    """Return whether the line is long, flat and straight enough to judge packets by."""
    return (
        envelope.bins >= _STEADY_BINS
        and abs(envelope.drift) < _STEADY_DRIFT
        and is_straight(envelope)
    )


@kernel
def _follow_arrival(envelope: Envelope, index: int, arrived_s: float) -> None:
    """Add a sample's arrival to the line, unless the line is steady and the sample is late."""
    height_s = arrived_s - line_s(envelope, index)
    # A lasting delay must stay a backlog, which holds pulses, and not become the new normal.
    if _is_steady(envelope) and height_s > jitter_limit_s(envelope):
        return
    if height_s < -tolerance_s(envelope):  # all earlier packets were late, and tilt the line
        clear_envelope(envelope)
    add_point(envelope, index, arrived_s, arrived_s)


@kernel
def note_stray(sequence: PacketSequence, arrived_s: float) -> None:
    """Count a packet that does not fit the measurement. A run of those alone means a restart."""
    if sequence.strays == 0:
        sequence.strays_since_s = arrived_s
    sequence.strays += 1
    if sequence.strays >= _RESTART_STRAYS and arrived_s - sequence.strays_since_s > _RESTART_S:
        sequence.ending = Ending.RESTARTED.value


@kernel
def emit_sample(sequence: PacketSequence, row: Row, channels: int) -> int:
    """Stamp `row` for the next pending sample, and return that sample's position in the packet.

    The caller decodes the values. For a lost sample, fill the row with NaN and return -1.
    """
    index = sequence.next_index
    sequence.next_index += 1
    sequence.emitted += 1
    # After a long loss the line may be off, and the clock would never forget a negative lag.
    row.stamp_s = min(line_s(sequence.envelope, index), sequence.arrived_s)
    row.arrived_s = sequence.arrived_s
    if index >= sequence.first_index:
        return index - sequence.first_index
    for column in range(channels):
        row.values[column] = math.nan
    return -1


@kernel
def note_trigger(sequence: PacketSequence, index: int, kind: int, value: int) -> None:
    """Queue a trigger, unless its sample is before the unbroken run, or far ahead."""
    ahead_s = (index - sequence.end_index) * sequence.envelope.period_s
    if sequence.begun and index >= sequence.unbroken_from and ahead_s < LONGEST_FILLED_S:
        event = sequence.events[claim(sequence.cursor, 1) % EVENT_SLOTS]
        event.sample = sequence.emitted + index - sequence.next_index
        event.kind, event.value, event.before = kind, value, sequence.trigger_bits
        publish(sequence.cursor)


@kernel
def note_trigger_bits(sequence: PacketSequence, bits: int) -> None:
    """Queue a trigger if the bits of the sample just emitted have changed, and are not all 0.

    The level at the first sample of a run is not a trigger.
    """
    index = sequence.next_index - 1
    if bits and bits != sequence.trigger_bits and index > sequence.unbroken_from:
        note_trigger(sequence, index, -1, bits)
    sequence.trigger_bits = bits
