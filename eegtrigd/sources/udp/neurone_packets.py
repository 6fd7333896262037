"""The packets of a Bittium NeurOne's Digital Out, as its user manual describes them.

All are big-endian, and begin with their type and the number of the main unit. Nothing is read from
a packet until its size has been checked against its own counts.
"""

import struct
from typing import Annotated, NamedTuple

from eegtrigd.compiled.kernels import Bytes, Struct, kernel
from eegtrigd.config.stream import MAX_CHANNELS
from eegtrigd.engine.tap import ReadResult, Row
from eegtrigd.sources.udp.inbox import DatagramQueue, big_endian, next_datagram
from eegtrigd.sources.udp.sequence import (
    MAX_DATAGRAMS_A_CALL,
    Ending,
    PacketSequence,
    admit,
    give,
    is_owed,
    note_stray,
    note_trigger,
    note_trigger_bits,
)

START, SAMPLES, TRIGGERS, END = 1, 2, 3, 4
JOIN, JOIN_PORT = b"\x80\0\0\0", 5050
SAMPLE_FORMAT = 0x80000018  # signed, 24 bits
TRIGGER_CHANNEL = 0x80
_START_BYTES, _SAMPLES_BYTES, _TRIGGERS_BYTES, _END_BYTES = 18, 28, 8, 12  # before any list
_TRIGGER_BYTES = 20


class StartPacket(NamedTuple):
    unit: int
    rate_hz: int
    sample_format: int
    trigger_modes: int  # three bits for each port
    inputs: tuple[int, ...]
    types: bytes


def read_start(packet: bytes) -> StartPacket | None:
    if len(packet) < _START_BYTES or packet[0] != START:
        return None
    *head, channels = struct.unpack_from(">xBxxIIIH", packet)
    if len(packet) != _START_BYTES + 3 * channels:
        return None
    inputs = struct.unpack_from(f">{channels}H", packet, _START_BYTES)
    return StartPacket._make([*head, inputs, packet[_START_BYTES + 2 * channels :]])


def unit_and_channels(packet: bytes) -> tuple[int, int] | None:
    """Return those of a sound packet of samples, and None for any other."""
    if len(packet) <= _SAMPLES_BYTES or packet[0] != SAMPLES:
        return None
    channels, bundles = struct.unpack_from(">HH", packet, 8)
    return (packet[1], channels) if len(packet) == _SAMPLES_BYTES + 3 * channels * bundles else None


class NeurOneState(Struct):
    sender: int
    announcer: int  # the port of the sender's start packets may be another
    channels: int
    has_trigger_channel: bool
    start_bytes: int
    start: Annotated[Bytes, _START_BYTES + 3 * MAX_CHANNELS]
    sequence: PacketSequence
    inbox: DatagramQueue


@kernel
def take(state: NeurOneState, row: Row, until_s: float) -> int:
    inbox, sequence = state.inbox, state.sequence
    for _ in range(MAX_DATAGRAMS_A_CALL):
        if is_owed(sequence) or sequence.ending or not next_datagram(inbox, until_s):
            break
        _read_packet(state, inbox.contents[inbox.slot, : inbox.sizes[inbox.slot]])
    if not is_owed(sequence):
        return ReadResult.LOST.value if sequence.ending else ReadResult.NOTHING.value
    bundle = give(sequence, row, state.channels)
    if bundle >= 0:
        _decode(state, inbox.contents[inbox.slot, : inbox.sizes[inbox.slot]], bundle, row)
    return ReadResult.SAMPLE.value


@kernel
def _read_packet(state: NeurOneState, packet: Bytes) -> None:
    inbox, sequence, size = state.inbox, state.sequence, len(packet)
    sender, arrived_s = inbox.senders[inbox.slot], inbox.arrivals_s[inbox.slot]
    is_ours = sender == state.sender or sender == state.announcer
    if not is_ours or size < _TRIGGERS_BYTES or packet[1] != state.start[1]:
        return
    if packet[0] == SAMPLES and size > _SAMPLES_BYTES and sender == state.sender:
        channels, bundles = big_endian(packet, 8, 2), big_endian(packet, 10, 2)
        if size != _SAMPLES_BYTES + 3 * channels * bundles:
            return
        if channels == state.channels:
            admit(sequence, big_endian(packet, 12, 8), bundles, arrived_s, inbox.read_s)
        else:
            note_stray(sequence, arrived_s)
    elif packet[0] == TRIGGERS:
        if size == _TRIGGERS_BYTES + _TRIGGER_BYTES * big_endian(packet, 2, 2):
            for at in range(_TRIGGERS_BYTES, size, _TRIGGER_BYTES):
                kind, code = big_endian(packet, at + 16, 1), big_endian(packet, at + 17, 1)
                note_trigger(sequence, big_endian(packet, at + 8, 8), kind, code)
    elif packet[0] == END and size == _END_BYTES:
        sequence.ending = Ending.STOPPED.value
    elif packet[0] == START and _announces_a_change(state, packet):
        sequence.ending = Ending.CHANGED.value


@kernel
def _announces_a_change(state: NeurOneState, packet: Bytes) -> bool:
    """The same start packet comes again whenever anyone joins."""
    size = len(packet)
    if size < _START_BYTES or size != _START_BYTES + 3 * big_endian(packet, 16, 2):
        return False
    differs = size != state.start_bytes
    for position in range(4, min(size, state.start_bytes)):
        differs = differs or packet[position] != state.start[position]
    return differs


@kernel
def _decode(state: NeurOneState, packet: Bytes, bundle: int, row: Row) -> None:
    start, count = _SAMPLES_BYTES + 3 * state.channels * bundle, 0
    for column in range(state.channels):
        count = big_endian(packet, start + 3 * column, 3)
        row.values[column] = (count ^ 0x800000) - 0x800000
    if state.has_trigger_channel:
        row.values[state.channels - 1] = count
        note_trigger_bits(state.sequence, count)
